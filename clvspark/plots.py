"""Plots of a log, a fit and a validation. Each returns a `Plot`: the Matplotlib `figure` and its `data`.

Frames may be pandas or Spark. Only aggregates of a bounded size reach the driver.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from clvspark.config import fields
from clvspark.config import model as checks
from clvspark.config.fields import argument, whole
from clvspark.engines.protocol import engine_of
from clvspark.errors import InputError, SettingsError
from clvspark.estimators.forecasts import Forecasts, trained, trained_spend
from clvspark.fitting.trained import TrainedCohorts
from clvspark.histogram.plots import histogram_counts as histogram_counts
from clvspark.histogram.plots import histogram_heterogeneity as histogram_heterogeneity
from clvspark.histogram.plots import histogram_holdout as histogram_holdout
from clvspark.histogram.plots import histogram_lifetime as histogram_lifetime
from clvspark.histogram.plots import histogram_purchases as histogram_purchases
from clvspark.histogram.plots import histogram_value_distribution as histogram_value_distribution
from clvspark.report import data_plots, distributions, fit_plots, value_plots
from clvspark.report.distributions import describe as describe
from clvspark.report.style import Plot, literal
from clvspark.summary.columns import require, time_unit_of
from clvspark.validation import tracking as expectations
from clvspark.validation.evaluation import Validation

Models = Forecasts | Sequence[Forecasts] | Mapping[str, Forecasts]


def _named(models: Any) -> dict[str, TrainedCohorts]:
    given = models.values() if isinstance(models, Mapping) else models if isinstance(models, list | tuple) else [models]
    listed = list(given)
    if not listed or not all(isinstance(each, Forecasts) for each in listed):
        raise SettingsError(f"models is {models!r}. Pass a fitted purchase model, or a list or dict of them.")
    names = (
        list(map(str, models))
        if isinstance(models, Mapping)
        else [trained(each).pooled.family.title for each in listed]
    )
    if len(set(names)) < len(names):
        raise SettingsError(f"The models are named {names}, so they cannot be told apart. Pass a dict of them by name.")
    return dict(zip(names, map(trained, listed), strict=True))


def _top(top: int) -> int:
    return int(argument("top", top, whole(1, 200)))


def _step(period: str | None) -> int | None:
    days = None if period is None else argument("period", period, fields.horizon).days
    if days is not None and days != round(days):
        raise SettingsError(f"period: {period} is not a whole number of days. Use one such as '1 week' or '30 days'.")
    return days and round(days)


def _validation(validation: Any) -> Validation:
    if not isinstance(validation, Validation):
        raise SettingsError(f"This plot needs the result of `validate`, not a {type(validation).__name__}. Pass that.")
    return validation


def purchases_over_time(summary: Any, *, cumulative: bool = False, period: str | None = None) -> Plot:
    """Repeat purchases in each whole period up to `as_of`. The summary needs `purchase_dates=True`."""
    return data_plots.purchases_over_time(expectations.tracking(summary, summary, {}, step=_step(period)), cumulative)


def frequency(summary: Any, *, top: int = 10) -> Plot:
    """Customers by their number of repeat purchases. The last bar is `top` or more."""
    return data_plots.frequency(distributions.frequency(summary, _top(top)))


def spend(summary: Any) -> Plot:
    """Repeat buyers by their mean order value."""
    return data_plots.histogram(distributions.spend(summary), "Mean order value")


def spend_by_frequency(summary: Any, *, top: int = 10) -> Plot:
    """A check of the spend model's assumption that order value is independent of frequency."""
    return data_plots.spend_by_frequency(distributions.spend_by_frequency(summary, _top(top)))


def time_between_purchases(summary: Any) -> Plot:
    """Repeat buyers by the mean time between their purchases."""
    data = distributions.time_between_purchases(summary)
    return data_plots.histogram(data, f"{time_unit_of(summary).capitalize()}s")


def timings(summary: Any, customers: Sequence[Any]) -> Plot:
    """When each of up to 100 customers bought. The summary needs `purchase_dates=True`."""
    return data_plots.timings(distributions.timings(summary, customers))


