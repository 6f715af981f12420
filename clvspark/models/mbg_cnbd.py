"""MBG/CNBD-k (Reutterer, Platzer and Schröder 2021): the MBG/NBD for regular buyers, whose gaps are Erlang-k.

A purchase is every kth event of a Poisson process. A living customer has had some number j < k of events since the
last one, so the posterior is a mixture over j. Given the dropout probability p, with q = 1 - p, the expected purchases
are the sum over n of q^(n-1) P(N >= nk - j), where N is the negative binomial number of events to come. The kth roots
of unity w pick out every kth term of N's generating function G, which makes that sum exact:

    q^((j + 1)/k - 1) / k  *  sum over w of  w^(j + 1) (1 - G(z)) / (1 - z),    z = w q^(1/k).
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import special

from clvspark.errors import SettingsError
from clvspark.models.bg_nbd import MBGNBDFamily, shared_log_stays
from clvspark.models.clocks import Clocks
from clvspark.models.continuous import DISCOUNTED_AWAY, after_purchases, log_factor
from clvspark.models.family import Family, Values
from clvspark.models.rows import Rows
from clvspark.models.statistics import LOG_GAPS
from clvspark.numerics import jets
from clvspark.numerics.jets import Array, Floats, Number
from clvspark.numerics.special import log_mixture

MOST_REGULAR = 12


@dataclass(frozen=True)
class MBGCNBDFamily(MBGNBDFamily):
    """`rate` is that of purchases, r / (k alpha). Without `k`, the likelihood chooses it."""

    k: int | None = None
    name = "mbg_cnbd"
    title = "MBG/CNBD-k"
    option_names = ("k",)
    statistics = (replace(LOG_GAPS, linear=True),)
    published_names = ("k", *MBGNBDFamily.published_names)
    varying = {}

    def __post_init__(self) -> None:
        if self.k not in (None, *range(1, MOST_REGULAR + 1)):
            raise SettingsError(f"k is {self.k!r}. Use a whole number from 1 to {MOST_REGULAR}, or leave it out.")
        object.__setattr__(self, "k", self.k and int(self.k))

    @property
    def _k(self) -> int:
        return self.k or 1

    def variants(self, rows: Rows) -> Iterable[Family]:
        return [self] if self.k else (replace(self, k=k) for k in range(1, MOST_REGULAR + 1))

    def _phases(self, v: Values, rows: Rows) -> tuple[list[Number], Number, Number]:
        """The paper's A_j, and the logs of the terms for alive and gone without their common factor."""
        k, x, dispersion = self._k, rows["frequency"], v["rate_dispersion"]
        by_age, by_recency = k * v["rate"] * rows["age"], k * v["rate"] * rows["recency"]
        silence, phases = (by_age - by_recency) / (1.0 + dispersion * by_age), [1.0]
        for j in range(1, k):
            phases.append(phases[-1] * silence * (1.0 + dispersion * (k * x + j - 1)) / j)
        stayed = log_mixture(dispersion, by_age, k * x) + jets.log(sum(phases))
        odds = jets.log(v["dropout"]) - jets.log1p(v["dropout_dispersion"] * x)
        return phases, stayed, log_mixture(dispersion, by_recency, k * x) + odds

    def log_likelihood(self, v: Values, rows: Rows, clocks: Clocks) -> Number:
        k, x = self._k, rows["frequency"]
        common = log_factor(v | {"rate": k * v["rate"]}, k * x) + ((k - 1) * rows["log_gaps"] - x * special.gammaln(k))
        common = common + shared_log_stays(v["dropout"], v["dropout_dispersion"], x + 1)
        return jets.logaddexp(*self._phases(v, rows)[1:]) + common

    def alive(self, v: Values, rows: Rows, clocks: Clocks) -> list[tuple[Array, Values]]:
        (phases, stayed, left), k, x = self._phases(v, rows), self._k, rows["frequency"]
        chance, grown = special.expit(stayed - left) / sum(phases), 1 + v["dropout_dispersion"] * (x + 1)
        lived = v | {"dropout": v["dropout"] / grown, "dropout_dispersion": v["dropout_dispersion"] / grown}
        return [
            (chance * phase, after_purchases(lived, k * x + j, k * rows["age"]) | {"phase": j})
            for j, phase in enumerate(phases)
        ]

    def _given(self, p: Floats, purchases: Array, dispersion: Array, phase: int) -> Array:
        """The formula above, for a time in which a customer who stayed would make so many `purchases`."""
        k, log_q = self._k, np.log1p(-np.minimum(p, 1 - 1e-7))
        events, root = k * purchases, np.exp(log_q / k)
        rest = np.where(log_q == 0, 1e-300, -np.expm1(log_q / k))
        total = -np.expm1(log_mixture(dispersion, events * rest, 0.0)) / rest
        for turn in range(1, k // 2 + 1):  # The other roots are the conjugates of these.
            w = -1.0 if 2 * turn == k else np.exp(2j * np.pi * turn / k)
            rest = 1 - w * root
            term = w ** (phase + 1) * (1 - np.exp(-special.log1p(dispersion * events * rest) / dispersion)) / rest
            total = total + (1 if 2 * turn == k else 2) * np.real(term)
        return np.maximum(total * np.exp(log_q * ((phase + 1) / k - 1)) / k, 1e-15 * purchases + 1e-300)

    def expected(self, v: Values, clocks: Clocks, horizon: float, discount: float) -> Array:
        if horizon == np.inf and not discount:
            return super().expected(v, clocks, horizon, discount)
        end = min(horizon, DISCOUNTED_AWAY / discount) if discount else horizon
        pace = self._k * v["rate"] * (1 + v["rate_dispersion"])
        nodes, weights = leggauss(8 + int((2 + self._k / 2) * np.log1p(np.max((pace + discount) * end))))

        def given_p(p: Array, rate: Array, dispersion: Array, clocks: Clocks) -> Array:
            """By parts, the discounted count is the mean of the count up to an exponential time."""
            total = np.exp(-discount * end) * self._given(p, rate * end, dispersion, v["phase"])
            scale = 1 / (self._k * rate * (1 + dispersion) + discount)
            reach = np.log1p(end / scale)
            for node, weight in zip((nodes + 1) / 2, weights / 2, strict=True) if discount else ():
                time = scale * np.expm1(reach * node)
                density = discount * np.exp(-discount * time) * (time + scale) * reach * weight
                total += density * self._given(p, rate * time, dispersion, v["phase"])
            return total

        first = self.exceeds(v, clocks, end, np.zeros(clocks.size)) * np.exp(-discount * end)
        return np.maximum(self._average(given_p, v, clocks, end, costly=bool(discount and end)), first)

    def expected_pairs(self, v: Values, clocks: Clocks, horizon: float) -> Array:
        def given_p(p: Array, rate: Array, dispersion: Array, clocks: Clocks) -> Array:
            """Twice q times the slope of the expected purchases in q."""
            p = np.minimum(p, 1 - 1e-6)
            step = 1e-4 * (p + 1 / (1 + rate * (1 + dispersion) * horizon))
            more, less = (
                self._given(p + side * step * (1 - p), rate * horizon, dispersion, v["phase"]) for side in (-1, 1)
            )
            return np.maximum(more - less, 0.0) / step

        return self._average(given_p, v, clocks, horizon)

    def survival(self, v: Values, clocks: Clocks, horizon: float) -> Array:
        def given_p(p: Array, rate: Array, dispersion: Array, clocks: Clocks) -> Array:
            return np.maximum(1 - p * self._given(p, rate * horizon, dispersion, v["phase"]), 0.0)

        return self._average(given_p, v, clocks, horizon)

    def _events_reach(self, v: Values, purchases: Floats, events: Floats) -> Array:
        y = v["rate_dispersion"] * self._k * purchases
        return np.asarray(special.betainc(events, 1 / v["rate_dispersion"], y / (1 + y)))

    def exceeds(self, v: Values, clocks: Clocks, horizon: Floats, count: Array) -> Array:
        enough_time = self._events_reach(v, v["rate"] * horizon, (count + 1) * self._k - v["phase"])
        return np.asarray(enough_time * np.exp(shared_log_stays(v["dropout"], v["dropout_dispersion"], count)))

    def count_probability(self, v: Values, clocks: Clocks, horizon: Floats, count: Array) -> Array:
        more = np.where(count > 0, self.exceeds(v, clocks, horizon, np.maximum(count - 1, 0)), 1.0)
        return np.asarray(more - self.exceeds(v, clocks, horizon, count))

    def buying_chance(self, v: Values, purchases: Array, weeks: float) -> Array:
        """For a customer who is in any phase with the same chance."""
        return np.asarray(np.mean([self._events_reach(v, purchases, j + 1) for j in range(self._k)], axis=0))

    def why_unsuited(self, data_sums: Mapping[str, float]) -> str | None:
        if self.k != MOST_REGULAR:
            return None
        return "purchases are as regular as this model allows; if they follow a schedule, use `sbg` or `bg_bb`"

    def to_params(self, v: Values, unit: float) -> dict[str, Number]:
        return {"k": 0.0 * v["rate"] + self._k, **super().to_params(v, self._k * unit)}

    def from_params(self, params: Mapping[str, float], unit: float) -> Values:
        return super().from_params(params, self._k * unit)
