"""Finishing cohort histograms from counted cells."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from clvspark.errors import SettingsError
from clvspark.summary.plan import Plan

MAX_CELLS = 500_000
# In place of a number of purchases: the cell counts customers who were observed for exactly `period` full periods.
OBSERVED = -1

HISTOGRAM_COLUMNS = (
    "cohort",
    "period",
    "purchases",
    "customers",
    "period_days",
    "or_more",
    "mean_order_value",
    "as_of",
)


def histogram_rows(
    cells: Sequence[tuple[str, int, int, int]], cohort_counts: pd.DataFrame, plan: Plan
) -> list[dict[str, Any]]:
    """The rows of `cohort_histograms` from cells of (cohort, period, purchases, customers).

    Customers without a purchase in a period come in no cell. They are those observed less those who bought.
    """
    _check_size(len(cells), plan)
    observed: dict[str, Counter[int]] = defaultdict(Counter)
    bought: dict[tuple[str, int], dict[int, int]] = defaultdict(dict)
    for cohort, period, purchases, customers in cells:
        if purchases == OBSERVED:
            observed[cohort][int(period)] = int(customers)
        else:
            bought[cohort, int(period)][int(purchases)] = int(customers)
    _check_size(sum(max(periods) for periods in observed.values()), plan)

    least, days = plan.settings.histograms.min_cell_count, plan.settings.histograms.period.days
    totals = cohort_counts.groupby("cohort")[["repeaters", "orders", "spend"]].sum()
    rows = []
    for cohort in sorted(observed):
        repeaters, orders, spend = totals.loc[cohort]
        mean = float(spend / orders) if plan.settings.input.amount and repeaters >= max(least, 1) else None
        remaining = sum(observed[cohort].values())
        for period in range(1, max(observed[cohort]) + 1):
            remaining -= observed[cohort][period - 1]
            counts = bought[cohort, period]
            for purchases, customers, or_more in _bins({0: remaining - sum(counts.values()), **counts}, least):
                values = (cohort, period, purchases, customers, days, or_more, mean, plan.as_of)
                rows.append(dict(zip(HISTOGRAM_COLUMNS, values, strict=True)))
    return rows


def _bins(counts: dict[int, int], least: int) -> Iterable[tuple[int, int, bool]]:
    """Merge the lowest cell below `least`, and all above it, into an open bin that itself has `least` customers."""
    cells = sorted((purchases, customers) for purchases, customers in counts.items() if customers)
    cut = next((i for i, (_, customers) in enumerate(cells) if customers < least), None)
    if cut is None:
        return [(*cell, False) for cell in cells]
    if sum(customers for _, customers in cells[cut:]) < least:
        cut -= 1
    if cut <= 0:  # One bin for everybody says nothing about purchases.
        return []
    # The bin opens just above the last closed one, so that its edge gives away nobody's own count.
    top = (cells[cut - 1][0] + 1, sum(customers for _, customers in cells[cut:]), True)
    return [*((*cell, False) for cell in cells[:cut]), top]


def _check_size(cells: int, plan: Plan) -> None:
    if cells > MAX_CELLS:
        raise SettingsError(
            f"With histograms.period of {plan.settings.histograms.period}, the histograms have more than "
            f"{MAX_CELLS:,} cells, which is the limit. Lengthen the period, or make fewer cohorts."
        )
