"""What a finished search found: the estimate, its covariance, and an honest status."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from clvspark.estimation.steps import slack
from clvspark.estimation.trust_region import Climb, Prior
from clvspark.models.objective import Model
from clvspark.numerics.jets import Array

# A direction with less curvature than this has a standard error above 30 on a log scale: the data says nothing.
_FLAT = 1e-3


@dataclass(frozen=True)
class Ridge:
    """The best points as one coordinate leaves the maximum, and the root of the likelihood ratio statistic at each."""

    coordinate: int
    points: Array
    roots: Array


@dataclass(frozen=True)
class Fit:
    """An estimate in the optimiser's coordinates. `unsure` marks those that have no standard error."""

    model: Model
    point: Array
    status: str  # converged, boundary or failed; `given` for parameters that a user supplied
    message: str = ""
    log_likelihood: float | None = None  # of the data alone, with times in weeks
    customers: float = 0.0
    covariance: Array | None = None
    unsure: Array | None = None
    tallies: dict[str, float] = field(default_factory=dict)
    checks: dict[str, float] = field(default_factory=dict)
    prior: Prior | None = None  # what the other cohorts say about this one, under partial pooling
    draws: Array | None = None  # bootstrap estimates, one a row
    ridges: tuple[Ridge, ...] = ()  # where the likelihood is far from quadratic


def judge(climb: Climb) -> Fit:
    model, totals = climb.model, climb.totals
    point, log_likelihood = climb.finish()
    if fault := _fault(climb):
        return Fit(model, point, "failed", fault, None, totals.weight, tallies=totals.tallies)
    curvature = climb.objective(climb.point, totals)[2]
    held, findings = _limits(model, point)
    unsure, flat = held.copy(), []
    while not held.all():
        free = np.flatnonzero(~held)
        eigenvalues, vectors = np.linalg.eigh(curvature[np.ix_(free, free)])
        if eigenvalues[0] > _FLAT:
            break
        loads = np.abs(vectors[:, 0])
        flat.append(int(free[loads.argmax()]))
        held[flat[-1]], unsure[free[loads > 0.05]] = True, True
    findings += [_undetermined(model, index, point[index], climb.heading[index]) for index in flat]
    if climb.outcome == "stalled" and not findings and climb.remaining > 1e-3:
        findings.append("the likelihood is almost flat along a ridge, so other parameters fit as well as these")
    if caution := model.family.caution(model.typical(point), totals.tallies):
        findings.append(caution)

    # With a prior, a coordinate at its limit is still uncertain, and intervals for values must allow for that.
    free = np.flatnonzero(~held)
    covariance = np.zeros_like(curvature)
    if climb.prior is None:
        covariance[np.ix_(free, free)] = np.linalg.inv(curvature[np.ix_(free, free)])
    else:
        free, covariance = np.arange(model.size), _posterior(totals.curvature + np.diag(model.ridge), climb.prior)
    checks = {
        "passes": float(climb.steps),
        "remaining_gain": max(float(climb.remaining), 0.0),
        "least_curvature": float(np.linalg.eigvalsh(curvature[np.ix_(free, free)]).min()) if len(free) else 0.0,
    }
    status, message = "boundary" if findings else "converged", ". ".join(dict.fromkeys(findings))
    return Fit(
        model,
        point,
        status,
        message,
        log_likelihood,
        totals.weight,
        covariance,
        unsure,
        totals.tallies,
        checks,
        climb.prior,
    )


def _posterior(curvature: Array, prior: Prior) -> Array:
    """The covariance, worked out in units of the prior's, where the data can only narrow it."""
    root = np.linalg.inv(np.linalg.cholesky(prior.precision)).T
    eigenvalues, vectors = np.linalg.eigh(root.T @ curvature @ root)
    return root @ vectors / (1 + np.maximum(eigenvalues, 0.0)) @ (root @ vectors).T


def _fault(climb: Climb) -> str | None:
    totals = climb.totals
    if climb.prior is None:
        if totals.weight < 2:
            count = "one customer" if totals.weight else "no customer"
            return f"there is {count} to fit it to, and the model describes how customers differ; supply more data"
        if objection := climb.model.family.objection(totals.tallies):
            return objection
    if climb.outcome == "broken":
        return f"the likelihood is not finite for {totals.broken:,} histories at the start values; try other ones"
    terms, coefficients = climb.model.terms, slice(len(climb.model.family.slots), None)
    for index in np.flatnonzero(np.abs(climb.point[coefficients]) >= climb.model.bounds[1][coefficients]):
        return (
            f"{terms[index].covariate} has values as far as {terms[index].scale:.3g} from its usual "
            f"{terms[index].centre:.3g}, "
            "too extreme for its effect on the others to be fitted; correct or cap them"
        )
    if climb.outcome == "exhausted":
        return (
            f"no maximum was found in {climb.steps} steps, with about {climb.remaining:.2g} of log-likelihood still to "
            "gain; raise `max_steps`, give start values or try a simpler model"
        )
    return None


def _limits(model: Model, point: Array) -> tuple[Array, list[str]]:
    """The coordinates that rest on a limit or have no meaning there, and what the user should know of that."""
    lower, upper = model.bounds
    held = (point <= lower) | (point >= upper)
    slots = model.family.slots
    vanished = {slot.name for i, slot in enumerate(slots) if point[i] <= lower[i]}
    findings = []
    for i, slot in enumerate(slots):
        if slot.moot_without in vanished:
            held[i] = True
        elif held[i]:
            findings.append(slot.at_lower if point[i] <= lower[i] else slot.at_upper)
        elif slot.name == model.family.at_constraint[0] and slack(model, point).min() < 1e-6:
            held[i] = True
            findings.append(model.family.at_constraint[1])
    return held, findings


def _undetermined(model: Model, index: int, position: float, heading: float) -> str:
    slots = model.family.slots
    if index < len(slots):
        return (
            f"the data does not determine the {slots[index].name.replace('_', ' ')}: very different values fit equally "
            "well, so forecasts far beyond the observed period are not to be trusted"
        )
    name = " = ".join(model.terms[index - len(slots)].names)
    if abs(position) > 3 and position * heading > 0:
        return (
            f"{name} runs off to {'minus' if position < 0 else 'plus'} infinity: the likelihood only levels out, so "
            "its "
            "size has no meaning and the scores are those of the limit; a penalty keeps it finite"
        )
    return f"the data does not determine {name}, which may not vary among these customers; drop it or set a penalty"
