"""A fitted model: immutable, aware of its time unit, and free of customer data."""

from __future__ import annotations

import math
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from clvspark.customers.columns import require
from clvspark.customers.covariates.attach import Covariates, map_customers
from clvspark.customers.covariates.encoding import require_columns
from clvspark.customers.given import as_summary
from clvspark.engines.protocol import Frame, engine_of
from clvspark.numerics.jets import Array
from clvspark.optimize.uncertainty import parameter_covariance
from clvspark.public import as_frame
from clvspark.timeunits import weeks_in
from clvspark.valuation import storage
from clvspark.valuation.fit_summary import FitSummary, summarise
from clvspark.valuation.fitting.trained import TrainedCohorts, TrainedModel
from clvspark.valuation.forecasts import Forecasts
from clvspark.valuation.scoring.readiness import prepare

_INTERNAL = ("features", "seasons", "include_first", "observed_mean", "signed_up", "rows", "order_moments")


@dataclass(frozen=True, repr=False, eq=False)
class FittedModel(Forecasts, storage.Storable):
    """A model of purchases or of spend with its parameters, as `fit`, `with_params` and `load` return it.

    It never changes, and holds no customer data. Check its `status`, print its `summary()`, and for a purchase model
    call `predict` or one of the other forecasts. A spend model is passed to those as `spend`.
    """

    _fit: TrainedModel
    _aliases = {
        **{name: attrgetter(f"_fit.{name}") for name in _INTERNAL},
        "bound": attrgetter("_fit.for_layout"),
        "estimate": attrgetter("_fit"),
        "scorer": attrgetter("_scorer"),
        "base": lambda model: model,
        "by_cohort": lambda model: False,
        "for_cohort": lambda model: lambda label: model,
        "usable": lambda model: lambda: model._fit.usable() and model,
    }

    @property
    def _trained(self) -> TrainedCohorts:
        return TrainedCohorts(self._fit)

    @property
    def family(self) -> str:
        """The family's name in settings and tables, such as `pareto_nbd`."""
        return self._fit.family.name

    @property
    def title(self) -> str:
        """The family's name in the papers, such as Pareto/NBD."""
        return self._fit.family.title

    @property
    def component(self) -> str:
        """What it describes: `purchases` or `spend`."""
        return self._fit.family.kind

    @property
    def time_unit(self) -> str:
        """The unit of time of the parameters, and of any summary that it scores."""
        return self._fit.time_unit

    @property
    def source(self) -> str:
        """What it was fitted to: `pooled` (all customers), `cohort` (one alone) or `partial` (one among others)."""
        return self._fit.source

    @property
    def status(self) -> str:
        """`converged`, `boundary` (the best fit is a limit of the model) or `failed`; `given` for known parameters."""
        return self._fit.status

    @property
    def message(self) -> str:
        """Which boundary was met and what that means for the scores, or why the fit failed. Often it is empty."""
        return self._fit.message

    @property
    def customers(self) -> int:
        """How many it was fitted to; for spend, those with a positive mean order."""
        return round(self._fit.customers)

    @property
    def params(self) -> dict[str, float]:
        """The estimates by name, with coefficients such as `purchase.age_group[young]`. Empty if the fit failed."""
        return self._fit.params

    @property
    def covariance(self) -> pd.DataFrame:
        """That of the estimates, from the likelihood's curvature. NaN for one on a boundary or not determined."""
        names = list(self.params)
        matrix = parameter_covariance(self._fit, weeks_in(self.time_unit)) if names else None
        return pd.DataFrame(matrix, index=names, columns=names, dtype=float)

    @property
    def std_errors(self) -> dict[str, float]:
        """The standard errors by name, from `covariance`."""
        return dict(zip(self.params, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    @property
    def log_likelihood(self) -> float | None:
        """That of the data alone, without any penalty or prior, with times in the model's unit."""
        if self._fit.log_likelihood is None:
            return None
        return self._fit.log_likelihood + self._fit.data_sums.get("events", 0.0) * math.log(weeks_in(self.time_unit))

    @property
    def aic(self) -> float | None:
        """Akaike's information criterion. Of two fits to the same customers, the lower is better."""
        return self._criterion(2.0)

    @property
    def bic(self) -> float | None:
        """The Bayesian information criterion, which charges more than `aic` for each parameter."""
        return self._criterion(math.log(max(self._fit.customers, 1.0)))

    def _criterion(self, cost: float) -> float | None:
        return None if self.log_likelihood is None else cost * self._fit.model.size - 2 * self.log_likelihood

    def summary(self, level: float = 0.95) -> FitSummary:
        """Tabulate the estimates with their standard errors, tests and intervals, and the checks of the optimum.

        Parameters
        ----------
        level : float
            How often an interval is meant to hold the true parameter.

        Returns
        -------
        FitSummary
            Print it, or read its `table`, `covariance` and `checks`.
        """
        criteria = self.log_likelihood, self.aic, self.bic
        return summarise(self._fit, self.covariance, criteria, level)

    def __repr__(self) -> str:
        return repr(self._fit)

    def to_json(self) -> str:
        return storage.dumps(self._fit)

    @classmethod
    def from_json(cls, text: str) -> FittedModel:
        return cls(storage.loads(text))

    def row_log_likelihood(
        self, summary: Frame, *, covariates: Covariates | Frame | None = None, time_unit: str | None = None
    ) -> Any:
        """Give each customer's part of the log-likelihood, which shows whom the model finds unlikely.

        Parameters
        ----------
        summary : pandas or Spark DataFrame
            One row a customer. A spend model gives 0 for those whom it would not be fitted to.
        covariates : Covariates or DataFrame, optional
            The tables that hold the model's covariates.
        time_unit : str, optional
            The unit of a summary that was made by hand. By default it is weeks.

        Returns
        -------
        pandas.Series, or a Spark DataFrame with the column `log_likelihood`
            Over the fitted customers, it adds up to the model's `log_likelihood`.
        """
        model, family = self._fit, self._fit.family
        summary = as_summary(as_frame(summary), time_unit, needs_unit=family.kind == "purchases")
        attached = prepare(summary, [model], covariates, time_unit, 0.0)
        layout = attached.layout
        require_columns(summary, family, model.include_first, with_sums=True)
        require(summary, ["repeat_purchase_dates"] if layout.varying else [], "a time-varying covariate")

        def compute(batch: pd.DataFrame) -> dict[str, Array]:
            rows = model.rows(batch, layout, with_sums=True)
            logs = model.for_layout(layout).row_log_likelihood(model.point, rows)
            logs = logs + family.events(rows) * math.log(weeks_in(model.time_unit))
            return {"log_likelihood": np.where(family.informative(rows), logs, 0.0)}

        keep = ["customer_id", "frequency", "recency", "age"]
        result = map_customers(attached.frame, compute, keep, {"log_likelihood": "double"})
        return result if engine_of(summary).DISTRIBUTED else result["log_likelihood"]
