"""A block's rows in the order of customer and time, and totals over runs of equal keys."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from clvspark.numerics.hashing import in_order
from clvspark.numerics.jets import Array

_PIECE = 32_768  # rows, whose columns stay in the processor's cache


def run_starts(ordered: Array) -> Array:
    """The places of the values that differ from the one before."""
    differs = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=differs[1:])
    return np.flatnonzero(differs)


def totals_by(keys: Array, values: Array) -> tuple[Array, Array]:
    """The distinct keys, which are whole numbers from zero up, and the sum of the values of each."""
    order, keys = in_order(keys)
    starts = run_starts(keys)
    return keys[starts], np.add.reduceat(values[order], starts)


class Runs:
    """Rows in the order of their keys. Each key has one run of them, which begins at one of the `starts`."""

    def __init__(self, keys: Array) -> None:
        self.starts = run_starts(keys)
        self.keys, self.ends = keys[self.starts], np.append(self.starts[1:], len(keys))[: len(self.starts)]

    def merge(self, into: Array, values: Array, how: np.ufunc = np.add) -> None:
        """Bring each run's values into the total of its key."""
        into[self.keys] = how(into[self.keys], how.reduceat(values, self.starts))

    def spread(self, by_key: Array) -> Array:
        """For each row the value of its key."""
        return np.repeat(by_key[self.keys], self.ends - self.starts)

    def before(self, values: Array, carried: Array) -> Array:
        """The value of the row before. A run begins with that `carried` for its key, and leaves its last one there."""
        earlier = np.roll(values, 1)
        earlier[self.starts], carried[self.keys] = carried[self.keys], values[self.ends - 1]
        return earlier


@dataclass(frozen=True)
class Orders:
    """One row for each customer and time, in that order."""

    customer: Array
    time: Array
    day: Array
    amount: Array

    @classmethod
    def of(cls, customer: Array, time: Array, day: Array, amount: Array) -> Orders:
        """From rows in any order, with one sort of whole numbers."""
        if not len(customer):
            return cls(customer, time, day, amount)
        earliest, bits = time.min(), int(np.ptp(time)).bit_length()
        keys = customer.astype(np.int64)
        keys <<= bits
        keys += time
        keys -= earliest
        order, keys = in_order(keys)
        starts = run_starts(keys)
        keys, amount = keys[starts], np.add.reduceat(amount[order], starts)
        customer = keys >> bits
        keys &= 2**bits - 1
        keys += earliest
        return cls(customer, keys, keys if day is time else day[order[starts]].astype(np.int64), amount)

    def __getitem__(self, rows: Array | slice) -> Orders:
        time = self.time[rows]
        return Orders(self.customer[rows], time, time if self.day is self.time else self.day[rows], self.amount[rows])

    def pieces(self) -> Iterator[Orders]:
        return (self[start : start + _PIECE] for start in range(0, len(self.time), _PIECE))


@dataclass(frozen=True)
class Block:
    """Rows of customers who are numbered from zero, and their purchases and refunds.

    The columns are `customer` and `day`, and where they apply `second`, `amount`, `rows` (how many of the log's a row
    stands for), `signup_day`, `signup_second`, `known_day`, `spelling` and `attribute_<i>`. Text comes as bytes.
    """

    rows: pa.Table
    purchases: Orders
    refunds: Orders

    @classmethod
    def of(cls, rows: pa.Table) -> Block:
        customer, day = rows["customer"].to_numpy(), rows["day"].to_numpy()
        second = rows["second"].to_numpy() if "second" in rows.column_names else None
        amount = rows["amount"].to_numpy() if "amount" in rows.column_names else np.zeros(len(day))

        def orders(chosen: Array | slice) -> Orders:
            days = day[chosen]
            return Orders.of(customer[chosen], days if second is None else second[chosen], days, amount[chosen])

        refund = amount < 0
        return cls(rows, orders(~refund if refund.any() else slice(None)), orders(np.flatnonzero(refund)))

    def column(self, name: str) -> Array | None:
        return self.rows[name].to_numpy() if name in self.rows.column_names else None
