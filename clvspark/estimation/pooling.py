"""Partial pooling: each cohort maximises its own log-likelihood plus the log of what the other cohorts say."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from clvspark.estimation.convergence import Fit, judge
from clvspark.estimation.data import Data, LocalData
from clvspark.estimation.hierarchy import Hierarchy, Place
from clvspark.estimation.starts import Sample, Search, find_start, fit_each, warm_start
from clvspark.estimation.trust_region import Climb, evaluate_trials
from clvspark.models.objective import Model

# After this many passes the cohorts' priors stand, and only their own searches go on.
_SAMPLE_ROUNDS = 25
_FULL_ROUNDS = 4


def _search_together(
    data: Data, hierarchy: Hierarchy, climbs: Sequence[Climb], rounds: int, also: Sequence[Climb]
) -> None:
    """Alternate guarded Newton steps for the cohorts with new priors, which need no pass of their own."""
    number = 0
    while results := evaluate_trials(data, [*climbs, *also]):
        number += 1
        for climb, totals in results:
            climb.record(totals)
        if number <= rounds:
            usable = np.array([not climb.totals.broken for climb in climbs])
            priors = hierarchy.priors(
                np.array([climb.point for climb in climbs]),
                np.where(usable[:, None], [climb.totals.gradient for climb in climbs], 0.0),
                np.where(usable[:, None, None], [climb.totals.curvature for climb in climbs], 0.0),
            )
            for climb, prior in zip(climbs, priors, strict=True):
                climb.prior = prior
        for climb in (*climbs, *also):
            climb.propose()


def fit_partially_pooled(
    model: Model, data: Data, samples: Mapping[str | None, Sample], places: Mapping[str, Place], search: Search
) -> dict[str | None, Fit]:
    """The fit to all customers under None, and a fit for each cohort in `places`, even one that has no rows."""
    if len(places) == 1:
        fit = fit_each(model, data, samples, (), search)[None]
        return {None: fit, **dict.fromkeys(places, fit)}
    centre = find_start(model, samples[None], search)
    hierarchy = Hierarchy(model, list(places.values()), centre)
    on_samples = LocalData({label: samples[label].rows for label in places if label in samples})
    climbs = [replace(search, tolerance=1e-3, max_steps=40).climb(model, centre, label) for label in places]
    _search_together(on_samples, hierarchy, climbs, _SAMPLE_ROUNDS, [])

    pooled, *climbs = (
        search.climb(model, warm_start(model, label, start, samples.get(label), search), label)
        for label, start in ((None, centre), *((climb.cohort, climb.point) for climb in climbs))
    )
    _search_together(data, hierarchy, climbs, _FULL_ROUNDS, [pooled])
    return {climb.cohort: judge(climb) for climb in (pooled, *climbs)}
