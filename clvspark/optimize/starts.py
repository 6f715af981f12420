"""Fit one model to all customers and to each cohort: starts from a sample on the driver, then shared Newton passes."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from clvspark.models.objective import Model
from clvspark.models.rows import Rows
from clvspark.numerics.jets import Array
from clvspark.optimize.convergence import FitResult, FitsByCohort, check_convergence
from clvspark.optimize.data import Data, DriverData, Request, evaluate, sample, thinned
from clvspark.optimize.moments import CohortMoments, cohort_moments
from clvspark.optimize.trust_region import TrustRegionSearch, advance

_ALL_SAMPLES = 1_000_000  # rows on the driver, however many cohorts there are
_LARGE_SAMPLE = 64_000
_START_TOLERANCE = 1e-3


@dataclass(frozen=True)
class SearchOptions:
    """A search ends when less than `tolerance` of log-likelihood is left to gain, and fails after `max_steps`."""

    tolerance: float = 1e-5
    max_steps: int = 200
    start: Callable[[Model, Rows], Array] | None = None  # replaces the family's own start values
    sample_rows: int = 4000

    def search(self, model: Model, start: Array, cohort: str | None = None) -> TrustRegionSearch:
        return TrustRegionSearch(model, start, cohort=cohort, tolerance=self.tolerance, max_steps=self.max_steps)


@dataclass(frozen=True)
class Sample:
    """Rows on the driver that stand for a cohort, and the share of its customers that they hold."""

    rows: Rows
    share: float


def _share(rows: int, customers: float, least: int, most: int) -> float:
    """Where rows do not compress, a pass over all is dear, and a sixteenth of them saves one."""
    size = max(least, min(rows // 16, most) if rows > 0.8 * customers else 0)
    return 1.0 if rows <= size else min(size / customers, 1.0)


def draw_samples(data: Data, moments: Mapping[str, CohortMoments], options: SearchOptions) -> dict[str | None, Sample]:
    """A sample of each cohort, and under None one of all customers."""
    least = max(min(options.sample_rows, _ALL_SAMPLES // len(moments)), 50)
    shares = {label: _share(p.rows, p.customers, least, _LARGE_SAMPLE // len(moments)) for label, p in moments.items()}
    drawn = sample(data, shares)
    rows, customers = sum(p.rows for p in moments.values()), sum(p.customers for p in moments.values())
    share = _share(rows, customers, options.sample_rows, _LARGE_SAMPLE)
    everyone = Rows.concat([thinned(label, rows, share, seed=1) for label, rows in drawn.items()])
    return {None: Sample(everyone, share), **{label: Sample(rows, shares[label]) for label, rows in drawn.items()}}


def find_start(model: Model, drawn: Sample, options: SearchOptions, hints: Collection[Array] = ()) -> Array:
    """The best of several searches on the sample. One begins at the best fit of the model nested in this one."""
    data = DriverData({"": drawn.rows})
    # On a sample, a tight tolerance would only run further towards limits that the full data may not share.
    tolerance = _START_TOLERANCE / drawn.share
    if len(drawn.rows) > 2 * options.sample_rows:
        share = options.sample_rows / drawn.rows.weight.sum()
        smaller = Sample(thinned("", drawn.rows, share, seed=2), share)
        search = TrustRegionSearch(model, find_start(model, smaller, options, hints), tolerance=tolerance)
        advance(data, [search])
        return search.finish()[0]
    starts = [model.point_at(v) for v in model.family.starts(drawn.rows)]
    if options.start is not None:
        starts = [options.start(model, drawn.rows)]
    elif simpler := model.simpler():
        starts = [model.extend(simpler, find_start(simpler, drawn, options)), starts[0]]
    max_steps = min(options.max_steps, 60)
    searches = [TrustRegionSearch(model, each, tolerance=tolerance, max_steps=max_steps) for each in (*hints, *starts)]
    advance(data, searches)
    top = max(search.objective for search in searches)
    best = next(search for search in searches if search.objective >= top - tolerance / 10)
    if drawn.share == 1:
        best = TrustRegionSearch(model, best.point, tolerance=options.tolerance / 1000, max_steps=options.max_steps)
        advance(data, [best])
    return best.finish()[0]


def best_variant(model: Model, drawn: Sample, options: SearchOptions) -> Model:
    """The model with those of its family's options that suit the sample best."""
    variants = [replace(model, family=family) for family in model.family.variants(drawn.rows)]
    best, top = variants[0], -np.inf
    for variant in variants if len(variants) > 1 else ():
        point = find_start(variant, drawn, replace(options, start=None, tolerance=1.0))
        totals = evaluate(variant, DriverData({"": drawn.rows}), [Request(None, point)])[0]
        if not totals.log_likelihood - variant.penalty(point)[0] > top:
            break
        best, top = variant, totals.log_likelihood - variant.penalty(point)[0]
    return best


def fit_each(
    model: Model, data: Data, samples: Mapping[str | None, Sample], cohorts: Collection[str], options: SearchOptions
) -> FitsByCohort:
    """The fit to all customers under None, and each of `cohorts` fitted alone."""
    pooled = find_start(model, samples[None], options)
    starts = {None: pooled} | {label: find_start(model, samples[label], options, [pooled]) for label in cohorts}
    searches = {label: options.search(model, start, label) for label, start in starts.items()}
    advance(data, searches.values())
    return {label: check_convergence(search) for label, search in searches.items()}


def fit_rows(model: Model, rows: Rows, options: SearchOptions | None = None) -> FitResult:
    """Fit a few rows that are already on the driver, with no sampling."""
    return fit_each(model, DriverData({"": rows}), {None: Sample(rows, 1.0)}, (), options or SearchOptions())[None]


def fit_sample(model: Model, rows: Rows, near: Mapping[str, float] | None = None) -> dict[str, float] | None:
    """The weekly parameters of a quick fit to rows on the driver, which starts `near`. None if it fails."""
    start = None if near is None else lambda model, _: model.from_params(near, 1.0)
    data, options = DriverData({"": rows}), SearchOptions(tolerance=1e-3, start=start)
    fit = fit_each(model, data, draw_samples(data, cohort_moments(data), options), (), options)[None]
    return None if fit.status == "failed" else {name: float(v) for name, v in model.to_params(fit.point, 1.0).items()}
