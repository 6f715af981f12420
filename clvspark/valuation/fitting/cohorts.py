"""What a fit must know of the cohorts beforehand, and what it must say of them afterwards."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from clvspark.config.cohorts import CohortSettings
from clvspark.customers.columns import require
from clvspark.engines.protocol import Frame, engine_of
from clvspark.optimize.hierarchy import Place
from clvspark.timeunits import date_of

_UNPAID_SHARE, _UNPAID_CUSTOMERS = 0.05, 10


@dataclass(frozen=True)
class Pooling:
    """`places` has every cohort. Without `partial`, only those in `old_enough` with `min_customers` are fitted."""

    partial: bool
    places: Mapping[str, Place]
    old_enough: frozenset[str]
    min_customers: int
    as_of: dt.date | None = None


def pooling_plan(summary: Frame, unit: str, settings: CohortSettings, weights: str | None = None) -> Pooling:
    """Cohorts are placed by the start of their acquisition period, or in a summary without one by their mean age."""
    require(summary, [weights] if weights else [], "`weights`", "Name another column.")
    engine, dated = engine_of(summary), "cohort_start" in summary.columns
    weight = engine.column(summary, weights, "number") if weights else 1.0
    ages = engine.column(summary, "age", "number") if "age" in summary.columns else 0.0
    starts = engine.column(summary, "cohort_start", "day") if dated else 0.0
    wanted = {"customers": ("sum", 1.0), "age": ("sum", ages), "start": ("min", starts)}
    wanted["as_of"] = "max", engine.column(summary, "as_of", "day") if "as_of" in summary.columns else np.nan
    cohorts = (
        engine.totals(summary, engine.column(summary, "cohort", "label"), weight, **wanted)
        .rename(index=str)
        .sort_index()
    )
    age = cohorts["age"] / cohorts["customers"] * (1.0 if "age" in summary.columns else np.nan)
    times = cohorts["start"] if dated else -age
    places = {label: Place(None if pd.isna(t) else float(t), label.partition("|")[2]) for label, t in times.items()}
    young = age < settings.min_age.in_unit(unit) * (1 - 1e-12)
    alone = cohorts.index[~young] if settings.pooling == "none" else ()
    as_of = None if pd.isna(last := cohorts["as_of"].max()) else date_of(last)
    return Pooling(settings.pooling == "partial", places, frozenset(alone), settings.min_customers, as_of)


def unpaid_remarks(summary: Frame, weights: str | None, by_cohort: bool) -> dict[str | None, str]:
    """A spend model leaves out repeat customers whose orders are worth nothing, which matters if they are many.

    The remarks are by cohort, and under None for all customers.
    """
    engine = engine_of(summary)
    repeat = engine.column(summary, "frequency", "number") > 0
    unpaid = repeat & (engine.column(summary, "mean_order_value", "number") <= 0)
    weight = engine.column(summary, weights, "number") if weights else 1.0
    cohort = engine.column(summary, "cohort", "label") if by_cohort else None
    counts = engine.totals(summary, cohort, weight, repeat=("sum", repeat), unpaid=("sum", unpaid)).rename(index=str)
    rows: list[Any] = [*counts.itertuples(), (None, *counts.sum())]
    return {
        label: f"{unpaid / repeat:.0%} of the repeat customers have a mean order of zero or less and are not fitted, "
        "so the values of new and one-time customers are those of customers who pay"
        for label, repeat, unpaid in rows
        if unpaid >= max(_UNPAID_CUSTOMERS, _UNPAID_SHARE * repeat)
    }
