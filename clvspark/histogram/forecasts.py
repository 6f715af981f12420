"""What a fitted histogram model says about a new customer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from clvspark.config.fields import argument, many, number, share, whole
from clvspark.config.fields import horizon as check_horizon
from clvspark.errors import FitError, SettingsError
from clvspark.estimation.convergence import FitResult
from clvspark.estimation.uncertainty import log_variance
from clvspark.histogram import value
from clvspark.histogram.simulation import Customers
from clvspark.models.family import Values
from clvspark.numerics.jets import Array
from clvspark.timeunits import Duration, continuous_rate

MAX_SIMULATED = 10_000_000
MAX_FORECAST_PERIODS = 100_000


def weekly_discount(annual_discount_rate: float) -> float:
    return continuous_rate(argument("annual_discount_rate", annual_discount_rate, share))


@dataclass(frozen=True, eq=False, repr=False)
class HistogramForecasts:
    """Rates are per period and times are in periods. `spend` defaults to the table's `mean_order_value`."""

    _estimate: FitResult = field(repr=False)
    period: Duration
    cohort: str | None = None
    mean_order_value: float | None = None

    @property
    def _values(self) -> Values:
        if self._estimate.status == "failed":
            raise FitError(f"Cohort {self.cohort!r} has no usable model: {self._estimate.message}.")
        return self._estimate.model.typical(self._estimate.point)

    @property
    def purchase_rate(self) -> float:
        """r / alpha: the mean purchases a period while alive. It has a meaning also where r and alpha have none."""
        return float(self._values["rate"] * self.period.weeks)

    @property
    def dropout_rate(self) -> float:
        """s / beta: the mean dropout rate a period."""
        return float(self._values["dropout"] * self.period.weeks)

    def mean_lifetime(self) -> float:
        """beta / (s - 1). Infinite if s <= 1 or nobody leaves."""
        return value.mean_lifetime(self._values) / self.period.weeks

    def median_lifetime(self) -> float:
        return value.median_lifetime(self._values) / self.period.weeks

    def survival(self, periods: int = 25) -> pd.DataFrame:
        """The share still `alive` at the end of each `period`, from 0."""
        period = np.arange(argument("periods", periods, whole(1, MAX_FORECAST_PERIODS)) + 1)
        return pd.DataFrame({"period": period, "alive": value.survival(self._values, period * self.period.weeks)})

    def expected_purchases(self, periods: int = 25) -> pd.DataFrame:
        """A new customer's `expected_purchases` in each `period` (equation 10), and their `cumulative` sum."""
        period = np.arange(1, argument("periods", periods, whole(1, MAX_FORECAST_PERIODS)) + 1)
        expected = value.expected_purchases(self._values, self.period.weeks, period)
        return pd.DataFrame({"period": period, "expected_purchases": expected, "cumulative": expected.cumsum()})

    def rate_distributions(self, points: int = 200) -> pd.DataFrame:
        """For each `process`, purchase and dropout, the `density` of customers at each `rate` and the `share_below`."""
        v, points, parts = self._values, argument("points", points, whole(2, 100_000)), []
        for process, parameter in (("purchase", "rate"), ("dropout", "dropout")):
            mean, dispersion = v[parameter] * self.period.weeks, v[f"{parameter}_dispersion"]
            rate, density, below = value.rate_density(mean, dispersion, points)
            parts.append(pd.DataFrame({"process": process, "rate": rate, "density": density, "share_below": below}))
        return pd.concat(parts, ignore_index=True)

    def det(self, annual_discount_rate: float = 0.10, horizon: str | Duration | None = None) -> float:
        """Discounted expected repeat purchases (equation 12), for ever or up to `horizon`. Infinite if undiscounted
        purchases never end. A period that the horizon cuts counts pro rata.
        """
        discount, v = weekly_discount(annual_discount_rate), self._values
        days = math.inf if horizon is None else argument("horizon", horizon, check_horizon).days
        return value.discounted_purchases(v, self.period.weeks, discount, round(float(days / self.period.days), 12))

    def det_std_error(self, annual_discount_rate: float = 0.10) -> float:
        """By the delta method, with parameters that rest on a limit held there. NaN for given parameters."""
        discount, model = weekly_discount(annual_discount_rate), self._estimate.model

        def det_at(point: Array) -> Array:
            return np.array([value.discounted_purchases(model.typical(point), self.period.weeks, discount)])

        return self.det(annual_discount_rate) * math.sqrt(log_variance(self._estimate, det_at)[0])

    def clv(
        self,
        spend: float | None = None,
        margin: float = 1.0,
        annual_discount_rate: float = 0.10,
        horizon: str | Duration | None = None,
    ) -> float:
        """margin x spend x DET (equation 11): a new customer's repeat purchases, valued at acquisition."""
        profit = self._profit(spend, margin)
        return profit * self.det(annual_discount_rate, horizon) if profit else 0.0

    def clv_with_first(
        self,
        spend: float | None = None,
        margin: float = 1.0,
        annual_discount_rate: float = 0.10,
        first_order_value: float | None = None,
    ) -> float:
        """With the first purchase, by default worth `spend` too: the ceiling for the cost of acquisition."""
        first = self._profit(spend if first_order_value is None else first_order_value, margin)
        return self.clv(spend, margin, annual_discount_rate) + first

    def simulate_values(
        self,
        spend: float | None = None,
        margin: float = 1.0,
        annual_discount_rate: float = 0.10,
        *,
        customers: int = 100_000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """A row a simulated customer: `discounted_purchases` and, if the spend is known, `clv` at that mean spend."""
        size, seed = argument("customers", customers, whole(2, MAX_SIMULATED)), argument("seed", seed, whole(0))
        if self.det(annual_discount_rate) == math.inf:
            raise SettingsError(
                f"At a discount rate of zero the lifetime value of cohort {self.cohort!r} is infinite, so it has no "
                "distribution to simulate. Use a positive annual_discount_rate."
            )
        drawn = Customers.draw(self._values, self.period.weeks, size, seed)
        purchases = drawn.discounted_purchases(weekly_discount(annual_discount_rate) * self.period.weeks)
        if spend is None and self.mean_order_value is None:
            return pd.DataFrame({"discounted_purchases": purchases})
        return pd.DataFrame({"discounted_purchases": purchases, "clv": purchases * self._profit(spend, margin)})

    def value_distribution(
        self,
        spend: float | None = None,
        margin: float = 1.0,
        annual_discount_rate: float = 0.10,
        *,
        quantiles: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
        customers: int = 100_000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The columns of `simulate_values`, with the rows `mean`, `std`, `variance`, `5%`, `25%` and so on."""
        levels = argument("quantiles", list(quantiles), many(number(0, 1)))
        values = self.simulate_values(spend, margin, annual_discount_rate, customers=customers, seed=seed)
        moments = {"mean": values.mean(), "std": values.std(), "variance": values.var()}
        return pd.DataFrame(moments | {f"{100 * level:g}%": values.quantile(level) for level in levels}).T

    def clv_gap(
        self,
        other: HistogramForecasts,
        spend: float | None = None,
        other_spend: float | None = None,
        margin: float = 1.0,
        annual_discount_rate: float = 0.10,
    ) -> pd.DataFrame:
        """The other cohort's CLV less this one's, as the `value` and `share` of four factors that add up to it.

        The factors multiply, so each gets its effect averaged over all orders of changing them (its Shapley value).
        """
        if not math.isclose(self.period.days, other.period.days):
            raise SettingsError(
                f"The cohorts have periods of {self.period} and {other.period}, so their spikes and discounting differ "
                "in meaning. Count both in periods of one length."
            )
        discount = weekly_discount(annual_discount_rate)
        factors = {
            "purchase_rate": ("rate", "rate_dispersion"),
            "dropout": ("dropout", "dropout_dispersion"),
            "spike": ("spike",),
            "order_value": ("profit",),
        }
        parts = value.split_gap(
            lambda v: v["profit"] * value.discounted_purchases(v, self.period.weeks, discount),
            {"spike": 0.0, **self._values, "profit": self._profit(spend, margin)},
            {"spike": 0.0, **other._values, "profit": other._profit(other_spend, margin)},
            factors,
        )
        gap = sum(parts.values())
        if not math.isfinite(gap):
            raise SettingsError("Undiscounted, a cohort's value is infinite. Use a positive annual_discount_rate.")
        shares = [part / gap if gap else math.nan for part in parts.values()]
        return pd.DataFrame({"factor": list(parts), "value": list(parts.values()), "share": shares})

    def _profit(self, spend: Any, margin: float) -> float:
        if spend is None and self.mean_order_value is None:
            raise SettingsError(
                "A value in money needs the mean order value, which a histogram does not hold. Pass spend=..., or add "
                "a column mean_order_value to the table."
            )
        # As for single customers, a mean that refunds made negative counts as zero.
        order = max(self.mean_order_value or 0.0, 0.0) if spend is None else argument("spend", spend, number(0))
        return float(order * argument("margin", margin, share))
