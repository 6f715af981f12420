"""Profiles of the likelihood along the directions that the data hardly determines.

With little dropout in sight, a few who leave at once fit as well as many who leave slowly, and their lifetime values
differ several-fold. The curvature at the maximum does not show that, so intervals need the profile itself.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from clvspark.models.rows import Rows
from clvspark.optimize.convergence import FitResult, FitsByCohort, LikelihoodProfile
from clvspark.optimize.data import Data, DriverData, sample
from clvspark.optimize.moments import CohortMoments
from clvspark.optimize.starts import Sample
from clvspark.optimize.trust_region import Prior, TrustRegionSearch, advance

FURTHEST = 2.6  # a profile is followed for this many standard errors, as the likelihood ratio counts them
_WEAK = 0.1  # the standard error of a coordinate from which the likelihood is no longer taken to be quadratic
_WEAK_WITH_PRIOR = 1.0
_MAX_ROWS, _MAX_ROWS_IN_ALL = 50_000, 500_000
_PINNED = 1e8
_STRIDE = 0.8


def _weak_parameters(fit: FitResult) -> list[int]:
    """The two parameters that are least determined, those on a limit first."""
    if fit.covariance is None:
        return []
    errors = np.sqrt(np.diag(fit.covariance))[: len(fit.model.family.parameters)]
    errors = np.where(errors > 0, errors, np.inf)
    least = _WEAK if fit.prior is None else _WEAK_WITH_PRIOR
    weak = [int(i) for i in np.argsort(-errors, kind="stable") if errors[i] > least]
    return [i for i in weak if not fit.model.family.parameters[i].signed][:2]


def _pinned(prior: Prior | None, size: int, index: int, value: float) -> Prior:
    precision = np.zeros((size, size)) if prior is None else prior.precision.copy()
    shift = np.zeros(size) if prior is None else precision @ prior.mean
    precision[index, index] += _PINNED
    shift[index] += _PINNED * value
    return Prior(np.eye(size)[index] * value if prior is None else np.linalg.solve(precision, shift), precision)


def _follow(fit: FitResult, data: Data, index: int, direction: int) -> LikelihoodProfile:
    """Move one coordinate away from the maximum in steps, and maximise over the others at each."""
    assert fit.covariance is not None and fit.log_likelihood is not None
    model, variance = fit.model, fit.covariance[index, index]
    limit = model.bounds[direction > 0][index]
    unpinned = TrustRegionSearch(model, fit.point, prior=fit.prior)
    top = unpinned.objective_at(fit.point, fit.log_likelihood)
    points, roots = [fit.point], [0.0]
    step = _STRIDE * min(np.sqrt(variance), 0.5) if variance else 0.1
    slope = fit.covariance[index] / variance if variance else np.eye(model.size)[index]
    while roots[-1] < FURTHEST and direction * (limit - points[-1][index]) > 1e-4 and len(points) < 12:
        move = direction * min(step, abs(limit - points[-1][index]))
        start = points[-1] + np.clip(slope * move, -3, 3)
        start[index] = points[-1][index] + move
        pinned = _pinned(fit.prior, model.size, index, start[index])
        search = TrustRegionSearch(model, start, prior=pinned, tolerance=0.02, max_steps=12)
        advance(data, [search])
        if search.outcome == "broken":
            break
        root = float(np.sqrt(2 * max(top - unpinned.objective_at(search.point, search.totals.log_likelihood), 0.0)))
        step *= np.clip(_STRIDE / max(root - roots[-1], 1e-3), 0.4, 2.5)
        slope = (search.point - points[-1]) / move
        points.append(search.point)
        roots.append(root)
    return LikelihoodProfile(index, np.array(points), np.array(roots))


def with_profiles(
    fits: FitsByCohort, data: Data, moments: Mapping[str, CohortMoments], samples: Mapping[str | None, Sample]
) -> FitsByCohort:
    """Add profiles to the fits that need them. Such fits have few rows, so this happens on the driver."""
    members, wanted = {}, set()
    for label, fit in fits.items():
        labels = [each for each in moments if label in (None, each)]
        if _weak_parameters(fit) and 0 < sum(moments[each].rows for each in labels) <= _MAX_ROWS:
            members[label] = labels
            wanted.update(labels)
        if sum(moments[each].rows for each in wanted) > _MAX_ROWS_IN_ALL:
            break
    rows = {label: samples[label].rows for label in wanted if samples[label].share == 1}
    if wanted - rows.keys():
        rows = sample(data, {label: float(label in wanted) for label in moments})
    result, followed = dict(fits), {}
    for label, labels in members.items():
        fit, own = fits[label], DriverData({"": Rows.concat([rows[each] for each in labels])})
        if id(fit) not in followed:  # a lone cohort shares the fit to all customers
            profiles = [_follow(fit, own, index, direction) for index in _weak_parameters(fit) for direction in (-1, 1)]
            followed[id(fit)] = replace(fit, profiles=tuple(profiles))
        result[label] = followed[id(fit)]
    return result
