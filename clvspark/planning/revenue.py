"""The revenue of the whole business by month: that of today's customers, and that of those still to be acquired."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from clvspark.calibration.families import ORDER_ERROR, PURCHASE_ERROR, CalibratedFamily, error_growth
from clvspark.errors import plural
from clvspark.numerics.jets import Array
from clvspark.planning.new_customers import arrivals_a_day, repeat_curve
from clvspark.scoring.cohort_values import CohortTotals, mean_first_order
from clvspark.timeunits import YEAR_DAYS

# Stated priors, as standard deviations of logs: a single month's own swing, and the number of new customers.
_MONTH_ERROR, _ARRIVAL_ERROR = 0.10, 0.30
_RECENT_MONTHS = 12
_MOST_COHORTS = 30  # of the largest recent ones, which future customers are taken to be like


def revenue_forecast(
    totals: CohortTotals,
    existing: pd.DataFrame,
    actual: pd.DataFrame,
    planned: pd.Series | float | None,
    warn: Callable[[str], None],
) -> pd.DataFrame:
    """The rows of `revenue_forecast`, from those of `cohort_forecast` and `cohort_months`."""
    as_of, scorer = existing["as_of"].iloc[0], totals.scorer
    names = {
        name: name.replace("expected", "existing") for name in scorer.offered("expected_purchases", "expected_revenue")
    }
    by_month = existing.groupby("month")
    rows = by_month.agg({"first_day": "min", "last_day": "max"} | dict.fromkeys(names, "sum")).rename(columns=names)
    days = ((rows["last_day"] - rows["first_day"]).dt.days + 1).to_numpy()
    so_far = actual[actual["month"] == rows.index[0]][["new_customers", "purchases", "revenue"]].sum()
    arrivals, is_planned = _arrivals(actual, planned, rows, as_of, so_far["new_customers"], warn)
    rows["new_customers"] = arrivals * days
    if scorer.layout.varying and arrivals.any():
        warn("In revenue_forecast, the seasons and dated covariates that you gave act on today's customers only.")
    new = _from_new_customers(
        totals, actual, np.repeat(arrivals, days), np.repeat(np.arange(len(rows)), days), rows.index
    )

    growth = error_growth((np.cumsum(days) - days / 2) / YEAR_DAYS)
    count = np.maximum(rows["existing_purchases"] + new["purchases"], 1e-9)
    for name in (name.removeprefix("existing_") for name in names.values()):
        rows[f"new_{name}"], rows[name] = new[name], rows[f"existing_{name}"] + new[name]
        is_money = name == "revenue"
        shared = (PURCHASE_ERROR**2 + is_money * ORDER_ERROR**2) * growth**2 + _MONTH_ERROR**2
        chance = (1 + is_money * _order_variation(totals)) / count
        variance = rows[name] ** 2 * (shared + chance) + (new[name] * _ARRIVAL_ERROR * growth * ~is_planned) ** 2
        for end, side in (("low", -1), ("high", 1)):
            quantile = special.gammaincinv(rows[name] ** 2 / variance, (1 + side * scorer.value.interval_level) / 2)
            rows[f"{name}_{end}"] = (quantile * variance / rows[name]).fillna(0.0)
        rows[f"{name}_so_far"] = np.where(rows.index == rows.index[0], so_far[name], 0.0)
    return rows.reset_index().assign(as_of=as_of)


def _order_variation(totals: CohortTotals) -> float:
    """The variance of a future order over the square of its mean, from the totals' own variances."""
    with np.errstate(all="ignore"):
        mean_order = totals.sum_of("expected_revenue") / totals.sum_of("expected_purchases")
        ratio = totals.sum_of("revenue_variance") / totals.sum_of("purchases_variance") / mean_order**2
    return float(np.clip(np.nan_to_num(ratio - 1, nan=1.0), 0.0, 10.0))


def _arrivals(
    actual: pd.DataFrame,
    planned: pd.Series | float | None,
    rows: pd.DataFrame,
    as_of: pd.Timestamp,
    so_far: float,
    warn: Callable[[str], None],
) -> tuple[Array, Array]:
    """New customers a day in each month, and whether that is the user's plan."""
    months = rows.index
    forecast = arrivals_a_day(actual.groupby("month")["truly_new"].sum(), as_of, months)
    plan = pd.Series(planned, months, dtype=float) if not isinstance(planned, pd.Series) else planned.reindex(months)
    if planned is not None and plan.isna().any():
        warn(
            f"planning.new_customers has no row for {plural(plan.isna().sum(), 'month')} of the forecast, such as "
            f"{plan.index[plan.isna()][0]:%Y-%m}. Those get the number that past acquisitions suggest."
        )
    # A plan is for whole months. In the one that has begun, it counts those who have come already.
    left = np.maximum(plan - np.where(months == months[0], so_far, 0), 0) / (
        months.days_in_month - rows["first_day"].dt.day + 1
    )
    return np.where(plan.isna(), forecast, left), plan.notna().to_numpy()


def _from_new_customers(
    totals: CohortTotals, actual: pd.DataFrame, arrivals: Array, month: Array, months: pd.DatetimeIndex
) -> dict[str, Array]:
    """Purchases and revenue by month, from `arrivals` on each day. They behave as the recent cohorts do."""
    acquired = actual[(actual["truly_new"] > 0) & actual["cohort"].isin(list(totals.sums))]
    if acquired.empty or not arrivals.any():
        return dict.fromkeys(("purchases", "revenue"), np.zeros(len(months)))
    recent = acquired[acquired["month"] > acquired["month"].max() - pd.DateOffset(months=_RECENT_MONTHS)]
    weights = recent.groupby("cohort")["truly_new"].sum().nlargest(_MOST_COHORTS)
    pooled, days = totals.scorer.purchases.pooled, max(min(len(arrivals), totals.ends[-1]), 1)
    grid = np.geomspace(1, days, 12)
    if pooled.family.reads_dates:  # Renewals come in steps, which a smooth curve would move.
        grid = np.unique(np.linspace(1, days, 150).round())
    curves = np.average([repeat_curve(totals, label, grid) for label in weights.index], axis=0, weights=weights)
    firsts = 1.0, np.average([mean_first_order(totals.sums[label]) for label in weights.index], weights=weights)
    season = np.array(isinstance(pooled.family, CalibratedFamily) and pooled.family.season or np.ones(12))
    found = {}
    for name, curve, first in zip(("purchases", "revenue"), curves, firsts, strict=True):
        by_age = np.diff(np.interp(np.arange(len(arrivals)), np.append(0, grid), np.append(0, curve)), prepend=0.0)
        repeats = np.bincount(month, np.convolve(arrivals, by_age)[: len(arrivals)])
        found[name] = first * np.bincount(month, arrivals) + repeats * season[months.month - 1]
    return found
