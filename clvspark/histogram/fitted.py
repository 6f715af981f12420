"""A fitted histogram model: its estimates, its checks against the counts, and its stored form."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from clvspark.config.fields import argument, whole
from clvspark.errors import ClvsparkError, InputError, SettingsError, StorageError
from clvspark.estimation.convergence import FitResult
from clvspark.estimation.uncertainty import parameter_covariance
from clvspark.histogram import value
from clvspark.histogram.estimates import family_of
from clvspark.histogram.forecasts import MAX_SIMULATED, HistogramForecasts, weekly_discount
from clvspark.histogram.frames import long_frame, one_cohort, period_of
from clvspark.histogram.likelihood import Histogram, log_cell_probability
from clvspark.histogram.reading.tables import MAX_PERIODS, CohortHistogram
from clvspark.histogram.simulation import simulate_histogram
from clvspark.models.objective import Model
from clvspark.timeunits import Duration

_FORMAT, _VERSION = "clvspark.histogram", 1


@dataclass(frozen=True)
class ObservedValue:
    """The value of the observed periods alone. `shortfall` is the share of the lifetime value that it misses."""

    periods: int
    det: float
    clv: float | None
    shortfall: float


@dataclass(frozen=True, eq=False, repr=False)
class FittedHistogramModel(HistogramForecasts):
    """Immutable. As in the paper, the time unit of `alpha` and `beta` is one period."""

    periods: int = 0
    notes: tuple[str, ...] = ()

    if not TYPE_CHECKING:  # A type checker would otherwise accept any attribute.

        def __getattr__(self, name: str) -> FitResult:
            if name == "estimate":  # Programs written for release 0.1 may use it.
                return self._estimate
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    def family(self) -> str:
        return self._estimate.model.family.name

    @property
    def spike(self) -> bool:
        return "pi" in self._estimate.model.family.published_names

    @property
    def time_unit(self) -> str:
        return self.period.unit if self.period.count == 1 else str(self.period)

    @property
    def status(self) -> str:
        """`converged`, `boundary` or `failed`, and `given` after `with_params`."""
        return self._estimate.status

    @property
    def message(self) -> str:
        return ". ".join(part for part in (self._estimate.message, *self.notes) if part)

    @property
    def customers(self) -> int:
        """Those of the largest period."""
        return int(self._estimate.customers)

    @property
    def log_likelihood(self) -> float | None:
        return None if self._estimate.log_likelihood is None else float(self._estimate.log_likelihood)

    @property
    def params(self) -> dict[str, float]:
        """Empty if the fit failed."""
        if self.status == "failed":
            return {}
        params = self._estimate.model.to_params(self._estimate.point, self.period.weeks)
        return {name: float(param) for name, param in params.items()}

    @property
    def std_errors(self) -> dict[str, float]:
        """They allow for the same customers recurring in each period. NaN for a parameter on a limit."""
        if self.status in ("failed", "given"):
            return dict.fromkeys(self.params, math.nan)
        variances = np.diag(parameter_covariance(self._estimate, self.period.weeks))
        return dict(zip(self.params, np.sqrt(np.maximum(variances, 0.0)).tolist(), strict=True))

    def summary(self) -> str:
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
    def log_likelihood_of(self, table: Any, cohort: str | None = None) -> float:
        """The log-likelihood of a table at these parameters (equation 7)."""
        rows = self._cells(table, cohort).rows(self.period.weeks)
        return float(rows.weight @ log_cell_probability(self._values, rows))

    def fitted_counts(self, table: Any, cohort: str | None = None) -> pd.DataFrame:
        """The `actual` and `fitted` customers by `period` and `purchases`. The last bin of a period is open
        (`or_more`), so both add up to its customers.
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

    def period_errors(self, table: Any, cohort: str | None = None) -> pd.DataFrame:
        """For each `period`: its `customers`, the `actual_purchases` and `expected_purchases` a customer, and the
        `error`, sum |actual - fitted| / customers, which the paper calls MAPE. Its combined error is their mean.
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
        table: Any,
        spend: float | None = None,
        margin: float = 1.0,
        annual_discount_rate: float = 0.10,
        *,
        cohort: str | None = None,
    ) -> ObservedValue:
        """What adding up the observed periods gives, without a model of the later ones."""
        cells = self._cells(table, cohort)
        period = np.array(list(cells.sizes()))
        if missing := sorted(set(range(1, period.max())) - set(period.tolist())):
            raise InputError(f"Period {missing[0]} is missing, so the observed periods cannot be added up. Add it.")
        factors = value.discount_factors(self.period.weeks, weekly_discount(annual_discount_rate), period)
        det, lifetime = float(self._mean_purchases(cells) @ factors), self.det(annual_discount_rate)
        clv = None if spend is None and self.mean_order_value is None else det * self._profit(spend, margin)
        return ObservedValue(len(period), det, clv, 1 - det / lifetime if lifetime else math.nan)

    def simulate(self, customers: int | list[int], periods: int | None = None, *, seed: int = 0) -> pd.DataFrame:
        """Histograms of simulated customers who recur in every period. A list gives each period's customers."""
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
        try:
            stored = json.loads(text)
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

    def _cells(self, table: Any, cohort: str | None) -> Histogram:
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
