"""Pareto/NBD with correlated purchase and dropout rates (Meierer et al., equations 18 to 20).

The joint density of the two rates is a signed mixture of four independent ones, so the likelihood and every
forecast are the same mixture. The kernel exp(-rate) takes rates per week, whatever the summary's unit, and applies
to the rates before covariates multiply them, so that one range of m holds for all customers.
"""

from collections.abc import Mapping

from clvspark.models.clocks import Clocks
from clvspark.models.family import Family, Parameter, Values
from clvspark.models.pareto_nbd import ParetoNBDFamily
from clvspark.models.rows import Rows
from clvspark.numerics import jets
from clvspark.numerics.jets import Array, Number
from clvspark.numerics.special import log_mixture

_AT_LIMIT = (
    "the correlation is at the limit of what the Sarmanov density can express, so the true one may be stronger; "
    "the scores use that limit"
)
_INDEPENDENT = ParetoNBDFamily()


def _kernel_means(v: Values) -> tuple[Number, Number, Number, Number]:
    """A = E exp(-purchase rate), 1 - A, B = E exp(-dropout rate) and 1 - B."""
    a = log_mixture(v["rate_dispersion"], v.get("base_rate", v["rate"]), 0.0)
    b = log_mixture(v["dropout_dispersion"], v.get("base_dropout", v["dropout"]), 0.0)
    return jets.exp(a), -jets.expm1(a), jets.exp(b), -jets.expm1(b)


def _m_per_coupling(v: Values) -> Number:
    a, not_a, b, not_b = _kernel_means(v)
    return 1.0 / jets.sqrt(a * not_a * b * not_b)


class CorrelatedFamily(ParetoNBDFamily):
    """`coupling` is m sqrt(A (1 - A) B (1 - B)), which always lies between -1 and 1."""

    name = "correlated_pareto_nbd"
    title = "Pareto/NBD with correlation"
    correlates = ParetoNBDFamily.name
    parameters = (
        *ParetoNBDFamily.parameters,
        Parameter("coupling", -1.0, 1.0, _AT_LIMIT, _AT_LIMIT, signed=True, moot_without="dropout"),
    )
    published_names = (*ParetoNBDFamily.published_names, "m")
    signed_names = ("m",)
    base_parameters = ("rate", "dropout")
    at_constraint = ("coupling", _AT_LIMIT)

    def _mixture(self, v: Values, rows: Rows, clocks: Clocks) -> tuple[Number, list[tuple[Number, Values]]]:
        """The independent log-likelihood, and each component with its part of the likelihood relative to that."""
        a, _, b, _ = _kernel_means(v)
        weight = v["coupling"] * _m_per_coupling(v) * a * b
        rate = v["rate"] / (1.0 + v["rate_dispersion"] * v["base_rate"])  # alpha + 1
        dropout = v["dropout"] / (1.0 + v["dropout_dispersion"] * v["base_dropout"])  # beta + 1
        plain = _INDEPENDENT.log_likelihood(v, rows, clocks)
        parts = [(1.0 + weight, v)]
        tilts = ((-1.0, {"rate": rate}), (-1.0, {"dropout": dropout}), (1.0, {"rate": rate, "dropout": dropout}))
        for sign, tilt in tilts:
            ratio = jets.exp(_INDEPENDENT.log_likelihood(v | tilt, rows, clocks) - plain)
            parts.append((weight * sign * ratio, v | tilt))
        return plain, parts

    def log_likelihood(self, v: Values, rows: Rows, clocks: Clocks) -> Number:
        plain, parts = self._mixture(v, rows, clocks)
        return plain + jets.log(sum(part for part, _ in parts))

    def alive(self, v: Values, rows: Rows, clocks: Clocks) -> list[tuple[Array, Values]]:
        _, parts = self._mixture(v, rows, clocks)
        total = sum(part for part, _ in parts)
        return [
            (part / total * chance, survivor)
            for part, own in parts
            for chance, survivor in _INDEPENDENT.alive(own, rows, clocks)
        ]

    def constraints(self, v: Values) -> list[Number]:
        """The density must not be negative at any of the four corners."""
        a, not_a, b, not_b = _kernel_means(v)
        m = v["coupling"] * _m_per_coupling(v)
        return [1.0 + m * a * b, 1.0 + m * not_a * not_b, 1.0 - m * a * not_b, 1.0 - m * not_a * b]

    def derived(self, v: Values) -> dict[str, float]:
        """The correlation coefficient of the two rates (equation 19)."""
        a, _, b, _ = _kernel_means(v)
        result = v["coupling"] * _m_per_coupling(v) * a * b
        for mean, dispersion in ((v["rate"], v["rate_dispersion"]), (v["dropout"], v["dropout_dispersion"])):
            result *= mean * dispersion**0.5 / (1 + mean * dispersion)
        return {"correlation of the purchase and dropout rates": float(result)}

    def to_params(self, v: Values, unit: float) -> dict[str, Number]:
        return {**super().to_params(v, unit), "m": v["coupling"] * _m_per_coupling(v)}

    def from_params(self, params: Mapping[str, float], unit: float) -> Values:
        v = super().from_params(params, unit)
        return {**v, "coupling": params["m"] / _m_per_coupling(v)}

    def starts(self, rows: Rows) -> list[Values]:
        return [self.extend(super().starts(rows)[0])]

    def simpler(self) -> Family:
        return _INDEPENDENT

    def extend(self, v: Values) -> Values:
        return {**v, "coupling": 0.0}
