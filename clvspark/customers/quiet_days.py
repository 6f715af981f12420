"""Stretches of days on which far too little was bought: closures, broken feeds, and a dip at the end of the log.

A stretch is judged against the weeks on either side of it, and against how much the log's weeks vary anyway. So a
business that lives on a few mailings a year has none, and one that sells evenly shows a gap of a few days.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from clvspark.config.input import InputSettings
from clvspark.numerics.jets import Array
from clvspark.timeunits import date_of, day_number

SHUT = 1e-3  # the factor of a day with no purchases. It is not 0, as there may be some outside a sample.
CLOSED = 0.4  # the most of the usual purchases that a closure leaves
# How unlikely a stretch must be by chance. Many more are tried inside the log than at its end.
_CLOSURE_CHANCE, _DIP_CHANCE = 1e-6, 1e-4
_FEWEST_DAYS, _MOST_DAYS = 4, 400
_BESIDE, _LONG_BEFORE = 28, 182  # days, in which the usual pace is measured
_MOST_CLOSURES, _MOST_WEEKS = 40, 12
_YEARLY_SLACK = 7  # days, by which a closure of every year may move
_OPEN, _FEWEST_ORDINARY = 0.8, 20  # the least of the usual purchases that ordinary trade has, and the fewest


class Stretch(NamedTuple):
    """The days from `first` to `last`, counted from 1970, and a factor on their purchases."""

    first: int
    last: int
    factor: float = SHUT

    @property
    def days(self) -> int:
        return self.last - self.first + 1

    def covers(self, days: Array) -> Array:
        return (days >= self.first) & (days <= self.last)

    def __str__(self) -> str:
        return f"{date_of(self.first)} to {date_of(self.last)}"


def stated_closures(settings: InputSettings) -> list[Stretch]:
    """Those of `input.closed`, in order, and with any that overlap or touch joined."""
    joined: list[Stretch] = []
    for first, last in sorted((day_number(first), day_number(last)) for first, last in settings.closed):
        if joined and first <= joined[-1].last + 1:
            first, last = joined[-1].first, max(joined.pop().last, last)
        joined.append(Stretch(first, last))
    return joined


def recurring(closures: Sequence[Stretch]) -> list[Stretch]:
    """Those that have one on much the same days a year before or after."""

    def repeats(now: Stretch, then: Stretch) -> bool:
        shared = min(now.last, then.last + 365) - max(now.first, then.first + 365) + 1
        # The later one may end early, if the log does.
        is_on_time = abs(now.first - then.first - 365) <= _YEARLY_SLACK and now.last - then.last - 365 <= _YEARLY_SLACK
        return is_on_time and shared >= max(now.days, then.days) / 3

    return [one for one in closures if any(repeats(one, other) or repeats(other, one) for other in closures)]


def weekday_factors(days: Array, made: Array) -> Array:
    """How busy each day's day of the week is. A log may even be dated by week."""
    counts = np.bincount(days % 7, made, 7) + 1.0
    return (counts / counts.mean())[days % 7]


