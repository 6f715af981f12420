"""Integrals from each customer's time to one common end, where many customers share an integrand.

Sorted by time, each such integral is a short span plus the next one. A short span needs a tenth of the nodes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import lapack

from clvspark.numerics.hashing import distinct
from clvspark.numerics.jets import Array, Jet, Number, value


@dataclass(frozen=True)
class Spans:
    """The intervals between each group's distinct times, in order. A group's last span reaches the common end.

    `row` is a row that each span starts at, `position` each row's span, and `stops` where each group ends.
    """

    row: Array
    position: Array
    lower: Array
    upper: Array
    stops: Array

    @classmethod
    def between(cls, group: Array, time: Array, end: float) -> Spans:
        first, position = distinct(group, time)
        order, rank = np.lexsort((time[first], group[first])), np.empty(len(first), dtype=np.int32)
        rank[order] = np.arange(len(order))
        row = first[order]
        stops = np.append(np.flatnonzero(np.diff(group[row])) + 1, len(row))
        upper = np.roll(time[row], -1)
        upper[stops - 1] = end
        return cls(row, rank[position], time[row], upper, stops)

    def log_tails(self, logs: Number) -> Number:
        """From the log of the integral over each span, that over it and all later spans of its group."""
        own = value(logs)
        tails = np.empty(len(own))
        for start, stop in zip([0, *self.stops[:-1]], self.stops, strict=True):
            np.logaddexp.accumulate(own[start:stop][::-1], out=tails[start:stop][::-1])
        if not (isinstance(logs, Jet) and logs.first):  # Empty spans, as when all ages are equal, have no derivatives.
            return tails
        # A tail's derivatives over its value are the mean of those of its span and of the next tail, by their sizes.
        later = np.roll(tails, -1)
        later[self.stops - 1] = -np.inf
        gap = np.where(np.isneginf(later), np.inf, own - later)  # From one gap, the two shares add up to 1 exactly.
        band = np.ones((2, len(own)), order="F")
        band[0, 1:] = -special.expit(-gap[:-1])
        moments: dict[Any, Any] = dict(logs.first)
        pairs = [(i, j) for i in logs.first for j in logs.first if i <= j]
        moments |= {(i, j): logs.second.get((i, j), 0.0) + logs.first[i] * logs.first[j] for i, j in pairs}
        shares = special.expit(gap) * np.array(np.broadcast_arrays(own, *moments.values())[1:])
        means = dict(zip(moments, lapack.dtbtrs(band, shares.T, diag="U", overwrite_b=True)[0].T, strict=True))
        second = {(i, j): means[i, j] - means[i] * means[j] for i, j in pairs}
        return Jet(tails, {i: means[i] for i in logs.first}, second)
