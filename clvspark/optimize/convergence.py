"""What a finished search found: the estimate, its covariance, and an honest status."""

from dataclasses import dataclass, field, replace

import numpy as np

from clvspark.models.objective import Model
from clvspark.numerics.jets import Array
from clvspark.optimize.steps import slack
from clvspark.optimize.trust_region import Prior, TrustRegionSearch

# A direction with less curvature than this has a standard error above 30 on a log scale: the data says nothing.
_FLAT = 1e-3


@dataclass(frozen=True)
class LikelihoodProfile:
    """The best points as one coordinate leaves the maximum, and the root of the likelihood ratio statistic at each."""

    coordinate: int
    points: Array
    roots: Array


@dataclass(frozen=True)
class FitResult:
    """An estimate in the optimiser's coordinates. `unsure` marks those that have no standard error."""

    model: Model
    point: Array
    status: str  # converged, boundary or failed; `given` for parameters that a user supplied
    message: str = ""
    log_likelihood: float | None = None  # of the data alone, with times in weeks
    customers: float = 0.0
    covariance: Array | None = None
    unsure: Array | None = None
    data_sums: dict[str, float] = field(default_factory=dict)
    checks: dict[str, float] = field(default_factory=dict)
    prior: Prior | None = None  # what the other cohorts say about this one, under partial pooling
    draws: Array | None = None  # bootstrap estimates, one a row
    profiles: tuple[LikelihoodProfile, ...] = ()  # where the likelihood is far from quadratic


FitsByCohort = dict[str | None, FitResult]  # the fit to all customers is under None


def check_convergence(search: TrustRegionSearch) -> FitResult:
    model, totals = search.model, search.totals
    point, log_likelihood = search.finish()
    if fault := _fault(search):
        return FitResult(model, point, "failed", fault, None, totals.weight, data_sums=totals.data_sums)
    curvature = search.quadratic_model(search.point, totals)[2]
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
    findings += [_undetermined(model, index, point[index], search.full_step[index]) for index in flat]
    if search.outcome == "stalled" and not findings and search.remaining > 1e-3:
        findings.append("the likelihood is almost flat along a ridge, so other parameters fit as well as these")
    if why_unreliable := model.family.why_unreliable(model.typical(point), totals.data_sums):
        findings.append(why_unreliable)

    # With a prior, a coordinate at its limit is still uncertain, and intervals for values must allow for that.
    free = np.flatnonzero(~held)
    covariance = np.zeros_like(curvature)
    if search.prior is None:
        covariance[np.ix_(free, free)] = np.linalg.inv(curvature[np.ix_(free, free)])
    else:
        free, covariance = np.arange(model.size), _posterior(totals.curvature + model.penalty(point)[2], search.prior)
    checks = {
        "passes": float(search.steps),
        "remaining_gain": max(float(search.remaining), 0.0),
        "least_curvature": float(np.linalg.eigvalsh(curvature[np.ix_(free, free)]).min()) if len(free) else 0.0,
    }
    status, message = "boundary" if findings else "converged", ". ".join(dict.fromkeys(findings))
    fit = FitResult(model, point, status, message, log_likelihood, totals.weight, covariance, unsure)
    return replace(fit, data_sums=totals.data_sums, checks=checks, prior=search.prior)


def _posterior(curvature: Array, prior: Prior) -> Array:
    """The covariance, worked out in units of the prior's, where the data can only narrow it."""
    root = np.linalg.inv(np.linalg.cholesky(prior.precision)).T
    eigenvalues, vectors = np.linalg.eigh(root.T @ curvature @ root)
    return root @ vectors / (1 + np.maximum(eigenvalues, 0.0)) @ (root @ vectors).T


def _fault(search: TrustRegionSearch) -> str | None:
    totals = search.totals
    if search.prior is None and not search.model.beliefs:
        if totals.weight < 2:
            count = "one customer" if totals.weight else "no customer"
            return f"there is {count} to fit it to, and the model describes how customers differ; supply more data"
        if why_unidentified := search.model.family.why_unidentified(totals.data_sums):
            return why_unidentified
    if search.outcome == "broken":
        return f"the likelihood is not finite for {totals.broken:,} histories at the start values; try other ones"
    coefficients = slice(len(search.model.family.parameters), None)
    for index in np.flatnonzero(np.abs(search.point[coefficients]) >= search.model.bounds[1][coefficients]):
        term = search.model.terms[index]
        return (
            f"{term.covariate} has values as far as {term.scale:.3g} from its usual {term.centre:.3g}, too extreme "
            "for its effect on the others to be fitted; correct or cap them"
        )
    if search.outcome == "exhausted":
        return (
            f"no maximum was found in {search.steps} steps, with about {search.remaining:.2g} of log-likelihood still "
            "to gain; raise `max_steps`, give start values or try a simpler model"
        )
    return None


def _limits(model: Model, point: Array) -> tuple[Array, list[str]]:
    """The coordinates that rest on a limit or have no meaning there, and what the user should know of that."""
    lower, upper = model.bounds
    held = (point <= lower) | (point >= upper)
    parameters = model.family.parameters
    vanished = {parameter.name for i, parameter in enumerate(parameters) if point[i] <= lower[i]}
    findings = []
    for i, parameter in enumerate(parameters):
        if parameter.moot_without in vanished:
            held[i] = True
        elif held[i]:
            findings.append(parameter.at_lower if point[i] <= lower[i] else parameter.at_upper)
        elif parameter.name == model.family.at_constraint[0] and slack(model, point).min() < 1e-6:
            held[i] = True
            findings.append(model.family.at_constraint[1])
    return held, findings


def _undetermined(model: Model, index: int, position: float, full_step: float) -> str:
    parameters = model.family.parameters
    if index < len(parameters):
        return (
            f"the data does not determine the {parameters[index].name.replace('_', ' ')}: very different values fit "
            "equally well, so forecasts far beyond the observed period are not to be trusted"
        )
    name = " = ".join(model.terms[index - len(parameters)].names)
    if abs(position) > 3 and position * full_step > 0:
        return (
            f"{name} runs off to {'minus' if position < 0 else 'plus'} infinity: the likelihood only levels out, so "
            "its size has no meaning and the scores are those of the limit; a penalty keeps it finite"
        )
    return f"the data does not determine {name}, which may not vary among these customers; drop it or set a penalty"
