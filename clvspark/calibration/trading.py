"""The trading calendar: how fast each day passes for all customers alike.

On a day with the factor c, time passes c times as fast. On that clock the Pareto/NBD holds as published, so a quiet
stretch is not read as customers leaving, nor a busy one as their staying. A past month has a factor of its own, and a
future one only that of the season. Through a long closure the purchase clock stands still, but customers go on leaving.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from clvspark.customers.quiet_days import Stretch, recurring
from clvspark.models.calendars import month_of
from clvspark.numerics.jets import Array

_LONG_DAYS = 21  # In a shorter closure too few leave to be worth a second clock, which makes a fit slower.


def last_day_before(months: Array) -> Array:
    return months.astype("M8[M]").astype("M8[D]").astype(np.int64) - 1


def open_shares(closures: Sequence[Stretch], days: Array) -> Array:
    """The share of the usual purchases that each day leaves."""
    shares = np.ones(len(days))
    for closure in closures:
        shares = np.where(closure.covers(days), np.minimum(shares, closure.factor), shares)
    return shares


@dataclass(frozen=True)
class TradingCalendar:
    """`season` begins with January. The factors of past `months` take its place, and `closures` act on top."""

    season: Sequence[float] | None = None
    months: Sequence[Stretch] = ()
    closures: Sequence[Stretch] = ()

    @cached_property
    def one_offs(self) -> list[Stretch]:
        """The closures that are not part of the season."""
        yearly = recurring(self.closures)
        return [each for each in self.closures if each not in yearly]

    @cached_property
    def _long(self) -> list[Stretch]:
        return [each for each in self.one_offs if each.days >= _LONG_DAYS]

    @cached_property
    def of_dropout(self) -> TradingCalendar:
        """The clock by which customers leave."""
        return self.without(self._long)

    def without(self, closures: Sequence[Stretch]) -> TradingCalendar:
        return replace(self, closures=tuple(each for each in self.closures if each not in closures))

    def on_one_clock(self) -> TradingCalendar:
        """For a model that has only one. Customers then stop leaving in every closure."""
        return replace(self.of_dropout, months=(*self.months, *self._long))

    def purchase_steps(self, as_of: int) -> tuple[Array, Array]:
        """When the purchase clock changed its speed against the dropout clock, in weeks from `as_of`, and to what."""
        past = [each for each in self._long if each.first <= as_of]
        days = np.unique([min(day, as_of) for each in past for day in (each.first - 1, each.last)]).astype(int)
        return -self.of_dropout.weeks_between(days, as_of), open_shares(past, days + 1)

    def seasonal(self, days: Array) -> Array:
        return np.ones(len(days)) if self.season is None else np.asarray(self.season)[month_of(days) % 12]

    def factors(self, days: Array) -> Array:
        factors = self.seasonal(days)
        for month in self.months:
            factors[month.covers(days)] = month.factor
        return factors * open_shares(self.closures, days)

    def weeks_between(self, start: Array | float, end: Array | float) -> Array:
        """The time on this clock from the end of one day to the end of another."""
        if not np.size(start) or not np.size(end):
            return np.subtract(end, start) / 7
        weeks = self._seasonal_weeks(start, end)
        if self.months or self.closures:
            weeks = weeks + (np.interp(end, *self._lead) - np.interp(start, *self._lead)) / 7
        return weeks

    def _seasonal_weeks(self, start: Array | float, end: Array | float) -> Array:
        if self.season is None:
            return np.subtract(end, start) / 7
        months = np.arange(int(month_of(np.min(start))), int(month_of(np.max(end))) + 3)
        edges = last_day_before(months)
        elapsed = np.append(0.0, np.cumsum(np.diff(edges) * np.asarray(self.season)[months[:-1] % 12]))
        return (np.interp(end, edges, elapsed) - np.interp(start, edges, elapsed)) / 7

    @cached_property
    def _lead(self) -> tuple[Array, Array]:
        """Days, and by how many days the clock is then ahead of the season's."""
        stretches = [*self.months, *self.closures]
        days = np.arange(min(each.first for each in stretches) - 1, max(each.last for each in stretches) + 1)
        return days.astype(float), np.cumsum(self.factors(days) - self.seasonal(days))
