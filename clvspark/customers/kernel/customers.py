"""The one pass from blocks of orders to a row for each customer, and to the tables beside it."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clvspark.customers.kernel import tallies
from clvspark.customers.kernel.blocks import Block, Orders, Runs
from clvspark.customers.kernel.cohorts import CohortLabels
from clvspark.customers.kernel.ends import NEVER, HistoryEnds, Origins
from clvspark.customers.kernel.recipe import MAX_COHORTS, ROUNDING, Recipe, statistic_columns
from clvspark.models.calendars import month_of
from clvspark.models.statistics import Purchase
from clvspark.numerics.jets import Array


def summarise(blocks: Iterable[Block], size: int, recipe: Recipe, ids: pa.Array | None = None) -> dict[str, pa.Table]:
    """The table `customers`, and those of `counts`, `months`, `cells` and `sample` that the recipe asks for.

    The blocks hold all rows of `size` customers, in one block or parted by time, and are gone through twice. `ids` has
    each customer's id as bytes of text, for spellings, the counts and the sample. Those with only refunds get no row.
    """
    ends = HistoryEnds(size, ids)
    for block in blocks:
        ends.add(block)
    ledger = _Ledger(ends, recipe, ids)
    for block in blocks:
        for purchases in block.purchases.pieces():
            ledger.add_purchases(purchases)
        if recipe.nets_refunds:
            ledger.add_refunds(block.refunds[ends.purchases[block.refunds.customer] > 0])
    return ledger.tables()


class _Ledger:
    """Running totals, with a place for each customer. A customer's purchases must be added in their order."""

    def __init__(self, ends: HistoryEnds, recipe: Recipe, ids: pa.Array | None) -> None:
        self.ends, self.recipe, self.ids, self.origins = ends, recipe, ids, Origins.of(ends, recipe)
        (self.buyers,) = np.nonzero(ends.purchases)
        self.texts = {name: values.take(self.buyers) for name, values in ends.first_texts().items()}
        origin_day = self.origins.day[self.buyers]
        cohort_day = np.where(ends.known_day[self.buyers] < recipe.first_day, recipe.first_day - 1, origin_day)
        self.labels = CohortLabels.of(cohort_day, ends.first_amount[self.buyers], self.texts, recipe.cohorts)
        self.cohort = np.full(ends.size, -1)
        self.cohort[self.buyers] = self.labels.number

        self.paid, self.early_refunds, self.late_refunds = np.zeros((3, ends.size))
        self.statistics = [np.full(ends.size, 0.0 if each.total == "sum" else -np.inf) for each in recipe.statistics]
        self.previous_time, self.previous_day = self.origins.time.copy(), ends.first_day.copy()
        self.dates = [np.zeros(0, np.int64)]
        self.earliest = int(origin_day.min(initial=recipe.first_day))
        self._month_by_day = month_of(np.arange(self.earliest, recipe.as_of + 2))

        self.months = self.cells = self.sample = None
        if len(self.labels.table) > MAX_COHORTS:  # The counts will show that, and the run will stop.
            return
        if recipe.months:
            self.months = tallies.MonthTotals(self.cohort, range(self._month_by_day[0], self._month_by_day[-1] + 1))
            self.months.add(self.buyers, self.month(origin_day), new_customers=None)
        if recipe.period_length:
            age = np.maximum(recipe.end_time - self.origins.time, 0)
            self.cells = tallies.HistogramCells(self.cohort, age, recipe.period_length)
        if recipe.sampled and len(self.buyers):
            self.sample = tallies.SampledOrders(ids, self.cohort, recipe.sampled, recipe.has_amounts)

    def month(self, day: Array) -> Array:
        return self._month_by_day[day - self.earliest]

    def add_purchases(self, bought: Orders) -> None:
        runs, amount = Runs(bought.customer), self.recipe.real(bought.amount, bought.day)
        runs.merge(self.paid, amount)
        if self.sample:
            self.sample.add(bought, amount, are_refunds=False)
        if not (self.months or self.cells or self.statistics or self.recipe.purchase_dates):
            return
        is_first = bought.time == runs.spread(self.ends.first_time)
        counted = ~is_first | runs.spread(self.origins.signed_up)
        since_origin, day_before = (
            bought.time - runs.spread(self.origins.time),
            runs.before(bought.day, self.previous_day),
        )
        month, month_before = self.month(bought.day), self.month(day_before)
        if self.months:
            is_active = is_first | (month != month_before)
            self.months.add(bought.customer, month, active_customers=is_active, purchases=None, revenue=amount)
        if self.cells:
            self.cells.add(bought.customer[counted], since_origin[counted])
        if self.recipe.purchase_dates:
            self.dates.append((bought.customer * len(self._month_by_day) + bought.day - self.earliest)[counted])
        if self.statistics:
            gap = bought.time - runs.before(bought.time, self.previous_time)
            times = since_origin, gap, runs.spread(self.ends.last_time) - bought.time
            time, gap, until_last = (each / self.recipe.week_length for each in times)
            purchase = Purchase(time, gap, until_last, amount, (bought.day, day_before), (month, month_before))
            self._add_statistics(runs, purchase, counted)

    def _add_statistics(self, runs: Runs, purchase: Purchase, counted: Array) -> None:
        for statistic, totals in zip(self.recipe.statistics, self.statistics, strict=True):
            with np.errstate(all="ignore"):
                terms = np.asarray(statistic.term(purchase, np), float)
            how, nothing = (np.add, 0.0) if statistic.total == "sum" else (np.maximum, -np.inf)
            runs.merge(totals, np.where(counted & np.isfinite(terms), terms, nothing), how)

    def add_refunds(self, refunds: Orders) -> None:
        runs, amount = Runs(refunds.customer), self.recipe.real(refunds.amount, refunds.day)
        is_late = refunds.time >= runs.spread(self.ends.second_time)
        runs.merge(self.late_refunds, np.where(is_late, amount, 0.0))
        runs.merge(self.early_refunds, np.where(is_late, 0.0, amount))
        if self.months:
            self.months.add(refunds.customer, self.month(refunds.day), revenue=amount)
        if self.sample:
            self.sample.add(refunds, amount, are_refunds=True)

    def tables(self) -> dict[str, pa.Table]:
        found = {"customers": self._customers()}
        if self.recipe.counts:
            found["counts"] = self._counts(found["customers"])
        beside = {"months": self.months, "cells": self.cells, "sample": self.sample}
        return found | {name: each.table(self.labels.table) for name, each in beside.items() if each}

    def _customers(self) -> pa.Table:
        ends, recipe, who = self.ends, self.recipe, self.buyers
        signed_up, origin = self.origins.signed_up[who], self.origins.time[who]
        frequency = ends.purchases[who] - 1 + signed_up
        labels = self.labels.table.take(self.labels.number)
        columns = {
            "customer": who,
            **dict(zip(labels.column_names, labels.columns, strict=True)),
            "first_purchase_date": _dates(ends.first_day[who]),
            "last_purchase_date": _dates(ends.last_day[who]),
            "frequency": frequency,
            "recency": (ends.last_time[who] - origin) / recipe.unit_length,
            "age": (recipe.end_time - origin) / recipe.unit_length,
            **self._order_values(frequency),
            "rows": ends.rows[who],
            **self.texts,
        }
        if recipe.earliest_signup is not None:
            columns["signup_date"] = _dates(self.origins.day[who], unknown=~signed_up)
        if recipe.purchase_dates:
            days = np.sort(np.concatenate(self.dates)) % len(self._month_by_day) + self.earliest
            columns["repeat_purchase_dates"] = pa.ListArray.from_arrays(np.append(0, frequency.cumsum()), _dates(days))
        if recipe.counts:
            columns["is_placeholder"] = tallies.placeholders(self.ids, ends.rows)[who]
        for name, totals in zip(statistic_columns(recipe.statistics).values(), self.statistics, strict=True):
            columns[name] = np.where(totals == -np.inf, 0.0, totals)[who]
        return pa.table(columns)

    def _order_values(self, frequency: Array) -> dict[str, pa.Array]:
        who, unknown = self.buyers, np.full(len(frequency), not self.recipe.has_amounts)
        paid, first_paid = self.paid[who], self.recipe.real(self.ends.first_amount[who], self.ends.first_day[who])
        first = first_paid + self.early_refunds[who]
        counted = paid - first_paid + self.late_refunds[who] + first * self.origins.signed_up[who]
        # An order refunded in full is worth 0, not 1e-15, which the spend model would take for a real order.
        first[np.abs(first) <= ROUNDING * first_paid] = counted[np.abs(counted) <= ROUNDING * paid] = 0.0
        return {
            "first_order_value": pa.array(first, mask=unknown),
            "mean_order_value": pa.array(counted / np.maximum(frequency, 1), mask=unknown | (frequency == 0)),
        }

    def _counts(self, customers: pa.Table) -> pa.Table:
        who, ends, signed_up = self.buyers, self.ends, self.origins.signed_up[self.buyers]
        frequency = customers["frequency"].to_numpy()
        each = {
            "cohort": customers["cohort"],
            "block": (self.origins.day[who] - self.recipe.busy_from) // tallies.BLOCK_DAYS,
            "customers": np.ones(len(who), np.int64),
            "rows": customers["rows"],
            "repeaters": frequency > 0,
            "orders": frequency,
            "spend": pc.multiply(customers["mean_order_value"], frequency).fill_null(0.0),
            "signups_ignored": (ends.signup_day[who] < NEVER) & ~signed_up,
            "signups_at_purchase": signed_up & (self.origins.time[who] == ends.first_time[who]),
            "placeholders": customers["is_placeholder"],
        }
        return tallies.cohort_counts(pa.table(each), ends.rows[ends.purchases == 0])


def _dates(days: Array, unknown: Array | None = None) -> pa.Array:
    return pa.array(days.astype(np.int32), mask=unknown).view(pa.date32())
