"""Whole customers drawn from the histogram model: each keeps one purchase rate and one lifetime through all periods."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from clvspark.histogram.likelihood import Histogram, spike_share
from clvspark.models.family import Values
from clvspark.numerics.jets import Array

_DISCOUNTED_AWAY = 14.0  # a millionth of today's value
_STRIDE_DISCOUNT = 0.05
_MOST_PURCHASES = 1e15  # NumPy draws no Poisson count far above this


@dataclass(frozen=True)
class Customers:
    """Time is in periods."""

    rate: Array
    lifetime: Array
    spiked: Array
    random: np.random.Generator

    @classmethod
    def draw(cls, v: Values, length: float, size: int, seed: int) -> Customers:
        random = np.random.default_rng(seed)
        rate, dropout = (
            random.gamma(1 / v[f"{name}_dispersion"], v[name] * length * v[f"{name}_dispersion"], size)
            for name in ("rate", "dropout")
        )
        lifetime = random.exponential(size=size) / np.maximum(dropout, 1e-100)
        return cls(rate, lifetime, random.random(size) < spike_share(v), random)

    def purchases(self, period: int, top: int | None = None) -> Array:
        """Each customer's purchases in that period. With an open bin, more than `top` count as `top`."""
        counts = self._bought(self.rate * np.clip(self.lifetime - (period - 1), 0.0, 1.0))
        if period == 1:
            counts = np.where(self.spiked, 1, counts)
        return counts if top is None else np.minimum(counts, top)

    def _bought(self, expected: Array) -> Array:
        return self.random.poisson(np.minimum(expected, _MOST_PURCHASES))

    def discounted_purchases(self, discount: float) -> Array:
        """Each customer's purchases over all time, at a continuous discount rate per period."""
        total = self.purchases(1) * np.exp(-discount / 2)
        if not discount:
            return total + self._bought(self.rate * np.maximum(self.lifetime - 1, 0.0))
        # Periods whose discount factors are within 5% of each other are drawn together, which bounds the work.
        stride, alive = max(math.floor(_STRIDE_DISCOUNT / discount), 1), np.arange(len(total))
        for start in range(1, math.ceil(_DISCOUNTED_AWAY / discount), stride):
            alive = alive[self.lifetime[alive] > start]
            if not len(alive):
                break
            lived = np.minimum(self.lifetime[alive] - start, stride)
            total[alive] += self._bought(self.rate[alive] * lived) * np.exp(-discount * (start + np.ceil(lived) / 2))
        return total


def simulate_histogram(
    v: Values, length: float, sizes: Mapping[int, float], tops: Mapping[int, int], seed: int
) -> Histogram:
    """Histograms with `sizes` customers by period. A smaller period counts some of the customers of a larger one."""
    customers, parts = Customers.draw(v, length, int(max(sizes.values())), seed), []
    for period in sorted(sizes):
        bins = customers.purchases(period, tops.get(period))
        purchases, counts = np.unique(bins[: int(sizes[period])], return_counts=True)
        parts.append((np.full(len(counts), period), purchases, purchases == tops.get(period, -1), counts))
    return Histogram(*map(np.concatenate, zip(*parts, strict=True)))
