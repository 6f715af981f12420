"""Fit one model to all customers and to each cohort: starts from a sample on the driver, then shared Newton passes."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from clvspark.estimation.convergence import Fit, judge
from clvspark.estimation.data import Data, LocalData, Request, evaluate, sample, thinned
from clvspark.estimation.moments import Profile
from clvspark.estimation.trust_region import Climb, advance
from clvspark.models.objective import Model
from clvspark.models.rows import Rows
from clvspark.numerics.jets import Array

_ALL_SAMPLES = 1_000_000  # rows on the driver, however many cohorts there are
_LARGE_SAMPLE = 64_000
_START_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Search:
    """A search ends when less than `tolerance` of log-likelihood is left to gain, and fails after `max_steps`."""

    tolerance: float = 1e-5
    max_steps: int = 200
    start: Callable[[Model, Rows], Array] | None = None  # replaces the family's own start values
    sample_rows: int = 4000
    # By cohort, and under None for all customers: the point of an earlier fit in a model, if it has one there.
    stored: Mapping[str | None, Callable[[Model], Array | None]] = field(default_factory=dict)

    def climb(self, model: Model, start: Array, cohort: str | None = None) -> Climb:
        return Climb(model, start, cohort=cohort, tolerance=self.tolerance, max_steps=self.max_steps)


@dataclass(frozen=True)
class Sample:
    """Rows on the driver that stand for a cohort, and the share of its customers that they hold."""

    rows: Rows
    share: float


def _share(rows: int, customers: float, least: int, most: int) -> float:
    """Where rows do not compress, a pass over all is dear, and a sixteenth of them saves one."""
    size = max(least, min(rows // 16, most) if rows > 0.8 * customers else 0)
    return 1.0 if rows <= size else min(size / customers, 1.0)


def draw_samples(data: Data, profiles: Mapping[str, Profile], search: Search) -> dict[str | None, Sample]:
    """A sample of each cohort, and under None one of all customers."""
    least = max(min(search.sample_rows, _ALL_SAMPLES // len(profiles)), 50)
    shares = {
        label: _share(p.rows, p.customers, least, _LARGE_SAMPLE // len(profiles)) for label, p in profiles.items()
    }
    drawn = sample(data, shares)
    rows, customers = sum(p.rows for p in profiles.values()), sum(p.customers for p in profiles.values())
    share = _share(rows, customers, search.sample_rows, _LARGE_SAMPLE)
    everyone = Rows.concat([thinned(label, rows, share, seed=1) for label, rows in drawn.items()])
    return {None: Sample(everyone, share), **{label: Sample(rows, shares[label]) for label, rows in drawn.items()}}


def find_start(model: Model, drawn: Sample, search: Search, hints: Collection[Array] = ()) -> Array:
    """The best of several searches on the sample. One begins at the best fit of the model nested in this one."""
    if len(drawn.rows) > 2 * search.sample_rows:
        share = search.sample_rows / drawn.rows.weight.sum()
        smaller = Sample(thinned("", drawn.rows, share, seed=2), share)
        climb = Climb(model, find_start(model, smaller, search, hints), tolerance=_START_TOLERANCE / drawn.share)
        advance(LocalData({"": drawn.rows}), [climb])
        return climb.finish()[0]
    starts = [model.point_at(v) for v in model.family.starts(drawn.rows)]
    if search.start is not None:
        starts = [search.start(model, drawn.rows)]
    elif simpler := model.simpler():
        starts = [model.extend(simpler, find_start(simpler, drawn, search)), starts[0]]
    # On a sample, a tight tolerance would only run further towards limits that the full data may not share.
    tolerance = _START_TOLERANCE / drawn.share
    climbs = [
        Climb(model, start, tolerance=tolerance, max_steps=min(search.max_steps, 60)) for start in (*hints, *starts)
    ]
    data = LocalData({"": drawn.rows})
    advance(data, climbs)
    top = max(climb.height for climb in climbs)
    best = next(climb for climb in climbs if climb.height >= top - tolerance / 10)
    if drawn.share == 1:
        best = Climb(model, best.point, tolerance=search.tolerance / 1000, max_steps=search.max_steps)
        advance(data, [best])
    return best.finish()[0]


def warm_start(model: Model, label: str | None, cold: Array, drawn: Sample | None, search: Search) -> Array:
    """The stored point, which has seen all of yesterday's rows, unless today's sample speaks against it."""
    if label not in search.stored or drawn is None or drawn.share == 1:
        return cold
    if (point := search.stored[label](model)) is None:
        return cold
    old, new = evaluate(model, LocalData({"": drawn.rows}), [Request(None, point), Request(None, cold)])
    # By chance alone, the sample's own best fit is ahead by about half a unit for each parameter.
    behind = (new.log_likelihood - old.log_likelihood) * drawn.share
    return point if not old.broken and behind < 5 * model.size else cold


def fit_each(
    model: Model, data: Data, samples: Mapping[str | None, Sample], cohorts: Collection[str], search: Search
) -> dict[str | None, Fit]:
    """The fit to all customers under None, and each of `cohorts` fitted alone."""
    pooled = find_start(model, samples[None], search)
    starts = {None: pooled} | {label: find_start(model, samples[label], search, [pooled]) for label in cohorts}
    climbs = {
        label: search.climb(model, warm_start(model, label, start, samples[label], search), label)
        for label, start in starts.items()
    }
    advance(data, climbs.values())
    return {label: judge(climb) for label, climb in climbs.items()}


def fit_rows(model: Model, rows: Rows, search: Search | None = None) -> Fit:
    """Fit a few rows that are already on the driver, with no sampling."""
    return fit_each(model, LocalData({"": rows}), {None: Sample(rows, 1.0)}, (), search or Search())[None]
