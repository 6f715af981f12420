"""Giving each customer a cohort. Labels sort by time and then by amount."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clvspark.customers.kernel.recipe import ROUNDING, Cohorts
from clvspark.numerics.jets import Array

MISSING = "(missing)"
_EPOCH = dt.date(1970, 1, 1)


def amount_bands(breaks: Sequence[float]) -> list[tuple[float, str]]:
    """The lowest first order and the label of each band. 16.1 + 33.9 is in the band from 50, however it rounds."""
    edges = [f"{edge:.15g}" for edge in breaks]
    width = len(edges[-1].split(".")[0])
    edges = ["0" * (width - len(edge.split(".")[0])) + edge for edge in edges]
    names = [f"{low}..{high}" for low, high in zip(["0", *edges], edges, strict=False)] + [f"{edges[-1]}+"]
    return [(low * (1 - ROUNDING), f"first_order={name}") for low, name in zip([0.0, *breaks], names, strict=True)]


def _period(date: dt.date, cohorts: Cohorts) -> tuple[str, dt.date | None]:
    """The name and the first day of the period of acquisition. A bracket sorts before every year."""
    if cohorts.merge_before and date < cohorts.merge_before:
        return f"(before {cohorts.merge_before})", None
    if cohorts.period == "none":
        return f"(from {cohorts.merge_before})" if cohorts.merge_before else "all", None
    if cohorts.period == "week":
        year, week, weekday = date.isocalendar()
        return f"{year}-W{week:02}", date - dt.timedelta(days=weekday - 1)
    if cohorts.period == "quarter":
        quarter = (date.month + 2) // 3
        return f"{date.year}-Q{quarter}", dt.date(date.year, 3 * quarter - 2, 1)
    if cohorts.period == "month":
        return f"{date.year}-{date.month:02}", date.replace(day=1)
    return str(date.year), dt.date(date.year, 1, 1)


@dataclass(frozen=True)
class CohortLabels:
    """`table` has the `cohort`, `cohort_start` and `segment` of each cohort, and `number` each customer's row in it."""

    table: pa.Table
    number: Array

    @classmethod
    def of(cls, day: Array, first_amount: Array, texts: Mapping[str, pa.Array], cohorts: Cohorts) -> CohortLabels:
        days = pc.dictionary_encode(day)
        periods = [_period(_EPOCH + dt.timedelta(days=each), cohorts) for each in days.dictionary.to_pylist()]
        starts = dict(periods)
        # Each part of a label is a list of words, and each customer's place in it.
        places = {name: place for place, name in enumerate(starts)}
        parts = [(list(starts), np.array([places[name] for name, _ in periods], int)[days.indices.to_numpy()])]
        if cohorts.first_amount_breaks:
            lows, bands = zip(*amount_bands(cohorts.first_amount_breaks), strict=True)
            parts.append((list(bands), np.searchsorted(lows, first_amount, side="right") - 1))
        for i, name in enumerate(cohorts.by):
            values = pc.dictionary_encode(texts[f"attribute_{i}"].fill_null(MISSING.encode()))
            words = [f"{name}={value.decode(errors='replace')}" for value in values.dictionary.to_pylist()]
            parts.append((words, values.indices.to_numpy()))

        number = parts[0][1]
        for words, place in parts[1:]:
            number = pc.dictionary_encode(number * len(words) + place).indices.to_numpy().astype(np.int64)
        example = np.zeros(number.max(initial=-1) + 1, int)
        example[number] = np.arange(len(number))
        labels = [[words[place[customer]] for words, place in parts] for customer in example]
        columns = {
            "cohort": pa.array(["|".join(label) for label in labels], pa.string()),
            "cohort_start": pa.array([starts[label[0]] for label in labels], pa.date32()),
            "segment": pa.array(["|".join(label[1:]) for label in labels], pa.string()),
        }
        return cls(pa.table(columns), number)
