"""What a user is told of a calibrated model."""

import calendar
from collections.abc import Callable

import pandas as pd

from clvspark.calibration.families import higher_floor
from clvspark.calibration.learned import Calibration
from clvspark.calibration.model import CalibratedModel
from clvspark.calibration.order_value import HUGE, OrderValue, all_orders
from clvspark.customers.quiet_days import recurring
from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import some_of
from clvspark.models.statistics import ORDER_VALUES
from clvspark.valuation.fitter import findings

_MOST_LOOKED_AT = 10_000


def model_findings(model: CalibratedModel) -> list[str]:
    """The parts that fell back, and the doubts about those fits that the scores use."""
    spend = None if model.calibration.order_value else model.spend
    return [*model.calibration.notes, *findings(model.purchases, spend)]


def dip_findings(
    learned: Calibration, cohorts: pd.DataFrame, as_of: int, money: Callable[[float], str] = "{:,.0f}".format
) -> list[str]:
    """Both readings of a dip that lasts to `as_of`. `cohorts` has the rows of `cohort_clv`."""
    if not (dip := learned.dip_at(as_of)):
        return []
    has_money = "total_clv" in cohorts and cohorts["total_clv"].notna().all()
    total = cohorts["total_clv" if has_money else "expected_purchases"].sum()
    show = money if has_money else "{:,.0f}".format
    passes, lasts = (show(total * factor) for factor in dip.readings.values())
    return [
        f"The log ends in a dip: from {dip.days}, repeat purchases were {dip.days.factor:.0%} of the usual. It cannot "
        f"yet be told whether that will pass, as a closure or lost rows would, or is a real loss. The "
        f"{'lifetime value' if has_money else 'forecast of purchases'} is {passes} if it passes, and {lasts} if it "
        f"lasts. The tables have {show(total)}. If you know that it will pass, list the days in input.closed."
    ]


def describe(
    model: CalibratedModel, cohorts: pd.DataFrame, money: Callable[[float], str] = "{:,.0f}".format
) -> list[str]:
    """What was found and what is assumed. `cohorts` has the rows of `cohort_clv`."""
    learned, season = model.calibration, model.season
    if learned.schedules and not learned.has_shoppers:
        return [learned.schedules.describe()]
    said = ["The forecast has no season."]
    if learned.season:
        months = season.idxmax(), season.idxmin()
        busiest, quietest = (f"{calendar.month_name[month]} ({season[month] - 1:+.0%})" for month in months)
        said = [f"Purchases follow a season, with a peak in {busiest} and a low in {quietest}."]
    if learned.closures:
        named = some_of([str(each) for each in reversed(learned.closures)])
        said.append(f"These days do not count as customers' silence: {named}.")
    if recurring(learned.closures):
        said.append("Those that fell on the same days in two years are expected every year.")
    if learned.follow_up_chance:
        said.append(f"{learned.follow_up_chance:.0%} of visits bring a further order within two days.")
    churn, who = model.minimum_churn, "shoppers" if learned.schedules else "customers"
    said += [learned.schedules.describe()] if learned.schedules else []
    said.append(f"At least {100 * churn:.3g}% of the remaining {who} are assumed to leave each year.")
    totals = cohorts.reindex(columns=["total_clv", "total_clv_no_floor", "total_clv_higher_floor"]).sum(skipna=False)
    if churn and totals.iloc[0] > 0:
        lower, higher = ("infinite" if pd.isna(total) else money(total) for total in totals.iloc[1:])
        said.append(
            f"Without that assumption the lifetime value is {lower}, and with {higher_floor(churn):.0%} it is {higher}."
        )
    return said


def huge_orders(model: CalibratedModel, summary: Frame) -> list[str]:
    """Warnings that name the orders which are bounded the most, if any are far beyond the rest."""
    if (order_value := model.calibration.order_value) is None:
        return []
    least = 3 * order_value.limit
    large = summary[(summary["largest_order"] > least) | (summary["first_order_value"] > least)]
    read = ["customer_id", "frequency", "first_order_value", "mean_order_value", *(each.name for each in ORDER_VALUES)]
    rows = engine_of(summary).collect(large[read], _MOST_LOOKED_AT)
    return _single_orders(order_value, rows) + _bursts(order_value, rows)


def _single_orders(order_value: OrderValue, rows: pd.DataFrame) -> list[str]:
    repeats = (rows["frequency"] * rows["mean_order_value"].astype(float)).fillna(0.0)
    largest = rows["first_order_value"].clip(lower=rows["largest_order"].clip(upper=repeats))
    bound = order_value.bound(rows["frequency"] + 1, rows["first_order_value"] + repeats, largest)
    huge = largest[largest > HUGE * bound].sort_values(ascending=False)
    if huge.empty:
        return []
    named = some_of([f"{amount:,.0f} of customer {str(rows['customer_id'][row])!r}" for row, amount in huge.items()], 3)
    return [
        f"Some orders are far larger than any others: {named}. In forecasts they count only as large orders, of about "
        f"{order_value.limit:,.0f}. If they are mistyped or were cancelled, correct them in the log."
    ]


def _bursts(order_value: OrderValue, rows: pd.DataFrame) -> list[str]:
    bursts = rows[order_value.is_burst(all_orders(rows))].sort_values("mean_order_value", ascending=False)
    if bursts.empty:
        return []
    named = some_of([repr(str(each)) for each in bursts["customer_id"]], 3)
    return [
        f"These customers placed several huge orders in a short time: {named}. Their future orders are valued far "
        "lower, until they have kept that up for over half a year. If you know that they will, their values are "
        "too low."
    ]
