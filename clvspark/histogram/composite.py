"""Standard errors and tests for a likelihood that counts the same customers several times as if they were new.

The estimate of such a composite likelihood is sound, but its curvature H overstates what is known. With J the variance
of its gradient, the covariance is the sandwich H^-1 J H^-1. J comes from customers simulated whole.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from clvspark.estimation.convergence import FitResult
from clvspark.models.clocks import Clocks
from clvspark.models.objective import Model
from clvspark.models.rows import Rows
from clvspark.numerics.jets import Array, Jet


@dataclass(frozen=True)
class Information:
    """The variance of the gradient, and what it would be if no customer recurred, which is the expected curvature."""

    variance: Array
    curvature: Array


@dataclass(frozen=True)
class RatioTest:
    """`statistic` is twice the gain in log-likelihood, and `scale` how much recurring customers inflate it."""

    statistic: float
    scale: float
    p_value: float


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
    return Information(np.sum(variances, axis=0), np.sum(curvatures, axis=0))


def with_sandwich(fit: FitResult, known: Information) -> FitResult:
    """The fit with a covariance that allows for recurring customers. Coordinates on a limit stay held there."""
    assert fit.covariance is not None
    return replace(fit, covariance=fit.covariance @ known.variance @ fit.covariance)


def ratio_test(gain: float, known: Information, tested: int, free: Array) -> RatioTest:
    """Test that coordinate `tested` is at its lower limit, where `known` was simulated and `free` were estimated.

    The statistic is then zero half of the time, and otherwise a multiple of a chi-squared with one degree of freedom.
    """
    curvature, direction = known.curvature, np.zeros(len(known.curvature))
    # What is left of the tested score once the other coordinates have absorbed what they can.
    direction[free] = -np.linalg.lstsq(curvature[np.ix_(free, free)], curvature[free, tested], rcond=1e-12)[0]
    direction[tested] = 1.0
    scale = float(direction @ known.variance @ direction / (direction @ curvature @ direction))
    statistic = 2 * gain if gain > 1e-4 else 0.0  # less is within the optimiser's tolerance
    return RatioTest(statistic, scale, float(special.ndtr(-np.sqrt(statistic / scale))) if statistic else 1.0)
