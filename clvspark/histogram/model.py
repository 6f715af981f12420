"""Lifetime value from counts alone: how many customers made 0, 1, 2, ... purchases in each period."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from clvspark.config.fields import argument, flag, horizon, number, whole
from clvspark.errors import InputError, SettingsError
from clvspark.histogram.estimates import estimate, family_of, spike_ratio_test
from clvspark.histogram.fitted import FittedHistogramModel
from clvspark.histogram.frames import HistogramTable, cohorts_of, one_cohort, period_of
from clvspark.histogram.reading.tables import CohortHistogram
from clvspark.models.objective import Model
from clvspark.optimize.convergence import FitResult
from clvspark.optimize.starts import SearchOptions
from clvspark.timeunits import Duration, check_unit, weeks_in


@dataclass(frozen=True)
class SpikeTest:
    """The likelihood-ratio test of no spike, from `HistogramModel.spike_test`.

    Attributes
    ----------
    statistic : float
        Twice the log-likelihood that the spike gains.
    scale : float
        How much `statistic` is inflated because the same customers recur in every period.
    p_value : float
        The chance of so large a gain if there is no spike, allowing for `scale`. A small one calls for the
        spike.
    without_spike, with_spike : FittedHistogramModel
        The two fits.
    """

    statistic: float
    scale: float
    p_value: float
    without_spike: FittedHistogramModel
    with_spike: FittedHistogramModel


@dataclass(frozen=True, eq=False)
class HistogramHoldout:
    """A fit to the first periods, judged on the later ones, from `HistogramModel.holdout`.

    Attributes
    ----------
    fit : FittedHistogramModel
        The fit to the first periods alone.
    counts : pandas.DataFrame
        Its `fitted_counts` for the later periods: `period`, `purchases`, `or_more`, `actual` and `fitted`.
    errors : pandas.DataFrame
        Its `period_errors` for them: `period`, `customers`, `actual_purchases`, `expected_purchases` and
        `error`.
    """

    fit: FittedHistogramModel
    counts: pd.DataFrame
    errors: pd.DataFrame

    @property
    def error(self) -> float:
        """The mean over the held-out periods of sum |actual - fitted| / customers."""
        return float(self.errors["error"].mean())


@dataclass(frozen=True)
class HistogramModel:
    """The Pareto/NBD model, fitted to counts of customers (Fader, Hardie and Jerath 2007).

    Use it when all you have is how many customers made 0, 1, 2, ... repeat purchases in each period since their
    first. Each customer buys at a steady rate until leaving for good. Purchase rates vary among customers as
    gamma(r, alpha), and dropout rates as gamma(s, beta). Dropout shows in how the counts fall from period to
    period.

    The model values a new customer of a cohort. It cannot score individuals, and needs no Spark.

    Parameters
    ----------
    spike : bool
        Let a share `pi` of customers make exactly one repeat purchase in the first period, as after a welcome
        coupon.
    period : str, optional
        The length of a period, such as "6 months". By default what the table says, or else a year. One that
        contradicts the table is refused.
    seed : int
        Fixes the simulation behind the standard errors and the test of the spike.
    max_steps : int
        The most steps that the optimiser takes from one start.

    Examples
    --------
    >>> import clvspark as clv
    >>> table = clv.histograms(clv.simulate_orders(2000), "3 months", cohort_period=None)
    >>> model = clv.HistogramModel().fit(table)
    >>> model.status, model.customers
    ('converged', 2000)
    >>> round(model.det(horizon="1 year"), 1)  # a new customer's discounted repeat purchases
    1.3
    """

    spike: bool = False
    period: str | Duration | None = None
    seed: int = 0
    max_steps: int = 200

    def __post_init__(self) -> None:
        argument("spike", self.spike, flag)
        for name, least in (("seed", 0), ("max_steps", 1)):
            object.__setattr__(self, name, argument(name, getattr(self, name), whole(least)))
        object.__setattr__(self, "period", self._period)

    @property
    def _period(self) -> Duration | None:
        return None if self.period is None else argument("period", self.period, horizon)

    def fit(
        self, table: HistogramTable, cohort: str | None = None, *, start: Mapping[str, float] | None = None
    ) -> FittedHistogramModel:
        """Fit one cohort by maximum likelihood.

        It needs two periods, or three with the spike. A table that cannot identify the model raises `InputError`.

        Parameters
        ----------
        table : DataFrame or path
            Histograms, in any form that `read_histograms` takes.
        cohort : str, optional
            The cohort to fit. Needed only if the table has several.
        start : dict, optional
            Parameters to start from, as for `with_params`, in place of the usual starts.

        Returns
        -------
        FittedHistogramModel
            Check its `status` and `message` before using it.

        Examples
        --------
        >>> import clvspark as clv
        >>> table = clv.histograms(clv.simulate_orders(2000), "3 months", cohort_period=None)
        >>> model = clv.HistogramModel().fit(table)
        >>> list(model.params)
        ['r', 'alpha', 's', 'beta']
        >>> round(model.purchase_rate, 1)  # a quarter, while still a customer
        0.8
        """
        found = one_cohort(table, cohort)
        if fault := family_of(self.spike).unidentified(found.cells):
            raise InputError(f"Cohort {found.cohort!r}: {fault}.")
        period, search = period_of(found, self._period), SearchOptions(max_steps=self.max_steps)
        if start is not None:
            point = self._point(start, period.weeks)
            search = replace(search, start=lambda model, rows: point)
        return _fitted(estimate(self.spike, found.cells, period.weeks, self.seed, search), found, period)

    def fit_cohorts(self, table: HistogramTable) -> dict[str, FittedHistogramModel]:
        """Fit each cohort of a table alone, without pooling.

        Parameters
        ----------
        table : DataFrame or path
            Histograms, in any form that `read_histograms` takes.

        Returns
        -------
        dict of str to FittedHistogramModel
            By cohort, in the order of the table. One that cannot be fitted, such as a young one, has the status
            "failed".

        Examples
        --------
        >>> import clvspark as clv
        >>> table = clv.histograms(clv.simulate_orders(2000), "3 months", cohort_period="quarter")
        >>> list(clv.HistogramModel().fit_cohorts(table))
        ['2023-Q1', '2023-Q2', '2023-Q3', '2023-Q4', '2024-Q1']
        """
        fits, model = {}, Model(family := family_of(self.spike))
        for label, found in cohorts_of(table).items():
            if fault := found.beyond_limits() or family.unidentified(found.cells):
                customers = max(found.cells.sizes().values(), default=0)
                failure = FitResult(model, np.zeros(model.size), "failed", fault, customers=customers)
                fits[label] = _fitted(failure, found, period_of(found, self._period))
            else:
                fits[label] = self.fit(found)
        return fits

    def with_params(self, params: Mapping[str, float], time_unit: str | None = None) -> FittedHistogramModel:
        """Make a model from known parameters, such as published ones.

        Parameters
        ----------
        params : dict
            `r`, `alpha`, `s` and `beta`, and with the spike `pi`.
        time_unit : str, optional
            The unit of `alpha` and `beta`, such as "week". By default one period, which is a year unless `period`
            is set.

        Returns
        -------
        FittedHistogramModel
            With the status "given", and no standard errors.

        Examples
        --------
        >>> import clvspark as clv
        >>> model = clv.HistogramModel().with_params({"r": 2, "alpha": 1, "s": 2, "beta": 4})
        >>> round(model.purchase_rate, 2), round(model.mean_lifetime(), 2)
        (2.0, 4.0)
        """
        period = self._period or Duration(1, "year")
        unit = period.weeks if time_unit is None else weeks_in(check_unit(time_unit))
        return FittedHistogramModel(FitResult(Model(family_of(self.spike)), self._point(params, unit), "given"), period)

    def spike_test(self, table: HistogramTable, cohort: str | None = None) -> SpikeTest:
        """Test whether the first period has more customers with one purchase than the plain model explains.

        It fits with and without the spike, whatever `spike` is, and compares the two likelihoods.

        Parameters
        ----------
        table : DataFrame or path
            Histograms, in any form that `read_histograms` takes.
        cohort : str, optional
            The cohort to fit. Needed only if the table has several.

        Returns
        -------
        SpikeTest
            The `p_value`, and both fits.

        Examples
        --------
        >>> import clvspark as clv
        >>> table = clv.histograms(clv.simulate_orders(2000), "3 months", cohort_period=None)
        >>> clv.HistogramModel().spike_test(table).p_value < 0.01  # These orders have no spike.
        False
        """
        found = one_cohort(table, cohort)
        spiked, plain = (replace(self, spike=spike).fit(found) for spike in (True, False))
        test = spike_ratio_test(plain._estimate, spiked._estimate, found.cells, plain.period.weeks, self.seed)
        return SpikeTest(test.statistic, test.scale, test.p_value, plain, spiked)

    def holdout(self, table: HistogramTable, periods: int, cohort: str | None = None) -> HistogramHoldout:
        """Fit to the first periods, and judge that fit on the later ones.

        Parameters
        ----------
        table : DataFrame or path
            Histograms, in any form that `read_histograms` takes.
        periods : int
            How many periods to fit to. At least one must be left over.
        cohort : str, optional
            The cohort to fit. Needed only if the table has several.

        Returns
        -------
        HistogramHoldout
            The `fit`, its `counts` and `errors` in the later periods, and their mean `error`.

        Examples
        --------
        >>> import clvspark as clv
        >>> table = clv.histograms(clv.simulate_orders(2000), "3 months", cohort_period=None)
        >>> holdout = clv.HistogramModel().holdout(table, periods=4)
        >>> holdout.errors["period"].tolist(), holdout.error < 0.1
        ([5, 6, 7], True)
        """
        found, periods = one_cohort(table, cohort), argument("periods", periods, whole(1))
        early = found.cells.period <= periods
        if not found.cells.customers[~early].any():
            raise SettingsError(
                f"Cohort {found.cohort!r} has no period after period {periods} to judge the fit on. Fit to fewer."
            )
        fit = self.fit(replace(found, cells=found.cells.take(early)))
        later = replace(found, cells=found.cells.take(~early))
        return HistogramHoldout(fit, fit.fitted_counts(later), fit.period_errors(later))

    def _point(self, params: Mapping[str, float], unit: float) -> np.ndarray:
        family = family_of(self.spike)
        if set(params) != set(family.published_names):
            hint = " The parameter pi goes with spike=True." if ("pi" in params) != self.spike else ""
            given = ", ".join(map(str, params)) or "missing"
            raise SettingsError(f"The parameters are {given}. Give {', '.join(family.published_names)}.{hint}")
        clean = {name: argument(name, params[name], number()) for name in params}
        for name, param in clean.items():
            if not (0 <= param < 1 if name == "pi" else param > 0):
                allowed = "a share from 0 to below 1" if name == "pi" else "a positive number"
                raise SettingsError(f"{name}: {param:g} is out of range. Use {allowed}.")
        return Model(family).from_params(clean, unit)


def _fitted(fit: FitResult, table: CohortHistogram, period: Duration) -> FittedHistogramModel:
    periods = len(table.cells.sizes())
    return FittedHistogramModel(fit, period, table.cohort, table.mean_order_value, periods, table.notes)
