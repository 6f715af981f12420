"""A block of customers, or of distinct histories with counts, as the models read it. Times are in weeks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from clvspark.models.calendars import SEASONS_FOLLOWED, Calendar, OwnCovariates
from clvspark.numerics.hashing import distinct
from clvspark.numerics.jets import Array, Floats

_BLOCK_ROWS = 32_768
_BLOCK_STEPS = 250_000


@cache
def hold_working_memory() -> None:
    """Stop glibc from giving each block's temporary arrays back to the system, only to fault them in for the next.

    That can take as long as the arithmetic. Once it has freed one array of up to 32 MiB, it keeps twice that much. No
    page of this one is touched.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


@dataclass(frozen=True)
class Rows:
    """`columns` are what the family reads, such as `frequency`, `recency` and `age`.

    `statistics` names those among them that the family declared, and says of each whether it is linear.

    `static` has a column for each static covariate. With time-varying covariates, `columns["start"]` is when each
    customer's clock starts (weeks since 1970), `calendar` holds the covariates that all share, `changes` each
    customer's own, and `sums` the sum of each over the customer's repeat purchases. Rows with `changes` are never
    merged, and `columns["key"]` tells them apart.
    """

    columns: dict[str, Array]
    weight: Array
    static: Array | None = None
    sums: Array | None = None
    calendar: Calendar | None = None
    changes: OwnCovariates | None = None
    statistics: Mapping[str, bool] = field(default_factory=dict)
    memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @classmethod
    def of(cls, weight: Floats = 1.0, **columns: Any) -> Rows:
        weight, *arrays = np.broadcast_arrays(*(np.array(a, dtype=float, ndmin=1) for a in (weight, *columns.values())))
        return cls(dict(zip(columns, arrays, strict=True)), weight)

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def take(self, index: Any) -> Rows:
        columns = {name: column[index] for name, column in self.columns.items()}
        static, sums = (None if part is None else part[index] for part in (self.static, self.sums))
        changes = None if self.changes is None else self.changes.take(index)
        return Rows(columns, self.weight[index], static, sums, self.calendar, changes, self.statistics)

    @classmethod
    def concat(cls, parts: Sequence[Rows]) -> Rows:
        first = parts[0]
        columns = {name: np.concatenate([part[name] for part in parts]) for name in first.columns}
        weight = np.concatenate([part.weight for part in parts])
        static = None if first.static is None else np.concatenate([p.static for p in parts if p.static is not None])
        sums = None if first.sums is None else np.concatenate([p.sums for p in parts if p.sums is not None])
        changes = first.changes and OwnCovariates.concat([p.changes for p in parts if p.changes is not None])
        return cls(columns, weight, static, sums, first.calendar, changes, first.statistics)

    def emptied(self, *names: str) -> Rows:
        """The same customers had they bought nothing: with zero in these columns, and in every statistic."""
        return replace(self, columns=self.columns | dict.fromkeys((*names, *self.statistics), np.zeros(len(self))))

    def with_columns_of(self, other: Rows, names: Sequence[str]) -> Rows:
        """These rows with those of the named columns that the same customers' `other` rows have."""
        columns = {name: other[name] for name in names if name in other.columns}
        statistics = {name: linear for name, linear in other.statistics.items() if name in columns}
        return replace(self, columns=self.columns | columns, statistics={**self.statistics, **statistics})

    def static_columns(self) -> list[Array]:
        return [] if self.static is None else list(self.static.T)

    def keys(self, *, with_sums: bool = True) -> list[Array]:
        """Columns that are all equal only for rows that are the same."""
        keys = [column for name, column in self.columns.items() if with_sums or not self.statistics.get(name)]
        keys += self.static_columns()
        return keys + list(self.sums.T) if self.sums is not None and with_sums else keys

    def distinct(self, *, with_sums: bool = True) -> tuple[Rows, Array]:
        """The distinct rows with their total weights, similar ones together, and where each row went.

        The likelihood is linear in `sums` and in linear statistics. Without `with_sums`, rows that differ only there
        are merged with their mean.
        """
        if self.changes is not None:  # own calendars hardly ever repeat, and a copy of them is large
            return self, np.arange(len(self))
        first, position = distinct(*self.keys(with_sums=with_sums))
        counts = np.minimum(next(iter(self.columns.values()))[first], 65_535).astype(np.uint16)
        order, rank = np.argsort(counts, kind="stable"), np.empty(len(first), dtype=np.int64)
        rank[order] = np.arange(len(first))
        position = rank[position]
        weight = np.bincount(position, self.weight, len(first))
        rows = replace(self.take(first[order]), weight=weight)
        if with_sums:
            return rows, position

        def mean(column: Array) -> Array:
            return np.bincount(position, self.weight * column, len(first)) / np.where(weight > 0, weight, 1.0)

        means = {name: mean(self[name]) for name, linear in self.statistics.items() if linear}
        sums = None if self.sums is None else np.column_stack([mean(column) for column in self.sums.T])
        return replace(rows, columns=rows.columns | means, sums=sums), position

    def span(self, ahead: float) -> tuple[float, float]:
        """The weeks of the calendar that these rows need, looking `ahead` weeks beyond their ages."""
        end = (self["start"] + self["age"]).max()
        return self["start"].min(), end + (SEASONS_FOLLOWED if ahead == np.inf else ahead)

    def blocks(self, ahead: float = 0.0) -> Iterator[Rows]:
        """Consecutive blocks whose working memory is bounded, for times up to `ahead` weeks after their age."""
        steps = 1 if self.changes is None else 1 + self.changes.longest()
        if self.calendar is not None and len(self):
            steps += len(self.calendar.steps(*self.span(ahead))[0])
        size = max(16, min(_BLOCK_ROWS, _BLOCK_STEPS // steps))
        if len(self) <= size:
            yield self
        else:
            yield from (self.take(slice(start, start + size)) for start in range(0, len(self), size))


def rough_rates(rows: Rows) -> tuple[float, float]:
    """A purchase rate and a mean age, good enough to start from."""
    purchases, recency, age = (float(np.average(rows[c], weights=rows.weight)) for c in ("frequency", "recency", "age"))
    age = age or 1.0
    return max(purchases, 1e-3) / ((recency + age) / 2), age
