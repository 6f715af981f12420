"""Partial pooling: each cohort maximises its own log-likelihood plus the log of what the other cohorts say."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from clvspark.models.objective import Model
from clvspark.optimize.convergence import FitsByCohort, check_convergence
from clvspark.optimize.data import Data, DriverData
from clvspark.optimize.hierarchy import Hierarchy, Place
from clvspark.optimize.starts import Sample, SearchOptions, find_start, fit_each
from clvspark.optimize.trust_region import TrustRegionSearch, evaluate_trials

# After this many passes the cohorts' priors stand, and only their own searches go on.
_SAMPLE_ROUNDS = 25
_FULL_ROUNDS = 4


def _search_together(
    data: Data, hierarchy: Hierarchy, searches: list[TrustRegionSearch], rounds: int, *also: TrustRegionSearch
) -> None:
    """Alternate guarded Newton steps for the cohorts with new priors, which need no pass of their own."""
    number = 0
    while results := evaluate_trials(data, [*searches, *also]):
        number += 1
        for search, totals in results:
            search.record(totals)
        if number <= rounds:
            usable = np.array([not search.totals.broken for search in searches])
            priors = hierarchy.priors(
                np.array([search.point for search in searches]),
                np.where(usable[:, None], [search.totals.gradient for search in searches], 0.0),
                np.where(usable[:, None, None], [search.totals.curvature for search in searches], 0.0),
            )
            for search, prior in zip(searches, priors, strict=True):
                search.prior = prior
        for search in (*searches, *also):
            search.propose()


def fit_partially_pooled(
    model: Model, data: Data, samples: Mapping[str | None, Sample], places: Mapping[str, Place], options: SearchOptions
) -> FitsByCohort:
    """The fit to all customers under None, and a fit for each cohort in `places`, even one that has no rows."""
    if len(places) == 1:
        fit = fit_each(model, data, samples, (), options)[None]
        return {None: fit, **dict.fromkeys(places, fit)}
    centre = find_start(model, samples[None], options)
    hierarchy = Hierarchy(model, list(places.values()), centre)
    on_samples = DriverData({label: samples[label].rows for label in places if label in samples})
    searches = [replace(options, tolerance=1e-3, max_steps=40).search(model, centre, label) for label in places]
    _search_together(on_samples, hierarchy, searches, _SAMPLE_ROUNDS)

    pooled = options.search(model, centre)
    searches = [options.search(model, search.point, search.cohort) for search in searches]
    _search_together(data, hierarchy, searches, _FULL_ROUNDS, pooled)
    return {search.cohort: check_convergence(search) for search in (pooled, *searches)}
