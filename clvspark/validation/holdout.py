"""Cutting a log at a date. Both sides come from the one aggregation, so they cannot differ in their definitions."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from clvspark.config import Settings
from clvspark.engines import frames
from clvspark.errors import InputError, SettingsError
from clvspark.summary import histories_pandas
from clvspark.summary.plan import Plan
from clvspark.summary.summarize import accepted, checked_counts, checked_histories, plan_on_pandas, plan_on_spark
from clvspark.summary.window import DateWindow, find_window
from clvspark.timeunits import Duration, date_of, day_number

_DEFAULT_SHARE = 1 / 3


@dataclass(frozen=True, eq=False)
class Holdout:
    """`calibration` is the summary at the `cutoff`. `later` is that at `as_of`, in the money of the cut-off."""

    calibration: Any
    later: Any
    first_day: dt.date
    cutoff: dt.date
    as_of: dt.date
    time_unit: str
    has_amounts: bool

    @property
    def days(self) -> int:
        return (self.as_of - self.cutoff).days

    def with_actuals(self, frame: Any) -> Any:
        """A frame of calibration customers, with `actual_purchases` and `actual_revenue` in the holdout."""
        before, after = _repeat_totals(self.calibration, "_before"), _repeat_totals(self.later, "_after")
        if frames.is_spark(frame):
            both = frame.join(before.join(after, "customer_id", "inner"), "customer_id", "inner")
        else:
            both = frame.merge(before.merge(after, on="customer_id"), on="customer_id", how="left")
        # A sign-up date that turns up only in later rows would add the first purchase to the later totals.
        moved = both["signed_after"] - both["signed_before"]
        actuals = {
            "actual_purchases": both["count_after"] - both["count_before"] - moved,
            "actual_revenue": both["spend_after"] - both["spend_before"] - moved * both["first_after"],
        }
        both = both.withColumns(actuals) if frames.is_spark(frame) else both.assign(**actuals)
        return both[[*frame.columns, *actuals]]

    def continued(self) -> Any:
        """The later summary of the calibration customers alone."""
        if frames.is_spark(self.later):
            return self.later.join(self.calibration.select("customer_id"), "customer_id", "left_semi")
        return self.later[self.later["customer_id"].isin(self.calibration["customer_id"])]

    def census(self) -> tuple[int, int]:
        """The customers at the cut-off, and those first seen after it. Raises if there is nothing to fit."""
        if frames.is_spark(self.later):
            known, repeats = self.calibration.selectExpr("count(*)", "sum(frequency)").collect()[0]
            everyone = self.later.count()
        else:
            known, repeats, everyone = len(self.calibration), self.calibration["frequency"].sum(), len(self.later)
        if not repeats:
            raise InputError(
                f"A cut-off of {self.cutoff} leaves nothing to fit: up to then {known:,} customer(s) made no repeat "
                f"purchase. The log runs from {self.first_day} to {self.as_of}. Choose a shorter holdout."
            )
        return known, everyone - known


def _repeat_totals(summary: Any, end: str) -> Any:
    signups = "signup_date" in summary.columns
    if frames.is_spark(summary):
        return summary.selectExpr(
            "customer_id",
            f"frequency AS count{end}",
            f"coalesce(frequency * mean_order_value, 0D) AS spend{end}",
            f"coalesce(first_order_value, 0D) AS first{end}",
            f"{'int(signup_date IS NOT NULL)' if signups else '0'} AS signed{end}",
        )
    totals = {
        "count": summary["frequency"],
        "spend": (summary["frequency"] * summary["mean_order_value"]).fillna(0.0),
        "first": summary["first_order_value"].fillna(0.0),
        "signed": summary["signup_date"].notna().astype(int) if signups else 0,
    }
    return summary[["customer_id"]].assign(**{name + end: column for name, column in totals.items()})


def cutoff_day(settings: Settings, window: DateWindow) -> int:
    """By default the holdout is as long as the horizon, but leaves two thirds of the log to fit on."""
    given, span = settings.validation.holdout, window.as_of - window.first_day
    log = f"the log runs from {date_of(window.first_day)} to {date_of(window.as_of)} ({span:,} days)"
    if given is None:
        most = int(span * _DEFAULT_SHARE)
        days = min(round(settings.value.horizon.days), most - most % 7 if most >= 28 else most)
        if days < 1:
            raise InputError(f"No whole day can be held out: {log}, and the horizon is {settings.value.horizon}.")
        return window.as_of - days
    cutoff = window.as_of - round(given.days) if isinstance(given, Duration) else day_number(given)
    if cutoff >= window.as_of:
        raise SettingsError(f"The holdout {given} holds no whole day, as {log}. Give an earlier date or a longer time.")
    if cutoff <= window.first_day:
        raise SettingsError(
            f"The holdout {given} is as long as the data or longer, which leaves nothing to fit: {log}. "
            "Give a shorter time or a later date."
        )
    return cutoff


def split(transactions: Any, settings: Settings, price_index: Any, warn: Callable[[str], None]) -> Holdout:
    """Summarise the log at the cut-off and at its end. Spark frames stay lazy, after one census of the whole log."""
    read = _on_spark if frames.is_spark(transactions) else _on_pandas
    plan, summarise = read(transactions, settings, price_index, warn)
    plan = replace(plan, purchase_dates=True)
    window, factors = plan.window, plan.price_factors
    cutoff = cutoff_day(settings, window)
    if factors is not None:  # Later inflation must not reach the fit, and forecast and outcome need one money.
        plan = replace(plan, price_factors=factors / factors[cutoff - window.first_day])
    early = replace(plan, window=replace(window, as_of=cutoff))
    first, has_amounts = date_of(window.first_day), settings.input.amount is not None
    later = summarise(plan)
    return Holdout(summarise(early), later, first, early.as_of, plan.as_of, settings.time_unit, has_amounts)


Summariser = tuple[Plan, Callable[[Plan], Any]]


def _on_spark(transactions: Any, settings: Settings, price_index: Any, warn: Callable[[str], None]) -> Summariser:
    from clvspark.engines.caching_spark import cached
    from clvspark.io.transactions_spark import parse_spark_transactions
    from clvspark.summary.histories_spark import customer_histories, customer_summary
    from clvspark.summary.screening_spark import count_by_day

    seconds = settings.time_unit == "hour"
    parsed = parse_spark_transactions(transactions, settings.input, attributes=settings.cohorts.by, seconds=seconds)
    window = accepted(find_window(count_by_day(parsed, settings.input), settings), settings, warn)
    whole = plan_on_spark(parsed, settings, window, warn, price_index)
    with cached(customer_histories(parsed, whole)) as histories:
        checked_counts(histories, whole, warn)
    return whole, lambda plan: customer_summary(customer_histories(parsed, plan), plan)


def _on_pandas(log: pd.DataFrame, settings: Settings, price_index: Any, warn: Callable[[str], None]) -> Summariser:
    rows, whole = plan_on_pandas(log, settings, price_index, warn)
    checked_histories(rows, whole, warn)
    return whole, lambda plan: histories_pandas.PandasHistories(rows, plan).summary()
