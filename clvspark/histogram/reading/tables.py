"""From the numbers as written to checked histograms, one a cohort."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from clvspark.errors import InputError
from clvspark.histogram.likelihood import Histogram
from clvspark.histogram.reading.cells import Entry, is_blank, is_total, numbers

MAX_CELLS = 500_000
MAX_COHORT_CELLS = 10_000
MAX_PERIODS = 1_000
MAX_PURCHASES = 10_000
MAX_CUSTOMERS = 10**10
_BEYOND_CHANCE = 100  # customers; a smaller cohort may equal the sum of the others by accident


@dataclass(frozen=True)
class CohortHistogram:
    """A cohort's cells, and what else its table says. `notes` are doubts that do not stop a fit."""

    cohort: str
    cells: Histogram
    period_days: float | None = None
    unit_days: float | None = None  # from a heading such as Month 1
    mean_order_value: float | None = None
    notes: tuple[str, ...] = ()
    as_of: frozenset[str] = frozenset()  # the dates in that column, as written

    def beyond_limits(self) -> str | None:
        """Why this cohort is too large to fit, if so."""
        if (period := self.cells.period.max(initial=0)) > MAX_PERIODS:
            return (
                f"period {period} is beyond the limit of {MAX_PERIODS:,}; number the periods from 1, counted from each "
                "customer's first purchase and not by the calendar, or use longer ones"
            )
        if (purchases := self.cells.purchases.max(initial=0)) > MAX_PURCHASES:
            return f"a bin of {purchases:,} purchases is beyond the limit of {MAX_PURCHASES:,}; use an open top bin"
        if (size := len(self.cells.period)) > MAX_COHORT_CELLS:
            return f"{size:,} cells are beyond the limit of {MAX_COHORT_CELLS:,}; use longer periods or an open top bin"
        return None


def checked(entries: Sequence[Entry], decimal_mark: str | None) -> dict[str, CohortHistogram]:
    """The cohorts in the order in which they were written."""
    counts = numbers((entry.customers for entry in entries), "customers", decimal_mark, whole=True)
    spends = numbers((entry.mean_order_value for entry in entries), "mean_order_value", decimal_mark)
    days = numbers((entry.period_days for entry in entries), "period_days", decimal_mark)
    by_cohort: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        _check_entry(entry, counts[entry.customers])
        by_cohort[entry.cohort].append(entry)
    cohorts = {}
    for cohort, own in by_cohort.items():
        cells, units = _cells(own, counts), {entry.unit_days for entry in own} - {None}
        if len(units) > 1:
            raise InputError(
                f"The periods of cohort {cohort!r} are named in different units. Use periods of one length."
            )
        period_days, spend = _one_value(own, "period_days", days), _one_value(own, "mean_order_value", spends)
        dates = frozenset(entry.as_of.strip() for entry in own if not is_blank(entry.as_of))
        cohorts[cohort] = CohortHistogram(
            cohort, cells, period_days, next(iter(units), None), spend, doubts_about(cells), dates
        )
    return cohorts


def sum_of_others(cohorts: Mapping[str, CohortHistogram]) -> str | None:
    """The cohort whose every cell is the sum of the other cohorts', if there is one."""
    tops: dict[int, int] = {}  # Cohorts may close their bins at different counts, so all are cut at the lowest.
    for table in cohorts.values():
        for period, top in table.cells.tops().items():
            tops[period] = min(tops.get(period, MAX_PURCHASES), top)
    counts: dict[str, Counter[tuple[int, int]]] = {label: Counter() for label in cohorts}
    everyone: Counter[tuple[int, int]] = Counter()
    for label, table in cohorts.items():
        cells = np.column_stack([table.cells.period, table.cells.purchases, table.cells.customers])
        for period, purchases, customers in cells.tolist():
            counts[label][period, min(purchases, tops.get(period, MAX_PURCHASES))] += customers
        everyone.update(counts[label])
    for label, own_counts in counts.items():
        large = len(cohorts) > 2 and max(cohorts[label].cells.sizes().values(), default=0) >= _BEYOND_CHANCE
        if (large or is_total(label)) and +everyone and own_counts + own_counts == +everyone:
            return label
    return None


