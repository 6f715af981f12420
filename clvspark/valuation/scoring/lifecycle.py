"""Where each customer stands: their lifecycle, the likely time to their next purchase, and their rank."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from clvspark.customers.covariates import columns as names
from clvspark.engines.frames_pandas import numbers
from clvspark.models.posterior import PosteriorPredictive
from clvspark.numerics.jets import Array
from clvspark.numerics.sums import Bins, log_keys

LIFECYCLE = ("new", "active", "at risk", "lost")
# The chance of a purchase is worked out at these days, and interpolated between them.
GRID_DAYS = np.array([1.0, 7, 21, 60, 150, 364])
_NEW_DAYS, _SURELY_ALIVE, _LIKELY, _UNLIKELY = 90, 0.7, 0.5, 0.1
_RESOLUTION = 1024


def lifecycle(p_alive: Array, p_purchase: Array, frequency: Array, age_days: Array) -> Array:
    """`p_purchase` is the chance of one within a year."""
    new, active = (frequency == 0) & (age_days <= _NEW_DAYS), (p_alive >= _SURELY_ALIVE) & (p_purchase >= _LIKELY)
    return np.array(LIFECYCLE, object)[np.select([p_purchase < _UNLIKELY, new, active], [3, 0, 1], 2)]


def next_purchase(posterior: PosteriorPredictive) -> dict[str, Array]:
    """The chance of a purchase within a year, and the median days to it where that is likely."""
    chances = np.zeros((len(posterior.p_alive), len(GRID_DAYS)))
    chances[:, -1] = posterior.p_purchase(GRID_DAYS[-1] / 7)
    for place in reversed(range(len(GRID_DAYS) - 1)):  # Only the two days on either side of a median are needed.
        if len(sooner := np.flatnonzero(chances[:, place + 1] >= 0.5)):
            chances[sooner, place] = posterior.p_purchase_of(sooner, GRID_DAYS[place] / 7)
    wait = np.where(chances[:, -1] >= 0.5, _median_days(chances, GRID_DAYS), np.nan)
    return {"chance_in_a_year": chances[:, -1], "days_to_next_purchase": wait}


def _median_days(chances: Array, days: Array) -> Array:
    """When each row's chance of a purchase, given at `days`, reaches a half."""
    # On this scale it is nearly a straight line in the log of time.
    scaled, half = np.log(-np.log1p(-np.clip(chances, 1e-12, 1 - 1e-12))), np.log(np.log(2))
    after, rows = np.maximum((scaled >= half).argmax(axis=1), 1), np.arange(len(scaled))
    low, high = scaled[rows, after - 1], scaled[rows, after]
    share = np.clip((half - low) / np.maximum(high - low, 1e-12), 0.0, 1.0)
    return np.asarray(days[after - 1] * (days[after] / days[after - 1]) ** share)


def past_revenue(summary: pd.DataFrame) -> Array:
    """After a sign-up, the first order is among those of `mean_order_value`."""
    if not {"first_order_value", "mean_order_value"} <= set(summary.columns):
        return np.full(len(summary), np.nan)
    signed_up = numbers(summary, names.SIGNED_UP) if names.SIGNED_UP in summary else 0.0
    repeats = np.nan_to_num(numbers(summary, "frequency") * numbers(summary, "mean_order_value"))
    return numbers(summary, "first_order_value") * (1 - signed_up) + repeats


@dataclass(frozen=True)
class Ranks:
    """How many customers have each value, to a thousandth of it. Ranks merge with `+`, so they need no sort."""

    bins: Bins

    @classmethod
    def of(cls, values: Array) -> Ranks:
        return cls(Bins.of(log_keys(np.nan_to_num(values), _RESOLUTION)))

    def __add__(self, other: Ranks) -> Ranks:
        return Ranks(self.bins + other.bins)

    def percentile(self, values: Array) -> Array:
        """From 0 to 100: the customers who are below, and half of those who are level."""
        counts = self.bins.sums[:, 0]
        middle = 100 * (np.cumsum(counts) - counts / 2) / counts.sum()
        return np.where(
            np.isnan(values), np.nan, np.interp(log_keys(np.nan_to_num(values), _RESOLUTION), self.bins.keys, middle)
        )
