"""The models of one component, purchases or spend, for every cohort."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from clvspark.config.cohorts import CohortSettings
from clvspark.covariates.encoding import numbers
from clvspark.engines import frames
from clvspark.errors import StorageError
from clvspark.estimation.hierarchy import Place
from clvspark.estimators.fitted import FittedModel
from clvspark.estimators.forecasts import Forecasts
from clvspark.estimators.storage import Storable
from clvspark.fitting.training import Pooling
from clvspark.models.objective import Model
from clvspark.numerics.jets import Array
from clvspark.timeunits import weeks_in

POOLED = "pooled"


@dataclass(frozen=True, repr=False)
class CohortFits(Forecasts, Storable):
    """`pooled` is the model of all customers, and `cohorts` has each cohort that was fitted, by label."""

    pooled: FittedModel
    cohorts: Mapping[str, FittedModel]

    def __post_init__(self) -> None:
        object.__setattr__(self, "cohorts", MappingProxyType(dict(sorted(self.cohorts.items()))))

    def __reduce__(self) -> tuple[Any, ...]:
        return CohortFits, (self.pooled, dict(self.cohorts))

    def for_cohort(self, label: str) -> FittedModel:
        """The model that scores a cohort: its own, or the pooled one if it has none or its fit failed."""
        own = self.cohorts.get(label)
        return self.pooled if own is None or own.status == "failed" else own

    def as_starts(self) -> dict[str | None, Callable[[Model], Array | None]]:
        """A search that began on a boundary might never leave it, so such fits are left out."""
        fits: dict[str | None, FittedModel] = dict([(None, self.pooled), *self.cohorts.items()])
        return {label: partial(_point_in, fit) for label, fit in fits.items() if fit.status == "converged"}

    @property
    def base(self) -> FittedModel:
        return self.pooled

    @property
    def by_cohort(self) -> bool:
        return bool(self.cohorts)

    def to_json(self) -> str:
        cohorts = {label: json.loads(model.to_json()) for label, model in self.cohorts.items()}
        return json.dumps({"pooled": json.loads(self.pooled.to_json()), "cohorts": cohorts})

    @classmethod
    def from_json(cls, text: str) -> CohortFits:
        try:
            stored = json.loads(text)
            pooled, cohorts = stored["pooled"], dict(stored["cohorts"])
        except (KeyError, TypeError, ValueError):
            raise StorageError("This is not a set of cohort models. Read one model with `FittedModel`.") from None
        models = {label: FittedModel.from_json(json.dumps(model)) for label, model in cohorts.items()}
        return cls(FittedModel.from_json(json.dumps(pooled)), models)

    def table(self) -> pd.DataFrame:
        """One row a fit: its status, size, log-likelihood and parameters."""
        rows = [
            {
                "cohort": label,
                "status": m.status,
                "customers": m.customers,
                "log_likelihood": m.log_likelihood,
                **m.params,
                "message": m.message,
            }
            for label, m in (*self.cohorts.items(), (POOLED, self.pooled))
        ]
        return pd.DataFrame(rows)

    def __repr__(self) -> str:
        return f"{self.pooled.title} by cohort\n{self.table().drop(columns='message').to_string(index=False)}"


def _point_in(fit: FittedModel, model: Model) -> Array | None:
    names = {*model.family.published_names, *(name for term in model.terms for name in term.names)}
    if fit.family != model.family.name or fit.params.keys() != names:
        return None
    return model.from_params(fit.params, weeks_in(fit.time_unit))


def _spark_census(summary: Any, weights: str | None) -> pd.DataFrame:
    from pyspark.sql import functions as F

    from clvspark.io.parsing.columns_spark import column

    weight = column(weights) if weights else F.lit(1.0)
    age = F.expr("try_cast(age AS double)") if "age" in summary.columns else F.lit(None).cast("double")
    start = F.col("cohort_start") if "cohort_start" in summary.columns else F.lit(None)
    totals = F.try_divide(F.sum(age * weight), F.sum(weight)), F.min(F.unix_date(start.cast("date")))
    rows = summary.groupBy(F.col("cohort").cast("string")).agg(*totals).collect()
    return pd.DataFrame(map(tuple, rows), columns=["cohort", "age", "start"]).set_index("cohort").astype(float)


def _census(summary: Any, weights: str | None) -> pd.DataFrame:
    """Each cohort's mean age and the start of its acquisition period, as far as the summary has them."""
    if frames.is_spark(summary):
        return _spark_census(summary, weights)
    weight = numbers(summary, weights) if weights else 1.0
    frame = pd.DataFrame(
        {"weight": weight, "age": (numbers(summary, "age") if "age" in summary else np.nan) * weight},
        index=summary.index,
    )
    frame["start"] = pd.to_datetime(summary["cohort_start"]).to_numpy() if "cohort_start" in summary else pd.NaT
    totals = frame.groupby(summary["cohort"].to_numpy()).agg({"weight": "sum", "age": "sum", "start": "min"})
    age = totals["age"] / totals["weight"] if "age" in summary else np.nan
    return pd.DataFrame({"age": age, "start": (totals["start"] - pd.Timestamp(0)).dt.days}).rename(index=str)


def pooling_plan(summary: Any, unit: str, settings: CohortSettings, weights: str | None = None) -> Pooling:
    frames.require(summary, [weights] if weights else [], "`weights`", "Name another column.")
    census = _census(summary, weights)
    census = census[census.index.notna()].sort_index()
    dated = "cohort_start" in summary.columns
    times = census["start"] if dated else -census["age"]
    places = {
        label: Place(None if pd.isna(time) else float(time), label.partition("|")[2]) for label, time in times.items()
    }
    young = census["age"] < settings.min_age.in_unit(unit) * (1 - 1e-12)
    alone = census.index[~young] if settings.pooling == "none" else ()
    return Pooling(settings.pooling == "partial", places, frozenset(alone), settings.min_customers)
