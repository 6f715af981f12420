"""Telling what recurs each year, and what belongs to one month alone, from a slow change in the business.

The log of a month's count over what was expected of it is a level, a trend, a slow drift, a season and the month's own
shock: a Gaussian process, whose variances are weighed by their marginal likelihood. The first three cannot be told
from the customers' ageing, and are left to the model of the customers.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import special

from clvspark.numerics.jets import Array

FEWEST_MONTHS = 12  # With fewer, the months that were not seen would be made up.
MOST_OF_A_MONTH = 20  # days. The first week of December says little of December.
_DEVIATIONS = (0.0, 0.02, 0.04, 0.07, 0.12, 0.2, 0.35, 0.6)
_DRIFTS = (0.0, 0.05, 0.1)
_LENGTHS = (0.35, 0.7)  # of the periodic kernel: neighbouring months correlate by 0.33 or by 0.76
_FAINT = 1.1  # the best month over the worst, below which a season is left among the shocks
_MONTH_DAYS = np.array([31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


def over_a_year(season: Array) -> float:
    return float(np.average(season, weights=_MONTH_DAYS))


@dataclass(frozen=True)
class MonthlyCounts:
    """`months` are counted from January 1970, and each was seen for so many `days`."""

    months: Array
    made: Array
    expected: Array
    days: Array

    @property
    def logs(self) -> Array:
        return np.log((self.made + 0.5) / (self.expected + 0.5))

    @property
    def sampling(self) -> Array:
        """The variance of the `logs` by chance."""
        return 1 / (np.minimum(self.made, self.expected) + 0.5)

    def candidates(
        self, sizes: Sequence[float], drifts: Sequence[float], lengths: Sequence[float], trend: float
    ) -> tuple[Array, Array, Array]:
        """For each choice of the deviations: its log marginal likelihood, and the logs of its season and shocks."""
        *deviations, length = np.array(list(product(sizes, _DEVIATIONS, drifts, lengths))).T[:, :, None, None]
        size, noise, drift = np.square(deviations)

        def periodic(months: Array) -> Array:
            return size * np.exp(-2 * (np.sin(np.pi * (months[:, None] - self.months) / 12) / length) ** 2)

        # A part of a month swings more than a whole one, and more still where there is a season.
        own = noise * 30 / np.clip(self.days, 7, 30) + 3 * size * (self.days < MOST_OF_A_MONTH)
        years, unit = (self.months - self.months.mean()) / 12, np.eye(len(self.months))
        slow = 1 + trend**2 * np.outer(years, years) + drift * np.exp(-np.abs(years[:, None] - years))
        covariance = slow + periodic(self.months) + (own + self.sampling) * unit
        weights = np.linalg.solve(covariance, np.broadcast_to(self.logs[:, None], (*covariance.shape[:2], 1)))
        evidence = -(weights[..., 0] @ self.logs + np.linalg.slogdet(covariance)[1]) / 2
        return evidence, (periodic(np.arange(12)) @ weights)[..., 0], own[:, 0] * weights[..., 0]


@dataclass(frozen=True)
class MonthEffects:
    """`season` has the factors from January on, or is None if none shows. `shocks` has a further one for each month.

    `misfit` is the months' mean chi-square about their level and the season. It is near 1 if all else is chance.
    """

    season: Array | None
    shocks: Array
    misfit: float

    @classmethod
    def of(cls, counts: MonthlyCounts) -> MonthEffects:
        """No test decides whether there is a season, as values would jump on the day that it was passed."""
        sizes = _DEVIATIONS if np.sum(counts.days >= MOST_OF_A_MONTH) >= FEWEST_MONTHS else (0.0,)
        evidence, *effects = counts.candidates(sizes, _DRIFTS, _LENGTHS, trend=1.0)
        season, shocks = (np.exp(special.softmax(evidence) @ each) for each in effects)
        rest = counts.logs - np.log(season[counts.months % 12])
        misfit = np.mean((rest - np.average(rest, weights=1 / counts.sampling)) ** 2 / counts.sampling)
        if is_faint := season.max() < _FAINT * season.min():
            shocks = shocks * season[counts.months % 12]
        shocks = shocks / np.average(shocks, weights=counts.days)
        return cls(None if is_faint else season / over_a_year(season), shocks, float(misfit))


def clear_season(months: Array, made: Array, expected: Array) -> Array | None:
    """For whole months whose level may wander far, as that of new customers does. None unless it beats no season."""
    counts = MonthlyCounts(months, made, expected, np.full(len(months), 30))
    evidence, seasons, _ = counts.candidates(_DEVIATIONS, (0.0, 0.05, 0.1, 0.2, 0.4), (0.4,), trend=0.0)
    if evidence.max() < evidence[~seasons.any(axis=1)].max() + 1:
        return None
    season = np.exp(special.softmax(evidence) @ seasons)
    return season / over_a_year(season)
