"""BG/NBD (Fader, Hardie and Lee 2005) and MBG/NBD (Batislam, Denizel and Filiztekin 2007).

A customer leaves with probability p ~ Beta(a, b) after each repeat purchase; under MBG/NBD after the first purchase
too. Equation numbers are those of Fader, Hardie and Huang (2020), whose clock C(t) carries time-varying covariates.
Forecasts are averages over p: the closed forms divide by a - 1, and fail for a + b < 1 although the values exist.
"""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special

from clvspark.models.clocks import Clocks
from clvspark.models.continuous import DISCOUNTED_AWAY, after_purchases, log_factor, purchase_pace
from clvspark.models.family import NEVER, NO_DROPOUT, RATE, RATE_DISPERSION, Parameter, PurchaseFamily, Values
from clvspark.models.rows import Rows, rough_rates
from clvspark.numerics import jets
from clvspark.numerics.beta_average import beta_average, interpolated
from clvspark.numerics.hashing import distinct
from clvspark.numerics.jets import Array, Number, take
from clvspark.numerics.quadrature import log_integral
from clvspark.numerics.special import log_mixture, log_nbd_factor, log_nbd_kernel, log_stays

_PARAMETERS = ("rate", "rate_dispersion", "dropout", "dropout_dispersion")
_ALL_LEAVE = "customers leave at their first chance to, so hardly any purchases are forecast for those who had it"
DROPOUT_ODDS = Parameter("dropout", 1e-10, 1e6, NO_DROPOUT, _ALL_LEAVE, soft=1e-3, level=True)


def shared_log_stays(odds: Number, dispersion: Number, chances: Array) -> Number:
    """`log_stays`, once for each number of chances if all rows have the same parameters."""
    position: Any = slice(None)
    if not np.ndim(jets.value(odds)) and not np.ndim(jets.value(dispersion)):
        chances, position = np.unique(chances, return_inverse=True)
    return take(log_stays(odds, dispersion, chances), position)


