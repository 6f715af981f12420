"""Sums by key. They merge with `+`, so a pass over the customers returns a bounded result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from clvspark.numerics.jets import Array, Floats

_SMALLEST = 1e-12


@dataclass(frozen=True)
class Bins:
    """`sums` has a row for each of the sorted `keys`: the number of items, then the sum of each given column."""

    keys: Array
    sums: Array

    @classmethod
    def of(cls, keys: Array, *columns: Any) -> Bins:
        keys = np.asarray(keys).astype(np.int64)
        return cls._summed(keys, np.column_stack([np.ones(len(keys)), *columns]))

    @classmethod
    def _summed(cls, keys: Array, rows: Array) -> Bins:
        distinct, position = np.unique(keys, return_inverse=True)
        return cls(distinct, np.column_stack([np.bincount(position, column, len(distinct)) for column in rows.T]))

    def __add__(self, other: Bins) -> Bins:
        return self._summed(np.append(self.keys, other.keys), np.vstack([self.sums, other.sums]))

    def quantile_key(self, share: float) -> int:
        """The key of the bin in which that share of the items is reached."""
        counts = np.cumsum(self.sums[:, 0])
        return int(self.keys[np.argmax(counts >= share * counts[-1])])

    def in_top(self, shares: Floats, column: int = 1) -> Array:
        """The column's sum over those shares of the items with the highest keys. A bin that is cut counts pro rata."""
        counts, sums = (np.append(0.0, np.cumsum(self.sums[::-1, i])) for i in (0, column))
        return np.asarray(np.interp(np.multiply(shares, counts[-1]), counts, sums))


def log_keys(values: Array, resolution: int) -> Array:
    """Keys that keep the order of the values, with `resolution` bins for each factor of e."""
    return np.floor(np.log(np.maximum(values, _SMALLEST)) * resolution)


def merged(results: Iterable[Mapping[Any, Any]]) -> dict[Any, Any]:
    """The parts under each key, added up."""
    total: dict[Any, Any] = {}
    for result in results:
        for key, part in result.items():
            total[key] = total[key] + part if key in total else part
    return total