def _check_entry(entry: Entry, count: float) -> None:
    faults = (
        (math.isnan(count), "is not a number"),
        (count < 0, "is negative"),
        (count % 1 > 0, "is fractional"),
        (count > MAX_CUSTOMERS, f"is beyond the limit of {MAX_CUSTOMERS:,}"),
    )
    if fault := next((message for found, message in faults if found), None):
        raise InputError(
            f"{entry.where}: the count {entry.customers[:60]!r} {fault}. Write how many customers there were as a "
            "whole number from 0, not as a share or an average."
        )
    if entry.period < 1:
        raise InputError(
            f"{entry.where}: there is a period 0, but the one that begins at the first purchase is period 1. Renumber "
            "the periods; if the columns are numbers of purchases, transpose the table."
        )
    if entry.or_more and not entry.purchases:
        raise InputError(f"{entry.where}: a bin of 0 or more holds everyone. Split it, or leave that period out.")


def _cells(entries: Sequence[Entry], counts: Mapping[str, float]) -> Histogram:
    seen: dict[tuple[int, int, bool], Entry] = {}
    for entry in entries:
        if entry.purchases is None:
            continue
        if (first := seen.setdefault((entry.period, entry.purchases, entry.or_more), entry)) is not entry:
            raise InputError(
                f"{entry.where}: a duplicate cell, as cohort {entry.cohort!r} already has {_bin(entry)} purchases in "
                f"period {entry.period} at {first.where}. Add the two up or remove one; if they belong to different "
                "cohorts, name those in a column called cohort."
            )
    # An empty cell adds nothing to the likelihood. That of no purchases shows that such customers were counted.
    kept = [seen[key] for key in sorted(seen) if counts[seen[key].customers] or not key[1]]
    for low, high in itertools.pairwise(kept):
        if low.period == high.period and (low.or_more or low.purchases == high.purchases):
            raise InputError(
                f"{high.where}: the bins {_bin(low)} and {_bin(high)} of period {high.period} overlap, so customers "
                "would count twice. Keep one open bin, above all the others."
            )
    cells = Histogram(
        np.array([entry.period for entry in kept], dtype=np.int64),
        np.array([entry.purchases for entry in kept], dtype=np.int64),
        np.array([entry.or_more for entry in kept], dtype=bool),
        np.array([counts[entry.customers] for entry in kept], dtype=np.int64),
    )
    for total in (entry for entry in entries if entry.purchases is None):
        found = int(cells.customers[cells.period == total.period].sum())
        if found != counts[total.customers]:
            raise InputError(
                f"{total.where}: the total of period {total.period} is {total.customers}, but its cells add up to "
                f"{found:,}. Correct the cell that is wrong, or remove the row of totals."
            )
    return cells


def _bin(entry: Entry) -> str:
    return f"{entry.purchases}+" if entry.or_more else str(entry.purchases)


def _one_value(entries: Sequence[Entry], column: str, values: Mapping[str, float]) -> float | None:
    """The value of a column that describes the whole cohort, and so need be written only once."""
    first = None
    for entry in entries:
        if is_blank(written := getattr(entry, column)):
            continue
        value = values[written]
        if math.isnan(value) or (column == "period_days" and value <= 0):
            raise InputError(f"{entry.where}: {column} is {written[:60]!r}, which is no positive number. Correct it.")
        if first is not None and not math.isclose(value, first, rel_tol=1e-9):
            raise InputError(
                f"{entry.where}: cohort {entry.cohort!r} has a {column} of both {first:g} and {value:g}. Give each "
                "cohort one value."
            )
        first = value
    return first


def doubts_about(cells: Histogram) -> tuple[str, ...]:
    sizes, idle = cells.sizes(), set(cells.period[cells.purchases == 0].tolist())
    for (before, earlier), (period, size) in itertools.pairwise(sizes.items()):
        if size > earlier:
            return (
                f"period {period} counts {size:,.0f} customers and period {before} only {earlier:,.0f}, though a "
                "cohort cannot grow; check for a missing or mistyped cell",
            )
        if size < earlier and before in idle and period not in idle:
            return (f"period {period} counts no customers with 0 purchases; if they were left out, add them",)
    return ()
