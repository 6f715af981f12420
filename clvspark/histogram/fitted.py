"""A fitted histogram model: its estimates, its checks against the counts, and its stored form."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from clvspark.config.fields import argument, whole
from clvspark.errors import ClvsparkError, InputError, SettingsError, StorageError
from clvspark.histogram import value
from clvspark.histogram.estimates import family_of
from clvspark.histogram.forecasts import MAX_SIMULATED, HistogramForecasts, weekly_discount
from clvspark.histogram.frames import HistogramTable, long_frame, one_cohort, period_of
from clvspark.histogram.likelihood import Histogram, log_cell_probability
from clvspark.histogram.reading.tables import MAX_PERIODS, CohortHistogram
from clvspark.histogram.simulation import simulate_histogram
from clvspark.models.objective import Model
from clvspark.optimize.convergence import FitResult
from clvspark.optimize.uncertainty import parameter_covariance
from clvspark.timeunits import Duration
from clvspark.valuation.storage import Storable, parsed

_FORMAT, _VERSION = "clvspark.histogram", 1


@dataclass(frozen=True)
class ObservedValue:
    """The value of the observed periods alone, from `FittedHistogramModel.observed_value`.

    Attributes
    ----------
    periods : int
        How many periods were added up.
    det : float
        A customer's discounted repeat purchases in them.
    clv : float or None
        The margin on those purchases. None if no order value is known.
    shortfall : float
        The share of the model's lifetime value that these periods miss.
    """

    periods: int
    det: float
    clv: float | None
    shortfall: float


@dataclass(frozen=True, eq=False, repr=False)
class FittedHistogramModel(HistogramForecasts, Storable):
    """A histogram model with its parameters: what a cohort's new customer is expected to do, and is worth.

    It comes from `HistogramModel.fit`, `fit_cohorts` or `with_params`, and is immutable. It keeps no data, so
    the methods that check it take the table again.

    Rates and lifetimes are in periods, as are `alpha` and `beta`. Equation numbers are those of Fader, Hardie
    and Jerath (2007).

    Attributes
    ----------
    period : Duration
        The length of a period.
    cohort : str or None
        The cohort's label. None after `with_params`.
    mean_order_value : float or None
        From the table, if it has one. It is the default for `spend`.
    periods : int
        How many periods it was fitted to.
    notes : tuple of str
        Doubts about the table, which `message` also gives.

    Examples
    --------
    >>> import clvspark as clv
    >>> table = clv.histograms(clv.simulate_orders(2000), "3 months", cohort_period=None)
    >>> model = clv.HistogramModel().fit(table)
    >>> model.cohort, model.periods, str(model.period)
    ('all', 7, '3 months')
    >>> model.clv(margin=0.3) < model.clv_with_first(margin=0.3)
    True
    """

    periods: int = 0
    notes: tuple[str, ...] = ()

    if not TYPE_CHECKING:  # A type checker would otherwise accept any attribute.

        def __getattr__(self, name: str) -> FitResult:
            if name == "estimate":  # Programs written for release 0.1 may use it.
                return self._estimate
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    def family(self) -> str:
        """The name of the model in stored tables: "histogram" or "histogram_spike"."""
        return self._estimate.model.family.name

    @property
    def spike(self) -> bool:
        """Whether the model has the first-period spike, and so the parameter `pi`."""
        return "pi" in self._estimate.model.family.published_names

    @property
    def time_unit(self) -> str:
        """The unit of `alpha` and `beta`, which is one period: such as "year" or "3 months"."""
        return self.period.unit if self.period.count == 1 else str(self.period)

    @property
    def status(self) -> str:
        """How the fit ended: "converged", "boundary" or "failed"; or "given" after `with_params`.

        On a boundary the best fit is a limit of the model, such as customers who are all alike. It can be used, and
        `message` says what the limit means. A failed fit gives no forecasts.
        """
        return self._estimate.status

    @property
    def message(self) -> str:
        """Which limit the fit reached or why it failed, and any doubts about the table. Empty if there are none."""
        return ". ".join(part for part in (self._estimate.message, *self.notes) if part)

    @property
    def customers(self) -> int:
        """The number of customers in the largest period that was fitted."""
        return int(self._estimate.customers)

    @property
    def log_likelihood(self) -> float | None:
        """The log-likelihood of the fit. None if it failed or the parameters were given."""
        return None if self._estimate.log_likelihood is None else float(self._estimate.log_likelihood)

    @property
    def params(self) -> dict[str, float]:
        """The parameters by name: `r`, `alpha`, `s`, `beta` and, with the spike, `pi`. Empty if the fit failed."""
        if self.status == "failed":
            return {}
        params = self._estimate.model.to_params(self._estimate.point, self.period.weeks)
        return {name: float(param) for name, param in params.items()}

    @property
    def std_errors(self) -> dict[str, float]:
        """The standard errors of `params`, by name.

        They allow for the same customers recurring in each period. NaN for a parameter that is on a limit or was
        given.
        """
        if self.status in ("failed", "given"):
            return dict.fromkeys(self.params, math.nan)
        variances = np.diag(parameter_covariance(self._estimate, self.period.weeks))
        return dict(zip(self.params, np.sqrt(np.maximum(variances, 0.0)).tolist(), strict=True))

    def summary(self) -> str:
        """Describe the fit, for printing.

        Returns
        -------
        str
            The status, the log-likelihood, each estimate with its standard error, and the mean rates.
        """
        title = self._estimate.model.family.title + (f", cohort {self.cohort}" if self.cohort else "")
        size = f"{self.customers:,} customers, {self.periods} periods" if self.periods else "Periods"
        status = f"{self.status} ({self.message})" if self.message else self.status
        lines = [title, f"{size} of {self.period}", f"Status: {status}"]
        if self.status == "failed":
            return "\n".join(lines)
        if self.log_likelihood is not None:
            lines.append(f"Log-likelihood: {self.log_likelihood:.3f}")
        lines.append(f"{'':<8}{'estimate':>12}{'std. error':>12}")
        errors = self.std_errors
        for name, param in self.params.items():
            lines.append(f"{name:<8}{param:>12.5g}{'-' if math.isnan(errors[name]) else f'{errors[name]:.3g}':>12}")
        lines.append(f"Mean rates a period: purchase {self.purchase_rate:.4g}, dropout {self.dropout_rate:.4g}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        params = "".join(f", {name}={param:.4g}" for name, param in self.params.items())
        return f"FittedHistogramModel(cohort={self.cohort!r}, period='{self.period}', status={self.status!r}{params})"

    @np.errstate(all="ignore")
    def log_likelihood_of(self, table: HistogramTable, cohort: str | None = None) -> float:
        """The log-likelihood of a table at this model's parameters (equation 7).

        Parameters
        ----------
        table : DataFrame or path
            Histograms, in any form that `read_histograms` takes.
        cohort : str, optional
            The cohort to compare with. By default the model's own, or else the table's only one.

        Returns
        -------
        float
            Higher is better, among models judged on the same table.
        """
        rows = self._cells(table, cohort).rows(self.period.weeks)
        return float(rows.weight @ log_cell_probability(self._values, rows))

    def fitted_counts(self, table: HistogramTable, cohort: str | None = None) -> pd.DataFrame:
        """The actual and the expected number of customers in each bin of a table.

        Parameters
        ----------
        table : DataFrame or path
            Histograms, in any form that `read_histograms` takes.
        cohort : str, optional
            The cohort to compare with. By default the model's own, or else the table's only one.

        Returns
        -------
        pandas.DataFrame
            For each `period` and number of `purchases`, the `actual` and `fitted` customers. The last bin of a
            period is open (`or_more`), so both add up to its customers.

        Examples
        --------
        >>> import clvspark as clv
        >>> table = clv.histograms(clv.simulate_orders(2000), "3 months", cohort_period=None)
        >>> model = clv.HistogramModel().fit(table)
        >>> counts = model.fitted_counts(table).query("period == 1")
        >>> int(counts["actual"].sum()), round(float(counts["fitted"].sum()))
        (2000, 2000)
        """
        cells, parts = self._cells(table, cohort), []
        tops = cells.tops()
        for period, size in cells.sizes().items():
            own = cells.take(cells.period == period)
            top = tops.get(period, int(own.purchases.max()) + 1)
            purchases = np.arange(top + 1)
            chance = value.cell_probability(self._values, self.period.weeks, period, purchases, purchases == top)
            actual = np.bincount(own.purchases, own.customers, top + 1).astype(np.int64)
            columns = {"purchases": purchases, "or_more": purchases == top, "actual": actual, "fitted": size * chance}
            parts.append(pd.DataFrame({"period": period, **columns}))
        return pd.concat(parts, ignore_index=True)

    def period_errors(self, table: HistogramTable, cohort: str | None = None) -> pd.DataFrame:
        """How far the fitted counts are from the actual ones in each period.

        The error is sum |actual - fitted| / customers over the bins, which the paper calls MAPE. Its combined error
        is the mean over the periods.

        Parameters
        ----------
        table : DataFrame or path
            Histograms, in any form that `read_histograms` takes.
        cohort : str, optional
            The cohort to compare with. By default the model's own, or else the table's only one.

        Returns
        -------
        pandas.DataFrame
            For each `period`: its `customers`, the `actual_purchases` and `expected_purchases` a customer, and the
            `error`.

        Examples
        --------
        >>> import clvspark as clv
        >>> table = clv.histograms(clv.simulate_orders(2000), "3 months", cohort_period=None)
        >>> model = clv.HistogramModel().fit(table)
        >>> bool(model.period_errors(table)["error"].mean() < 0.1)
        True
        """
        cells = self._cells(table, cohort)
        sizes, own = cells.sizes(), cells.take(cells.customers > 0)
        period, customers = np.array(list(sizes)), np.array(list(sizes.values()))
        place = np.searchsorted(period, own.period)
        chance = value.cell_probability(self._values, self.period.weeks, own.period, own.purchases, own.or_more)
        # Both sides add up to one, so what some bins have too much the others lack, and empty bins need no work.
        error = 2 * np.bincount(place, np.maximum(own.customers / customers[place] - chance, 0.0))
        return pd.DataFrame({"period": period, "customers": customers.astype(np.int64)}).assign(
            actual_purchases=self._mean_purchases(cells),
            expected_purchases=value.expected_purchases(self._values, self.period.weeks, period),
            error=error,
        )

    def observed_value(
        self,
        table: HistogramTable,
        spend: float | None = None,
        margin: float = 1.0,
        annual_discount_rate: float = 0.10,
        *,
        cohort: str | None = None,
    ) -> ObservedValue:
        """The value of the observed periods alone, which shows how much of `clv` lies beyond the data.

        Customers in an open bin count with the purchases that the model expects of them. No period may be missing.

        Parameters
        ----------
        table : DataFrame or path
            Histograms, in any form that `read_histograms` takes.
        spend : float, optional
            The mean order value. By default `mean_order_value`, from the table.
        margin : float
            The share of an order that is profit, from 0 to 1.
        annual_discount_rate : float
            Such as 0.10 for 10% a year.
        cohort : str, optional
            The cohort to compare with. By default the model's own, or else the table's only one.

        Returns
        -------
        ObservedValue
            The `det` and `clv` of those periods, and their `shortfall` from the lifetime value.

        Examples
        --------
        >>> import clvspark as clv
        >>> table = clv.histograms(clv.simulate_orders(2000), "3 months", cohort_period=None)
        >>> model = clv.HistogramModel().fit(table)
        >>> model.observed_value(table).det < model.det()
        True
        """
        cells = self._cells(table, cohort)
        period = np.array(list(cells.sizes()))
        if missing := sorted(set(range(1, period.max())) - set(period.tolist())):
            raise InputError(f"Period {missing[0]} is missing, so the observed periods cannot be added up. Add it.")
        factors = value.discount_factors(self.period.weeks, weekly_discount(annual_discount_rate), period)
        det, lifetime = float(self._mean_purchases(cells) @ factors), self.det(annual_discount_rate)
        clv = None if spend is None and self.mean_order_value is None else det * self._profit(spend, margin)
        return ObservedValue(len(period), det, clv, 1 - det / lifetime if lifetime else math.nan)

    def simulate(self, customers: int | list[int], periods: int | None = None, *, seed: int = 0) -> pd.DataFrame:
        """Draw histograms from the model. The same customers recur in every period.

        Parameters
        ----------
        customers : int or list of int
            How many customers; or a list with the number counted in each period.
        periods : int, optional
            How many periods. Give it unless `customers` is a list.
        seed : int
            The same seed gives the same customers.

        Returns
        -------
        pandas.DataFrame
            In the layout that `read_histograms` returns.

        Examples
        --------
        >>> import clvspark as clv
        >>> model = clv.HistogramModel().with_params({"r": 2, "alpha": 1, "s": 2, "beta": 4})
        >>> model.simulate([500, 300]).groupby("period")["customers"].sum().tolist()
        [500, 300]
        """
        listed = isinstance(customers, list | tuple)
        if listed == (periods is not None):
            raise SettingsError("Give customers and periods as two numbers, or customers alone as a list by period.")
        sizes = [argument("customers", n, whole(1, MAX_SIMULATED)) for n in np.atleast_1d(customers).tolist()]
        if not listed:
            sizes *= argument("periods", periods, whole(1, MAX_PERIODS))
        by_period, seed = dict(enumerate(sizes, start=1)), argument("seed", seed, whole(0))
        cells = simulate_histogram(self._values, self.period.weeks, by_period, {}, seed)
        return long_frame(CohortHistogram(self.cohort or "all", cells, self.period.days, None, self.mean_order_value))

    def to_json(self) -> str:
        fit = self._estimate
        arrays = {"point": fit.point, "covariance": fit.covariance, "unsure": fit.unsure}
        stored = {
            "format": _FORMAT,
            "version": _VERSION,
            "spike": self.spike,
            "period": str(self.period),
            "params": self.params,  # for readers; `point` holds them exactly
            **{name: getattr(self, name) for name in ("cohort", "mean_order_value", "periods", "notes", "customers")},
            "status": fit.status,
            "message": fit.message,
            "log_likelihood": self.log_likelihood,
            **{name: None if array is None else array.tolist() for name, array in arrays.items()},
        }
        return json.dumps(stored, allow_nan=False)

    @classmethod
    def from_json(cls, text: str) -> FittedHistogramModel:
        stored = parsed(text, "FittedHistogramModel")
        try:
            if stored["format"] != _FORMAT:
                raise ValueError(f"its format is {stored['format']!r}")
            if stored["version"] != _VERSION:
                raise StorageError(
                    f"The stored histogram model has format version {stored['version']!r}, and this clvspark reads "
                    f"version {_VERSION}. Upgrade clvspark, or fit the model again."
                )
            model = Model(family_of(stored["spike"]))
            covariance, unsure = (None if stored[k] is None else np.array(stored[k]) for k in ("covariance", "unsure"))
            point = np.array(stored["point"], dtype=float).reshape(model.size)
            found = {name: stored[name] for name in ("status", "message", "log_likelihood", "customers")}
            fit = FitResult(model, point, covariance=covariance, unsure=unsure, **found)
            period, cohort = Duration.parse(stored["period"]), stored["cohort"]
            return cls(fit, period, cohort, stored["mean_order_value"], stored["periods"], tuple(stored["notes"]))
        except StorageError:
            raise
        except (ClvsparkError, KeyError, TypeError, ValueError) as error:
            raise StorageError(f"This is not a stored histogram model ({error}). Pass what `to_json` wrote.") from None

    def _cells(self, table: HistogramTable, cohort: str | None) -> Histogram:
        found = one_cohort(table, cohort, self.cohort)
        period_of(found, self.period)
        if not found.cells.customers.any():
            raise InputError(f"Cohort {found.cohort!r} has no customers to compare with. Check its counts.")
        return found.cells

    def _mean_purchases(self, cells: Histogram) -> np.ndarray:
        """Customers in an open bin count with what the model expects of them, as nothing else says."""
        purchases = cells.purchases.astype(float)
        for i in np.flatnonzero(cells.or_more):
            purchases[i] = value.open_bin_mean(self._values, self.period.weeks, cells.period[i], cells.purchases[i])
        totals = np.bincount(cells.period, purchases * cells.customers)
        return np.array([totals[period] / size for period, size in cells.sizes().items()])
