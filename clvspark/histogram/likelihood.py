"""The Pareto/NBD fitted to counts of customers by period and number of purchases (Fader, Hardie and Jerath 2007).

    P(X(t, t + h) = x) = [x = 0] (1 - S(t)) + S(t) P(X(h) = x for a customer who is alive at t)

is their equation 4 as a sum of positive terms. With the spike (equation 8), a share pi of the customers makes exactly
one purchase in the first period.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from clvspark.models.clocks import Clocks
from clvspark.models.family import RATE, RATE_DISPERSION, Family, Parameter, Values
from clvspark.models.pareto_nbd import DROPOUT, DROPOUT_DISPERSION, ParetoNBDFamily
from clvspark.models.rows import Rows
from clvspark.numerics import jets
from clvspark.numerics.jets import Array, Number

PARETO = ParetoNBDFamily()

_DROPOUT = replace(
    DROPOUT,
    at_lower="no dropout: the histograms show no sign that customers leave, so the lifetime value assumes that they "
    "buy for ever; prefer the value of a fixed number of periods",
    at_upper="the dropout rate grows without limit: some customers leave at once after their first purchase",
)
_NO_SPIKE = (
    "no spike: the first period has no excess of customers with one purchase, so the model without it fits as well"
)
_ALL_SPIKE = "the spike takes in every customer, so the first period says nothing about purchase rates"
# The odds pi / (1 - pi), so that the optimiser moves -log(1 - pi).
_SPIKE = Parameter("spike", 1e-9, 1e6, _NO_SPIKE, _ALL_SPIKE, soft=1.0)


@dataclass(frozen=True)
class Histogram:
    """One cohort's cells, in order of period (from 1) and purchases. `or_more` marks a period's open top bin."""

    period: Array
    purchases: Array
    or_more: Array
    customers: Array

    def take(self, index: Array) -> Histogram:
        return Histogram(self.period[index], self.purchases[index], self.or_more[index], self.customers[index])

    def sizes(self) -> dict[int, float]:
        """The number of customers counted in each period."""
        periods, position = np.unique(self.period, return_inverse=True)
        totals = np.bincount(position, self.customers)
        return dict(zip(periods[totals > 0].tolist(), totals[totals > 0].tolist(), strict=True))

    def tops(self) -> dict[int, int]:
        """Where the open bin begins, for each period that has one."""
        return dict(zip(self.period[self.or_more].tolist(), self.purchases[self.or_more].tolist(), strict=True))

    def rows(self, length: float) -> Rows:
        """The occupied cells, for periods of `length` weeks."""
        own = self.take(self.customers > 0)
        return cell_rows(own.period, own.purchases, own.or_more, length, own.customers)


def cell_rows(period: Number, purchases: Number, or_more: Number, length: float, weight: Number = 1.0) -> Rows:
    return Rows.of(weight, purchases=purchases, or_more=or_more, elapsed=(period - 1) * length, length=length)


def log_cell_probability(v: Values, rows: Rows) -> Number:
    """The log of the chance that a customer falls in each cell. An open bin begins at one purchase or more."""
    log = _log_without_spike(v, rows)
    if "spike" not in v:
        return log
    spiked = jets.logaddexp(log, jets.log(v["spike"]) + np.where(rows["purchases"] == 1, 0.0, -np.inf))
    return jets.where(rows["elapsed"] == 0, spiked - jets.log1p(v["spike"]), log)


def _log_without_spike(v: Values, rows: Rows) -> Number:
    x, elapsed, length, is_open = rows["purchases"], rows["elapsed"], rows["length"], rows["or_more"] > 0
    lifetime = [v[name] for name in PARETO.lifetime_parameters]
    counted: Number = 0.0
    for chosen, log_chance, shift in ((~is_open, PARETO.log_count_probability, 0), (is_open, PARETO.log_exceeds, 1)):
        if chosen.any():
            own = np.flatnonzero(chosen)
            part = log_chance(PARETO.aged(v, elapsed[own]), Clocks(len(own)), length[own], x[own] - shift)
            counted = jets.where(chosen, jets.take(part, np.cumsum(chosen) - 1), counted)
    # Nobody has left at time zero. Any other time keeps the derivatives of that impossible case finite.
    gone = jets.log(-jets.expm1(PARETO.log_survival(np.where(elapsed > 0, elapsed, length), *lifetime)))
    gone = gone + np.where((x == 0) & (elapsed > 0), 0.0, -np.inf)
    return jets.logaddexp(counted + PARETO.log_survival(elapsed, *lifetime), gone)


def spike_share(v: Values) -> Number:
    odds = v.get("spike", 0.0)
    return odds / (1.0 + odds)


class HistogramFamily(Family):
    """A row is a cell, weighted by its customers. They recur in each period, so the likelihood is a composite one."""

    name = "histogram"
    title = "Pareto/NBD on histograms"
    kind = "histogram"
    parameters: ClassVar[tuple[Parameter, ...]] = (RATE, RATE_DISPERSION, _DROPOUT, DROPOUT_DISPERSION)
    published_names: ClassVar[tuple[str, ...]] = PARETO.published_names
    # One period cannot tell customers who left from those who buy rarely.
    least_periods: ClassVar[int] = 2

    def log_likelihood(self, v: Values, rows: Rows, clocks: Clocks) -> Number:
        return log_cell_probability(v, rows)

    def to_params(self, v: Values, unit: float) -> dict[str, Number]:
        return PARETO.to_params(v, unit)

    def from_params(self, params: Mapping[str, float], unit: float) -> Values:
        return PARETO.from_params(params, unit)

    def starts(self, rows: Rows) -> list[Values]:
        first, span = rows["elapsed"] == rows["elapsed"].min(), (rows["elapsed"] + rows["length"]).max()
        rate = max(np.average(rows["purchases"][first], weights=rows.weight[first]), 1e-3) / rows["length"][0]
        # Moderate dropout; little of it; and many who leave early while the rest stay.
        guesses = ((1.2, 1.0, 1.0), (1.0, 0.1, 0.2), (3.0, 20.0, 3.0))
        return [
            {"rate": rate * a, "rate_dispersion": 0.5, "dropout": b / span, "dropout_dispersion": c}
            for a, b, c in guesses
        ]

    def unidentified(self, histogram: Histogram) -> str | None:
        """Why these cells cannot determine the parameters, if so."""
        periods, tops, names = histogram.sizes(), histogram.tops(), self.published_names
        spiked = "pi" in names
        if len(periods) < self.least_periods:
            return (
                f"too few periods to identify the model: it has {len(periods)} and needs at least {self.least_periods}"
                f"{' with the spike' if spiked else ''}, as dropout shows only in how purchases fall from period to "
                f"period; add periods, count in shorter ones{' or leave out the spike' if spiked else ''}"
            )
        if spiked and 1 not in periods:
            return "the spike belongs to period 1, which is missing; add that period or leave out the spike"
        if not histogram.customers[histogram.purchases > 0].any():
            return "no customer made a repeat purchase, so there is nothing to learn from; add later periods"
        if histogram.purchases.min() > 0:
            return "no period counts the customers with 0 purchases, so the value would be far too high; add that row"
        if all(period in tops for period in periods) and (free := sum(tops.values())) < len(names):
            return (
                f"too few bins to identify the model: they give {free} independent numbers for {len(names)} "
                "parameters; add periods, or open the top bin at a higher count"
            )
        return None


class SpikedHistogramFamily(HistogramFamily):
    name = "histogram_spike"
    title = "Pareto/NBD on histograms, with a first-period spike"
    parameters: ClassVar[tuple[Parameter, ...]] = (*HistogramFamily.parameters, _SPIKE)
    published_names: ClassVar[tuple[str, ...]] = (*PARETO.published_names, "pi")
    least_periods: ClassVar[int] = 3  # the spike uses up the first

    def to_params(self, v: Values, unit: float) -> dict[str, Number]:
        return {**super().to_params(v, unit), "pi": spike_share(v)}

    def from_params(self, params: Mapping[str, float], unit: float) -> Values:
        return {**super().from_params(params, unit), "spike": max(params["pi"] / (1 - params["pi"]), 1e-300)}

    def starts(self, rows: Rows) -> list[Values]:
        return [{**v, "spike": 0.3} for v in super().starts(rows)]

    def simpler(self) -> Family:
        return HistogramFamily()

    def extend(self, v: Values) -> Values:
        return {**v, "spike": _SPIKE.lower}
