"""Lifetime value from counts alone: how many customers made 0, 1, 2, ... purchases in each period."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from clvspark.config.fields import argument, flag, horizon, number, whole
from clvspark.errors import InputError, SettingsError
from clvspark.estimation.convergence import FitResult
from clvspark.estimation.starts import SearchOptions
from clvspark.histogram.estimates import estimate, family_of, spike_ratio_test
from clvspark.histogram.fitted import FittedHistogramModel
from clvspark.histogram.frames import cohorts_of, one_cohort, period_of
from clvspark.histogram.reading.tables import CohortHistogram
from clvspark.models.objective import Model
from clvspark.timeunits import Duration, check_unit, weeks_in


@dataclass(frozen=True)
class SpikeTest:
    """The likelihood-ratio test of no spike. `scale` is how much recurring customers inflate `statistic`."""

    statistic: float
    scale: float
    p_value: float
    without_spike: FittedHistogramModel
    with_spike: FittedHistogramModel


@dataclass(frozen=True, eq=False)
class HistogramHoldout:
    """A `fit` to the first periods, with the `fitted_counts` and `period_errors` of the later ones."""

    fit: FittedHistogramModel
    counts: pd.DataFrame
    errors: pd.DataFrame

    @property
    def error(self) -> float:
        """The combined error: the mean over the periods held out."""
        return float(self.errors["error"].mean())


@dataclass(frozen=True)
class HistogramModel:
    """The Pareto/NBD fitted to histograms (Fader, Hardie and Jerath 2007).

    `spike` lets a share `pi` of customers make exactly one repeat purchase in the first period. `period` is a period's
    length: by default what the table says, or else a year. `seed` fixes the simulation behind the standard errors.
    A table is a pandas frame, a Spark frame or the path of a CSV file or workbook, in the long or the wide layout.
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
        self, table: Any, cohort: str | None = None, *, start: Mapping[str, float] | None = None
    ) -> FittedHistogramModel:
        """Fit the table's only cohort, or the one named. `start` replaces the start values with these parameters."""
        found = one_cohort(table, cohort)
        if fault := family_of(self.spike).unidentified(found.cells):
            raise InputError(f"Cohort {found.cohort!r}: {fault}.")
        period, search = period_of(found, self._period), SearchOptions(max_steps=self.max_steps)
        if start is not None:
            point = self._point(start, period.weeks)
            search = replace(search, start=lambda model, rows: point)
        return _fitted(estimate(self.spike, found.cells, period.weeks, self.seed, search), found, period)

    def fit_cohorts(self, table: Any) -> dict[str, FittedHistogramModel]:
        """Fit each cohort alone. One that cannot be fitted, such as a young one, has the status `failed`."""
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
        """A model with known parameters. `alpha` and `beta` are in periods, unless `time_unit` names their unit."""
        period = self._period or Duration(1, "year")
        unit = period.weeks if time_unit is None else weeks_in(check_unit(time_unit))
        return FittedHistogramModel(FitResult(Model(family_of(self.spike)), self._point(params, unit), "given"), period)

    def spike_test(self, table: Any, cohort: str | None = None) -> SpikeTest:
        """Fit with and without the spike, and test whether it is needed."""
        found = one_cohort(table, cohort)
        spiked, plain = (replace(self, spike=spike).fit(found) for spike in (True, False))
        test = spike_ratio_test(plain._estimate, spiked._estimate, found.cells, plain.period.weeks, self.seed)
        return SpikeTest(test.statistic, test.scale, test.p_value, plain, spiked)

    def holdout(self, table: Any, periods: int, cohort: str | None = None) -> HistogramHoldout:
        """Fit to the first `periods`, and judge that fit on the later ones."""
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
