"""All the tables that are made of one pass over the scored customers and the log's past months."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from clvspark.calibration.old_customers import OldCustomers
from clvspark.findings import Warn
from clvspark.models.subscriptions import SBGFamily
from clvspark.planning.inputs import TOTAL, PlanningInputs
from clvspark.planning.new_customers import calendar_of
from clvspark.planning.outlook import PastRevenue, warn_of_unlike_growth
from clvspark.planning.payback import cohort_costs, payback_curves, with_payback
from clvspark.planning.revenue import revenue_forecast
from clvspark.timeunits import YEAR_DAYS
from clvspark.valuation.scoring.cohort_values import CohortTotals
from clvspark.valuation.scoring.retention import retention

_PERIODS = ["cohort", "month", "months_since_acquisition", "kind", "active_customers", "purchases", "revenue", "as_of"]
# The root of the sum of squared shares. One customer with a quarter of a total reaches it, as do four with half.
_CONCENTRATED = 0.25
_FEWEST_CUSTOMERS = 200  # Among fewer, such shares come about by chance.


@dataclass(frozen=True, eq=False)
class Plans:
    """The rows of these tables, in order: `cohort_clv`, `base_clv`, `cohort_periods`, `revenue_forecast`,
    `cohort_payback` and `cohort_retention`.
    """

    cohorts: pd.DataFrame
    total: pd.DataFrame
    periods: pd.DataFrame = field(default_factory=pd.DataFrame)
    revenue: pd.DataFrame = field(default_factory=pd.DataFrame)
    payback: pd.DataFrame = field(default_factory=pd.DataFrame)
    retention: pd.DataFrame = field(default_factory=pd.DataFrame)


def make_plans(
    totals: CohortTotals,
    actual: pd.DataFrame,
    as_of: dt.date,
    given: PlanningInputs,
    old: OldCustomers | None,
    warn: Warn,
) -> Plans:
    """`actual` has the rows of `cohort_months`. With none, as in an output of release 0.1, nothing is planned."""
    date, cohorts = pd.Timestamp(as_of), totals.values()
    _warn_if_concentrated(totals, warn)
    total = totals.grouped().to_dict("records")[0] | cohorts.filter(like="_floor").sum(skipna=False).to_dict()
    actual = actual.assign(truly_new=actual["new_customers"] * _new_share(actual, old, given))
    existing = totals.months(as_of, {"": totals.scorer.value.horizon})

    # A log shows only those sign-ups who have bought, so it cannot say how many there were.
    countable = len(actual) > 0 and not totals.scorer.purchases.pooled.data_sums.get("signed_up")
    costs, revenue = pd.Series(dtype=float), pd.DataFrame()
    if given.costs is not None and totals.scorer.spend and (countable or (len(actual) and TOTAL not in given.costs)):
        costs = cohort_costs(given.costs, actual, warn)
    if countable and given.is_whole_business:
        revenue, planned = revenue_forecast(totals, existing, actual, given.planned, warn)
        if planned:
            past = PastRevenue(actual, date, calendar_of(totals))
            total |= planned | {"revenue_year_before": past.year_before}
            warn_of_unlike_growth(revenue, past, warn)
    elif (
        len(actual)
        and not countable
        and (given.planned is not None or (given.costs is not None and TOTAL in given.costs))
    ):
        warn(
            "no_effect",
            "With input.signup_date, a total_cost and planning.new_customers have no effect. Give a cost a sign-up.",
        )
    curves = payback_curves(totals, costs)
    frames = (
        with_payback(cohorts, curves),
        pd.DataFrame([total]),
        _periods(totals, actual, existing),
        revenue,
        curves,
        _retention(totals),
    )
    return Plans(*(frame.assign(as_of=date) for frame in frames))


def _warn_if_concentrated(totals: CohortTotals, warn: Warn) -> None:
    if totals.scorer.spend is None or totals.sum_of("customers") < _FEWEST_CUSTOMERS:
        return
    for name, what, column in (
        ("expected_revenue", "The forecast of revenue", "expected_revenue"),
        ("first_orders", "The value of a new customer's first order", "first_order_value"),
    ):
        if np.sqrt(totals.sum_of(f"{name}_squared")) > _CONCENTRATED * abs(totals.sum_of(name)):
            warn(
                "concentrated_value",
                f"{what} rests largely on one or a few customers. Sort them by {column} to see who they are. If "
                "their amounts are mistyped or they are test accounts, correct the log or exclude them.",
            )


def _retention(totals: CohortTotals) -> pd.DataFrame:
    """For ten years, but from 12 to 120 periods."""
    if not isinstance(family := totals.scorer.purchases.pooled.family, SBGFamily):
        return pd.DataFrame()
    periods = int(np.clip(round(10 * YEAR_DAYS / family.period_days), 12, 120))
    curves = {label: retention(*totals.new_customers(label), periods) for label in totals.sums}
    return pd.concat(curves, names=["cohort", None]).reset_index("cohort").reset_index(drop=True)


def _new_share(actual: pd.DataFrame, old: OldCustomers | None, given: PlanningInputs) -> pd.Series:
    """Of those first seen in each row's month."""
    if given.knows_first_purchases:  # Whoever joins the cohort of earlier customers after its date is an old one.
        merged = pd.to_datetime(actual["cohort"].str.extract(r"^\(before (\S+)\)")[0])
        return 1.0 - (actual["month"] + pd.offsets.MonthEnd(0) >= merged)
    return 1 - actual["month"].dt.strftime("%Y-%m").map(old.by_month if old else {}).astype(float).fillna(0.0)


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
