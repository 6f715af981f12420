"""A table of how many subscribers each cohort had left after each period, as a summary with weights."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from clvspark.config.input import Source
from clvspark.errors import InputError
from clvspark.findings import warn_caller
from clvspark.io.names import listed, name_key
from clvspark.io.parsing.cells import TOTAL_LABEL, mark_of_counts
from clvspark.io.parsing.columns_pandas import as_labels, parse_numbers
from clvspark.io.small_tables import small_table

_PERIOD = ("period", "year", "quarter", "month", "week", "renewal", "renewals", "tenure", "age", "t")
_COUNT = ("customers", "survivors", "subscribers", "active", "remaining", "count")
_COHORT = ("cohort", "segment")
_SUDDEN = 20  # subscribers, who do not all leave at once


def survivors_as_summary(table: Any, period_weeks: float) -> pd.DataFrame:
    """One row for those of a cohort who made the same number of renewals. `customers` counts them."""
    with small_table(table, "The table of survivors", ("cohort", "period", "customers"), None) as (frame, source):
        frame = frame.rename(columns=str)
        frame = frame[(frame.fillna("").astype(str) != "").any(axis=1)]
        parts = []
        cohorts = _by_cohort(frame, _with_mark(frame, source))
        start = min((counts.dropna().index.min() for counts in cohorts.values() if counts.count()), default=0)
        if start == 1:
            warn_caller(
                "first_period",
                "The table begins with period 1, which is taken as each cohort's size before any renewal.",
            )
        for label, counts in cohorts.items():
            if not re.match(TOTAL_LABEL, label.lower()):
                left = _checked(label, counts, start)
                renewals, leaving = np.arange(len(left)), -np.diff(left, append=0)
                times = {"recency": renewals * period_weeks, "age": renewals[-1] * period_weeks}
                parts.append(pd.DataFrame({"cohort": label, "frequency": renewals, **times, "customers": leaving}))
        if not parts:
            raise InputError("it has no cohort. Give it a column of periods, and one of customers.")
    return pd.concat(parts, ignore_index=True).assign(time_unit="week")


def _with_mark(frame: pd.DataFrame, source: Source) -> Source:
    """Counts are whole, so 1,000 and 1.000 are both a thousand. Four digits alone may be a cohort's year."""
    cells = frame.fillna("").astype(str).to_numpy().ravel()
    counts = [text for text in cells if re.fullmatch(r"\d{1,3}([.,]\d{3})*", text.strip())]
    return replace(source, decimal_mark=mark_of_counts(counts) or ".")


def _by_cohort(frame: pd.DataFrame, source: Source) -> dict[str, pd.Series]:
    """Each cohort's counts by period, from any of the three layouts."""
    period, count, cohort = (
        next((name for key in keys for name in frame if name_key(name) == key), None)
        for keys in (_PERIOD, _COUNT, _COHORT)
    )
    if period and not cohort and _periods_named(frame.columns.drop(period))[:2] == [0, 1]:
        period, cohort = None, period  # Cohorts are often named by their year or month.
    others = [name for name in frame if name not in (period, cohort)]
    labels = as_labels(frame, cohort) if cohort else pd.Series("all", frame.index)
    if labels.isna().any():
        raise InputError(f"a row has no {cohort}. Give each row its label.")
    if period and (count if cohort else others):
        names = [count] if cohort else others
        numbers = pd.DataFrame({name: _numbers(frame, name, source) for name in (period, *names)})
        if cohort or names == [count]:
            return {str(label): rows.set_index(period)[count] for label, rows in numbers.groupby(labels)}
        return {str(name): numbers.set_index(period)[name] for name in names}
    if not cohort or period or labels.duplicated().any():
        raise InputError(
            f"it has the columns {listed(list(frame))}. Give it period, customers and optionally cohort; or period and "
            "a column for each cohort; or one row a cohort, with cohort and a column for each period."
        )
    if len(others) > 1 and re.findall(r"\d+", " ".join(others[:2])) == ["0"] and others[1].endswith("0"):
        others = others[1:]  # the cohort's size, which period 0 repeats
    others = [name for name in others if not re.match(TOTAL_LABEL, name.lower())]
    numbers = np.column_stack([_numbers(frame, name, source) for name in others])
    named = _periods_named(others)
    periods = named if len(named) == len(others) else None
    return {str(label): pd.Series(row, periods) for label, row in zip(labels, numbers, strict=True)}


def _periods_named(columns: Iterable[str]) -> list[int]:
    """The numbers in such names as `3` and `Month 3`."""
    return [int(found[1]) for name in columns if (found := re.fullmatch(r"\D*(\d{1,4})\D*", name))]


def _numbers(frame: pd.DataFrame, name: Any, source: Source) -> pd.Series:
    written = frame[name].fillna("").astype(str).str.strip()
    numbers = parse_numbers(frame, name, source)
    if (bad := (numbers.isna() & ~written.isin(["", "-"])) | written.str.contains("%")).any():
        raise InputError(f"its column {name!r} has {written[bad].iloc[0]!r}. Write numbers of customers and periods.")
    return numbers


def _checked(label: str, counts: pd.Series, start: float) -> np.ndarray:
    """`start` is the table's first period. Where periods are those of the calendar, a cohort may begin later."""
    counts = counts.dropna().sort_index()
    left, periods = counts.to_numpy(float), counts.index.to_numpy(float)
    for bad, remedy in (
        ((periods[:1] > start) & (start <= 1), f"That is its first number: give its size in period {start:g}"),
        (np.diff(periods, prepend=periods[:1] - 1) != 1, "Give each period once, with none left out"),
        ((left < 0) | (left % 1 > 0), "Give numbers of customers, not shares"),
        (np.diff(left, prepend=np.inf) > 0, "That is more than before: count only those who have never lapsed"),
        ((left == 0) & (np.append(0, left[:-1]) >= _SUDDEN), "Leave a period blank if it has not yet come"),
    ):
        if bad.any():
            at = int(bad.argmax())
            raise InputError(f"cohort {label!r} has {left[at]:g} in period {periods[at]:g}. {remedy}.")
    if not left.any():
        raise InputError(f"cohort {label!r} has no customers. Give its size at the start, or remove it.")
    return left
