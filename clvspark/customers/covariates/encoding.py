"""From a batch of a summary, with its covariates attached, to the rows that the models read."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from clvspark.customers.columns import require
from clvspark.customers.covariates import columns as names
from clvspark.engines.frames_pandas import BatchTask, numbers
from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import InputError
from clvspark.models.calendars import Calendar, OwnCovariates
from clvspark.models.family import Family
from clvspark.models.rows import Rows
from clvspark.numerics.jets import Array
from clvspark.timeunits import UNIT_DAYS, weeks_in

EVERYONE = "all"
_ROWS_WITH_OWN_COVARIATES = 20_000


@dataclass(frozen=True)
class Feature:
    """A covariate: a number, or text with a dummy for each of `levels` and none for the `reference` level.

    A level not seen at fitting counts as the average customer: each dummy takes its level's share.
    """

    name: str
    levels: tuple[str, ...] | None = None
    reference: str | None = None
    shares: tuple[float, ...] = ()

    @property
    def columns(self) -> list[str]:
        return [self.name] if self.levels is None else [f"{self.name}[{level}]" for level in self.levels]

    def encode(self, values: pd.Series) -> Array:
        if self.levels is None:
            return values.to_numpy(float)[:, None]
        table = np.vstack([np.eye(len(self.levels) + 1)[:, :-1], self.shares or np.zeros(len(self.levels))])
        return table[pd.Index([*self.levels, self.reference], dtype=object).get_indexer(values)]


def by_cohort(batch: pd.DataFrame, split: bool, size: int | None = None) -> Iterator[tuple[str, Any]]:
    """Each cohort's label with the positions of its rows, at most `size` at a time."""
    groups: list[tuple[str, Array]] = [(EVERYONE, np.arange(len(batch)))]
    if split and "cohort" in batch:
        codes, labels = pd.factorize(batch["cohort"])
        if (codes < 0).any():
            raise InputError("Some rows of the summary have no `cohort`. Give each a label, or drop the column.")
        order = np.argsort(codes.astype(np.min_scalar_type(len(labels))), kind="stable")
        groups = list(zip(map(str, labels), np.split(order, np.cumsum(np.bincount(codes))[:-1]), strict=False))
    for label, index in groups:
        step = size or max(len(index), 1)
        yield from ((label, index[start : start + step]) for start in range(0, len(index), step))


def _refuse(batch: pd.DataFrame, bad: Array, rule: str, *columns: str) -> None:
    if bad.any():
        row = int(bad.argmax())  # Each cell is taken from its column: as a row, a large id would become a float.
        who = f"Customer {str(batch['customer_id'].iloc[row])!r}" if "customer_id" in batch else "A row of the summary"
        has = ", ".join(f"{name.strip('_')} {batch[name].iloc[row]}" for name in columns)
        raise InputError(f"{who} has {has}, but {rule}. Correct the summary, or make it with `summarize`.")


def _frequency(batch: pd.DataFrame) -> Array:
    x = numbers(batch, "frequency")
    whole = (x >= 0) & (x == np.floor(x)) & (x < np.inf)
    _refuse(batch, ~whole, "that must be a whole number, 0 or more", "frequency")
    return x


def weights(batch: pd.DataFrame) -> Array:
    if names.WEIGHT not in batch:
        return np.ones(len(batch))
    weight = numbers(batch, names.WEIGHT)
    _refuse(batch, ~((weight >= 0) & (weight < np.inf)), "weights must be numbers, 0 or more", names.WEIGHT)
    return weight


def needed_statistics(family: Family, with_sums: bool) -> list[str]:
    return [each.name for each in family.statistics if not each.optional and (with_sums or not each.linear)]


def optional_statistics(family: Family) -> list[str]:
    return [each.name for each in family.statistics if each.optional]


def summary_columns(family: Family, include_first: bool, with_sums: bool = True) -> list[str]:
    """The summary's columns that `BatchLayout.rows` reads."""
    first = ["first_order_value"] if include_first or family.reads_first_order else []
    return [*family.columns, *first, *needed_statistics(family, with_sums)]


