"""What a fit leaves, as scoring and storage use it. `FittedModel` and `CohortFits` are the public faces of these."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from clvspark.customers.covariates.encoding import BatchLayout, Feature
from clvspark.errors import FitError
from clvspark.models.calendars import Season
from clvspark.models.family import Family, SpendFamily
from clvspark.models.objective import Model
from clvspark.models.rows import Rows
from clvspark.numerics.jets import Array
from clvspark.optimize.convergence import FitResult
from clvspark.timeunits import weeks_in
from clvspark.valuation.fitting.specification import Specification, with_columns


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TrainedModel(FitResult):
    """A fit, and how it reads a summary. `source` is `pooled` (all customers), `cohort` (one alone) or `partial`."""

    time_unit: str
    features: tuple[Feature, ...]
    seasons: Mapping[str, Season]
    include_first: bool
    observed_mean: float | None  # of order values, for when the spend model has no believable mean
    source: str = "pooled"
    as_of: dt.date | None = None  # the last day of the data, if the summary said

    def __post_init__(self) -> None:
        self.point.setflags(write=False)

    @classmethod
    def pooled(cls, wanted: Specification, fit: FitResult, unit: str, features: tuple[Feature, ...]) -> TrainedModel:
        seasons = {f.name: wanted.seasons[f.name] for f in features if f.name in wanted.seasons}
        reading: dict[str, Any] = {"features": features, "seasons": seasons, "include_first": wanted.include_first}
        return cls(**vars(fit), **reading, time_unit=unit, observed_mean=_observed_mean(fit, None))

    def of_cohort(self, fit: FitResult, source: str) -> TrainedModel:
        return replace(self, **vars(fit), observed_mean=_observed_mean(fit, self.observed_mean), source=source)

    def with_family(self, family: Family) -> TrainedModel:
        return replace(self, model=replace(self.model, family=family))

    @property
    def family(self) -> Family:
        return self.model.family

    @property
    def signed_up(self) -> bool:
        """Whether most of the fitted customers' clocks start at a sign-up, and not at the first purchase."""
        return self.data_sums.get("signed_up", 0.0) > self.customers / 2

    @property
    def params(self) -> dict[str, float]:
        if self.status == "failed":
            return {}
        params = self.model.to_params(self.point, weeks_in(self.time_unit))
        return {name: float(value) for name, value in params.items()}

    def __repr__(self) -> str:
        params = ", ".join(f"{name}={value:.4g}" for name, value in self.params.items())
        return f"<{self.family.title}, {self.status}: {params or self.message}>"

    def usable(self) -> TrainedModel:
        if self.status == "failed":
            raise FitError(f"The {self.family.title} fit failed: {self.message}.")
        return self

    def for_layout(self, layout: BatchLayout) -> Model:
        return with_columns(self.model, self.features, layout)

    def rows(self, batch: pd.DataFrame, layout: BatchLayout, *, with_sums: bool = False) -> Rows:
        return layout.rows(batch, self.family, self.features, self.include_first, with_sums)

    def point_in(self, model: Model) -> Array | None:
        """The same parameters in another model's coordinates, if it has the same ones."""
        if self.family.name != model.family.name or self.params.keys() != set(model.names):
            return None
        return model.from_params(self.params, weeks_in(self.time_unit))

    def first_orders(self, rows: Rows, paid: Array) -> Array:
        """For a spend model: what these first orders count for in the value of a new customer."""
        assert isinstance(self.family, SpendFamily)
        return self.family.first_orders(rows, paid)

    @np.errstate(all="ignore")
    def order_moments(self, rows: Rows, layout: BatchLayout, point: Array | None = None) -> tuple[Array, Array, Array]:
        """For a spend model: the expected order value, its square, and the product of two orders' values."""
        model, family, point = self.for_layout(layout), self.family, self.point if point is None else point
        assert isinstance(family, SpendFamily)
        doubt = family.why_unreliable(model.typical(self.point), self.data_sums)
        if not doubt and not family.why_unreliable(model.typical(point), {}):
            return family.moments(model.values(point, rows)[0], rows)
        if self.observed_mean is None:
            raise FitError(
                f"With q = {self.params['q']:g}, not above 1, the spend model has no mean. Give a larger q, or fit the "
                "model, which falls back on observed means."
            )
        unknown = np.full(len(rows), np.inf)
        return np.where(rows["orders"] > 0, rows["value"], self.observed_mean), unknown, unknown


def _observed_mean(fit: FitResult, otherwise: float | None) -> float | None:
    return fit.data_sums["value"] / fit.data_sums["spenders"] if fit.data_sums.get("spenders") else otherwise


@dataclass(frozen=True)
class TrainedCohorts:
    """The model of all customers, and that of each cohort that has one. A single model has no `cohorts`."""

    pooled: TrainedModel
    cohorts: Mapping[str, TrainedModel] = field(default_factory=dict)

    def for_cohort(self, label: str) -> TrainedModel:
        own = self.cohorts.get(label)
        return self.pooled if own is None or own.status == "failed" else own

    def with_family(self, family: Family) -> TrainedCohorts:
        """The same estimates under another family that has the same parameters."""
        cohorts = {label: model.with_family(family) for label, model in self.cohorts.items()}
        return TrainedCohorts(self.pooled.with_family(family), cohorts)

    def alone(self) -> TrainedCohorts:
        """The model of all customers, without the cohorts' own."""
        return TrainedCohorts(self.pooled)

    def for_new_customers(self, label: str) -> TrainedCohorts:
        """The models with which a new customer of that cohort is scored."""
        own = self.for_cohort(label)
        own = own.with_family(own.family.for_new_customers())
        return TrainedCohorts(self.pooled, {label: own}) if self.cohorts else TrainedCohorts(own)

    def as_starts(self) -> dict[str | None, Callable[[Model], Array | None]]:
        """Release 0.1 offered this. No search starts from an earlier fit."""
        models = [(None, self.pooled), *self.cohorts.items()]
        return {label: model.point_in for label, model in models if model.status == "converged"}
