"""Customers from before the log begins, who pass for new ones when they are first seen.

Under the Pareto/NBD, one who was u weeks old and alive when the log opened is first seen t weeks later with a density
that falls like (alpha + t)^-(r + 1) (beta + u + t)^-s. From then on they are a new customer with r + 1, alpha + t, s
and beta + u + t. So each month's arrivals are a mixture. Its likelihood has two parameters beyond the model's own,
which are u and the number of old customers. New ones may arrive in any number each month.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import optimize, special

from clvspark.calibration.families import PLAIN, VisitFamily, usual_lifetime
from clvspark.customers.covariates.encoding import EVERYONE
from clvspark.customers.days import busy_range
from clvspark.customers.sample import PurchaseSample
from clvspark.models.clocks import Clocks
from clvspark.models.family import Values
from clvspark.models.rows import Rows
from clvspark.numerics.jets import Array
from clvspark.valuation.fitting.trained import TrainedCohorts

_BLOCK_DAYS, _FEWEST_BLOCKS = 30, 6
_SWELLING = 1.25  # of the first block over the next ones, below which nothing is fitted
_MOST_CUSTOMERS = 10_000
_EVIDENCE = 10.0  # in log-likelihood, which the mixture must gain
_MOST_OLD = 0.98  # of a block's arrivals


@dataclass(frozen=True)
class OldCustomers:
    """By cohort, and under `EVERYONE`: the share who are old, and a truly new customer's value over the cohort's.

    `purchases` are those of a truly new customer's lifetime. `by_month` has the share by month, such as 2024-01.
    """

    shares: Mapping[str, float]
    factors: Mapping[str, float]
    purchases: float
    by_month: Mapping[str, float]

    def anchored(self, fits: TrainedCohorts) -> OldCustomers:
        """Pooling carries some of the early cohorts' excess into the later ones, so all are scaled to `purchases`."""
        models = {label: fits.for_cohort(label) for label in self.shares}
        fitted = {label: usual_lifetime(m.model.typical(m.point)).item() for label, m in models.items()}
        own = [label for label in self.shares if label in fits.cohorts and label != EVERYONE]
        factors = {label: self.purchases / fitted[label] for label in self.shares}
        if own:
            new = [models[label].customers * (1 - self.shares[label]) for label in own]
            scale = self.purchases / np.average([fitted[label] * self.factors[label] for label in own], weights=new)
            factors |= {label: float(scale * self.factors[label]) for label in own}
        return replace(self, factors=factors)


@dataclass(frozen=True)
class _Mixture:
    """`seen` is when each history began and `edges` bound the blocks, in weeks since the log opened."""

    rows: Rows
    seen: Array
    block: Array
    edges: Array
    _known: dict[tuple[float, ...], Array] = field(default_factory=dict)

    def values(self, point: Array, old: bool, seen: Array) -> Values:
        r, alpha, s, beta, age = np.exp(point[:5])
        r, alpha, beta = (r + 1, alpha + seen, beta + age + seen) if old else (r, alpha, beta)
        return PLAIN.from_params({"r": r, "alpha": alpha, "s": s, "beta": beta}, 1.0)

    def old_arrivals(self, point: Array) -> Array:
        """By block. The last coordinate is the log of the number in the first one."""
        r, alpha, s, beta, age = np.exp(point[:5])
        middle = (self.edges[1:] + self.edges[:-1]) / 2
        first_seen = -np.diff((1 + self.edges / alpha) ** -r) * (1 + middle / (beta + age)) ** -s
        return np.exp(point[5]) * first_seen / first_seen[0]

    def shares(self, point: Array) -> Array:
        """Each customer's chance of being old, given only when they were first seen."""
        return np.minimum(self.old_arrivals(point) / np.maximum(self.arrivals, 1), _MOST_OLD)[self.block]

    @property
    def arrivals(self) -> Array:
        return np.bincount(self.block, minlength=len(self.edges) - 1)

    @cached_property
    def _distinct(self) -> tuple[Rows, Array]:
        # As a covariate, the time keeps rows apart that the likelihood would take to share their values.
        return replace(self.rows, static=self.seen[:, None]).distinct()

    def histories(self, point: Array, old: bool) -> Array:
        """The search moves one coordinate at a time, and the last ones change none of these or only the old."""
        if (key := (old, *point[: 5 if old else 4])) not in self._known:
            rows, position = self._distinct
            values, rows = (
                self.values(point, old, rows.static_columns()[0]),
                rows if old else replace(rows, static=None),
            )
            self._known[key] = np.asarray(PLAIN.log_likelihood(values, rows, Clocks(len(rows))))
        return self._known[key][self._distinct[1]]

    def loss(self, point: Array) -> float:
        share, old = self.shares(point), self.old_arrivals(point)
        either = np.logaddexp(
            np.log1p(-share) + self.histories(point, False), np.log(share) + self.histories(point, True)
        )
        # A block with fewer arrivals than the old ones alone would bring counts against the mixture.
        return float(special.kl_div(self.arrivals, np.maximum(old, self.arrivals)).sum() - either.sum())


