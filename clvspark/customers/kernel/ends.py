"""How each customer's history begins and ends, which must be known before its purchases are added up."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clvspark.customers.kernel.blocks import Block, Runs
from clvspark.customers.kernel.recipe import Recipe
from clvspark.numerics.jets import Array

NEVER = 2**40  # a day or a time later than any


class HistoryEnds:
    """Arrays with a place for each customer. Blocks must be added in the order of their times."""

    def __init__(self, size: int, ids: pa.Array | None) -> None:
        self.size, self.rows, self.purchases = size, np.zeros(size, np.int64), np.zeros(size, np.int64)
        self.first_time, self.second_time, self.first_day = (np.full(size, NEVER) for _ in range(3))
        self.last_time, self.last_day = np.full(size, -NEVER), np.full(size, -NEVER)
        self.signup_day, self.signup_second, self.known_day = (np.full(size, NEVER) for _ in range(3))
        self.first_amount = np.zeros(size)
        self._ids, self._first_texts = ids, list[pa.Table]()

    def add(self, block: Block) -> None:
        self._add_purchases(block)
        if not block.rows.num_rows:
            return
        customer = block.rows["customer"].to_numpy()
        self.rows += np.bincount(customer, block.column("rows"), self.size).astype(np.int64)
        for name in {"signup_day", "signup_second", "known_day"} & set(block.rows.column_names):
            np.minimum.at(getattr(self, name), customer, block.rows[name].to_numpy())
        if texts := [name for name in block.rows.column_names if name.startswith(("attribute_", "spelling"))]:
            is_first = (
                block.column("second" if "second" in block.rows.column_names else "day") == self.first_time[customer]
            )
            if (amount := block.column("amount")) is not None:
                is_first &= amount >= 0
            self._add_first_rows(block.rows.select(["customer", *texts]).filter(is_first))

    def _add_first_rows(self, rows: pa.Table) -> None:
        """Their least attributes, as their order means nothing, and the spelling that is most in lower case."""
        columns = {name: rows[name].cast(pa.binary()) for name in rows.column_names[1:]}
        if "spelling" in columns:  # It is null where the id is written as its key.
            columns["spelling"] = pc.coalesce(columns["spelling"], pc.take(self._ids, rows["customer"]))
        groups = pa.table({"customer": rows["customer"], **columns}).group_by("customer", use_threads=False)
        self._first_texts.append(groups.aggregate([(name, "max" if name == "spelling" else "min") for name in columns]))

    def _add_purchases(self, block: Block) -> None:
        bought, runs = block.purchases, Runs(block.purchases.customer)
        who, earlier = runs.keys, self.purchases[runs.keys]
        self.purchases[who] += runs.ends - runs.starts
        self.last_time[who] = bought.time[runs.ends - 1]
        new, first = who[earlier == 0], runs.starts[earlier == 0]
        self.first_time[new], self.first_amount[new] = bought.time[first], bought.amount[first]
        has_second = (earlier < 2) & (self.purchases[who] >= 2)
        self.second_time[who[has_second]] = bought.time[(runs.starts + 1 - earlier)[has_second]]
        if bought.day is bought.time:
            self.first_day, self.last_day = self.first_time, self.last_time
        else:  # Where clocks go back at midnight, a later time has an earlier day.
            runs.merge(self.first_day, bought.day, np.minimum)
            runs.merge(self.last_day, bought.day, np.maximum)

    def first_texts(self) -> dict[str, pa.Array]:
        """The attributes and the spelling of each customer's first purchase."""
        if not self._first_texts:
            return {}
        found = pa.concat_tables(self._first_texts)
        places = pc.index_in(np.arange(self.size), found["customer"].combine_chunks().cast(pa.int64()))
        texts = found.drop_columns("customer").take(places)
        return {name.rpartition("_")[0]: texts[name].combine_chunks() for name in texts.column_names}


@dataclass(frozen=True)
class Origins:
    """Each clock starts at a sign-up that can be believed, or else at the first purchase, which then does not count."""

    signed_up: Array
    time: Array
    day: Array

    @classmethod
    def of(cls, ends: HistoryEnds, recipe: Recipe) -> Origins:
        if recipe.earliest_signup is None:
            return cls(np.zeros(ends.size, bool), ends.first_time, ends.first_day)
        time, day = ends.signup_second if recipe.seconds else ends.signup_day, ends.signup_day
        signed_up = (time <= ends.first_time) & (day >= recipe.earliest_signup) & (ends.purchases > 0)
        return cls(signed_up, np.where(signed_up, time, ends.first_time), np.where(signed_up, day, ends.first_day))
