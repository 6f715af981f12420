"""What can be asked of a fitted purchase model, whether it is one model or one for each cohort."""

from __future__ import annotations

import datetime as dt
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from clvspark.config import fields
from clvspark.config.model import ValueSettings
from clvspark.engines import frames
from clvspark.errors import InputError, SettingsError
from clvspark.scoring import prospects, scenarios
from clvspark.scoring.cohort_values import CohortTotals
from clvspark.scoring.scorer import IDENTITY, Scorer, days_ahead, prepare, require_same_clock, warn_caller

if TYPE_CHECKING:
    from clvspark.estimators.fitted import FittedModel


def value_settings(value: Mapping[str, Any]) -> ValueSettings:
    """`horizon` may be a list: the first is the main one, and the rest are `more_horizons`."""
    horizon = value.get("horizon")
    if isinstance(horizon, list | tuple) and horizon:
        value = {**value, "horizon": horizon[0], "more_horizons": [*horizon[1:], *value.get("more_horizons", ())]}
    return fields.build(ValueSettings, value)


class Forecasts(ABC):
    """Most methods take a summary, and then these keywords.

    `spend` is a fitted spend model; without it there are no money columns. `covariates`, `time_unit` and `weights` are
    as for fitting. The rest are the `value` settings: `horizon` (one or a list), `annual_discount_rate`, `margin`,
    `alive_after`, `interval_level` and `prediction_intervals`.
    """

    @property
    @abstractmethod
    def base(self) -> FittedModel:
        """The model of all customers."""

    @abstractmethod
    def for_cohort(self, label: str) -> FittedModel: ...

    @property
    def by_cohort(self) -> bool:
        return False

    def scorer(
        self,
        summary: Any,
        value: ValueSettings,
        spend: Forecasts | None = None,
        covariates: Any = None,
        time_unit: str | None = None,
        warn: Callable[[str], None] = warn_caller,
        weights: str | None = None,
    ) -> tuple[Scorer, Any]:
        """The function that scores batches, and the frame whose batches it reads."""
        if self.base.component != "purchases":
            raise SettingsError("This is a spend model. Call `predict` on a purchase model, with this one as `spend=`.")
        if spend is not None and not (isinstance(spend, Forecasts) and spend.base.component == "spend"):
            raise SettingsError(
                f"spend is {spend!r}, which is not a fitted spend model. Pass `GammaGamma().fit(summary)`."
            )
        models = [self.base] if spend is None else [self.base, spend.base]
        frames.require(
            summary, ["cohort"] if self.by_cohort or (spend and spend.by_cohort) else [], "scoring by cohort"
        )
        attached = prepare(summary, models, covariates, time_unit, days_ahead(value), warn, weights)
        return Scorer(self, spend, attached.layout, value), attached.frame

    def _scorer(self, summary: Any, options: Mapping[str, Any], prospect: bool = False) -> tuple[Scorer, Any]:
        sources = {name: options[name] for name in ("spend", "covariates", "time_unit", "weights") if name in options}
        ready = self.scorer(summary, value_settings({k: v for k, v in options.items() if k not in sources}), **sources)
        if not prospect:
            require_same_clock(summary, self.base)
        return ready

    def predict(self, summary: Any, horizon: str | Sequence[str] = "52 weeks", **options: Any) -> Any:
        """Each customer's scores, with the columns of `customer_clv`: pandas for pandas, and lazily Spark for Spark."""
        scorer, frame = self._scorer(summary, {**options, "horizon": horizon})
        return frames.map_batches(frame, scorer, IDENTITY, scorer.columns)

    def cohort_values(self, summary: Any, horizon: str = "52 weeks", **options: Any) -> pd.DataFrame:
        """Each cohort's totals with their intervals, as in `cohort_clv`. A summary without cohorts is one, `all`."""
        return CohortTotals.of(*self._scorer(summary, {**options, "horizon": horizon})).values()

    def forecast(self, summary: Any, horizon: str = "52 weeks", **options: Any) -> pd.DataFrame:
        """Expected purchases and revenue for each cohort and calendar month, as in `cohort_forecast`."""
        frames.require(summary, ["as_of"], "a forecast by month")
        dates = (
            [row[0] for row in summary.select("as_of").distinct().take(2)]
            if frames.is_spark(summary)
            else pd.unique(summary["as_of"])
        )
        if len(dates) != 1:
            raise InputError("A forecast by month needs a summary with rows, all of one `as_of`. Filter the summary.")
        return CohortTotals.of(
            *self._scorer(summary, {**options, "horizon": horizon}), pd.Timestamp(dates[0]).date()
        ).months()

    def scenario(
        self, summary: Any, baseline: Any, alternative: Any, horizon: str = "52 weeks", **options: Any
    ) -> scenarios.Scenario:
        """What changes if the time-varying covariates follow `alternative` and not `baseline` from `as_of` on."""
        return scenarios.compare(
            lambda given: self.predict(summary, horizon, covariates=given, **options),
            baseline,
            alternative,
            [feature.name for feature in self.base.features],
        )

    def new_customer(
        self,
        values: Mapping[str, Any] | None = None,
        horizon: str = "52 weeks",
        *,
        acquired: dt.date | str | None = None,
        **options: Any,
    ) -> pd.Series:
        """What a prospective customer is expected to bring, without and with the first purchase.

        `values` gives the static covariates, and the `cohort` for models by cohort. Time-varying covariates need the
        date on which the customer is `acquired`.
        """
        scorer, frame = self._prospect(values, acquired, {**options, "horizon": horizon})
        return prospects.with_first_purchase(scorer(frame), scorer.value.margin, self.base.signed_up)

    def _prospect(self, values: Any, acquired: Any, options: Mapping[str, Any]) -> tuple[Scorer, Any]:
        values = {} if values is None else dict(values)
        label = str(values.get("cohort"))
        if "cohort" in values and self.by_cohort and self.for_cohort(label) is self.base:
            warn_caller(f"The cohort {label!r} has no model of its own, so that of all customers is used.")
        covariates = prospects.covariates(options.get("covariates"), values, self.base.seasons)
        return self._scorer(
            prospects.summary(self.base, values, acquired), {**options, "covariates": covariates}, prospect=True
        )

    def count_probabilities(
        self,
        counts: Any,
        horizon: Any = "52 weeks",
        *,
        start: Any = None,
        values: Mapping[str, Any] | None = None,
        acquired: dt.date | str | None = None,
        covariates: Any = None,
    ) -> np.ndarray:
        """P(a new customer makes exactly `counts` repeat purchases within `horizon`, beginning at `start`).

        `horizon` and `start` are durations, or numbers in the model's time unit. All three broadcast, as arrays do.
        """
        counts, lengths, starts = prospects.count_arguments(counts, horizon, start, self.base.time_unit)
        reach = {"horizon": f"{max((lengths + starts).max(initial=0.0), 1e-3):.17g} weeks", "covariates": covariates}
        scorer, frame = self._prospect(values, acquired, reach)
        return prospects.count_probabilities(next(scorer.parts(frame))[1], counts, lengths, starts)