@np.errstate(all="ignore")
def old_customers(
    sample: PurchaseSample, family: VisitFamily, params: Mapping[str, float], rows: Rows
) -> OldCustomers | None:
    """None unless both the arrivals and the histories show old customers. `params` are those of a plain fit."""
    first = sample.summary["first_day"].to_numpy()
    opening = busy_range(sample.summary["first_day"].value_counts().to_dict())[0]
    block = np.maximum(first - opening, 0) // _BLOCK_DAYS
    arrivals = np.bincount(block, minlength=(sample.as_of - opening) // _BLOCK_DAYS + 1)
    usual = np.median(arrivals[1:_FEWEST_BLOCKS]) if len(arrivals) > _FEWEST_BLOCKS else np.inf
    if arrivals[0] < max(_SWELLING * usual, usual + 3 * np.sqrt(usual), 30):
        return None
    family = replace(family, calendar=family.calendar.on_one_clock())
    days = np.minimum(opening - 1 + _BLOCK_DAYS * np.arange(len(arrivals) + 1), sample.as_of)
    seen = family.calendar.weeks_between(opening - 1, np.maximum(first, opening))
    everyone = _Mixture(family.prepared(rows), seen, block, family.calendar.weeks_between(opening - 1, days))
    some = np.unique(np.linspace(0, len(first) - 1, _MOST_CUSTOMERS).astype(int))
    mixture = _Mixture(everyone.rows.take(some), seen[some], block[some], everyone.edges)
    if (point := _fit(mixture, params, family.dropout_shape)) is None:
        return None

    point[5] += np.log(len(first) / len(some))
    share = everyone.shares(point)
    new, old = (
        usual_lifetime(everyone.values(point, False, seen)).item(),
        usual_lifetime(everyone.values(point, True, seen), len(first)),
    )
    each = pd.DataFrame({"share": share, "value": 1 - share + share * old / new})
    means = each.groupby(sample.summary["cohort"].to_numpy()).mean()
    means.loc[EVERYONE] = each.mean()
    by_month = each["share"].groupby(first.astype("datetime64[D]").astype("datetime64[M]").astype(str)).mean()
    return OldCustomers(means["share"].to_dict(), (1 / means["value"]).to_dict(), new, by_month.to_dict())


def _fit(mixture: _Mixture, params: Mapping[str, float], shape: float | None) -> Array | None:
    limits = np.log([(0.05, 50), (0.1, 2000), (0.05, 20), (0.1, 5000), (4, 2000), (0.1, 2 * mixture.arrivals[0] + 1)])
    if shape:
        limits[2] = np.log(shape)
    plain = np.clip(np.log([params[name] for name in PLAIN.published_names]), *limits[:4].T)

    def minimum(loss: object, start: Array) -> optimize.OptimizeResult:
        options = {"maxiter": 40, "ftol": 1e-8, "eps": 1e-5}
        return optimize.minimize(loss, start, method="L-BFGS-B", bounds=limits[: len(start)], options=options)

    alone = minimum(lambda point: -mixture.histories(np.append(point, 0.0), False).sum(), plain)
    mixed = minimum(mixture.loss, np.append(alone.x, np.log([50, mixture.arrivals[0] / 2 + 0.1])))
    return mixed.x if mixed.fun < alone.fun - _EVIDENCE else None