@dataclass(frozen=True)
class DailyPurchases:
    """Purchases on some days, and each day's `weight`: what it would have had, up to a slowly changing level."""

    day: Array
    made: Array
    weight: Array

    @classmethod
    def of(cls, days: Array, made: Array, expected: Array | float = 1.0) -> DailyPurchases:
        """One great day, such as that of an import, must not make the next ones look shut. So counts are capped."""
        made = np.minimum(made, 2 * np.quantile(made[made > 0], 0.95, method="lower")) if made.any() else made
        return cls(days, made, expected * weekday_factors(days, made))

    def without(self, stretches: Sequence[Stretch]) -> DailyPurchases:
        kept = np.ones(len(self.day), bool)
        for stretch in stretches:
            kept &= ~stretch.covers(self.day)
        return DailyPurchases(self.day[kept], self.made[kept], self.weight[kept])

    @np.errstate(all="ignore")
    def closures(self, stated: Sequence[Stretch] = ()) -> list[Stretch]:
        """Those that were `stated`, and those after which purchases came back, each with its measured factor."""
        found = list(stated)
        while len(found) < len(stated) + _MOST_CLOSURES and (closure := self.without(found)._clearest_closure()):
            found.append(closure)
        return self.measured(sorted(found))

    @np.errstate(all="ignore")
    def measured(self, stretches: Sequence[Stretch]) -> list[Stretch]:
        """Each with its purchases over what the other days on either side of it would lead to."""
        others, result = self.without(stretches), []
        for stretch in stretches:
            place, inside = np.searchsorted(others.day, stretch.first), stretch.covers(self.day)
            usual = others._level(place - _BESIDE, place + _BESIDE) * self.weight[inside].sum()
            share = np.nan_to_num(self.made[inside].sum() / usual)
            result.append(stretch._replace(factor=float(np.clip(share, SHUT, 1.0))))
        return result

    @np.errstate(all="ignore")
    def final_dip(self, most: float, longest: int = 10**6) -> Stretch | None:
        """One that lasts to the end, with at `most` that share of the usual purchases."""
        size = len(self.day)
        start = np.arange(max(size - longest, _BESIDE), size - _FEWEST_DAYS + 1)
        # The weeks before may have been a peak, so the level looks further back too.
        level = np.minimum(self._level(start - _BESIDE, start), self._level(start - _LONG_BEFORE, start))
        return self._deepest(start, np.full(len(start), size), level, self._sums(start - _BESIDE, start)[0], most)

    def _clearest_closure(self) -> Stretch | None:
        place = np.arange(_BESIDE // 2, len(self.day))
        before, after = self._level(place - _BESIDE, place), self._level(place, place + _BESIDE)
        # Only a stretch that begins and ends quietly needs to be tried.
        (starts,) = np.nonzero(self._level(place, place + _FEWEST_DAYS) < 2 * CLOSED * before)
        (ends,) = np.nonzero(self._level(place - _FEWEST_DAYS, place) < 2 * CLOSED * after)
        i, j = np.nonzero((ends >= starts[:, None] + _FEWEST_DAYS) & (ends <= starts[:, None] + _MOST_DAYS))
        start, end, level = place[starts[i]], place[ends[j]], np.minimum(before[starts[i]], after[ends[j]])
        beside = np.minimum(self._sums(start - _BESIDE, start)[0], self._sums(end, end + _BESIDE)[0])
        tried = np.ones(len(start), bool)
        while (found := self._deepest(start[tried], end[tried], level[tried], beside[tried], CLOSED)) and (
            reopened := self.ordinary_days(found, 7)
        ):  # It is two closures.
            middle = np.searchsorted(self.day, reopened.first + 3)
            tried &= (end <= middle) | (start > middle)
        return found

    @np.errstate(all="ignore")
    def ordinary_days(self, stretch: Stretch, length: int) -> Stretch | None:
        """The busiest days of that `length` within a stretch, if they are as busy as those beside it."""
        first, stop = np.searchsorted(self.day, [stretch.first, stretch.last + 1])
        if stop - first <= length:
            return None
        start = first + self._sums(places := np.arange(first, stop - length + 1), places + length)[0].argmax()
        (made, weight), usual = (
            self._sums(start, start + length),
            self.without([stretch])._level(first - _BESIDE, first + _BESIDE),
        )
        if not made >= max(_OPEN * usual * weight, _FEWEST_ORDINARY):
            return None
        return Stretch(int(self.day[start]), int(self.day[start + length - 1]))

    def _deepest(self, start: Array, end: Array, level: Array, beside: Array, most: float) -> Stretch | None:
        """Of these stretches, the one that falls furthest short of its `level`, if chance does not explain that.

        `beside` is the number of purchases that each level rests on.
        """
        made, weight = self._sums(start, end)
        usual = weight * level
        shortfall = np.where(made <= most * usual, special.kl_div(made, usual), 0.0)
        if not shortfall.size or not shortfall[best := shortfall.argmax()] > 0:
            return None
        # Quiet weeks come in runs, so only a little of their unevenness averages out, and none is counted on inside.
        weeks = np.clip((end[best] - start[best]) / 7, 1, _MOST_WEEKS)
        chance, runs = (_DIP_CHANCE, np.sqrt(weeks)) if end[best] == len(self.day) else (_CLOSURE_CHANCE, 1.0)
        shape = 1 / (self._unevenness / runs + 1 / beside[best])
        if not shape or special.betainc(shape, made[best] + 1, shape / (shape + usual[best])) > chance:
            return None  # That is the negative binomial chance of so few.
        share = max(float(made[best] / usual[best]), SHUT)
        return Stretch(int(self.day[start[best]]), int(self.day[end[best] - 1]), share)

    @cached_property
    def _running(self) -> Array:
        return np.cumsum(np.pad([self.made, self.weight], ((0, 0), (1, 0))), axis=1)

    def _sums(self, start: Array | np.intp, end: Array | np.intp) -> Array:
        """The purchases and the weight from one place among the days up to another."""
        return self._running[:, np.clip(end, 0, len(self.day))] - self._running[:, np.clip(start, 0, len(self.day))]

    def _level(self, start: Array | np.intp, end: Array | np.intp) -> Array:
        made, weight = self._sums(start, end)
        return np.asarray(made / weight)

    @cached_property
    def _unevenness(self) -> float:
        """The variance of the log of a week's purchases, beyond chance."""
        ends = np.arange(len(self.day), 6, -7)
        weekly = self._sums(ends - 7, ends)[0] + 0.5
        busy = (weekly[1:] + weekly[:-1]) > 1
        if busy.sum() < 3:
            return np.inf
        # The median of a squared standard normal is 0.455.
        excess = np.diff(np.log(weekly)) ** 2 / 0.455 - 1 / weekly[1:] - 1 / weekly[:-1]
        return float(max(np.median(excess[busy]) / 2, 0.0))
