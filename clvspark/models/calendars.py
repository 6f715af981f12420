"""Time-varying covariates as step functions. A value dated d holds from the start of day d until the next date."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from clvspark.numerics.jets import Array

# Inclusive ranges of days in the year, each day written as 100 * month + day. A range may wrap round New Year.
Season = tuple[tuple[int, int], ...]

# Recurring seasons are followed day by day for this many weeks (a century), and at their average from then on.
SEASONS_FOLLOWED = 5218.0


def month_of(days: Array) -> Array:
    """The month of each day, both counted from January 1970."""
    return np.asarray(np.floor(np.asarray(days)), np.int64).astype("M8[D]").astype("M8[M]").astype(np.int64)


def in_season(season: Season, days: Array) -> Array:
    """Whether each day (counted from 1970-01-01) falls in the season."""
    dates = np.asarray(days, dtype=np.int64).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    code = 100 * (months.astype(np.int64) % 12 + 1) + (dates - months).astype(np.int64) + 1
    inside = np.zeros(code.shape, dtype=bool)
    for first, last in season:
        inside |= (code >= first) & (code <= last) if first <= last else (code >= first) | (code <= last)
    return inside


@dataclass(frozen=True)
class Calendar:
    """Covariates that all customers share: recurring seasons first, then the columns of a dated table."""

    seasons: tuple[Season, ...] = ()
    days: Array | None = None
    values: Array | None = None

    def at(self, days: Array) -> Array:
        """The values on the given days, a column for each covariate."""
        columns = [np.zeros((len(days), 0)), *(in_season(season, days)[:, None] for season in self.seasons)]
        if self.days is not None and self.values is not None:
            columns.append(self.values[np.maximum(np.searchsorted(self.days, days, side="right") - 1, 0)])
        return np.hstack(columns)

    def steps(self, first_week: float, last_week: float) -> tuple[Array, Array]:
        """The first day of the span and each later one on which a value changes, with the values from then on."""
        days = np.arange(np.floor(first_week * 7 + 1e-6), np.ceil(last_week * 7) + 2)
        values = self.at(days)
        changed = np.append(True, (values[1:] != values[:-1]).any(axis=1))
        return days[changed], values[changed]


@dataclass(frozen=True)
class OwnCovariates:
    """Each customer's own covariates: `counts[i]` dated rows from position `first[i]` of `days` and `values`."""

    first: Array
    counts: Array
    days: Array
    values: Array

    def take(self, index: Array) -> OwnCovariates:
        return OwnCovariates(self.first[index], self.counts[index], self.days, self.values)

    def longest(self) -> int:
        return int(self.counts.max(initial=0))

    def positions(self) -> Array:
        """Where these customers' rows are, customer by customer."""
        starts = np.cumsum(self.counts) - self.counts
        return np.arange(self.counts.sum()) + np.repeat(self.first - starts, self.counts)

    @classmethod
    def concat(cls, parts: Sequence[OwnCovariates]) -> OwnCovariates:
        """The parts' customers in one compact copy."""
        counts = np.concatenate([part.counts for part in parts])
        days = np.concatenate([part.days[part.positions()] for part in parts])
        values = np.concatenate([part.values[part.positions()] for part in parts])
        return cls(np.cumsum(counts) - counts, counts, days, values)

    def grid(self, last_day: float) -> tuple[Array, Array]:
        """Days and values with a row for each customer, of real changes up to a day. A short row repeats its last."""
        positions = self.positions()
        days, values, starts = self.days[positions], self.values[positions], np.cumsum(self.counts) - self.counts
        keep = np.append(True, (values[1:] != values[:-1]).any(axis=1)) & (days <= last_day)
        keep[starts] = True
        kept, counts = np.flatnonzero(keep), np.add.reduceat(keep, starts, dtype=np.int64)
        chosen = kept[(np.cumsum(counts) - counts)[:, None] + np.minimum(np.arange(counts.max()), counts[:, None] - 1)]
        return days[chosen].astype(float), values[chosen].astype(float)

    def at(self, customer: Array, days: Array) -> Array:
        """The values that the given customers had on the given days, by a binary search of each one's rows."""
        low, high = self.first[customer], (self.first + self.counts)[customer] - 1
        for _ in range(self.longest().bit_length()):
            middle = (low + high + 1) // 2
            begun = self.days[middle] <= days
            low, high = np.where(begun, middle, low), np.where(begun, high, np.maximum(middle - 1, low))
        return self.values[low]


def tracks(
    calendar: Calendar, changes: OwnCovariates | None, first_week: float, last_week: float
) -> tuple[Array, Array]:
    """Days (tracks, steps) and values (tracks, steps, covariates): one track for all, or one for each customer."""
    shared_days, shared_values = calendar.steps(first_week, last_week)
    if changes is None:
        return shared_days[None], shared_values[None]
    days, values = changes.grid(last_week * 7 + 1)
    if shared_values.shape[1]:
        days = np.sort(np.hstack([days, np.broadcast_to(shared_days, (len(days), len(shared_days)))]), axis=1)
        own = changes.at(np.repeat(np.arange(len(days)), days.shape[1]), days.ravel())
        shared = shared_values[np.maximum(np.searchsorted(shared_days, days.ravel(), side="right") - 1, 0)]
        values = np.hstack([shared, own]).reshape(*days.shape, -1)
    return days, values
