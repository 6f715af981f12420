"""Cutting a log at a date. Both sides come from the one aggregation, so they cannot differ in their definitions."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from clvspark.config import Settings
from clvspark.customers.base import CustomerBase
from clvspark.customers.sample import PurchaseSample
from clvspark.customers.steps import checked_counts, make_plan, parse_log, sample_share
from clvspark.customers.window import DateWindow
from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import InputError, SettingsError, plural
from clvspark.findings import Warn
from clvspark.io.small_tables import SmallTable
from clvspark.models.statistics import Statistic
from clvspark.public import WithAliases
from clvspark.timeunits import Duration, date_of, day_number

_DEFAULT_SHARE = 1 / 3


@dataclass(frozen=True, eq=False)
class Holdout(WithAliases):
    """A log that was cut at a date, as a validation holds it.

    Attributes
    ----------
    calibration, later : pandas or Spark DataFrame
        The summaries at the `cutoff` and at `as_of`, both in the money of the cut-off.
    first_day, cutoff, as_of : date
        The log's first day, the last that models are fitted on, and the last that they are judged on.
    time_unit : str
        That of both summaries.
    has_amounts : bool
        Whether revenue can be judged too.
    """

    calibration: Frame
    later: Frame
    first_day: dt.date
    cutoff: dt.date
    as_of: dt.date
    time_unit: str
    has_amounts: bool
    _sample: Callable[[], Frame]
    _settings: Settings
    _aliases = {"census": lambda holdout: partial(count_customers, holdout)}

    @property
    def days(self) -> int:
        """The number of days held out."""
        return (self.as_of - self.cutoff).days

    def with_actuals(self, frame: Frame) -> Frame:
        """Add what customers did after the cut-off.

        Parameters
        ----------
        frame : pandas or Spark DataFrame
            Rows of customers in `calibration`, with their `customer_id`.

        Returns
        -------
        pandas or Spark DataFrame
            The same, with `actual_purchases` and `actual_revenue`.
        """
        engine = engine_of(frame)
        before, after = _repeat_totals(self.calibration, "_before"), _repeat_totals(self.later, "_after")
        both = engine.join(frame, engine.join(before, after, "customer_id"), "customer_id")
        # A sign-up date that turns up only in later rows would add the first purchase to the later totals.
        moved = both["signed_after"] - both["signed_before"]
        actuals = {
            "actual_purchases": both["count_after"] - both["count_before"] - moved,
            "actual_revenue": both["spend_after"] - both["spend_before"] - moved * both["first_after"],
        }
        return engine.with_columns(both, actuals)[[*frame.columns, *actuals]]

    def continued(self) -> Frame:
        """Leave out the customers who were first seen after the cut-off.

        Returns
        -------
        pandas or Spark DataFrame
            The rows of `later` for the customers in `calibration`.
        """
        return engine_of(self.later).join(self.later, self.calibration[["customer_id"]], "customer_id")


def _repeat_totals(summary: Frame, end: str) -> Frame:
    engine = engine_of(summary)
    totals = {
        f"count{end}": summary["frequency"],
        f"spend{end}": summary["frequency"] * engine.column(summary, "mean_order_value", "number or 0"),
        f"first{end}": engine.column(summary, "first_order_value", "number or 0"),
        f"signed{end}": engine.column(summary, "signup_date", "known") if "signup_date" in summary.columns else 0,
    }
    return engine.with_columns(summary, totals)[["customer_id", *totals]]


def count_customers(holdout: Holdout) -> tuple[int, int]:
    """The customers at the cut-off, and those first seen after it. Raises if there is nothing to fit."""
    engine, early = engine_of(holdout.later), holdout.calibration
    known, repeats = engine.totals(early, known=("sum", 1.0), repeats=("sum", early["frequency"])).fillna(0).iloc[0]
    if not repeats:
        raise InputError(
            f"A cut-off of {holdout.cutoff} leaves nothing to fit: up to then {plural(round(known), 'customer')} "
            f"made no repeat purchase. The log runs from {holdout.first_day} to {holdout.as_of}. "
            "Choose a shorter holdout."
        )
    return int(known), int(engine.totals(holdout.later, everyone=("sum", 1.0)).iloc[0, 0] - known)


def sample_at_cutoff(holdout: Holdout) -> PurchaseSample:
    return PurchaseSample.of(engine_of(holdout.later).collect_many(holdout._sample()), day_number(holdout.cutoff))


def base_at_cutoff(holdout: Holdout, with_sample: bool) -> CustomerBase:
    sample = sample_at_cutoff(holdout) if with_sample else None
    facts = holdout.cutoff, holdout.time_unit, holdout.has_amounts
    return CustomerBase(holdout.calibration, sample, holdout._settings, *facts)


@contextmanager
def cached_holdout(holdout: Holdout) -> Iterator[Holdout]:
    engine = engine_of(holdout.later)
    with engine.cached(holdout.calibration) as calibration, engine.cached(holdout.later) as later:
        yield replace(holdout, calibration=calibration, later=later)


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


def split(
    transactions: Frame, settings: Settings, statistics: Sequence[Statistic], price_index: SmallTable | None, warn: Warn
) -> Holdout:
    """Summarise the log at the cut-off and at its end. Spark frames stay lazy, after one check of the whole log."""
    log = parse_log(transactions, settings)
    plan = make_plan(log, price_index, warn)
    with log.histories(plan).cached() as histories:
        share = sample_share(checked_counts(histories, warn))
    plan = replace(plan, purchase_dates=True, statistics=tuple(statistics))
    window, factors = plan.window, plan.price_factors
    cutoff = cutoff_day(settings, window)
    if factors is not None:  # Later inflation must not reach the fit, and forecast and outcome need one money.
        plan = replace(plan, price_factors=factors / factors[cutoff - window.first_day])
    early = replace(plan, window=replace(window, as_of=cutoff))
    calibration, later = log.histories(early).summary(), log.histories(plan).summary()
    first, has_amounts = date_of(window.first_day), settings.input.amount is not None

    def sample() -> Frame:
        return log.histories(replace(early, purchase_dates=False, statistics=(), sample=True)).sample(share)

    return Holdout(
        calibration, later, first, early.as_of, plan.as_of, settings.time_unit, has_amounts, sample, settings
    )