class BGNBDFamily(PurchaseFamily):
    """`dropout` is the odds a / b, and its dispersion is 1 / b."""

    name = "bg_nbd"
    title = "BG/NBD"
    parameters = (
        RATE,
        RATE_DISPERSION,
        DROPOUT_ODDS,
        Parameter.dispersion("dropout_dispersion", "dropout probabilities", "a and b", moot_without="dropout"),
    )
    published_names: ClassVar[tuple[str, ...]] = ("r", "alpha", "a", "b")
    effects = {
        "purchase": {"rate": 1},
        "dropout_a": {"dropout": 1},
        "dropout_b": {"dropout": -1, "dropout_dispersion": -1},
    }
    varying = {"purchase": "purchase"}
    first_chance: ClassVar[int] = 0  # chances to leave that come before any repeat purchase

    def _branches(self, v: Values, rows: Rows, clocks: Clocks) -> tuple[Number, Number]:
        """The logs of the two terms of equation 6, alive and gone, without their common factor."""
        x = rows["frequency"]
        chances = x + self.first_chance
        stayed, left = (
            log_mixture(v["rate_dispersion"], v["rate"] * clocks.reading("purchase", rows[time]), x)
            for time in ("age", "recency")
        )
        odds = jets.log(v["dropout"]) - jets.log1p(v["dropout_dispersion"] * np.maximum(chances - 1, 0))
        return stayed, left + (odds + np.where(chances > 0, 0.0, -np.inf))

    def log_likelihood(self, v: Values, rows: Rows, clocks: Clocks) -> Number:
        x = rows["frequency"]
        common = log_factor(v, x) + shared_log_stays(v["dropout"], v["dropout_dispersion"], x + self.first_chance)
        return jets.logaddexp(*self._branches(v, rows, clocks)) + common

    def alive(self, v: Values, rows: Rows, clocks: Clocks) -> list[tuple[Array, Values]]:
        stayed, left = self._branches(v, rows, clocks)
        grown = 1 + v["dropout_dispersion"] * (rows["frequency"] + self.first_chance)
        survivor = after_purchases(v, rows["frequency"], clocks.reading("purchase", rows["age"]))
        survivor |= {"dropout": v["dropout"] / grown, "dropout_dispersion": v["dropout_dispersion"] / grown}
        return [(special.expit(stayed - left), survivor)]

    def _average(
        self, given_p: Callable[..., Array], v: Values, clocks: Clocks, horizon: float, costly: bool = False
    ) -> Array:
        """E given_p(p, rate, rate_dispersion, clocks), once for each distinct customer."""
        first, position = distinct(*clocks.keys(), *(v[name] for name in _PARAMETERS))
        rate, dispersion, odds, inverse_b = (np.broadcast_to(take(v[name], first), len(first)) for name in _PARAMETERS)
        clocks = clocks.take(first)
        steepness = rate * (1 + dispersion) * clocks.reading("purchase", horizon)

        def function(p: Array, row: Array) -> Array:
            return given_p(p, rate[row], dispersion[row], clocks.take(row))

        averaged = interpolated(function, steepness) if costly else function
        return beta_average(averaged, odds / inverse_b, 1 / inverse_b, steepness)[position]

    def expected(self, v: Values, clocks: Clocks, horizon: float, discount: float) -> Array:
        if horizon == np.inf and not discount:
            odds, dispersion = v["dropout"], v["dropout_dispersion"]  # E 1/p = (a + b - 1) / (a - 1)
            return np.where((odds > dispersion) & (odds > NEVER), 1 + np.divide(1, odds - dispersion), np.inf)
        end = min(horizon, DISCOUNTED_AWAY / discount) if discount else horizon

        def plain(p: Array, rate: Array, dispersion: Array, clocks: Clocks) -> Array:
            """Equation 7, averaged over the rate."""
            return -np.expm1(log_mixture(dispersion, p * rate * clocks.reading("purchase", end), 0.0)) / p

        def integrand(t: Array, start: Array, bought: Array, buying: Any, leaving: Array, dispersion: Array) -> Array:
            exposure = leaving * (bought + buying * t)
            return log_mixture(dispersion, exposure, 1.0) + np.log(buying) - discount * (start + t)

        def discounted(p: Array, rate: Array, dispersion: Array, clocks: Clocks) -> Array:
            pieces = clocks.pieces(0.0, end)
            bought, buying = pieces.reading["purchase"], pieces.speed["purchase"]
            leaving, dispersion = (p * rate)[pieces.row], dispersion[pieces.row]
            scale = 1 / (discount + buying * purchase_pace(leaving, dispersion, 0, bought))
            args = (pieces.start, bought, buying, leaving, dispersion)
            area = log_integral(integrand, args, 0.0, pieces.length, scale, owner=pieces.row, smooth=True)
            return rate * np.exp(area)

        return self._average(discounted if discount else plain, v, clocks, end, costly=bool(discount and end))

    def expected_pairs(self, v: Values, clocks: Clocks, horizon: float) -> Array:
        def integrand(t: Array, leaving: Array, dispersion: Array) -> Array:
            return log_mixture(dispersion, leaving * t, 2.0) + np.log(2 * t)

        def given_p(p: Array, rate: Array, dispersion: Array, clocks: Clocks) -> Array:
            scale = 1 / purchase_pace(p * rate, dispersion, 0, 0.0)
            area = log_integral(integrand, (p * rate, dispersion), 0.0, clocks.reading("purchase", horizon), scale)
            return (1 - p) * rate**2 * (1 + dispersion) * np.exp(area)

        return self._average(given_p, v, clocks, horizon)

    def survival(self, v: Values, clocks: Clocks, horizon: float) -> Array:
        def given_p(p: Array, rate: Array, dispersion: Array, clocks: Clocks) -> Array:
            return np.exp(log_mixture(dispersion, p * rate * clocks.reading("purchase", horizon), 0.0))

        return self._average(given_p, v, clocks, horizon)

    def count_probability(self, v: Values, clocks: Clocks, horizon: Any, count: Array) -> Array:
        """Equation 10: still there after exactly that many purchases, or gone with the last of them."""
        nbd = (v["rate"], v["rate_dispersion"], count)
        stays = shared_log_stays(v["dropout"], v["dropout_dispersion"], count)
        stayed = np.exp(stays + log_nbd_factor(*nbd) + log_nbd_kernel(*nbd, clocks.reading("purchase", horizon)))
        before = np.maximum(count - 1, 0)
        leaves = v["dropout"] / (1 + v["dropout"] + v["dropout_dispersion"] * before)
        return stayed + np.where(count > 0, leaves * self.exceeds(v, clocks, horizon, before), 0.0)

    def exceeds(self, v: Values, clocks: Clocks, horizon: float, count: Array) -> Array:
        y = v["rate_dispersion"] * v["rate"] * clocks.reading("purchase", horizon)
        enough_time = special.betainc(count + 1, 1 / v["rate_dispersion"], y / (1 + y))
        return enough_time * np.exp(shared_log_stays(v["dropout"], v["dropout_dispersion"], count))

    def to_params(self, v: Values, unit: float) -> dict[str, Number]:
        r, b = 1.0 / v["rate_dispersion"], 1.0 / v["dropout_dispersion"]
        return {"r": r, "alpha": r / (v["rate"] * unit), "a": v["dropout"] * b, "b": b}

    def from_params(self, params: Mapping[str, float], unit: float) -> Values:
        r, alpha, a, b = (params[name] for name in BGNBDFamily.published_names)
        return {"rate": r / (alpha * unit), "rate_dispersion": 1 / r, "dropout": a / b, "dropout_dispersion": 1 / b}

    def starts(self, rows: Rows) -> list[Values]:
        rate, _ = rough_rates(rows)
        buying = {"rate": rate, "rate_dispersion": 1.5}
        guesses = ((0.3, 0.4), (0.03, 0.02))
        return [{**buying, "dropout": odds, "dropout_dispersion": dispersion} for odds, dispersion in guesses]


class MBGNBDFamily(BGNBDFamily):
    name = "mbg_nbd"
    title = "MBG/NBD"
    first_chance = 1
