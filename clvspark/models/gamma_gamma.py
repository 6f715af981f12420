"""Gamma-Gamma spend (Fader, Hardie and Lee 2005)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from clvspark.models.clocks import Clocks
from clvspark.models.family import Parameter, SpendFamily, Values
from clvspark.models.rows import Rows
from clvspark.numerics import jets
from clvspark.numerics.hashing import distinct
from clvspark.numerics.jets import Array, Number
from clvspark.numerics.special import log_gamma, log_mixture, log_rising

# With q below 2, a population mean above this multiple of the observed mean is an artefact of the fitted tail.
_BELIEVABLE = 1.5
_ORDERS_ALIKE = (
    "frequent buyers' mean orders lie no nearer the average than rare buyers' do, as with a few fixed prices, so "
    "each repeat customer's own mean is the forecast"
)
_ORDERS_ERRATIC = "a customer's orders vary so much that their own mean says nothing"


class GammaGammaFamily(SpendFamily):
    """`scale` is p gamma / q, the harmonic mean of customers' average orders; the dispersions are 1 / p and 1 / q."""

    name = "gamma_gamma"
    title = "Gamma-Gamma"
    parameters = (
        Parameter("scale", 1e-30, 1e30, "order values tend to zero", "order values grow without limit", level=True),
        Parameter("order_dispersion", 1e-6, 1e4, _ORDERS_ALIKE, _ORDERS_ERRATIC, soft=0.1),
        Parameter.dispersion("dispersion", "spend", "gamma and q"),
    )
    published_names = ("p", "q", "gamma")
    effects = {"spend": {"scale": 1}}
    mixes_cohorts = True

    def log_likelihood(self, v: Values, rows: Rows, clocks: Clocks) -> Number:
        if "orders" not in rows.memo:
            rows.memo["orders"] = (*distinct(rows["orders"], rows.columns.get("cohort")), np.log(rows["value"]))
        first, position, log_value = rows.memo["orders"]
        shapes = rows["orders"][first] / jets.take(v["order_dispersion"], first)
        by_count = log_rising(jets.take(v["dispersion"], first), shapes) - log_gamma(shapes) + shapes * jets.log(shapes)
        shape = rows["orders"] / v["order_dispersion"]
        exposure = (rows["orders"] * rows["value"]) / (v["scale"] * v["order_dispersion"])
        power = shape * (log_value - jets.log(v["scale"]) - jets.log1p(v["dispersion"] * exposure))
        return jets.take(by_count, position) + power + log_mixture(v["dispersion"], exposure, 0.0) - log_value

    def moments(self, v: Values, rows: Rows) -> tuple[Array, Array, Array]:
        shape = rows["orders"] / v["order_dispersion"]
        top = v["scale"] + v["dispersion"] * shape * rows["value"]
        first, second = (np.maximum(1 + v["dispersion"] * (shape - order), 0.0) for order in (1, 2))
        product = top * top / (first * second)
        return top / first, product * (1 + v["order_dispersion"]), product

    def data_sums(self, v: Values, rows: Rows) -> dict[str, Any]:
        return {"value": rows["value"], "scale": jets.value(v["scale"]), "spenders": 1.0}

    def why_unreliable(self, v: Values, data_sums: Mapping[str, float]) -> str | None:
        q = 1 / v["dispersion"]
        remedy = (
            "so observed means stand in for it, without covariates or uncertainty: a customer's own, or else that of "
            "the fitted customers"
        )
        if q <= 1:
            return f"q is {q:.3g}, not above 1: the spend model has no mean, {remedy}"
        ratio = data_sums["scale"] * q / (q - 1) / data_sums["value"] if q < 2 and data_sums.get("value") else 0.0
        if ratio > _BELIEVABLE:
            return f"q is {q:.3g}, so near 1 that the model's mean order is {ratio:.3g} times the observed, {remedy}"
        return None

    def to_params(self, v: Values, unit: float) -> dict[str, Number]:
        q = 1.0 / v["dispersion"]
        return {"p": 1.0 / v["order_dispersion"], "q": q, "gamma": v["scale"] * q * v["order_dispersion"]}

    def from_params(self, params: Mapping[str, float], unit: float) -> Values:
        p, q, gamma = (params[name] for name in self.published_names)
        return {"scale": p * gamma / q, "order_dispersion": 1 / p, "dispersion": 1 / q}

    def starts(self, rows: Rows) -> list[Values]:
        logs = np.log(rows["value"])
        centre = np.average(logs, weights=rows.weight)
        dispersion = float(np.clip(np.average((logs - centre) ** 2, weights=rows.weight) / 2, 1e-3, 5))
        return [{"scale": float(np.exp(centre)), "order_dispersion": dispersion, "dispersion": dispersion}]
