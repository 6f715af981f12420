"""GGom/NBD (Bemmaor and Glady 2012): S(t) = (beta / (beta - 1 + exp(b t)))^s.

This is the Pareto/NBD on a dropout clock that shows (exp(b t) - 1) / b, so b = 0 is a limit that a fit can reach.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from clvspark.models.continuous import ContinuousDropout
from clvspark.models.family import NEVER, RATE, RATE_DISPERSION, Family, Parameter, Values
from clvspark.models.pareto_nbd import DROPOUT, DROPOUT_DISPERSION, ParetoNBDFamily
from clvspark.models.rows import Rows, rough_rates
from clvspark.numerics import jets
from clvspark.numerics.jets import Array, Number
from clvspark.numerics.quadrature import log_integral
from clvspark.numerics.special import exprel, log_mixture

_NO_AGEING = "no ageing: b tends to zero, so the best fit is the Pareto/NBD and the scores are those of that model"
_ABRUPT = "b grows without limit: the risk of dropout switches abruptly at one age"
AGEING = Parameter("ageing", 1e-11, 10.0, _NO_AGEING, _ABRUPT, soft=1e-3)
# Beyond this value of b t, log S is linear in t to the last digit, and exp(b t) would soon overflow.
_LINEAR_FROM = 120.0


class GGomNBDFamily(ContinuousDropout):
    """`ageing` is b, and `dropout` is the hazard of a new customer, s b / beta."""

    name = "ggom_nbd"
    title = "GGom/NBD"
    parameters = (RATE, RATE_DISPERSION, DROPOUT, DROPOUT_DISPERSION, replace(AGEING, moot_without="dropout"))
    published_names = ("r", "alpha", "b", "s", "beta")
    effects = ParetoNBDFamily.effects
    lifetime_parameters = ("dropout", "dropout_dispersion", "ageing")

    def _log_power(self, time: Number, extra: float, dropout: Number, dispersion: Number, ageing: Number) -> Number:
        """log of S(t)^(1 + extra / s)."""
        early = jets.value(ageing) * time < _LINEAR_FROM
        capped = jets.where(early, time, _LINEAR_FROM / ageing)
        result = log_mixture(dispersion, dropout * capped * exprel(ageing * capped), extra)
        return result if np.all(early) else result - (1.0 / dispersion + extra) * (ageing * (time - capped))

    def log_survival(self, time: Number, *lifetime: Number) -> Number:
        return self._log_power(time, 0.0, *lifetime)

    def log_density(self, time: Number, *lifetime: Number) -> Number:
        dropout, _, ageing = lifetime
        return self._log_power(time, 1.0, *lifetime) + ageing * time + jets.log(dropout)

    def _hazard(self, time: Array, dropout: Array, dispersion: Array, ageing: Array) -> Array:
        return dropout / (np.exp(-ageing * time) - dispersion * dropout * np.expm1(-ageing * time) / ageing)

    def dropout_pace(self, start: Array, end: Array, *lifetime: Array) -> Array:
        _, dispersion, ageing = lifetime
        return np.maximum(self._hazard(start, *lifetime), self._hazard(end, *lifetime)) * (1 + dispersion) + ageing

    def aged(self, v: Values, time: Number) -> Values:
        return {**v, "dropout": self._hazard(time, *self._lifetime(v))}

    def mean_life(self, v: Values) -> Array:
        dropout, dispersion, ageing = np.broadcast_arrays(*map(np.atleast_1d, self._lifetime(v)))
        end = (np.log1p(ageing / (dispersion * dropout)) + 50 * dispersion) / ageing  # S is below exp(-50) from here on
        scale = 1 / self.dropout_pace(np.zeros(1), np.zeros(1), dropout, dispersion, ageing)
        life = np.exp(log_integral(self.log_survival, (dropout, dispersion, ageing), 0.0, end, scale))
        return np.where(ageing > NEVER, life, ParetoNBDFamily().mean_life(v))

    def to_params(self, v: Values, unit: float) -> dict[str, Number]:
        params = ParetoNBDFamily().to_params(v, unit)
        b = v["ageing"] * unit
        return {"r": params["r"], "alpha": params["alpha"], "b": b, "s": params["s"], "beta": params["beta"] * b}

    def from_params(self, params: Mapping[str, float], unit: float) -> Values:
        v = ParetoNBDFamily().from_params({**params, "beta": params["beta"] / params["b"]}, unit)
        return {**v, "ageing": params["b"] / unit}

    def starts(self, rows: Rows) -> list[Values]:
        rate, age = rough_rates(rows)
        lifetime = {"dropout": 0.3 / age, "dropout_dispersion": 1.0, "ageing": 3 / age}
        return [{"rate": rate, "rate_dispersion": 1.0, **lifetime}]

    def simpler(self) -> Family:
        return ParetoNBDFamily()

    def extend(self, v: Values) -> Values:
        return {**v, "ageing": AGEING.lower}
