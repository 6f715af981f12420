"""What the histogram model implies for a new customer: Fader, Hardie and Jerath (2007), equations 9 to 12.

`length` is a period's length in weeks, and `discount` a continuous rate per week.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import special

from clvspark.histogram.likelihood import PARETO, cell_rows, log_cell_probability, spike_share
from clvspark.models.clocks import Clocks
from clvspark.models.family import NEVER, Values
from clvspark.numerics.jets import Array

# Whoever outlasts this many periods leaves so slowly that the rest of the sum is an integral.
_SUMMED_PERIODS = 4000


def survival(v: Values, time: Array | float) -> Array:
    return np.exp(PARETO.log_survival(time, v["dropout"], v["dropout_dispersion"]))


def mean_lifetime(v: Values) -> float:
    """beta / (s - 1), which is infinite for s <= 1."""
    with np.errstate(divide="ignore"):
        return float(PARETO.mean_life(v))


def median_lifetime(v: Values) -> float:
    """beta (2^(1/s) - 1)."""
    if v["dropout"] <= NEVER:
        return math.inf
    return float(np.log(2) * special.exprel(v["dropout_dispersion"] * np.log(2)) / v["dropout"])


def expected_purchases(v: Values, length: float, period: Array) -> Array:
    """Equation 10, in a form that holds at s = 1 and as s grows without limit."""
    elapsed, dispersion = (period - 1) * length, v["dropout_dispersion"]
    pace = dispersion * PARETO.aged(v, elapsed)["dropout"]
    log = np.log1p(pace * length)
    organic = v["rate"] * survival(v, elapsed) * log / pace * special.exprel((1 - 1 / dispersion) * log)
    return np.where(period == 1, spike_share(v) + (1 - spike_share(v)) * organic, organic)


def discount_factors(length: float, discount: float, period: Array) -> Array:
    """Purchases count as made in the middle of their period."""
    return np.exp(-discount * length * (period - 0.5))


@np.errstate(all="ignore")
def discounted_purchases(v: Values, length: float, discount: float, periods: float = math.inf) -> float:
    """Equation 12, over all time or the first `periods`, of which the last may be a fraction. May be infinite."""
    count = _SUMMED_PERIODS if periods == math.inf else math.ceil(periods)
    period = np.arange(1, count + 1)
    parts = expected_purchases(v, length, period) * discount_factors(length, discount, period)
    if periods < math.inf:
        return float(parts @ np.minimum(periods - period + 1, 1.0))
    end = count * length
    if not discount and mean_lifetime(v) == math.inf:
        return math.inf
    still = float(survival(v, end) * np.exp(-discount * end))
    if still * v["rate"] * length < 1e-30:
        return float(parts.sum())
    rest = PARETO.expected(PARETO.aged(v, end), Clocks(1), math.inf, discount)[0]
    at_middle = np.exp(-discount * length / 2) / special.exprel(-discount * length)
    return float(parts.sum() + still * rest * at_middle)


@np.errstate(all="ignore")
def cell_probability(v: Values, length: float, period: Array | int, purchases: Array, or_more: Array | bool) -> Array:
    return np.exp(log_cell_probability(v, cell_rows(period, purchases, or_more, length)))


def open_bin_mean(v: Values, length: float, period: int, top: int) -> float:
    """The expected purchases of a customer who made `top` or more in that period."""
    beyond = cell_probability(v, length, period, np.array([top, top + 1]), True)
    if beyond[0] < 1e-5:  # The subtraction below would lose its digits, and so far out the tail is geometric.
        return top + (float(beyond[1] / (beyond[0] - beyond[1])) if beyond[0] > beyond[1] else 0.0)
    below = np.arange(top)
    closed = below @ cell_probability(v, length, period, below, False)
    return float((expected_purchases(v, length, np.array(period)) - closed) / beyond[0])


def rate_density(mean: float, dispersion: float, points: int) -> tuple[Array, Array, Array]:
    """Rates that cover a gamma distribution, its density there and the share of customers below each."""
    shape, scale = 1 / dispersion, mean * dispersion
    lowest, highest = special.gammaincinv(shape, [1e-4, 1 - 1e-4])
    edges = np.linspace(lowest, highest, points + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    # The mean density of each step stays finite and exact where the density itself has a pole or is a needle.
    density = np.diff(special.gammainc(shape, edges)) / np.diff(edges)
    return middles * scale, density / scale, special.gammainc(shape, middles)


def split_gap(
    worth: Callable[[Values], float], low: Values, high: Values, factors: Mapping[str, Sequence[str]]
) -> dict[str, float]:
    """Each factor's part of worth(high) - worth(low): its effect, averaged over all orders of changing the factors.

    These are Shapley values, so they add up to the gap, and swapping the two sides only changes their signs.
    """
    worths = {
        frozenset(changed): worth(
            {**low, **{parameter: high[parameter] for name in changed for parameter in factors[name]}}
        )
        for size in range(len(factors) + 1)
        for changed in itertools.combinations(factors, size)
    }
    parts, orders = dict.fromkeys(factors, 0.0), list(itertools.permutations(factors))
    for order in orders:
        for place, name in enumerate(order):
            parts[name] += (worths[frozenset(order[: place + 1])] - worths[frozenset(order[:place])]) / len(orders)
    return parts
