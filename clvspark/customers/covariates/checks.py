"""One pass that checks the attached covariates of every customer, and finds the levels of those that are text."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from clvspark.customers.covariates import columns as names
from clvspark.customers.covariates.attach import Attached, usual_gap
from clvspark.customers.covariates.encoding import BatchLayout, Feature, weights
from clvspark.customers.covariates.tables import TEXT
from clvspark.errors import InputError
from clvspark.findings import Warn
from clvspark.numerics.jets import Array
from clvspark.timeunits import date_of, day_number

MAX_LEVELS = 500
_LONGEST_OWN_GAP = 31


@dataclass(frozen=True)
class _Fault:
    """How many customers have a fault, and one of them."""

    customers: int
    example: str

    def __add__(self, other: _Fault) -> _Fault:
        return _Fault(self.customers + other.customers, min(self.example, other.example))


@dataclass(frozen=True)
class _Days:
    days: Array

    def __add__(self, other: _Days) -> _Days:
        return _Days(np.union1d(self.days, other.days))


class _Levels(Counter[str]):
    def __add__(self, other: Any) -> _Levels:  # type: ignore[override]
        total = _Levels(self)
        total.update(other if len(self) <= MAX_LEVELS else {})
        return total


def _inspect(batch: pd.DataFrame, layout: BatchLayout, counted: Callable[[pd.DataFrame], Array]) -> dict[Any, Any]:
    found: dict[Any, Any] = {}

    for order, (message, bad, detail) in enumerate(_faults(batch, layout)):
        if bad.any():
            row = int(bad.argmax())
            who = repr(str(batch["customer_id"].iloc[row])) if "customer_id" in batch else f"row {batch.index[row]}"
            found["fault", order, message] = _Fault(int(bad.sum()), who + (detail(row) if detail else ""))
    for name, column in layout.static.items():
        if batch[column].dtype.kind not in "biuf":
            counts = pd.Series(counted(batch)).groupby(batch[column].to_numpy()).sum()
            found["levels", name] = _Levels(counts[counts > 0].to_dict())
    if layout.varying:
        found["span"] = _Days(np.array([layout.start_days(batch).min(), layout.end_days(batch).max()]))
    if (changes := layout.changes(batch)) is not None:
        found["own_days"] = _Days(pd.unique(changes.days[changes.positions()]))
    return found


def _faults(batch: pd.DataFrame, layout: BatchLayout) -> Iterator[tuple[str, Array, Callable[[int], str] | None]]:
    """Each message, the customers that it is true of, and how to say more of one of them. The first is reported."""
    if names.STATIC_ROWS in batch:
        count, table = batch[names.STATIC_ROWS].to_numpy(), "covariates.static"
        yield f"{table} has no row for {{who}}. Add their rows, and check that ids are spelled alike.", count == 0, None
        yield f"{table} has more than one row for {{who}}. Keep one a customer.", count > 1, None
    for name, column in layout.static.items():
        values, remedy = batch[column], "Fill it in, with a level such as 'unknown' if it is text."
        missing = ~np.isfinite(values.to_numpy(float)) if values.dtype.kind in "biuf" else values.isna().to_numpy()
        yield f"The covariate {name!r} is empty or unreadable for {{who}}. {remedy}", missing, None
    if (changes := layout.changes(batch)) is None:
        return
    own, start = layout.varying[-layout.own_count :], layout.start_days(batch)
    positions, customer = changes.positions(), np.repeat(np.arange(len(batch)), changes.counts)
    days, table, listed = changes.days[positions], "covariates.time_varying", ", ".join(map(repr, own))

    def anywhere(bad: Array) -> Array:
        return np.bincount(customer[bad], minlength=len(batch)) > 0

    remedy = "Give each a row from their first purchase."
    yield f"{table} has no row of {listed} for {{who}}. {remedy}", changes.counts == 0, None
    unreadable = anywhere(days == names.UNREADABLE_DAY)
    yield f"{table} has a date that cannot be read for {{who}}. Correct it.", unreadable, None
    twice = (np.diff(days, prepend=0) == 0) & (np.diff(customer, prepend=-1) == 0)
    yield f"{table} has two rows on one date for {{who}}. Keep one.", anywhere(twice), None
    for name, values in zip(own, changes.values[positions].T, strict=True):
        bad, remedy = anywhere(~np.isfinite(values)), "Fill it in, and write text as 0/1 columns."
        yield f"The time-varying covariate {name!r} is not a number in some rows for {{who}}. {remedy}", bad, None
    first = np.append(days, 0)[np.cumsum(changes.counts) - changes.counts]
    yield (
        f"The values of {listed} start after the first purchase for {{who}}. Add rows from then.",
        first > start + 1e-6,
        lambda row: f", who lacks {date_of(start[row])} to {date_of(first[row] - 1)}",
    )


@dataclass(frozen=True)
class CovariateChecks:
    attached: Attached
    found: dict[Any, Any]

    @classmethod
    def of(cls, attached: Attached, counted: Callable[[pd.DataFrame], Array] = weights) -> CovariateChecks:
        layout = attached.layout
        needed = layout.static or layout.varying
        found = layout.gather(attached.frame, lambda batch: _inspect(batch, layout, counted)) if needed else {}
        if key := min((key for key in found if key[0] == "fault"), default=None):
            count, example = found[key].customers, found[key].example
            who = f"the customer {example}" if count == 1 else f"{count:,} customers, such as {example}"
            raise InputError(who.join(key[2].rsplit("{who}", 1)))
        return cls(attached, found)

    def feature(self, name: str, kind: str) -> Feature:
        """The covariate as it is fitted. The first level in sorted order is the reference."""
        counts = self.found.get(("levels", name))
        if counts is None:
            return Feature(name)
        words = [level for level in counts if not re.fullmatch(r"[-+]?[\d.,]+", level)]
        if kind != TEXT and words and len(counts) - len(words) > max(2, 2 * len(words)):
            raise InputError(
                f"The covariate {name!r} is mostly numbers, but also has {min(words)!r}. Correct that value, or list "
                "the covariate as `categorical`."
            )
        if len(counts) > MAX_LEVELS:
            raise InputError(
                f"The covariate {name!r} is text with more than the limit of {MAX_LEVELS} levels, such as "
                f"{min(counts)!r}. Group its levels; if it should be numbers, correct those that are not."
            )
        levels = sorted(counts)
        if len(levels) < 2:
            raise InputError(
                f"The covariate {name!r} is {next(iter(levels), '')!r} for everyone fitted, so it has no effect to "
                "fit. Drop it."
            )
        shares = tuple(counts[level] / counts.total() for level in levels[1:])
        return Feature(name, tuple(levels[1:]), levels[0], shares)

    def warn_of_new_levels(self, features: Sequence[Feature], warn: Warn) -> None:
        for feature in features:
            counts = self.found.get(("levels", feature.name), {})
            new = sorted(counts.keys() - {feature.reference, *(feature.levels or ())})
            if new and feature.reference is not None:
                warn(
                    "new_levels",
                    f"{sum(counts[level] for level in new):,.0f} customers have a {feature.name!r} that was not seen "
                    f"at fitting, such as {new[0]!r}. They are scored with the average effect; fit again to learn "
                    "theirs.",
                )

    def require_coverage(self, ahead_days: float) -> None:
        """Dated covariates must be known from each first purchase until `ahead_days` after `as_of`."""
        attached, layout = self.attached, self.attached.layout
        if "span" not in self.found or layout.calendar is None:
            return
        first, needed = self.found["span"].days.min(), self.found["span"].days.max() + ahead_days
        tables = [(attached.shared, layout.calendar.days)] if layout.calendar.days is not None else []
        if tables and tables[0][1][0] > first + 1e-6:
            raise InputError(
                f"The calendar of {', '.join(map(repr, attached.shared))} starts after the earliest first purchase: "
                f"{date_of(first)} to {date_of(tables[0][1][0] - 1)} is missing. Add a row dated {date_of(first)}."
            )
        if layout.own_count:
            tables.append((layout.varying[-layout.own_count :], np.sort(self.found["own_days"].days)))
        for covariates, days in tables:
            # Customers' rows may mark changes only, and then the gaps between them say nothing of the future.
            known = days[-1] + min(usual_gap(days), np.inf if covariates == attached.shared else _LONGEST_OWN_GAP)
            if attached.known_until:
                known = day_number(attached.known_until) + 1
            if needed > known + 1e-6:
                last = date_of(needed - 1e-6)
                why, shorten = (", the end of the horizon", ", shorten the horizon") if ahead_days else ("", "")
                raise InputError(
                    f"{', '.join(map(repr, covariates))} must be known until {last}{why}, but {date_of(known)} to "
                    f"{last} is missing. Add rows{shorten}, or set covariates.known_until to say how long the last "
                    "values hold."
                )