def tracking(
    source: Any,
    models: Models | None = None,
    *,
    cumulative: bool = False,
    period: str | None = None,
    covariates: Any = None,
    level: float = 0.9,
) -> Plot:
    """Actual repeat purchases over time, and what each model expects of the customers from their first purchase on.

    `source` is a validation, which brings its models and its holdout, or a summary with `purchase_dates=True`.
    A model that was fitted with `bootstrap` gets a band at `level`.
    """
    level, step = argument("level", level, checks.level), _step(period)
    if not isinstance(source, Validation):
        data = expectations.tracking(source, source, _named(models), covariates, level, step)
        return fit_plots.tracking(data, None, cumulative)
    holdout, named = source.holdout, _named(source.models if models is None else models)
    covariates = source.covariates if covariates is None else covariates
    data = expectations.tracking(
        holdout.calibration, holdout.continued(), named, covariates, level, step, holdout.as_of
    )
    return fit_plots.tracking(data, holdout.cutoff, cumulative)


def counts(source: Any, models: Models | None = None, *, top: int = 10, covariates: Any = None) -> Plot:
    """Actual against expected customers by number of repeat purchases, in a summary or up to a validation's cut-off."""
    if isinstance(source, Validation):
        covariates = source.covariates if covariates is None else covariates
        source, models = source.holdout.calibration, source.models if models is None else models
    return fit_plots.counts(expectations.counts(source, _named(models), covariates, _top(top)))


def holdout_by_frequency(validation: Validation, *, top: int = fit_plots.TOP_FREQUENCY) -> Plot:
    """Mean purchases in the holdout, actual and predicted, by frequency at the cut-off."""
    return fit_plots.holdout_by_frequency(_validation(validation).curves, _top(top))


def holdout_by_recency(validation: Validation) -> Plot:
    """The same by recency at the cut-off: zero, and ten bins named by their upper ends."""
    return fit_plots.holdout_by_recency(_validation(validation).curves, validation.holdout.time_unit)


def calibration(validation: Validation) -> Plot:
    """The share who bought in the holdout against their predicted chance, in ten bins."""
    return fit_plots.calibration(_validation(validation).curves)


def spend_density(summary: Any, model: Forecasts, *, covariates: Any = None) -> Plot:
    """Repeat buyers by mean order value, with what the spend model expects."""
    if (fitted := trained_spend(model)) is None:
        raise SettingsError("This plot needs a fitted spend model. Pass `GammaGamma().fit(summary)`.")
    return data_plots.histogram(distributions.spend_density(summary, fitted, covariates), "Mean order value")


def _surface(model: Forecasts, age: str, top: int, horizon: str, values: Any, covariates: Any) -> pd.DataFrame:
    (fitted,) = _named([model]).values()
    length = argument("age", age, fields.horizon).in_unit(fitted.pooled.time_unit)
    return distributions.surface(fitted, length, _top(top), horizon, values, covariates)


def p_alive(
    model: Forecasts, age: str, *, top: int = 20, values: Mapping[str, Any] | None = None, covariates: Any = None
) -> Plot:
    """P(alive) over frequency and recency at one `age`. `values` gives static covariates, `cohort` or `as_of`."""
    data = _surface(model, age, top, "1 day", values, covariates).drop(columns="expected_purchases")
    return fit_plots.surface(data, "p_alive", "Chance of still being a customer", trained(model).pooled.time_unit)


def expected_purchases(
    model: Forecasts,
    age: str,
    horizon: str = "52 weeks",
    *,
    top: int = 20,
    values: Mapping[str, Any] | None = None,
    covariates: Any = None,
) -> Plot:
    """Expected purchases within `horizon`, as for `p_alive`."""
    data = _surface(model, age, top, horizon, values, covariates)
    return fit_plots.surface(data, "expected_purchases", "Expected purchases", trained(model).pooled.time_unit)


def value_by_cohort(values: Any, column: str = "new_customer_clv") -> Plot:
    """A column of `cohort_values(...)`, or of one `as_of` of `cohort_clv`, with its interval."""
    require(values, ["cohort", column], "this plot", "Pass `cohort_values(summary, spend=...)`.")
    values = engine_of(values).collect(values)
    if values["cohort"].duplicated().any():
        raise InputError("Some cohorts have several rows, so their values would be mixed. Keep those of one as_of.")
    if values[column].isna().all():
        raise InputError(f"{column} is empty for every cohort. Plot another column, such as total_horizon_clv.")
    return value_plots.value_by_cohort(values.sort_values("cohort"), column, literal(column))


def concentration(scores: Any, column: str = "clv") -> Plot:
    """The share of a column of `predict` or `customer_clv` that the best customers hold."""
    return value_plots.concentration(distributions.concentration(scores, column), literal(column))
