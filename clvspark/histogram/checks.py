"""A fitted histogram model set against the counts: the checks of Fader, Hardie and Jerath (2007)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from clvspark.errors import InputError
from clvspark.histogram import value as value
from clvspark.histogram.forecasts import HistogramForecasts, weekly_discount
from clvspark.histogram.frames import one_cohort, period_of
from clvspark.histogram.likelihood import Histogram, log_cell_probability


@dataclass(frozen=True)
class ObservedValue:
    """The value of the observed periods alone. `shortfall` is the share of the lifetime value that it misses."""

    periods: int
    det: float
    clv: float | None
    shortfall: float


@dataclass(frozen=True, eq=False, repr=False)
class HistogramChecks(HistogramForecasts):
    """Each check takes the table, as a fit keeps no data, and finds the fit's own cohort in it."""

    @np.errstate(all="ignore")
    def log_likelihood_of(self, table: Any, cohort: str | None = None) -> float:
        """The log-likelihood of a table at these parameters (equation 7)."""
        rows = self._cells(table, cohort).rows(self.period.weeks)
        return float(rows.weight @ log_cell_probability(self._values, rows))

    def fitted_counts(self, table: Any, cohort: str | None = None) -> pd.DataFrame:
        """The `actual` and `fitted` customers by `period` and `purchases`. The last bin of a period is open
        (`or_more`), so both add up to its customers.
        """
        cells, parts = self._cells(table, cohort), []
        tops = cells.tops()
        for period, size in cells.sizes().items():
            own = cells.take(cells.period == period)
            top = tops.get(period, int(own.purchases.max()) + 1)
            purchases = np.arange(top + 1)
            chance = value.cell_probability(self._values, self.period.weeks, period, purchases, purchases == top)
            actual = np.bincount(own.purchases, own.customers, top + 1).astype(np.int64)
            columns = {"purchases": purchases, "or_more": purchases == top, "actual": actual, "fitted": size * chance}
            parts.append(pd.DataFrame({"period": period, **columns}))
        return pd.concat(parts, ignore_index=True)

    def period_errors(self, table: Any, cohort: str | None = None) -> pd.DataFrame:
        """For each `period`: its `customers`, the `actual_purchases` and `expected_purchases` a customer, and the
        `error`, sum |actual - fitted| / customers, which the paper calls MAPE. Its combined error is their mean.
        """
        cells = self._cells(table, cohort)
        sizes, own = cells.sizes(), cells.take(cells.customers > 0)
        period, customers = np.array(list(sizes)), np.array(list(sizes.values()))
        place = np.searchsorted(period, own.period)
        chance = value.cell_probability(self._values, self.period.weeks, own.period, own.purchases, own.or_more)
        # Both sides add up to one, so what some bins have too much the others lack, and empty bins need no work.
        error = 2 * np.bincount(place, np.maximum(own.customers / customers[place] - chance, 0.0))
        return pd.DataFrame(
            {
                "period": period,
                "customers": customers.astype(np.int64),
                "actual_purchases": self._mean_purchases(cells),
                "expected_purchases": value.expected_purchases(self._values, self.period.weeks, period),
                "error": error,
            }
        )

    def observed_value(
        self,
        table: Any,
        spend: float | None = None,
        margin: float = 1.0,
        annual_discount_rate: float = 0.10,
        *,
        cohort: str | None = None,
    ) -> ObservedValue:
        """What adding up the observed periods gives, without a model of the later ones."""
        cells = self._cells(table, cohort)
        period = np.array(list(cells.sizes()))
        if missing := sorted(set(range(1, period.max())) - set(period.tolist())):
            raise InputError(f"Period {missing[0]} is missing, so the observed periods cannot be added up. Add it.")
        factors = value.discount_factors(self.period.weeks, weekly_discount(annual_discount_rate), period)
        det, lifetime = float(self._mean_purchases(cells) @ factors), self.det(annual_discount_rate)
        clv = None if spend is None and self.mean_order_value is None else det * self._profit(spend, margin)
        return ObservedValue(len(period), det, clv, 1 - det / lifetime if lifetime else math.nan)

    def _cells(self, table: Any, cohort: str | None) -> Histogram:
        found = one_cohort(table, cohort, self.cohort)
        period_of(found, self.period)
        if not found.cells.customers.any():
            raise InputError(f"Cohort {found.cohort!r} has no customers to compare with. Check its counts.")
        return found.cells

    def _mean_purchases(self, cells: Histogram) -> np.ndarray:
        """Customers in an open bin count with what the model expects of them, as nothing else says."""
        purchases = cells.purchases.astype(float)
        for i in np.flatnonzero(cells.or_more):
            purchases[i] = value.open_bin_mean(self._values, self.period.weeks, cells.period[i], cells.purchases[i])
        totals = np.bincount(cells.period, purchases * cells.customers)
        return np.array([totals[period] / size for period, size in cells.sizes().items()])
