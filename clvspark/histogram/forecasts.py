"""What a fitted histogram model says about a new customer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from clvspark.config.fields import argument, many, number, share, whole
from clvspark.config.fields import horizon as check_horizon
from clvspark.errors import FitError, SettingsError
from clvspark.histogram import value
from clvspark.histogram.simulation import Customers
from clvspark.models.family import Values
from clvspark.numerics.jets import Array
from clvspark.optimize.convergence import FitResult
from clvspark.optimize.uncertainty import log_variance
from clvspark.timeunits import Duration, continuous_rate

MAX_SIMULATED = 10_000_000
MAX_FORECAST_PERIODS = 100_000


def weekly_discount(annual_discount_rate: float) -> float:
    return continuous_rate(argument("annual_discount_rate", annual_discount_rate, share))


@dataclass(frozen=True, eq=False, repr=False)
class HistogramForecasts:
    """The forecasts of `FittedHistogramModel`. Rates are per period, and times are in periods."""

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
        """The mean purchases a period while alive, r / alpha. It has a meaning also where r and alpha have none."""
        return float(self._values["rate"] * self.period.weeks)

    @property
    def dropout_rate(self) -> float:
        """The mean dropout rate a period, s / beta."""
        return float(self._values["dropout"] * self.period.weeks)

    def mean_lifetime(self) -> float:
        """The mean time for which a new customer stays, beta / (s - 1).

        Returns
        -------
        float
            In periods. Infinite if s <= 1 or nobody leaves.
        """
        return value.mean_lifetime(self._values) / self.period.weeks

    def median_lifetime(self) -> float:
        """The time by which half of the customers have left, beta (2^(1/s) - 1).

        Returns
        -------
        float
            In periods. Infinite if nobody leaves.
        """
        return value.median_lifetime(self._values) / self.period.weeks

    def survival(self, periods: int = 25) -> pd.DataFrame:
        """The share of new customers who have not left, period by period.

        Parameters
        ----------
        periods : int
            How many periods to look ahead.

        Returns
        -------
        pandas.DataFrame
            One row a `period`, from 0, with the share `alive` at its end.

        Examples
        --------
        >>> import clvspark as clv
        >>> model = clv.HistogramModel().with_params({"r": 2, "alpha": 1, "s": 2, "beta": 4})
        >>> model.survival(3)["alive"].round(2).tolist()
        [1.0, 0.64, 0.44, 0.33]
        """
        period = np.arange(argument("periods", periods, whole(1, MAX_FORECAST_PERIODS)) + 1)
        return pd.DataFrame({"period": period, "alive": value.survival(self._values, period * self.period.weeks)})

    def expected_purchases(self, periods: int = 25) -> pd.DataFrame:
        """A new customer's expected repeat purchases in each period (equation 10).

        Parameters
        ----------
        periods : int
            How many periods to look ahead.

        Returns
        -------
        pandas.DataFrame
            One row a `period`, from 1, with `expected_purchases` and their `cumulative` sum. Neither is discounted.

        Examples
        --------
        >>> import clvspark as clv
        >>> model = clv.HistogramModel().with_params({"r": 2, "alpha": 1, "s": 2, "beta": 4})
        >>> model.expected_purchases(3)["expected_purchases"].round(2).tolist()
        [1.6, 1.07, 0.76]
        """
        period = np.arange(1, argument("periods", periods, whole(1, MAX_FORECAST_PERIODS)) + 1)
        expected = value.expected_purchases(self._values, self.period.weeks, period)
        return pd.DataFrame({"period": period, "expected_purchases": expected, "cumulative": expected.cumsum()})

    def rate_distributions(self, points: int = 200) -> pd.DataFrame:
        """How purchase rates and dropout rates vary among customers.

        Parameters
        ----------
        points : int
            How many rates to give for each of the two.

        Returns
        -------
        pandas.DataFrame
            For each `process` ("purchase" or "dropout") and `rate` a period: the `density` of customers there, and
            the `share_below` it.
        """
        v, points, parts = self._values, argument("points", points, whole(2, 100_000)), []
        for process, parameter in (("purchase", "rate"), ("dropout", "dropout")):
            mean, dispersion = v[parameter] * self.period.weeks, v[f"{parameter}_dispersion"]
            rate, density, below = value.rate_density(mean, dispersion, points)
            parts.append(pd.DataFrame({"process": process, "rate": rate, "density": density, "share_below": below}))
        return pd.concat(parts, ignore_index=True)

    def det(self, annual_discount_rate: float = 0.10, horizon: str | Duration | None = None) -> float:
        """A new customer's discounted expected transactions, or DET (equation 12).

        It counts repeat purchases, each discounted from the middle of its period to the day of the first purchase.
        It is the lifetime value without the money.

        Parameters
        ----------
        annual_discount_rate : float
            Such as 0.10 for 10% a year.
        horizon : str, optional
            How far to look, such as "3 years"; by default for ever. A period that it cuts counts pro rata.

        Returns
        -------
        float
            Infinite if nothing is discounted and the purchases never end.

        Examples
        --------
        >>> import clvspark as clv
        >>> model = clv.HistogramModel().with_params({"r": 2, "alpha": 1, "s": 2, "beta": 4})
        >>> round(model.det(), 2), round(model.det(horizon="2 years"), 2)
        (4.7, 2.45)
        """
        discount, v = weekly_discount(annual_discount_rate), self._values
        days = math.inf if horizon is None else argument("horizon", horizon, check_horizon).days
        return value.discounted_purchases(v, self.period.weeks, discount, round(float(days / self.period.days), 12))

    def det_std_error(self, annual_discount_rate: float = 0.10) -> float:
        """The standard error of `det` over all time.

        It comes from the delta method, with parameters that rest on a limit held there.

        Parameters
        ----------
        annual_discount_rate : float
            Such as 0.10 for 10% a year.

        Returns
        -------
        float
            NaN for a model from `with_params`.
        """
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
        """The lifetime value of a new customer's repeat purchases (equation 11).

        It is margin x spend x `det`, valued on the day of the first purchase and without that purchase.

        Parameters
        ----------
        spend : float, optional
            The mean order value. By default `mean_order_value`, from the table.
        margin : float
            The share of an order that is profit, from 0 to 1.
        annual_discount_rate : float
            Such as 0.10 for 10% a year.
        horizon : str, optional
            How far to look, such as "3 years"; by default for ever. A period that it cuts counts pro rata.

        Returns
        -------
        float
            In the currency of `spend`.

        Examples
        --------
        >>> import clvspark as clv
        >>> model = clv.HistogramModel().with_params({"r": 2, "alpha": 1, "s": 2, "beta": 4})
        >>> round(model.clv(spend=50, margin=0.3), 2)
        70.57
        """
        profit = self._profit(spend, margin)
        return profit * self.det(annual_discount_rate, horizon) if profit else 0.0

    def clv_with_first(
        self,
        spend: float | None = None,
        margin: float = 1.0,
        annual_discount_rate: float = 0.10,
        first_order_value: float | None = None,
    ) -> float:
        """`clv` plus the margin on the first purchase: the most that acquiring a customer may cost.

        Parameters
        ----------
        spend : float, optional
            The mean order value. By default `mean_order_value`, from the table.
        margin : float
            The share of an order that is profit, from 0 to 1.
        annual_discount_rate : float
            Such as 0.10 for 10% a year.
        first_order_value : float, optional
            The value of the first purchase. By default the same as the others.

        Returns
        -------
        float
            In the currency of `spend`.

        Examples
        --------
        >>> import clvspark as clv
        >>> model = clv.HistogramModel().with_params({"r": 2, "alpha": 1, "s": 2, "beta": 4})
        >>> round(model.clv_with_first(spend=50, margin=0.3), 2)
        85.57
        """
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
        """Simulate the lifetimes of new customers, to see how much their values vary.

        Every order has the mean value, so only the variation in purchases shows.

        Parameters
        ----------
        spend : float, optional
            The mean order value. By default `mean_order_value`, from the table.
        margin : float
            The share of an order that is profit, from 0 to 1.
        annual_discount_rate : float
            Such as 0.10 for 10% a year.
        customers : int
            How many customers to simulate.
        seed : int
            The same seed gives the same customers.

        Returns
        -------
        pandas.DataFrame
            One row a customer, with `discounted_purchases` and, if the order value is known, `clv`.
        """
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
        """The mean, spread and quantiles of value among the customers of `simulate_values`.

        Parameters
        ----------
        spend : float, optional
            The mean order value. By default `mean_order_value`, from the table.
        margin : float
            The share of an order that is profit, from 0 to 1.
        annual_discount_rate : float
            Such as 0.10 for 10% a year.
        quantiles : sequence of float
            Levels from 0 to 1.
        customers : int
            How many customers to simulate.
        seed : int
            The same seed gives the same customers.

        Returns
        -------
        pandas.DataFrame
            The columns `discounted_purchases` and, if the order value is known, `clv`. The rows are `mean`, `std`,
            `variance` and the quantiles, such as `5%`.

        Examples
        --------
        >>> import clvspark as clv
        >>> model = clv.HistogramModel().with_params({"r": 2, "alpha": 1, "s": 2, "beta": 4})
        >>> values = model.value_distribution(spend=50)["clv"]
        >>> bool(values["50%"] < values["mean"])  # A few customers are worth far more than the rest.
        True
        """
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
        """Split the other cohort's CLV less this one's into four causes.

        The causes multiply, so each gets its effect averaged over all orders of changing them (its Shapley value).
        The parts add up to the gap.

        Parameters
        ----------
        other : FittedHistogramModel
            A model with periods of the same length.
        spend, other_spend : float, optional
            The two mean order values. By default each model's `mean_order_value`.
        margin : float
            The share of an order that is profit, from 0 to 1.
        annual_discount_rate : float
            Such as 0.10 for 10% a year.

        Returns
        -------
        pandas.DataFrame
            One row a `factor` (purchase_rate, dropout, spike and order_value), with its `value` and its `share` of
            the gap.

        Examples
        --------
        >>> import clvspark as clv
        >>> model = clv.HistogramModel().with_params({"r": 2, "alpha": 1, "s": 2, "beta": 4})
        >>> keener = clv.HistogramModel().with_params({"r": 4, "alpha": 1, "s": 2, "beta": 4})
        >>> model.clv_gap(keener, spend=50, other_spend=60).set_index("factor")["share"].round(2).to_dict()
        {'purchase_rate': 0.79, 'dropout': 0.0, 'spike': 0.0, 'order_value': 0.21}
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

    def _profit(self, spend: float | None, margin: float) -> float:
        if spend is None and self.mean_order_value is None:
            raise SettingsError(
                "A value in money needs the mean order value, which a histogram does not hold. Pass spend=..., or add "
                "a column mean_order_value to the table."
            )
        # As for single customers, a mean that refunds made negative counts as zero.
        order = max(self.mean_order_value or 0.0, 0.0) if spend is None else argument("spend", spend, number(0))
        return float(order * argument("margin", margin, share))