def require_columns(summary: Frame, family: Family, include_first: bool, with_sums: bool) -> None:
    remedy = "Make it with `summarize`."
    if family.statistics:
        remedy = f"Make it with `summarize(..., family={family.name!r})`, or aggregate again with that model.family."
    require(summary, summary_columns(family, include_first, with_sums), family.title, remedy)


@dataclass(frozen=True)
class BatchLayout:
    """How to read the batches of one summary. It holds no frame, so it can be sent to the executors.

    `varying` names the time-varying covariates: the calendar's, then each customer's own.
    """

    unit: str
    static: dict[str, str] = field(default_factory=dict)  # covariate: column
    varying: tuple[str, ...] = ()
    calendar: Calendar | None = None
    own_count: int = 0
    own_arrays: tuple[Array, Array] | None = None  # days and values, beside a pandas frame

    def gather(self, frame: Frame, task: BatchTask) -> dict[Any, Any]:
        """The engine's `gather`, in batches that are small enough for customers' own covariates."""
        return engine_of(frame).gather(frame, task, _ROWS_WITH_OWN_COVARIATES if self.own_count else None)

    def rows(
        self, batch: pd.DataFrame, family: Family, features: Sequence[Feature], include_first: bool, with_sums: bool
    ) -> Rows:
        """What a family reads. Only its likelihood needs linear statistics, and covariates' sums over purchases."""
        if family.kind == "spend":
            rows = self._orders(batch, features, include_first)
        else:
            rows = self._histories(batch, features, with_sums)
        statistics = [each for each in family.statistics if each.name in batch or not each.optional]
        values = {each.name: np.zeros(len(batch)) for each in statistics}
        for name in [each.name for each in statistics if with_sums or not each.linear]:
            values[name] = numbers(batch, name)
            _refuse(batch, ~np.isfinite(values[name]), "that must be a number", name)
        linear = {each.name: each.linear for each in statistics}
        if family.reads_dates and names.AS_OF in batch:
            values["start"] = self.start_days(batch) / 7
        if family.reads_first_order:
            values["first"] = numbers(batch, "first_order_value")
        return family.prepared(replace(rows, columns=rows.columns | values, statistics=linear))

    def _static_matrix(self, batch: pd.DataFrame, features: Sequence[Feature]) -> Array | None:
        parts = [each.encode(batch[self.static[each.name]]) for each in features if each.name in self.static]
        return np.hstack(parts) if parts else None

    def _histories(self, batch: pd.DataFrame, features: Sequence[Feature], with_sums: bool) -> Rows:
        if "time_unit" in batch and (other := [unit for unit in pd.unique(batch["time_unit"]) if unit != self.unit]):
            raise InputError(f"The summary has rows in {other[0]}s, but the model is in {self.unit}s. Use one unit.")
        x, recency, age = _frequency(batch), numbers(batch, "recency"), numbers(batch, "age")
        ordered = (recency >= 0) & (recency <= age * (1 + 1e-9)) & (age < np.inf)
        _refuse(batch, ~ordered, "recency must lie between 0 and age", "recency", "age")
        rule = "recency is the time from the first purchase to the last, so it is 0 without a repeat purchase"
        _refuse(batch, (x == 0) & (recency > 0), rule, "frequency", "recency")
        unit = weeks_in(self.unit)
        columns = {"frequency": x, "recency": np.minimum(recency, age) * unit, "age": age * unit}
        if with_sums and names.SIGNED_UP in batch:
            columns["buyers_only"] = numbers(batch, names.SIGNED_UP)
            rule = "a `signup_date` marks a log that holds buyers only; with those who never bought, drop that column"
            _refuse(batch, (x == 0) & (columns["buyers_only"] > 0), rule, "frequency")
        rows = Rows(columns, weights(batch), self._static_matrix(batch, features))
        if not any(feature.name in self.varying for feature in features):
            return rows
        columns["start"] = self.start_days(batch) / 7
        if self.own_count:
            ids = batch["customer_id"].to_numpy()
            ids = ids.astype(np.int64) if ids.dtype.kind in "iu" else ids.astype(str).astype(object)
            columns["key"] = (pd.util.hash_array(ids) >> np.uint64(11)).astype(float)
        sums = self.sums(batch) if with_sums else np.zeros((len(batch), len(self.varying)))
        return replace(rows, sums=sums, calendar=self.calendar, changes=self.changes(batch))

    def _orders(self, batch: pd.DataFrame, features: Sequence[Feature], include_first: bool) -> Rows:
        """Each customer's number of orders and their mean value, a negative one as zero."""
        count, mean = _frequency(batch), numbers(batch, "mean_order_value")
        known = np.isfinite(mean) | (count == 0)
        _refuse(batch, ~known, "a repeat customer needs a mean order value", "frequency", "mean_order_value")
        value = np.where(count > 0, mean, 0.0)
        if include_first:
            extra = 1 - numbers(batch, names.SIGNED_UP) if names.SIGNED_UP in batch else 1.0
            first = np.where(extra, numbers(batch, "first_order_value"), 0.0)
            _refuse(batch, ~np.isfinite(first), "that must be a number", "first_order_value")
            count, value = count + extra, (first + count * value) / np.maximum(count + extra, 1)
        columns = {"orders": count, "value": np.maximum(value, 0.0)}
        return Rows(columns, weights(batch), self._static_matrix(batch, features))

    def end_days(self, batch: pd.DataFrame) -> Array:
        """When the observation ends, in days since 1970. With hours, that is the end of the `as_of` day."""
        days = numbers(batch, names.AS_OF)
        _refuse(batch, ~(days > names.UNREADABLE_DAY), "this model needs the date `as_of`", "age")
        return days + (self.unit == "hour")

    def start_days(self, batch: pd.DataFrame) -> Array:
        return np.round(self.end_days(batch) - numbers(batch, "age") * UNIT_DAYS[self.unit], 7)

    def changes(self, batch: pd.DataFrame) -> OwnCovariates | None:
        if not self.own_count:
            return None
        if self.own_arrays is not None:
            return OwnCovariates(batch[names.OWN_FIRST].to_numpy(), batch[names.OWN_COUNT].to_numpy(), *self.own_arrays)
        counts, days = _flattened(batch[names.OWN_DAYS])
        values = np.column_stack([_flattened(batch[names.own(i)])[1].astype(float) for i in range(self.own_count)])
        return OwnCovariates(np.cumsum(counts) - counts, counts, days, values)

    def sums(self, batch: pd.DataFrame) -> Array:
        """Each time-varying covariate, summed over each customer's repeat purchases."""
        if names.total(0) in batch:
            return np.column_stack([numbers(batch, names.total(i)) for i in range(len(self.varying))])
        assert self.calendar is not None
        if any(isinstance(each, str) for each in batch[names.PURCHASE_DAYS]):
            raise InputError("`repeat_purchase_dates` holds text, as after a CSV file. Keep the summary as Parquet.")
        counts, dates = _flattened(batch[names.PURCHASE_DAYS])
        rule = "`repeat_purchase_dates` must list that many dates"
        _refuse(batch, counts != numbers(batch, "frequency"), rule, "frequency")
        days = dates.astype("datetime64[D]").astype(np.int64) if dates.dtype.kind in "MOU" else dates.astype(np.int64)
        customer = np.repeat(np.arange(len(batch)), counts)
        unique, position = np.unique(days, return_inverse=True)
        values = self.calendar.at(unique)[position]
        if (changes := self.changes(batch)) is not None:
            values = np.hstack([values, changes.at(customer, days)])
        return np.column_stack([np.bincount(customer, column, len(batch)) for column in values.T])


def _flattened(lists: pd.Series) -> tuple[Array, Array]:
    items = [each if hasattr(each, "__len__") else () for each in lists]
    counts = np.fromiter(map(len, items), np.int64, len(items))
    filled = list(itertools.compress(items, counts))
    return counts, np.concatenate(filled) if filled else np.zeros(0)
