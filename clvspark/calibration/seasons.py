"""Telling what recurs each year, and what belongs to one month alone, from a slow change in the business.

The log of a month's count over what was expected of it is a level, a trend, a slow drift, a season and the month's own
shock: a Gaussian process, whose variances are weighed by their marginal likelihood. The first three cannot be told
from the customers' ageing, and are left to the model of the customers.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import special

from clvspark.numerics.jets import Array

FEWEST_MONTHS = 12  # With fewer, the months that were not seen would be made up.
_DEVIATIONS = (0.0, 0.02, 0.04, 0.07, 0.12, 0.2, 0.35, 0.6)
_DRIFTS = (0.0, 0.05, 0.1)
_LENGTHS = (0.35, 0.7)  # of the periodic kernel: neighbouring months correlate by 0.33 or by 0.76
_FAINT = 1.1  # the best month over the worst, below which a season is left among the shocks
_MONTH_DAYS = np.array([31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_MOST_OF_A_MONTH = 20  # days. The first week of December says little of December.


@dataclass(frozen=True)
class MonthEffects:
    """`season` has the factors from January on, or is None if none shows. `shocks` has a further one for each month.

    `misfit` is the months' mean chi-square about their level and the season. It is near 1 if all else is chance.
    """

    season: Array | None
    shocks: Array
    misfit: float


def over_a_year(season: Array) -> float:
    return float(np.average(season, weights=_MONTH_DAYS))


def _periodic(months: Array, lengths: Array) -> Array:
    return np.exp(-2 * (np.sin(np.pi * months / 12) / lengths[..., None]) ** 2)


def month_effects(months: Array, made: Array, expected: Array, days: Array) -> MonthEffects:
    """`months` are counted from January 1970, and each was seen for so many `days`."""
    logs, sampling = np.log((made + 0.5) / (expected + 0.5)), 1 / (np.minimum(made, expected) + 0.5)
    apart, years, whole = months[:, None] - months, (months - months.mean()) / 12, days >= _MOST_OF_A_MONTH
    sizes = _DEVIATIONS if whole.sum() >= FEWEST_MONTHS else (0.0,)
    *deviations, length = np.array(list(product(sizes, _DEVIATIONS, _DRIFTS, _LENGTHS))).T[:, :, None]
    size, noise, drift = np.square(deviations)
    # A part of a month swings more than a whole one, and more still where there is a season.
    own = noise * 30 / np.maximum(days, 7) + 3 * size * ~whole
    covariance = 1 + np.outer(years, years) + size[..., None] * _periodic(apart, length)
    covariance += drift[..., None] * np.exp(-np.abs(apart) / 12) + (own + sampling)[..., None] * np.eye(len(months))
    weights = np.linalg.solve(covariance, np.broadcast_to(logs, own.shape)[..., None])[..., 0]
    chances = special.softmax(-(weights @ logs + np.linalg.slogdet(covariance)[1]) / 2)

    season = np.exp(
        np.einsum("g,gmi,gi->m", chances, _periodic(np.arange(12)[:, None] - months, length), size * weights)
    )
    rest = logs - np.log(season[months % 12])
    misfit = np.mean((rest - np.average(rest, weights=1 / sampling)) ** 2 / sampling)
    shocks = np.exp(chances @ (own * weights))
    found: Array | None = season / over_a_year(season)
    if season.max() < _FAINT * season.min():
        found, shocks = None, shocks * season[months % 12]
    return MonthEffects(found, shocks / np.average(shocks, weights=days), float(misfit))
