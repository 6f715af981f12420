"""Learning the trading calendar: the sample's repeat purchases by month, against those that a plain fit expects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from clvspark.calibration.closures import open_by_month
from clvspark.calibration.plain_fits import Params
from clvspark.calibration.seasons import MonthEffects, MonthlyCounts, over_a_year
from clvspark.calibration.trading import TradingCalendar, last_day_before, open_shares
from clvspark.customers.quiet_days import Stretch, weekday_factors
from clvspark.customers.sample import PurchaseSample
from clvspark.models.calendars import month_of
from clvspark.numerics.jets import Array

_LONGEST = 120  # months to learn from
_LEAST_FACTOR = 0.01
_OTHER_SEASON = 1.5  # a segment's best month over its worst, against the other customers
_MOST_SEGMENTS = 12


def expected_repeats(sample: PurchaseSample, calendar: TradingCalendar, params: Params) -> Array:
    """On each day of the log, were its factor 1, of all who had been acquired by then."""
    days = sample.all_days
    clock = 7 * calendar.of_dropout.weeks_between(days[0], days)
    acquired = np.bincount(np.rint(clock[sample.summary["first_day"] - days[0]]).astype(int))
    ages = np.arange(int(clock[-1]) + 2)
    still_there = (ages > 0) * np.exp(-params["s"] * np.log1p(ages / 7 / params["beta"]))
    return np.interp(clock, ages, np.convolve(acquired, still_there)[: len(ages)]) * params["r"] / params["alpha"] / 7


def _effects(sample: PurchaseSample, expected: Array, closures: Sequence[Stretch]) -> tuple[Array, MonthEffects]:
    days = sample.all_days
    month, first = month_of(days) - month_of(days[0]), month_of(days[0])
    is_open = open_shares(closures, days)
    made = np.bincount(month, sample.by_day())
    expected, seen = (
        np.bincount(month, expected * is_open * weekday_factors(days, sample.by_day())),
        np.bincount(month, is_open),
    )
    # The level is the fit's to find. Where follow-up orders are many, it counts fewer than were made.
    expected *= made.sum() / expected.sum()
    used = np.flatnonzero(expected > 0)[-_LONGEST:]
    return first + used, MonthEffects.of(MonthlyCounts(first + used, made[used], expected[used], seen[used]))


def next_calendar(sample: PurchaseSample, calendar: TradingCalendar, params: Params) -> tuple[TradingCalendar, float]:
    """The calendar that the sample shows, given a fit on the clock of an earlier guess, and the model's misfit."""
    months, effects = _effects(sample, expected_repeats(sample, calendar, params), calendar.closures)
    if_open = np.ones(12) if effects.season is None else effects.season
    season = np.maximum(if_open * open_by_month(calendar.closures, sample.as_of), _LEAST_FACTOR)
    factors = if_open[months % 12] * effects.shocks / over_a_year(season)
    firsts, lasts = last_day_before(months) + 1, np.minimum(last_day_before(months + 1), sample.as_of)
    past = list(map(Stretch, firsts.tolist(), lasts.tolist(), factors.tolist()))
    future = None if (season == 1).all() else tuple((season / over_a_year(season)).tolist())
    return TradingCalendar(future, past, calendar.closures), effects.misfit


def out_of_season(sample: PurchaseSample, calendar: TradingCalendar, params: Params) -> list[str]:
    """Those of the largest segments whose purchases have a season that the calendar of all customers lacks."""
    segments = sample.cohorts["cohort"].astype(str).str.replace(r"^[^|=]*(\||$)", "", regex=True)
    sizes, found = segments[sample.summary.index].value_counts().sort_index(), []
    for segment in sizes.nlargest(_MOST_SEGMENTS).index if len(sizes) > 1 else ():
        own = sample.only((segments == segment).to_numpy())
        if own.repeats.any():
            expected = expected_repeats(own, calendar, params) * calendar.factors(own.all_days)
            season = _effects(own, expected, ())[1].season
            found += [segment] if season is not None and season.max() > _OTHER_SEASON * season.min() else []
    return found
