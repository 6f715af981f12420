"""Fitting one cohort's cells, with uncertainty that allows for the same customers recurring in each period.

The likelihood is a composite one: it counts them each time as if they were new. Its estimate is sound, but its
curvature H overstates what is known. With J the variance of its gradient, the covariance is the sandwich H^-1 J H^-1.
J comes from customers simulated whole.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from clvspark.errors import FitError
from clvspark.histogram.likelihood import Histogram, HistogramFamily, SpikedHistogramFamily, cell_rows
from clvspark.histogram.simulation import Customers
from clvspark.models.clocks import Clocks
from clvspark.models.objective import Model
from clvspark.models.rows import Rows
from clvspark.numerics.jets import Array, Jet
from clvspark.optimize.convergence import FitResult
from clvspark.optimize.starts import SearchOptions, fit_rows

# Enough for standard errors that vary by about 1% with the seed. Many periods get fewer, to bound the work.
_SIMULATED_CUSTOMERS = 40_000
_SIMULATED_COUNTS = 4_000_000

# The variance of the gradient, and what it would be if no customer recurred, which is the expected curvature.
Information = tuple[Array, Array]


@dataclass(frozen=True)
class RatioTest:
    """`statistic` is twice the gain in log-likelihood, and `scale` how much recurring customers inflate it."""

    statistic: float
    scale: float
    p_value: float


def family_of(spike: bool) -> HistogramFamily:
    return SpikedHistogramFamily() if spike else HistogramFamily()


def estimate(spike: bool, cells: Histogram, length: float, seed: int, search: SearchOptions | None = None) -> FitResult:
    """The best fit for periods of `length` weeks."""
    model = Model(family_of(spike))
    fit = replace(fit_rows(model, cells.rows(length), search), customers=max(cells.sizes().values()))
    if fit.status == "failed":
        return fit
    assert fit.covariance is not None
    variance, _ = _simulated_information(model, fit.point, cells, length, seed)
    # Coordinates on a limit have no variance, and so stay held there.
    return replace(fit, covariance=fit.covariance @ variance @ fit.covariance)


def spike_ratio_test(plain: FitResult, spiked: FitResult, cells: Histogram, length: float, seed: int) -> RatioTest:
    """Whether the spike gains more than it would by chance among customers simulated from the fit without it.

    No spike is a limit of the model, so the statistic is then zero half of the time, and otherwise a multiple of a
    chi-squared with one degree of freedom.
    """
    if plain.log_likelihood is None or spiked.log_likelihood is None:
        raise FitError(f"The spike cannot be tested, because a fit failed: {plain.message or spiked.message}.")
    assert plain.covariance is not None
    point = spiked.model.extend(plain.model, plain.point)
    variance, curvature = _simulated_information(spiked.model, point, cells, length, seed)
    # What is left of the spike's score, which is the last, once the free coordinates have absorbed what they can.
    free, direction = np.flatnonzero(np.diag(plain.covariance)), np.zeros(len(point))
    direction[free] = -np.linalg.lstsq(curvature[np.ix_(free, free)], curvature[free, -1], rcond=1e-12)[0]
    direction[-1] = 1.0
    scale = float(direction @ variance @ direction / (direction @ curvature @ direction))
    gain = spiked.log_likelihood - plain.log_likelihood
    statistic = 2 * gain if gain > 1e-4 else 0.0  # less is within the optimiser's tolerance
    return RatioTest(statistic, scale, float(special.ndtr(-np.sqrt(statistic / scale))) if statistic else 1.0)


def _simulated_information(model: Model, point: Array, cells: Histogram, length: float, seed: int) -> Information:
    sizes, tops = cells.sizes(), cells.tops()
    periods = sorted(sizes, key=lambda period: -sizes[period])
    count = min(_SIMULATED_CUSTOMERS, _SIMULATED_COUNTS // len(periods))
    customers = Customers.draw(model.typical(point), length, count, seed)

    def scores() -> Iterator[Array]:
        for period in periods:
            purchases, position = np.unique(customers.purchases(period, tops.get(period)), return_inverse=True)
            rows = cell_rows(period, purchases, purchases == tops.get(period, -1), length)
            yield row_scores(model, point, rows)[position]

    return information(scores(), [sizes[period] for period in periods])


@np.errstate(all="ignore")
def row_scores(model: Model, point: Array, rows: Rows) -> Array:
    """The gradient of each row's log-likelihood in the coordinates, shape (rows, coordinates). No covariates."""
    parameters = enumerate(model.family.parameters)
    v = {parameter.name: parameter.value(parameter.predictor(Jet.variable(point[i], i))) for i, parameter in parameters}
    slopes = model.family.log_likelihood(v, rows, Clocks(len(rows))).first
    return np.column_stack([np.broadcast_to(slopes.get(i, 0.0), len(rows)) for i in range(model.size)])


def information(scores: Iterable[Array], sizes: Sequence[float]) -> Information:
    """From the scores of the same simulated customers on each occasion, shape (customers, coordinates).

    `sizes` are the numbers of real customers on those occasions, largest first. Those of an occasion are taken to be
    among those of every larger one.
    """
    so_far: Array | float = 0.0
    variances, curvatures = [], []
    for score, size, later in zip(scores, sizes, [*sizes[1:], 0.0], strict=True):
        centred = score - score.mean(axis=0)
        so_far = total = centred + so_far
        curvatures.append(size * centred.T @ centred / len(score))
        variances.append((size - later) * total.T @ total / len(score))
    return np.sum(variances, axis=0), np.sum(curvatures, axis=0)
