"""A season of the purchase rate that all customers share, and the clock that runs by it.

In a month with the factor c, time passes c times as fast. On that clock the Pareto/NBD holds as published, so a busy
month at the end of a log no longer hides dropout. A month's factor is its repeat purchases over those that the living
were expected to make at c = 1. Its log is a level, a season, a slow drift and noise: a Gaussian process whose variances
are weighed by their marginal likelihood. Only the season is kept, as the rest does not recur.
"""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd
from scipy import special

from clvspark.models.calendars import month_of
from clvspark.numerics.hashing import distinct
from clvspark.numerics.jets import Array

FEWEST_MONTHS = 14  # A season can be told from noise only once months recur.
_DEVIATIONS = (0.0, 0.02, 0.04, 0.07, 0.12, 0.2, 0.35, 0.6)
_DRIFTS = (0.0, 0.05, 0.1, 0.2, 0.4)
_LENGTH = 0.4  # of the periodic kernel: neighbouring months correlate by 0.43
_EVIDENCE = 1.0  # in log marginal likelihood, which the best season must gain over none
_MONTH_DAYS = np.array([31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_LONGEST = 120  # months to learn from
_MOST_OF_A_MONTH = 20  # days. The first week of December says little of December.
_ROWS_AT_A_TIME = 4000


def _months(first_day: float, last_day: float, more: int) -> Array:
    return np.arange(int(month_of(first_day)), int(month_of(last_day)) + 1 + more)


def _last_day_before(months: Array) -> Array:
    return months.astype("M8[M]").astype("M8[D]").astype(np.int64) - 1


def weeks_between(season: Sequence[float] | None, start: Array | float, end: Array | float) -> Array:
    """The time on the seasonal clock from the end of one day to the end of another. `season` begins with January."""
    if season is None or not np.size(start) or not np.size(end):
        return np.subtract(end, start) / 7
    months = _months(np.min(start), np.max(end), 2)
    edges = _last_day_before(months)
    elapsed = np.append(0.0, np.cumsum(np.diff(edges) * np.asarray(season)[months[:-1] % 12]))
    return (np.interp(end, edges, elapsed) - np.interp(start, edges, elapsed)) / 7


def _exposure(
    season: Sequence[float] | None, params: Mapping[str, float], x: Array, first: Array, last: Array, edges: Array
) -> Array:
    """For each history (row) and month: the posterior mean of the purchase rate times the weeks alive in it."""
    r, alpha, s, beta = (params[name] for name in ("r", "alpha", "s", "beta"))
    # The customer left in one of four parts of a month after the last purchase, or is still there at the end.
    time = weeks_between(season, first, np.maximum(edges, last))
    parts = time[:, :-1, None] + np.diff(time)[:, :, None] * np.linspace(0, 1, 5)
    middle, age, shape = (parts[..., 1:] + parts[..., :-1]) / 2, time[:, -1:], r + x
    at_last = -shape * np.log1p(time[:, :1] / alpha)
    bought = np.exp(-shape[..., None] * np.log1p(middle / alpha) - at_last[..., None])
    left = bought * -np.diff(np.exp(-s * np.log1p(parts / beta)))
    stayed = np.exp(-shape * np.log1p(age / alpha) - at_last - s * np.log1p(age / beta))
    total = np.maximum(left.sum(axis=(1, 2))[:, None] + stayed, 1e-300)
    leaving = (left * shape[..., None] / (alpha + middle)).sum(axis=2) / total
    staying = np.cumsum(leaving[:, ::-1], axis=1)[:, ::-1] - leaving + stayed / total * shape / (alpha + age)
    acquired = np.maximum(edges, first)
    days, surely = np.diff(acquired), np.diff(np.minimum(acquired, last))
    return (staying * days + leaving * (days + surely) / 2) / 7


def _periodic(months: Array) -> Array:
    return np.exp(-2 * (np.sin(np.pi * months / 12) / _LENGTH) ** 2)


def smoothed_season(months: Array, made: Array, expected: Array) -> tuple[float, ...] | None:
    """The factors from January on that counts show against what was expected of their months. None if none."""
    logs, sampling = np.log((made + 0.5) / (expected + 0.5)), 1 / (np.minimum(made, expected) + 0.5)
    apart = months[:, None] - months
    periodic, slow = _periodic(apart), np.exp(-np.abs(apart) / 12)
    evidence, seasons = [], []
    for size, noise, drift in product(_DEVIATIONS, _DEVIATIONS, _DRIFTS):
        covariance = 1 + size**2 * periodic + drift**2 * slow + np.diag(noise**2 + sampling)
        weights = np.linalg.solve(covariance, logs)
        evidence.append(-(logs @ weights + np.linalg.slogdet(covariance)[1]) / 2)
        seasons.append(size**2 * weights)
    without = len(_DEVIATIONS) * len(_DRIFTS)
    if max(evidence) < max(evidence[:without]) + _EVIDENCE:
        return None
    factors = np.exp(_periodic(np.arange(12)[:, None] - months) @ (special.softmax(evidence) @ np.array(seasons)))
    return tuple((factors / np.average(factors, weights=_MONTH_DAYS)).tolist())


def next_season(
    season: Sequence[float] | None, params: Mapping[str, float], summary: pd.DataFrame, days: Array, as_of: int
) -> tuple[float, ...] | None:
    """The season that `days` of repeat purchases show, given a fit on the clock of an earlier guess. None if none."""
    x, first, last = (summary[name].to_numpy(float) for name in ("frequency", "first_day", "last_day"))
    months = _months(first.min(), as_of, 1)
    edges = np.minimum(_last_day_before(months), as_of)
    rows, position = distinct(x, first, last)
    counts, expected = np.bincount(position), np.zeros(len(months) - 1)
    for start in range(0, len(rows), _ROWS_AT_A_TIME):
        own = rows[start : start + _ROWS_AT_A_TIME, None]
        expected += counts[position[own[:, 0]]] @ _exposure(season, params, x[own], first[own], last[own], edges)
    made = np.bincount(month_of(days) - months[0], minlength=len(expected))
    seen = np.flatnonzero((expected > 0) & (np.diff(edges) >= _MOST_OF_A_MONTH))[-_LONGEST:]
    return smoothed_season(months[seen], made[seen], expected[seen]) if len(seen) >= FEWEST_MONTHS else None
