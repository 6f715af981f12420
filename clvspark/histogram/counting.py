"""From a transaction log to cohort histograms."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, cast

import pandas as pd

from clvspark.customers.cohort_counts import BUYERS_ONLY
from clvspark.customers.histories import Histories
from clvspark.customers.kernel.tallies import OBSERVED
from clvspark.customers.plan import MAX_CELLS, Plan
from clvspark.customers.steps import checked_counts, make_plan, parse_log
from clvspark.customers.summarize import SUMMARY_ONLY, log_settings, summarize
from clvspark.engines.protocol import SameFrame
from clvspark.errors import SettingsError
from clvspark.findings import warn_caller
from clvspark.public import public
from clvspark.store.tables.aggregates import COHORT_HISTOGRAMS
from clvspark.timeunits import Length


@public(summarize, SUMMARY_ONLY)
def histograms(
    transactions: SameFrame, period: Length = "1 year", *, min_cell_count: int = 0, **options: Any
) -> SameFrame:
    """Count how many customers made 0, 1, 2, ... repeat purchases in each period since their own first purchase.

    The counts name no customer, so they can be shared. `HistogramModel` values cohorts from them.

    Parameters
    ----------
    transactions : pandas or Spark DataFrame
        One row an order or a line of one.
    period : str or timedelta
        The length of a period. A customer counts in the periods for which they were observed in full.
    min_cell_count : int
        Cells with fewer customers than this are merged into an open top bin.

    Returns
    -------
    pandas or Spark DataFrame
        The columns of `cohort_histograms`: a row for each `cohort`, `period` and number of `purchases`.

    Examples
    --------
    >>> import clvspark as clv
    >>> counts = clv.histograms(clv.simulate_orders(500), "6 months", cohort_period=None)
    >>> int(counts.loc[counts["period"] == 1, "customers"].sum())
    500
    """
    price_index = options.pop("price_index", None)
    settings = log_settings({"histograms": {"period": period, "min_cell_count": min_cell_count}}, **options)
    if settings.input.signup_date:
        warn_caller("buyers_only", BUYERS_ONLY)
    log = parse_log(transactions, settings)
    plan = replace(make_plan(log, price_index, warn_caller), histograms=True)
    with log.histories(plan).cached() as histories:
        cohort_counts = checked_counts(histories, warn_caller)
        rows = histogram_rows(histories, cohort_counts)
    if log.spark is None:
        return pd.DataFrame(rows, columns=COHORT_HISTOGRAMS.required).astype(
            {"mean_order_value": float, "as_of": "M8[ns]"}
        )
    from clvspark.store.frames import from_rows

    return cast(SameFrame, from_rows(log.spark, COHORT_HISTOGRAMS, rows))


def histogram_rows(histories: Histories, cohort_counts: pd.DataFrame) -> list[dict[str, Any]]:
    """The rows of `cohort_histograms`. Those with no purchase in a period are those observed less those who bought."""
    cells, plan = histories.totals("cells", MAX_CELLS + 1), histories.plan
    _check_size(len(cells), plan)
    observed: dict[str, Counter[int]] = defaultdict(Counter)
    bought: dict[tuple[str, int], dict[int, int]] = defaultdict(dict)
    for cohort, period, purchases, customers in cells.itertuples(index=False):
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
                rows.append(dict(zip(COHORT_HISTOGRAMS.required, values, strict=True)))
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
