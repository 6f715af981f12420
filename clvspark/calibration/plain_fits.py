"""One Pareto/NBD of the whole sample, which the other parts are learned against, and its shape of dropout.

The lifetime value rests on the shape `s`, and a few years of purchases hardly determine it. So it has a prior, against
which the likelihood counts for less the worse the model fits the log's months. A log that follows the model speaks for
itself, and one that is merely large does not. The prior has heavy tails, so that clear evidence overrules it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate, special

from clvspark.calibration.families import PLAIN, VisitFamily, usual_lifetime
from clvspark.customers.sample import PurchaseSample
from clvspark.models.clocks import Clocks
from clvspark.models.objective import Belief, Model
from clvspark.models.rows import Rows
from clvspark.models.statistics import ACTIVITY
from clvspark.numerics.jets import Array
from clvspark.optimize.data import DriverData
from clvspark.optimize.starts import fit_sample
from clvspark.optimize.trust_region import TrustRegionSearch, advance

Params = Mapping[str, float]

USUAL_SHAPE = 0.45
_SCALE, _DEGREES = 0.15, 4  # of the Student-t prior on the log of the shape
_VAGUE = 1.0  # the deviation of a normal prior in its place, which only keeps the shape finite
_BY_CHANCE = 2.2  # A misfit up to 1.6 counts as none, and one from this on counts in full.
_TRIED = np.geomspace(1 / 16, 32, 10)
_STEPS = 25  # to a factor of e in time


def sample_rows(sample: PurchaseSample) -> Rows:
    statistics = {each.name: False for each in ACTIVITY}
    rows = Rows.of(**{name: sample.summary[name].to_numpy() for name in (*PLAIN.columns, *statistics)})
    return replace(rows, statistics=statistics)


def coarse_rows(family: VisitFamily, sample: PurchaseSample) -> Rows:
    """The distinct histories, with ages and silences rounded to a few percent, which leaves far fewer."""

    def rounded(weeks: Array) -> Array:
        return np.expm1(np.round(np.log1p(weeks) * _STEPS) / _STEPS)

    rows = family.prepared(sample_rows(sample))
    age, silence = rounded(rows["age"]), rounded(np.maximum(rows["age"] - rows["recency"], 0.0))
    recency = np.where(rows["frequency"] > 0, age - silence, 0.0)
    times = {"recency": recency, "age": age, "acquired": -age}
    return replace(rows, columns={name: times.get(name, own) for name, own in rows.columns.items()}).distinct()[0]


def _search(family: VisitFamily, rows: Rows, near: Params) -> tuple[Params, float]:
    model = Model(family, beliefs=family.beliefs or (Belief("s", np.log(USUAL_SHAPE), _VAGUE, unit=1.0),))
    values = PLAIN.from_params(near, 1.0) | family.held
    search = TrustRegionSearch(model, model.point_at(values), tolerance=0.01, max_steps=40)
    advance(DriverData({"": rows}), [search])
    point, log_likelihood = search.finish()
    return {name: float(value) for name, value in model.to_params(point, 1.0).items()}, log_likelihood


def plain_fit(family: VisitFamily, sample: PurchaseSample, near: Params | None = None) -> Params | None:
    """The weekly parameters, from a search that starts `near`. None if nothing can be fitted."""
    rows = coarse_rows(family, sample)
    near = near or fit_sample(Model(replace(family, dropout_shape=USUAL_SHAPE)), rows)
    return near and _search(family, rows, near)[0]


@np.errstate(all="ignore")
def lifetime_purchases(family: VisitFamily, params: Params, rows: Rows) -> float:
    """Those that are left of all the `rows`, on the usual terms."""
    ((alive, survivor),) = family.alive(PLAIN.from_params(params, 1.0), rows, Clocks(len(rows)))
    return float(rows.weight @ (alive * usual_lifetime(survivor, len(rows))))


@dataclass(frozen=True)
class DropoutShape:
    """`below` and `above` are standard deviations of the log of a lifetime value, from `s` being uncertain."""

    s: float
    below: float
    above: float

    @classmethod
    def learn(cls, family: VisitFamily, sample: PurchaseSample, near: Params, misfit: float) -> DropoutShape:
        """The posterior mean, which moves smoothly where the mode would jump from the prior's peak to the data's."""
        rows, found = coarse_rows(family, sample), {}
        for outwards in (_TRIED[near["s"] <= _TRIED], _TRIED[near["s"] > _TRIED][::-1]):
            params = near
            for shape in outwards:
                params, log_likelihood = _search(replace(family, dropout_shape=shape), rows, params)
                found[shape] = log_likelihood, np.log(lifetime_purchases(family, params, rows))
        logs = np.linspace(np.log(_TRIED[0]), np.log(_TRIED[-1]), 400)
        profile, values = interpolate.pchip_interpolate(np.log(_TRIED), [found[each] for each in _TRIED], logs).T
        distance, misfit = logs - np.log(USUAL_SHAPE), np.clip(2 * misfit - _BY_CHANCE, 1.0, max(misfit, 1.0))
        prior = -(_DEGREES + 1) / 2 * np.log1p((distance / _SCALE) ** 2 / _DEGREES)
        chosen = special.softmax(profile / misfit**2 + prior) @ logs
        # The prior keeps the value steady, but it is no knowledge of this business. So the interval does without it.
        chances, order = special.softmax(profile / misfit - (distance / (2 * _VAGUE)) ** 2 / 2), np.argsort(values)
        low, high = np.interp([0.05, 0.95], np.cumsum(chances[order]), values[order]) - np.interp(chosen, logs, values)
        return cls(float(np.exp(chosen)), *(float(max(side, 0.0) / special.ndtri(0.95)) for side in (-low, high)))
