"""All the tables that are made of one pass over the scored customers and the log's past months."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from clvspark.planning.inputs import PlanningInputs
from clvspark.planning.payback import cohort_costs, payback_curves, with_payback
from clvspark.planning.revenue import revenue_forecast
from clvspark.scoring.cohort_values import CohortTotals

_PERIODS = ["cohort", "month", "months_since_acquisition", "kind", "active_customers", "purchases", "revenue", "as_of"]


@dataclass(frozen=True)
class Plans:
    """The rows of `cohort_clv`, `base_clv`, `cohort_periods`, `revenue_forecast` and `cohort_payback`."""

    cohorts: pd.DataFrame
    total: pd.DataFrame
    periods: pd.DataFrame
    revenue: pd.DataFrame
    payback: pd.DataFrame

    @classmethod
    def of(
        cls,
        totals: CohortTotals,
        actual: pd.DataFrame,
        as_of: dt.date,
        given: PlanningInputs,
        warn: Callable[[str], None],
    ) -> Plans:
        """`actual` has the rows of `cohort_months`. With none, as in an output of release 0.1, nothing is planned."""
        date, cohorts = pd.Timestamp(as_of), totals.values()
        total = totals.total() | cohorts.filter(like="_floor").sum(skipna=False).to_dict()
        # A cohort that was merged for being older than the log has no new customers at all.
        old = cohorts.set_index("cohort").reindex(columns=["old_share"])["old_share"]
        new_share = (1 - actual["cohort"].map(old).astype(float).fillna(0.0)) * ~actual["cohort"].str.startswith(
            "(before"
        ).astype(bool)
        actual = actual.assign(truly_new=actual["new_customers"] * new_share)
        existing = totals.months(as_of, {"": totals.scorer.value.horizon})

        costs = pd.Series(dtype=float)
        if given.costs is not None and totals.scorer.spend is None:
            warn("planning.acquisition_costs has no effect, as the log has no amounts. Set input.amount.")
        elif given.costs is not None and len(actual):
            costs = cohort_costs(given.costs, actual, warn)
        curves = payback_curves(totals, costs)
        revenue = revenue_forecast(totals, existing, actual, given.planned, warn) if len(actual) else pd.DataFrame()
        frames = (
            with_payback(cohorts, curves),
            pd.DataFrame([total]),
            _periods(totals, actual, existing),
            revenue,
            curves,
        )
        return cls(*(frame.assign(as_of=date) for frame in frames))


def _periods(totals: CohortTotals, actual: pd.DataFrame, existing: pd.DataFrame) -> pd.DataFrame:
    """Every month from a cohort's first has a row. That of `as_of` has one of each kind, unless it has ended."""
    buyers = np.concatenate([sums["monthly_buyers"] for sums in totals.sums.values()])
    ahead = existing.assign(active_customers=buyers, kind="forecast").rename(
        columns=lambda name: name.removeprefix("expected_")
    )
    actual = actual[actual["cohort"].isin(list(totals.sums))]
    if actual.empty:
        return ahead.reindex(columns=_PERIODS)
    as_of, firsts = existing["as_of"].iloc[0], actual.groupby("cohort")["month"].min()
    every = [(label, month) for label, first in firsts.items() for month in pd.date_range(first, as_of, freq="MS")]
    past = actual.set_index(["cohort", "month"]).reindex(
        pd.MultiIndex.from_tuples(every, names=["cohort", "month"]), fill_value=0
    )
    past = past.reset_index().assign(
        kind="actual", revenue=lambda rows: rows["revenue"] * (1 if actual["revenue"].notna().any() else np.nan)
    )
    rows = pd.concat([past, ahead], ignore_index=True).sort_values(["cohort", "month", "kind"], ignore_index=True)
    starts = actual[actual["new_customers"] > 0].groupby("cohort")["month"].min()
    months, start = (each.dt.year * 12 + each.dt.month for each in (rows["month"], rows["cohort"].map(starts)))
    return rows.assign(months_since_acquisition=months - start)[_PERIODS]
