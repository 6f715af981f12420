"""Hashes of rows of numbers, and the distinct rows that follow from them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from clvspark.numerics.jets import Array


def scramble(bits: Array) -> Array:
    """SplitMix64's finaliser: each bit of the result depends on each bit of the input."""
    bits = bits ^ (bits >> np.uint64(30))
    for factor, shift in ((0xBF58476D1CE4E5B9, 27), (0x94D049BB133111EB, 31)):
        bits *= np.uint64(factor)
        bits ^= bits >> np.uint64(shift)
    return bits


def fingerprint(columns: Sequence[Array]) -> Array:
    """A hash of each row that depends on its contents alone."""
    bits: Array = np.full(len(columns[0]), 0x9E3779B97F4A7C15, dtype=np.uint64)
    for column in columns:
        bits = scramble(bits ^ (np.asarray(column, dtype=np.float64) + 0.0).view(np.uint64))
    return bits


def distinct(*columns: Any) -> tuple[Array, Array]:
    """The index of one row for each distinct combination, and each row's position among those. Scalars are ignored."""
    varying = [column for column in columns if np.ndim(column)]
    # Sorting hashes that carry their row's number in the low bits is several times as fast as an argsort.
    keys, low = fingerprint(varying), np.uint64(2 ** len(varying[0]).bit_length() - 1)
    keys &= ~low
    keys |= np.arange(len(keys), dtype=np.uint64)
    keys.sort()
    order = (keys & low).view(np.int64)
    new = np.zeros(len(order), dtype=bool)
    new[:1] = True
    for column in varying:  # comparing the values themselves, a collision of hashes cannot merge two rows
        ordered = column[order]
        new[1:] |= ordered[1:] != ordered[:-1]
    position = np.empty(len(order), dtype=np.int64)
    position[order] = np.cumsum(new) - 1
    return order[new], position


def in_order(keys: Array) -> tuple[Array, Array]:
    """The stable order of whole numbers from zero up, and the numbers in it. They too carry their row, if they fit."""
    bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 63:
        order = np.argsort(keys, kind="stable")
        return order, keys[order]
    packed = keys << bits
    packed |= np.arange(len(keys))
    packed.sort()
    return packed & (2**bits - 1), packed >> bits
