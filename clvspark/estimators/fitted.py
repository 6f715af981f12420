"""A fitted model: immutable, aware of its time unit, and free of customer data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from clvspark.covariates.encoding import BatchLayout, Feature
from clvspark.engines import frames
from clvspark.errors import FitError
from clvspark.estimation.convergence import FitResult
from clvspark.estimation.uncertainty import parameter_covariance
from clvspark.estimators import storage
from clvspark.estimators.forecasts import Forecasts
from clvspark.estimators.inference import FitSummary, summarise
from clvspark.fitting.specification import bound
from clvspark.models.calendars import Season
from clvspark.models.family import PurchaseFamily
from clvspark.models.gamma_gamma import GammaGammaFamily
from clvspark.models.objective import Model
from clvspark.models.rows import Rows
from clvspark.numerics.jets import Array
from clvspark.scoring.scorer import prepare
from clvspark.timeunits import weeks_in


@dataclass(frozen=True, repr=False, eq=False)
class FittedModel(Forecasts, storage.Storable):
    """`source` says what it was fitted to: `pooled` (all customers), `cohort` (one alone) or `partial`."""

    estimate: FitResult
    time_unit: str
    features: tuple[Feature, ...] = ()
    seasons: Mapping[str, Season] = field(default_factory=dict)
    include_first: bool = False
    observed_mean: float | None = None  # of order values, for when the spend model has no believable mean
    source: str = "pooled"

    def __post_init__(self) -> None:
        self.estimate.point.setflags(write=False)

    @property
    def family(self) -> str:
        return self.estimate.model.family.name

    @property
    def title(self) -> str:
        return self.estimate.model.family.title

    @property
    def component(self) -> str:
        return "purchases" if isinstance(self.estimate.model.family, PurchaseFamily) else "spend"

    @property
    def status(self) -> str:
        """`converged`, `boundary` or `failed`; `given` for known parameters. `message` explains the middle two."""
        return self.estimate.status

    @property
    def message(self) -> str:
        return self.estimate.message

    @property
    def customers(self) -> int:
        return round(self.estimate.customers)

    @property
    def signed_up(self) -> bool:
        """Whether most of the fitted customers' clocks start at a sign-up, and not at the first purchase."""
        return self.estimate.data_sums.get("signed_up", 0.0) > self.estimate.customers / 2

    @property
    def params(self) -> dict[str, float]:
        """Empty if the fit failed."""
        if self.status == "failed":
            return {}
        params = self.estimate.model.to_params(self.estimate.point, weeks_in(self.time_unit))
        return {name: float(value) for name, value in params.items()}

    @property
    def covariance(self) -> pd.DataFrame:
        """From the curvature of the likelihood. NaN for a parameter that is on a boundary or not determined."""
        names = list(self.params)
        matrix = parameter_covariance(self.estimate, weeks_in(self.time_unit)) if names else None
        return pd.DataFrame(matrix, index=names, columns=names, dtype=float)

    @property
    def std_errors(self) -> dict[str, float]:
        return dict(zip(self.params, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    @property
    def log_likelihood(self) -> float | None:
        """Of the data alone, without any penalty or prior, with times in the model's unit."""
        if self.estimate.log_likelihood is None:
            return None
        per_event = math.log(weeks_in(self.time_unit))
        return self.estimate.log_likelihood + self.estimate.data_sums.get("events", 0.0) * per_event

    @property
    def aic(self) -> float | None:
        return self._criterion(2.0)

    @property
    def bic(self) -> float | None:
        return self._criterion(math.log(max(self.estimate.customers, 1.0)))

    def _criterion(self, cost: float) -> float | None:
        return None if self.log_likelihood is None else cost * self.estimate.model.size - 2 * self.log_likelihood

    def summary(self, level: float = 0.95) -> FitSummary:
        """Estimates, standard errors, tests, intervals and checks of the optimum. Print it, or read its `table`."""
        return summarise(self, level)

    def __repr__(self) -> str:
        params = ", ".join(f"{name}={value:.4g}" for name, value in self.params.items())
        return f"<{self.title}, {self.status}: {params or self.message}>"

    def to_json(self) -> str:
        return storage.dumps(self)

    @classmethod
    def from_json(cls, text: str) -> FittedModel:
        return cls(**storage.loads(text))

    @property
    def base(self) -> FittedModel:
        return self

    def for_cohort(self, label: str) -> FittedModel:
        return self

    def usable(self) -> FittedModel:
        if self.status == "failed":
            raise FitError(f"The {self.title} fit failed: {self.message}.")
        return self

    def bound(self, layout: BatchLayout) -> Model:
        return bound(self.estimate.model, self.features, layout)

    def rows(self, batch: pd.DataFrame, layout: BatchLayout, *, with_sums: bool = False) -> Rows:
        if self.component == "spend":
            return layout.orders(batch, self.features, self.include_first)
        return layout.histories(batch, self.features, with_sums=with_sums)

    def row_log_likelihood(self, summary: Any, *, covariates: Any = None, time_unit: str | None = None) -> Any:
        """Each row's log-likelihood: a Series for pandas; for Spark, a frame with the column `log_likelihood`.

        A spend model gives 0 for a customer whom it would not be fitted to.
        """
        attached = prepare(summary, [self], covariates, time_unit, 0.0)
        layout = attached.layout
        frames.require(summary, ["repeat_purchase_dates"] if layout.varying else [], "a time-varying covariate")

        def compute(batch: pd.DataFrame) -> dict[str, Array]:
            rows = self.rows(batch, layout, with_sums=True)
            logs = self.bound(layout).row_log_likelihood(self.estimate.point, rows)
            if self.component == "spend":
                return {"log_likelihood": np.where(rows["value"] > 0, logs, 0.0)}
            return {"log_likelihood": logs + rows["frequency"] * math.log(weeks_in(self.time_unit))}

        result = frames.map_batches(
            attached.frame, compute, ["customer_id", "frequency", "recency", "age"], {"log_likelihood": "double"}
        )
        return result if frames.is_spark(summary) else result["log_likelihood"]

    @np.errstate(all="ignore")
    def order_moments(self, rows: Rows, layout: BatchLayout, point: Array | None = None) -> tuple[Array, Array, Array]:
        """For a spend model: the expected order value, its square, and the product of two orders' values."""
        model, fitted = self.bound(layout), self.estimate.point
        family, point = model.family, fitted if point is None else point
        assert isinstance(family, GammaGammaFamily)
        if not family.why_unreliable(model.typical(fitted), self.estimate.data_sums) and not family.why_unreliable(
            model.typical(point), {}
        ):
            return family.moments(model.values(point, rows)[0], rows)
        if self.observed_mean is None:
            raise FitError(
                f"With q = {self.params['q']:g}, not above 1, the spend model has no mean. Give a larger q, or fit the "
                "model, which falls back on observed means."
            )
        unknown = np.full(len(rows), np.inf)
        return np.where(rows["orders"] > 0, rows["value"], self.observed_mean), unknown, unknown
