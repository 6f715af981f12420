"""Ridge regression with a log link, for counts and for amounts."""

import numpy as np

from clvspark.numerics.jets import Array


def poisson(features: Array, counts: Array, offset: Array, weight: Array, group: Array, penalty: float) -> Array:
    """The coefficients that share out each group's total best. They cannot move the totals themselves."""
    coefficients, ridge = np.zeros(features.shape[1]), penalty * np.eye(features.shape[1])
    totals, columns = np.bincount(group, weight * counts), np.ascontiguousarray(features.T)
    for _ in range(25):
        mean = weight * offset * np.exp(features @ coefficients)
        shares = mean / np.bincount(group, mean)[group]
        centred = np.array([column - np.bincount(group, shares * column)[group] for column in columns])
        curvature = centred * (shares * totals[group]) @ centred.T + ridge
        step = np.linalg.solve(curvature, centred @ (weight * counts) - ridge @ coefficients)
        coefficients += step / max(1.0, 2 * np.abs(step).max())
        if np.abs(step).max() < 1e-6:
            break
    return coefficients


def gamma(features: Array, values: Array, weight: Array, prior: Array, penalty: Array, most: float) -> Array:
    """Coefficients that are drawn towards `prior`. A value counts as at most `most` times its fitted mean."""
    coefficients, curvature = prior.copy(), features.T * weight @ features + np.diag(penalty)
    for _ in range(100):
        ratio = np.minimum(values / np.exp(features @ coefficients), most)
        step = np.linalg.solve(curvature, features.T @ (weight * (ratio - 1)) - penalty * (coefficients - prior))
        coefficients += step / max(1.0, 2 * np.abs(step).max())
        if np.abs(step).max() < 1e-7:
            break
    return coefficients
