"""What a user is told of a calibrated model."""

import datetime as dt
from collections.abc import Callable

import pandas as pd

from clvspark.calibration.families import higher_floor
from clvspark.calibration.model import CalibratedModel
from clvspark.calibration.order_value import HUGE, OrderValue, all_orders
from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import some_of
from clvspark.findings import Warn
from clvspark.models.statistics import ORDER_VALUES
from clvspark.timeunits import day_number
from clvspark.valuation.fitter import warn_of_fits
from clvspark.valuation.value_model import ValueModel

_MOST_LOOKED_AT = 10_000


def warn_of_model(model: ValueModel, summary: Frame, warn: Warn) -> None:
    """The parts that fell back, the doubts about the fits that the scores use, and the orders that were bounded."""
    for note in model.calibration.notes if isinstance(model, CalibratedModel) else ():
        warn("calibration", note)
    warn_of_fits(model.scoring_fits, warn)
    for text in huge_orders(model, summary):
        warn("huge_orders", text)


def dip_findings(
    model: ValueModel, cohorts: pd.DataFrame, as_of: dt.date, money: Callable[[float], str] = "{:,.0f}".format
) -> list[str]:
    """Both readings of a dip that lasts to `as_of`. `cohorts` has the rows of `cohort_clv`."""
    if not isinstance(model, CalibratedModel) or not (dip := model.calibration.dip_at(day_number(as_of))):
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


def describe(model: ValueModel, cohorts: pd.DataFrame, money: Callable[[float], str] = "{:,.0f}".format) -> list[str]:
    """What was found and what is assumed. `cohorts` has the rows of `cohort_clv`."""
    said, churn = model._described(), model.minimum_churn if isinstance(model, CalibratedModel) else 0.0
    totals = cohorts.reindex(columns=["total_clv", "total_clv_no_floor", "total_clv_higher_floor"]).sum(skipna=False)
    if churn and totals.iloc[0] > 0 and pd.notna(totals.iloc[2]):
        lower, higher = ("infinite" if pd.isna(total) else money(total) for total in totals.iloc[1:])
        said.append(
            f"Without that assumption the lifetime value is {lower}, and with {higher_floor(churn):.0%} it is {higher}."
        )
    return said


def huge_orders(model: ValueModel, summary: Frame) -> list[str]:
    """Warnings that name the orders which are bounded the most, if any are far beyond the rest."""
    if not isinstance(model, CalibratedModel) or (order_value := model.calibration.order_value) is None:
        return []
    least = 3 * order_value.limit
    large = summary[(summary["largest_order"] > least) | (summary["first_order_value"] > least)]
    read = ["customer_id", "frequency", "first_order_value", "mean_order_value", *(each.name for each in ORDER_VALUES)]
    rows = engine_of(summary).collect(large[read], _MOST_LOOKED_AT)
    return _single_orders(order_value, rows) + _bursts(order_value, rows)


def _single_orders(order_value: OrderValue, rows: pd.DataFrame) -> list[str]:
    repeats = (rows["frequency"] * rows["mean_order_value"].astype(float)).fillna(0.0)
    largest = rows["first_order_value"].clip(lower=rows["largest_order"].clip(upper=repeats))
    cap = order_value.cap(rows["frequency"] + 1, rows["first_order_value"] + repeats, largest)
    huge = largest[largest > HUGE * cap].sort_values(ascending=False)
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
