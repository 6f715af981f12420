"""The revenue of the whole business by month: that of today's customers, and that of those still to be acquired."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from clvspark.calibration.families import ORDER_ERROR, PURCHASE_ERROR, error_growth
from clvspark.errors import plural
from clvspark.findings import Warn
from clvspark.numerics.jets import Array, Floats
from clvspark.planning.new_customers import Arrivals, calendar_of, open_days, repeat_curve
from clvspark.timeunits import YEAR_DAYS
from clvspark.valuation.scoring.cohort_values import CohortTotals
from clvspark.valuation.scoring.newcomers import mean_first_order

# Stated priors, as standard deviations of logs: a single month's own swing, and the number of new customers.
_MONTH_ERROR, _ARRIVAL_ERROR = 0.10, 0.30
_NEW_SHARE = 0.1  # of the plan, from which the number of new customers matters
_RECENT_MONTHS = 12
_MOST_COHORTS = 30  # of the largest recent ones, which future customers are taken to be like


def revenue_forecast(
    totals: CohortTotals,
    existing: pd.DataFrame,
    actual: pd.DataFrame,
    planned: pd.Series | float | None,
    warn: Warn,
) -> tuple[pd.DataFrame, dict[str, float]]:
    """The rows of `revenue_forecast` and the plan's total, from the rows of `cohort_forecast` and `cohort_months`."""
    as_of, scorer = existing["as_of"].iloc[0], totals.scorer
    family, calendar = scorer.purchases.pooled.family, calendar_of(totals)
    names = {
        name: name.replace("expected", "existing") for name in scorer.offered("expected_purchases", "expected_revenue")
    }
    by_month = existing.groupby("month")
    rows = by_month.agg({"first_day": "min", "last_day": "max"} | dict.fromkeys(names, "sum")).rename(columns=names)
    days = ((rows["last_day"] - rows["first_day"]).dt.days + 1).to_numpy()
    so_far = actual[actual["month"] == rows.index[0]][["new_customers", "purchases", "revenue"]].sum()
    past = Arrivals.of(actual.groupby("month")["truly_new"].sum(), as_of, calendar)
    arrivals, is_planned = _arrivals(past, planned, rows, so_far["new_customers"], warn)
    month = np.repeat(np.arange(len(rows)), days)
    is_open = open_days(calendar, pd.date_range(rows["first_day"].iloc[0], periods=len(month)))
    by_day = arrivals[month] * np.where(is_planned[month], 1.0, is_open)
    rows["new_customers"] = np.bincount(month, by_day)
    if scorer.layout.varying and arrivals.any():
        warn(
            "plan_without_covariates",
            "In revenue_forecast, the seasons and dated covariates that you gave act on today's customers only.",
        )
    factors = np.array(calendar.season or np.ones(12))[rows.index.month - 1] * np.bincount(month, is_open) / days
    new = _from_new_customers(totals, actual, by_day, month, factors)

    growth = error_growth((np.cumsum(days) - days / 2) / YEAR_DAYS)
    count = np.maximum(rows["existing_purchases"] + new["purchases"], 1e-9)
    if not is_planned.all() and new["purchases"].sum() > _NEW_SHARE * count.sum():
        _warn_if_growing(past, warn)
    total, level = {}, scorer.value.interval_level
    for name in (name.removeprefix("existing_") for name in names.values()):
        rows[f"new_{name}"], rows[name] = new[name], rows[f"existing_{name}"] + new[name]
        is_money = name == "revenue"
        # The errors of the model and of the number of new customers run through all months. The others are each one's.
        of_model = np.hypot(PURCHASE_ERROR, is_money * ORDER_ERROR) * growth
        of_model = rows[name] * np.hypot(of_model, getattr(family, "unseen_error", 0.0))
        of_arrivals = new[name] * _ARRIVAL_ERROR * growth * ~is_planned
        own_variance = rows[name] ** 2 * (_MONTH_ERROR**2 + (1 + is_money * _order_variation(totals)) / count)
        variance = of_model**2 + of_arrivals**2 + own_variance
        rows[f"{name}_low"], rows[f"{name}_high"] = _interval(rows[name], variance, level)
        rows[f"{name}_so_far"] = np.where(rows.index == rows.index[0], so_far[name], 0.0)
        if is_money and totals.ends[-1] >= scorer.value.horizon.days:
            variance = of_model.sum() ** 2 + of_arrivals.sum() ** 2 + own_variance.sum()
            low, high = _interval(rows[name].sum(), variance, level)
            total = {"planned_revenue": rows[name].sum(), "planned_revenue_low": low, "planned_revenue_high": high}
    return rows.reset_index().assign(as_of=as_of), total


