"""Long sums of smooth terms, from a few hundred of them."""

import numpy as np
from numpy.polynomial.legendre import leggauss

from clvspark.numerics.jets import Array

_EXACT = 64
_NODES, _WEIGHTS = leggauss(10)


def summation_rule(count: float) -> tuple[Array, Array]:
    """Points and weights that give f(1) + ... + f(count) to about 1e-9, where f decays smoothly.

    Beyond the first terms it is an integral over log m, with the Euler-Maclaurin correction at both ends.
    """
    if count <= 2 * _EXACT:
        return np.arange(1.0, count + 1), np.ones(int(count))
    low, high = np.log(_EXACT + 0.5), np.log(count + 0.5)
    panels = int(np.ceil(high - low))
    width = (high - low) / panels
    inner = np.exp(low + width * (np.arange(panels)[:, None] + (_NODES + 1) / 2))
    points = np.concatenate([np.arange(1.0, _EXACT + 1), inner.ravel(), [_EXACT, _EXACT + 1, count, count + 1]])
    ends = np.array([-1, 1, 1, -1]) / 24
    return points, np.concatenate([np.ones(_EXACT), (inner * _WEIGHTS * width / 2).ravel(), ends])
