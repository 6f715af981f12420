"""The tables beside the summary. Those of different blocks of customers add up, key by key.

Arrays with a place for each customer include those who have only refunds. Their `cohort` is -1.
"""

from __future__ import annotations

import zlib

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clvspark.customers.kernel.blocks import Orders, run_starts, totals_by
from clvspark.numerics.jets import Array

# In a histogram's cell, in place of a number of purchases: it counts those observed for exactly that many full periods.
OBSERVED = -1
BY_MONTH = ("new_customers", "active_customers", "purchases", "revenue")
# The counts have a row for each cohort and block of days since `busy_from`, with these sums and the `most_rows` of any.
BLOCK_DAYS = 30
COUNTED = (
    "customers",
    "rows",
    "repeaters",
    "orders",
    "spend",
    "signups_ignored",
    "signups_at_purchase",
    "placeholders",
)
# Ids that shops give to those whom they do not know. A number among them may also be a real customer's.
_PLACEHOLDER = (
    r"(?i)^(?:(?:0+|-\d|9{4,})(?:\.0+)?|(?:guest|gast|anon|anonymous|unknown|undefined|walk.?in|cash|test|default)"
    r"(?:.?(?:customer|user|checkout))?|(?:no.?e?mail|none|no.?reply|guest|unknown|anonymous|na)@.*)$"
)
PLACEHOLDER_ROWS = 5


def placeholders(ids: pa.Array, rows: Array) -> Array:
    found = rows >= PLACEHOLDER_ROWS
    found[found] = pc.match_substring_regex(pc.filter(ids, found), _PLACEHOLDER).to_numpy(zero_copy_only=False)
    return found


def cohort_counts(buyers: pa.Table, rows_of_others: Array) -> pa.Table:
    """`buyers` has a row for each. The others have only refunds, and are counted under a null cohort."""
    totals = [*((name, "sum") for name in COUNTED), ("rows", "max")]
    found = buyers.group_by(["cohort", "block"], use_threads=False).aggregate(totals)
    names = {"cohort": "cohort", "block": "block", "most_rows": "rows_max"} | {name: f"{name}_sum" for name in COUNTED}
    counts = pa.table({name: found[column] for name, column in names.items()})
    if not len(rows_of_others):
        return counts
    others = {"customers": len(rows_of_others), "rows": rows_of_others.sum(), "most_rows": rows_of_others.max()}
    row = dict.fromkeys(names, 0) | others | {"cohort": None}
    return pa.concat_tables([counts, pa.Table.from_pylist([row], counts.schema)])


class MonthTotals:
    """The sums `BY_MONTH` for each cohort and each of the `months`, which are counted from 1970."""

    def __init__(self, cohort: Array, months: range) -> None:
        self._months, self._first_place = months, cohort * len(months) - months.start
        self._sums = {name: np.zeros((cohort.max(initial=-1) + 1) * len(months)) for name in BY_MONTH}

    def add(self, customer: Array, month: Array, **values: Array | None) -> None:
        """None counts each row once."""
        place = self._first_place[customer] + month
        for name, each in values.items():
            self._sums[name] += np.bincount(place, each, len(self._sums[name]))

    def table(self, labels: pa.Table) -> pa.Table:
        (used,) = np.nonzero(np.any(list(self._sums.values()), axis=0))
        cohort, month = np.divmod(used, len(self._months))
        sums = {name: each[used].astype(float if name == "revenue" else np.int64) for name, each in self._sums.items()}
        return pa.table({"cohort": labels["cohort"].take(cohort), "month": month + self._months.start, **sums})


class HistogramCells:
    """Period p is the time above p - 1 lengths and up to p lengths after the origin. Only those that ended count."""

    def __init__(self, cohort: Array, age: Array, length: float) -> None:
        self._cohort, self._length, self._ended = cohort, length, np.floor(age / length).astype(np.int64)
        self._keys, self._purchases = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        self._periods = int(self._ended.max(initial=0)) + 2

    def add(self, customer: Array, since_origin: Array) -> None:
        keys = customer * self._periods + np.maximum(np.ceil(since_origin / self._length), 1).astype(np.int64)
        starts = run_starts(keys)
        self._keys.append(keys[starts])
        self._purchases.append(np.diff(starts, append=len(keys)))

    def table(self, labels: pa.Table) -> pa.Table:
        keys, purchases = totals_by(np.concatenate(self._keys), np.concatenate(self._purchases))
        customer, period = np.divmod(keys, self._periods)
        has_ended, is_buyer = period <= self._ended[customer], self._cohort >= 0
        shape = (len(labels) + 1, self._periods, int(purchases.max(initial=0)) + 1)
        # No cell has 0 purchases, so that place is free for the observed.
        bought = np.ravel_multi_index(
            (self._cohort[customer][has_ended], period[has_ended], purchases[has_ended]), shape
        )
        observed = np.ravel_multi_index((self._cohort[is_buyer], self._ended[is_buyer], 0), shape)
        cells, customers = np.unique(np.append(bought, observed), return_counts=True)
        cohort, period, purchases = np.unravel_index(cells, shape)
        columns = {"period": period, "purchases": np.where(purchases, purchases, OBSERVED), "customers": customers}
        return pa.table({"cohort": labels["cohort"].take(cohort), **columns})


class SampledOrders:
    """The orders of the `most` buyers whose ids, as text, have the lowest CRC-32. They are trimmed to a share later."""

    def __init__(self, ids: pa.Array, cohort: Array, most: int, has_amounts: bool) -> None:
        self._has_amounts = has_amounts
        self._hash = np.fromiter(map(zlib.crc32, ids.to_numpy(zero_copy_only=False)), np.int64, len(ids))
        self._cohort, self._chosen, self._parts = cohort, cohort >= 0, list[pa.Table]()
        if self._chosen.sum() > most:
            self._chosen &= self._hash <= np.partition(self._hash[self._chosen], most)[most]

    def add(self, orders: Orders, amount: Array, are_refunds: bool) -> None:
        (rows,) = np.nonzero(self._chosen[orders.customer])
        columns = {
            "customer": orders.customer[rows].astype(np.int64),
            "day": orders.day[rows].astype(np.int32),
            "refund": np.full(len(rows), are_refunds),
            "amount": amount[rows] if self._has_amounts else pa.nulls(len(rows), pa.float64()),
        }
        self._parts.append(pa.table(columns))

    def table(self, labels: pa.Table) -> pa.Table:
        rows = pa.concat_tables(self._parts)
        customer = rows["customer"].to_numpy()
        for name in ("cohort", "cohort_start"):
            rows = rows.append_column(name, labels[name].take(self._cohort[customer]))
        return rows.append_column("id_hash", pa.array(self._hash[customer]))