@np.errstate(all="ignore")
def _interval(mean: Floats, variance: Floats, level: float) -> list[Any]:
    """Of a gamma distribution."""
    ends = (special.gammaincinv(mean**2 / variance, (1 + side * level) / 2) for side in (-1, 1))
    return [np.nan_to_num(end * variance / mean) for end in ends]


def _warn_if_growing(past: Arrivals, warn: Warn) -> None:
    if (growth := past.growth()) != 1:
        warn(
            "changing_acquisition",
            f"The number of new customers has been changing by {growth - 1:+.0%} a year, but the revenue plan keeps it "
            f"at its pace of late. If that goes on, the plan is too {'low' if growth > 1 else 'high'}. Give your own "
            "numbers as planning.new_customers.",
        )


def _order_variation(totals: CohortTotals) -> float:
    """The variance of a future order over the square of its mean, from the totals' own variances."""
    with np.errstate(all="ignore"):
        mean_order = totals.sum_of("expected_revenue") / totals.sum_of("expected_purchases")
        ratio = totals.sum_of("revenue_variance") / totals.sum_of("purchases_variance") / mean_order**2
    return float(np.clip(np.nan_to_num(ratio - 1, nan=1.0), 0.0, 10.0))


def _arrivals(
    past: Arrivals,
    planned: pd.Series | float | None,
    rows: pd.DataFrame,
    so_far: float,
    warn: Warn,
) -> tuple[Array, Array]:
    """New customers a day in each month, and whether that is the user's plan."""
    months = rows.index
    forecast = past.a_day(months)
    plan = pd.Series(planned, months, dtype=float) if not isinstance(planned, pd.Series) else planned.reindex(months)
    if planned is not None and plan.isna().any():
        warn(
            "unplanned_months",
            f"planning.new_customers has no row for {plural(plan.isna().sum(), 'month')} of the forecast, such as "
            f"{plan.index[plan.isna()][0]:%Y-%m}. Those get the number that past acquisitions suggest.",
        )
    # A plan is for whole months. In the one that has begun, it counts those who have come already.
    left = np.maximum(plan - np.where(months == months[0], so_far, 0), 0) / (
        months.days_in_month - rows["first_day"].dt.day + 1
    )
    return np.where(plan.isna(), forecast, left), plan.notna().to_numpy()


def _from_new_customers(
    totals: CohortTotals, actual: pd.DataFrame, arrivals: Array, month: Array, factors: Array
) -> dict[str, Array]:
    """Purchases and revenue by month, from `arrivals` on each day. They behave as the recent cohorts do.

    `factors` are the calendar's, on each month's repeat purchases.
    """
    acquired = actual[(actual["truly_new"] > 0) & actual["cohort"].isin(list(totals.sums))]
    if acquired.empty or not arrivals.any():
        return dict.fromkeys(("purchases", "revenue"), np.zeros(len(factors)))
    recent = acquired[acquired["month"] > acquired["month"].max() - pd.DateOffset(months=_RECENT_MONTHS)]
    weights = recent.groupby("cohort")["truly_new"].sum().nlargest(_MOST_COHORTS)
    pooled, days = totals.scorer.purchases.pooled, max(min(len(arrivals), totals.ends[-1]), 1)
    grid = np.geomspace(1, days, 12)
    if pooled.family.reads_dates:  # Renewals come in steps, which a smooth curve would move.
        grid = np.unique(np.linspace(1, days, 150).round())
    curves = np.average([repeat_curve(totals, label, grid) for label in weights.index], axis=0, weights=weights)
    firsts = 1.0, np.average([mean_first_order(totals.sums[label]) for label in weights.index], weights=weights)
    found = {}
    for name, curve, first in zip(("purchases", "revenue"), curves, firsts, strict=True):
        by_age = np.diff(np.interp(np.arange(len(arrivals)), np.append(0, grid), np.append(0, curve)), prepend=0.0)
        repeats = np.bincount(month, np.convolve(arrivals, by_age)[: len(arrivals)])
        found[name] = first * np.bincount(month, arrivals) + repeats * factors
    return found
