"""Pareto/NBD (Schmittlein, Morrison and Colombo 1987): S(t) = (beta / (beta + t))^s."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from clvspark.models.continuous import ContinuousDropout
from clvspark.models.family import NEVER, NO_DROPOUT, RATE, RATE_DISPERSION, Parameter, Values
from clvspark.models.rows import Rows, rough_rates
from clvspark.numerics import jets
from clvspark.numerics.jets import Array, Number
from clvspark.numerics.special import log_mixture

_LEAVE_AT_ONCE = (
    "the dropout rate grows without limit: some customers leave at once after their first purchase, which `mbg_nbd` "
    "describes directly"
)
DROPOUT = Parameter("dropout", 1e-10, 1e6, NO_DROPOUT, _LEAVE_AT_ONCE, soft=1e-4, level=True)
DROPOUT_DISPERSION = Parameter.dispersion("dropout_dispersion", "dropout rates", "s and beta", moot_without="dropout")


class ParetoNBDFamily(ContinuousDropout):
    """`rate` is r / alpha and `dropout` is s / beta; their dispersions are 1 / r and 1 / s."""

    name = "pareto_nbd"
    title = "Pareto/NBD"
    parameters: ClassVar[tuple[Parameter, ...]] = (RATE, RATE_DISPERSION, DROPOUT, DROPOUT_DISPERSION)
    published_names: ClassVar[tuple[str, ...]] = ("r", "alpha", "s", "beta")
    effects = {"purchase": {"rate": 1}, "dropout": {"dropout": 1}}
    varying = {"purchase": "purchase", "dropout": "dropout"}
    mixes_cohorts = True
    lifetime_parameters = ("dropout", "dropout_dispersion")

    def log_survival(self, time: Number, *lifetime: Number) -> Number:
        dropout, dispersion = lifetime
        return log_mixture(dispersion, dropout * time, 0.0)

    def log_density(self, time: Number, *lifetime: Number) -> Number:
        dropout, dispersion = lifetime
        return log_mixture(dispersion, dropout * time, 1.0) + jets.log(dropout)

    def dropout_pace(self, start: Array, end: Array, *lifetime: Array) -> Array:
        dropout, dispersion = lifetime
        return dropout * (1 + dispersion) / (1 + dispersion * dropout * start)

    def powers(self, v: Values, x: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        p = self.to_params({name: jets.value(v[name]) for name in v}, 1.0)
        nearest = np.minimum(p["alpha"], p["beta"])
        pace = (p["r"] + x) / (p["alpha"] + upper) + (p["s"] + 1) / (p["beta"] + upper)
        return nearest + lower, pace * (nearest + upper)

    def aged(self, v: Values, time: Number) -> Values:
        return {**v, "dropout": v["dropout"] / (1.0 + v["dropout_dispersion"] * v["dropout"] * time)}

    def mean_life(self, v: Values) -> Array:
        finite = (v["dropout_dispersion"] < 1) & (v["dropout"] > NEVER)
        return np.where(finite, np.divide(1, v["dropout"] * (1 - v["dropout_dispersion"])), np.inf)

    def to_params(self, v: Values, unit: float) -> dict[str, Number]:
        r, s = 1.0 / v["rate_dispersion"], 1.0 / v["dropout_dispersion"]
        return {"r": r, "alpha": r / (v["rate"] * unit), "s": s, "beta": s / (v["dropout"] * unit)}

    def from_params(self, params: Mapping[str, float], unit: float) -> Values:
        r, alpha, s, beta = (params[name] for name in ("r", "alpha", "s", "beta"))
        rate, dropout = r / (alpha * unit), s / (beta * unit)
        return {"rate": rate, "rate_dispersion": 1 / r, "dropout": dropout, "dropout_dispersion": 1 / s}

    def starts(self, rows: Rows) -> list[Values]:
        rate, age = rough_rates(rows)
        # Moderate dropout; little of it; and many who leave early while the rest stay.
        guesses = ((1.0, 1.0, 1.0), (0.7, 0.1, 0.2), (2.0, 20.0, 4.0))
        return [
            {"rate": rate * a, "rate_dispersion": 1.0, "dropout": b / age, "dropout_dispersion": c}
            for a, b, c in guesses
        ]
