"""What a newly acquired customer brings as time passes, and how many of them are to come."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from clvspark.calibration.closures import open_by_month
from clvspark.calibration.families import CalibratedFamily
from clvspark.calibration.seasons import MOST_OF_A_MONTH, clear_season
from clvspark.calibration.trading import TradingCalendar, open_shares
from clvspark.numerics.jets import Array
from clvspark.timeunits import day_number
from clvspark.valuation.scoring.cohort_values import CohortTotals

_LEVEL_MONTHS = (3, 6)
_SEASON_MONTHS = (14, 60)  # the fewest and the most
_SPIKE = 2.0
_CLEAR_GROWTH = 0.3  # in the log of the number of new customers


def calendar_of(totals: CohortTotals) -> TradingCalendar:
    family = totals.scorer.purchases.pooled.family
    return family.calendar if isinstance(family, CalibratedFamily) else TradingCalendar()


def repeat_curve(totals: CohortTotals, label: str, days: Array, discount: float = 0.0) -> tuple[Array, Array]:
    """The repeat purchases and their revenue within each number of days of acquisition, in an average season."""
    part, weight = totals.new_customers(label)
    if isinstance(family := part.purchases.family, CalibratedFamily):
        part = part.under(replace(family, calendar=TradingCalendar()))
    answers = part.ask(lambda posterior: {str(i): posterior.purchases(day / 7, discount) for i, day in enumerate(days)})
    purchases = np.array(list(answers.values()))
    return purchases @ weight, purchases @ (weight * part.order_moments()[0])


@dataclass(frozen=True)
class Arrivals:
    """New customers in each of the past `months`, the `days` of each that were open, and their season."""

    months: pd.DatetimeIndex
    counts: Array
    days: Array
    season: Array

    @classmethod
    def of(cls, new_customers: pd.Series, as_of: pd.Timestamp, calendar: TradingCalendar) -> Arrivals:
        """`new_customers` is by month. Where they are too few months for a season, they get that of the purchases."""
        every_day = pd.date_range(new_customers.index.min(), as_of)
        days = pd.Series(open_days(calendar, every_day), every_day).resample("MS").sum()[-_SEASON_MONTHS[1] :]
        if len(days) > _LEVEL_MONTHS[0] + 1:  # The log may cover a part of its first month, and old customers swell it.
            days = days[1:]
        days = days[days >= 1] if (days >= 1).any() else days
        months, days = days.index, days.to_numpy()
        counts = _without_spikes(months, new_customers.reindex(months, fill_value=0.0).to_numpy() / days) * days
        # A model of release 0.2 has no `months`, and keeps its plan.
        season = np.array(calendar.season) if calendar.season and calendar.months else None
        each_year = open_by_month(calendar.closures, day_number(as_of.date()))
        trading = days * each_year[months.month - 1]
        whole = trading >= MOST_OF_A_MONTH
        if whole.sum() >= _SEASON_MONTHS[0] and (counts[whole] > 0).mean() > 0.9:
            numbers = months.to_numpy().astype("datetime64[M]").astype(int)
            if_open = clear_season(numbers[whole], counts[whole], trading[whole] * counts.sum() / trading.sum())
            season = each_year * (1.0 if if_open is None else if_open)
        return cls(months, counts, days, np.ones(12) if season is None else season)

    def _level(self, months: slice) -> float:
        return float(self.counts[months].sum() / (self.days * self.season[self.months.month - 1])[months].sum())

    def a_day(self, months: pd.DatetimeIndex) -> Array:
        """Growth is not extended: the level is that of the last three months or the last six, whichever is lower."""
        level = min(self._level(slice(-last, None)) for last in np.add(_LEVEL_MONTHS, self.days[-1] < MOST_OF_A_MONTH))
        return np.asarray(level * self.season[months.month - 1])

    def growth(self) -> float:
        """A year's, as a factor. It is 1 unless it is clear and matters."""
        lag = 12 if len(self.months) >= 16 else len(self.months) // 2
        length = min(_LEVEL_MONTHS[1], lag, len(self.months) - lag)
        now, then = slice(-length, None), slice(-length - lag, -lag)
        if lag < 3 or not (self.counts[now].sum() and self.counts[then].sum()):
            return 1.0
        change = np.log(self._level(now) / self._level(then))
        chance = np.sqrt(1 / self.counts[now].sum() + 1 / self.counts[then].sum())
        return float(np.exp(change * 12 / lag)) if abs(change) > max(4 * chance, _CLEAR_GROWTH) else 1.0


def open_days(calendar: TradingCalendar, dates: pd.DatetimeIndex) -> Array:
    """What each day counts for. The closures of every year are part of the season."""
    return open_shares(calendar.one_offs, dates.to_numpy().astype("datetime64[D]").astype(np.int64))


def _without_spikes(months: pd.DatetimeIndex, rates: Array) -> Array:
    """A month far above its neighbours, as after an import, gets their rate unless it is so each year."""
    usual = pd.Series(rates).rolling(7, min_periods=1, center=True).quantile(0.5, interpolation="lower").to_numpy()
    raised = rates > np.sqrt(_SPIKE) * usual
    recurs = np.bincount(months.month, raised)[months.month] > 1
    return np.where((rates > _SPIKE * usual) & ~recurs, usual, rates)
