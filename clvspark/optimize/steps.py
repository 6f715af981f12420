"""The best step for a quadratic model, within a trust region, the coordinates' limits and a family's constraints."""

import warnings

import numpy as np

from clvspark.models.objective import Model
from clvspark.numerics.jets import Array


def gain(gradient: Array, curvature: Array, step: Array) -> float:
    return float(gradient @ step - step @ curvature @ step / 2)


def _trust_step(gradient: Array, curvature: Array, radius: float) -> Array:
    """The maximum of the quadratic model within the radius, whether or not the model is concave."""
    eigenvalues, vectors = np.linalg.eigh(curvature)
    slopes = vectors.T @ gradient
    eigenvalues = eigenvalues - min(eigenvalues[0], 0.0) + 1e-12
    for _ in range(50):  # Newton's method for the damping that brings the step to the radius
        step = slopes / eigenvalues
        length = np.linalg.norm(step)
        if length <= 1.01 * radius:
            break
        eigenvalues = eigenvalues + (length / radius - 1) * length**2 / (step**2 / eigenvalues).sum()
    return vectors @ step


def _boxed_step(gradient: Array, curvature: Array, lower: Array, upper: Array, radius: float) -> Array:
    """Walk towards the unconstrained step, pin the first coordinate that meets its limit, and solve again."""
    step = np.zeros(len(gradient))
    free = ~(((lower >= 0) & (gradient <= 0)) | ((upper <= 0) & (gradient >= 0)))
    while free.any():
        target = step.copy()
        shift = gradient - curvature @ (step * ~free)
        target[free] = _trust_step(shift[free], curvature[free][:, free], radius)
        if (lower <= target).all() and (target <= upper).all():
            return target
        move = target - step
        limit = np.where(move > 0, upper, lower)
        room = np.divide(limit - step, move, out=np.full(len(move), np.inf), where=move != 0)
        first = int(room.argmin())
        step = step + room[first] * move
        step[first], free[first] = limit[first], False
    return step


def slack(model: Model, point: Array) -> Array:
    """The family's constraints at a point: negative where one is broken."""
    if not model.family.at_constraint[0]:
        return np.zeros(0)
    with np.errstate(all="ignore"):
        return np.nan_to_num(model.family.constraints(model.baseline(np.clip(point, *model.bounds))), nan=-1.0)


def feasible(model: Model, point: Array) -> Array:
    """The point within its limits, with the constrained parameter drawn towards zero until the constraints hold."""
    point = np.clip(point, *model.bounds)
    worst = slack(model, point).min(initial=0.0)
    if worst < 0:  # each constraint is 1 less a multiple of that parameter
        names = [parameter.name for parameter in model.family.parameters]
        point[names.index(model.family.at_constraint[0])] /= 1 - worst
    return point


def best_step(model: Model, point: Array, gradient: Array, curvature: Array, radius: float) -> Array:
    lower, upper = (limit - point for limit in model.bounds)
    step = _boxed_step(gradient, curvature, lower, upper, radius)
    if slack(model, point + step).min(initial=0.0) >= 0:
        return step

    from scipy import optimize  # slow to import, and few models have constraints

    # The maximum can sit where two constraints meet, so the quadratic model is maximised under the exact ones.
    unit = 1 / np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1 / radius**2))
    size = max(float(np.abs(gradient * unit).max()), 1.0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")  # by rounding, in older SciPy
        result = optimize.minimize(
            lambda z: (-gain(gradient, curvature, z * unit) / size, (curvature @ (z * unit) - gradient) * unit / size),
            np.zeros(len(point)),
            jac=True,
            method="SLSQP",
            bounds=list(zip(np.maximum(lower, -radius) / unit, np.minimum(upper, radius) / unit, strict=True)),
            constraints={"type": "ineq", "fun": lambda z: slack(model, point + z * unit)},
            options={"ftol": 1e-11, "maxiter": 100},
        )
    candidates = [feasible(model, point + move) - point for move in (result.x * unit, step)]
    return max([*candidates, np.zeros(len(point))], key=lambda move: gain(gradient, curvature, move))
