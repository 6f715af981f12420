"""Fitting one cohort's cells, with uncertainty that allows for the same customers recurring in each period."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from clvspark.errors import FitError
from clvspark.estimation.convergence import FitResult
from clvspark.estimation.starts import SearchOptions, fit_rows
from clvspark.histogram.composite import Information, RatioTest, information, ratio_test, row_scores, with_sandwich
from clvspark.histogram.likelihood import Histogram, HistogramFamily, SpikedHistogramFamily, cell_rows
from clvspark.histogram.simulation import Customers, binned_purchases
from clvspark.models.objective import Model
from clvspark.numerics.jets import Array

# Enough for standard errors that vary by about 1% with the seed. Many periods get fewer, to bound the work.
_SIMULATED_CUSTOMERS = 40_000
_SIMULATED_COUNTS = 4_000_000


def family_of(spike: bool) -> HistogramFamily:
    return SpikedHistogramFamily() if spike else HistogramFamily()


def estimate(spike: bool, cells: Histogram, length: float, seed: int, search: SearchOptions | None = None) -> FitResult:
    """The best fit for periods of `length` weeks."""
    model = Model(family_of(spike))
    fit = replace(fit_rows(model, cells.rows(length), search), customers=max(cells.sizes().values()))
    if fit.status == "failed":
        return fit
    return with_sandwich(fit, _simulated_information(model, fit.point, cells, length, seed))


def spike_ratio_test(plain: FitResult, spiked: FitResult, cells: Histogram, length: float, seed: int) -> RatioTest:
    """Whether the spike gains more than it would by chance among customers simulated from the fit without it."""
    if plain.log_likelihood is None or spiked.log_likelihood is None:
        raise FitError(f"The spike cannot be tested, because a fit failed: {plain.message or spiked.message}.")
    assert plain.covariance is not None
    known = _simulated_information(spiked.model, spiked.model.extend(plain.model, plain.point), cells, length, seed)
    free = np.flatnonzero(np.diag(plain.covariance))
    return ratio_test(spiked.log_likelihood - plain.log_likelihood, known, spiked.model.size - 1, free)


def _simulated_information(model: Model, point: Array, cells: Histogram, length: float, seed: int) -> Information:
    sizes, tops = cells.sizes(), cells.tops()
    periods = sorted(sizes, key=lambda period: -sizes[period])
    count = min(_SIMULATED_CUSTOMERS, _SIMULATED_COUNTS // len(periods))
    customers = Customers.draw(model.typical(point), length, count, seed)

    def scores() -> Iterator[Array]:
        for period, bins in zip(periods, binned_purchases(customers, periods, tops), strict=True):
            purchases, position = np.unique(bins, return_inverse=True)
            rows = cell_rows(period, purchases, purchases == tops.get(period, -1), length)
            yield row_scores(model, point, rows)[position]

    return information(scores(), [sizes[period] for period in periods])
