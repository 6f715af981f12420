"""Averages over a beta-distributed probability, accurate for shapes from 1e-10 to 1e10."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from clvspark.numerics.jets import Array
from clvspark.numerics.quadrature import adapted_panels
from clvspark.numerics.special import stirling_error

Function = Callable[[Array, Array], Array]  # of probabilities, and the row that each belongs to

_ROWS_AT_A_TIME = 128


def _probability(t: Array, a: Array, b: Array, width: Array) -> Array:
    return np.maximum(1 / (1 + b / a * np.exp(-width * np.sinh(t))), 1e-250)


def _log_density(t: Array, a: Array, b: Array, width: Array) -> Array:
    """The density of t, where logit p = logit(mean) + width sinh(t), written about the mean so that nothing cancels."""
    shift = width * np.sinh(t)
    near = np.log1p(a / (a + b) * np.expm1(np.clip(shift, -1, 1)))
    far = np.logaddexp(-np.log1p(a / b), shift - np.log1p(b / a))
    return a * shift - (a + b) * np.where(np.abs(shift) < 1, near, far) + np.log(width * np.cosh(t))


def interpolated(function: Function, steepness: Array) -> Function:
    """A cheap stand-in for a costly positive function, from a few of its values in each row.

    Its log is nearly linear in log(1 + steepness p), so a short Chebyshev series in that is exact to about 1e-10.
    """
    steepness = np.maximum(steepness, 1e-6)
    reach = np.log1p(steepness)
    nodes = chebyshev.chebpts1(10 + int(3.2 * reach.max()))
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1))

    def stand_in(p: Array, row: Array) -> Array:
        rows, position = np.unique(row, return_inverse=True)
        at = np.expm1(reach[rows] * (nodes[:, None] + 1) / 2) / steepness[rows]
        series = to_series @ np.log(function(at.ravel(), np.tile(rows, len(nodes)))).reshape(at.shape)
        x, ahead, further = 4 * np.log1p(steepness[row] * p) / reach[row] - 2, 0.0, 0.0
        for coefficient in series[:0:-1]:  # Clenshaw's recurrence
            ahead, further = coefficient[position] + x * ahead - further, ahead
        return np.exp(series[0][position] + x / 2 * ahead - further)

    return stand_in


def beta_average(function: Function, a: Array, b: Array, steepness: Array) -> Array:
    """E function(p, row) for p ~ Beta(a, b), where the function behaves roughly as 1 / (1 + steepness p)."""

    def guide(t: Array, a: Array, b: Array, width: Array, steepness: Array) -> Array:
        return _log_density(t, a, b, width) - np.log1p(steepness * _probability(t, a, b, width))

    result = np.empty(len(a))
    for start in range(0, len(a), _ROWS_AT_A_TIME):
        part = slice(start, start + _ROWS_AT_A_TIME)
        i, j, steep = a[part], b[part], steepness[part]
        deviation = np.sqrt(1 / i + 1 / j)
        width = np.minimum(deviation, 1.0)
        lower = -np.arcsinh((np.log1p(35 / j) + 35 / i + width * (9 + np.log1p(steep))) / width)
        upper = np.arcsinh((np.log1p(35 / i) + 35 / j + 9 * width) / width)
        panels = adapted_panels(guide, (i, j, width, steep), lower, upper, (upper - lower) / 3, np.arange(len(i)))
        shape = (i[panels.interval], j[panels.interval], width[panels.interval])
        row = np.broadcast_to(panels.interval, panels.nodes.shape).ravel()
        mass = (panels.weights * np.exp(_log_density(panels.nodes, *shape))).ravel()
        total = np.bincount(row, mass * function(_probability(panels.nodes, *shape).ravel(), row + start), len(i))
        stirling = np.exp(stirling_error(i + j) - stirling_error(i) - stirling_error(j))
        result[part] = total * (stirling / np.sqrt(2 * np.pi) / deviation)
    return result
