"""Plots of a log, a fit and a validation. Each returns a `Plot`: the Matplotlib `figure` and its `data`.

Frames may be pandas or Spark. Only aggregates of a bounded size reach the driver.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from clvspark.calibration.model import CalibratedModel
from clvspark.config import fields
from clvspark.config import model as checks
from clvspark.config.fields import argument, whole
from clvspark.customers.columns import require, time_unit_of
from clvspark.customers.covariates.attach import Covariates, GivenCovariates
from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import InputError, SettingsError
from clvspark.histogram.plots import histogram_counts as histogram_counts
from clvspark.histogram.plots import histogram_heterogeneity as histogram_heterogeneity
from clvspark.histogram.plots import histogram_holdout as histogram_holdout
from clvspark.histogram.plots import histogram_lifetime as histogram_lifetime
from clvspark.histogram.plots import histogram_purchases as histogram_purchases
from clvspark.histogram.plots import histogram_value_distribution as histogram_value_distribution
from clvspark.page.style import Plot, literal
from clvspark.public import public
from clvspark.report import data_plots, distributions, fit_plots, plan_plots, value_plots
from clvspark.report.distributions import describe as describe
from clvspark.timeunits import Length
from clvspark.validation import tracking as expectations
from clvspark.validation.evaluation import Validation
from clvspark.valuation.forecasts import Forecasts, trained, trained_spend
from clvspark.valuation.value_model import ValueModel

Models = Forecasts | Sequence[Forecasts] | Mapping[str, Forecasts]


def _named(models: Any) -> dict[str, Forecasts]:
    given = models.values() if isinstance(models, Mapping) else models if isinstance(models, list | tuple) else [models]
    listed = list(given)
    if not listed or not all(isinstance(each, Forecasts) for each in listed):
        raise SettingsError(f"models is {models!r}. Pass a fitted purchase model, or a list or dict of them.")
    names = (
        list(map(str, models))
        if isinstance(models, Mapping)
        else [
            "Calibrated" if isinstance(each, CalibratedModel) else trained(each).pooled.family.title for each in listed
        ]
    )
    if len(set(names)) < len(names):
        raise SettingsError(f"The models are named {names}, so they cannot be told apart. Pass a dict of them by name.")
    return dict(zip(names, listed, strict=True))


def _top(top: int) -> int:
    return int(argument("top", top, whole(1, 200)))


def _step(period: str | None) -> int | None:
    days = None if period is None else argument("period", period, fields.horizon).days
    if days is not None and days != round(days):
        raise SettingsError(f"period: {period} is not a whole number of days. Use one such as '1 week' or '30 days'.")
    return days and round(days)


def _validation(validation: object) -> Validation:
    if not isinstance(validation, Validation):
        raise SettingsError(f"This plot needs the result of `validate`, not a {type(validation).__name__}. Pass that.")
    return validation


@public()
def purchases_over_time(summary: Frame, *, cumulative: bool = False, period: str | None = None) -> Plot:
    """Plot the repeat purchases in each whole period up to `as_of`.

    Look here for seasons, promotions and gaps in the log.

    Parameters
    ----------
    summary : DataFrame
        From `summarize` with `purchase_dates=True`, in pandas or Spark.
    cumulative : bool
        Show the running total.
    period : str, optional
        A whole number of days, such as "1 week". By default a day, a week or four weeks, by the length of the
        log.

    Returns
    -------
    Plot
        Its `data` has `period_end`, `period_days`, and the purchases as `actual` and `cumulative_actual`.

    Examples
    --------
    >>> import clvspark as clv
    >>> summary = clv.summarize(clv.simulate_orders(500), purchase_dates=True)
    >>> figure, data = clv.plots.purchases_over_time(summary, period="4 weeks")
    """
    return data_plots.purchases_over_time(expectations.tracking(summary, summary, {}, step=_step(period)), cumulative)


@public()
def frequency(summary: Frame, *, top: int = 10) -> Plot:
    """Plot customers by their number of repeat purchases.

    Parameters
    ----------
    summary : DataFrame
        From `summarize`, in pandas or Spark.
    top : int
        The last group holds the customers with this many repeat purchases or more. At most 200.

    Returns
    -------
    Plot
        Its `data` has `purchases`, `or_more` (true for the last group) and `customers`.

    Examples
    --------
    >>> import clvspark as clv
    >>> summary = clv.summarize(clv.simulate_orders(500))
    >>> figure, data = clv.plots.frequency(summary)
    """
    return data_plots.frequency(distributions.frequency(summary, _top(top)))


@public()
def spend(summary: Frame) -> Plot:
    """Plot repeat buyers by their mean order value.

    Parameters
    ----------
    summary : DataFrame
        From `summarize`, in pandas or Spark.

    Returns
    -------
    Plot
        Its `data` has the `customers` in each bin from `low` to `high`. The last bin is open.

    Examples
    --------
    >>> import clvspark as clv
    >>> summary = clv.summarize(clv.simulate_orders(500))
    >>> figure, data = clv.plots.spend(summary)
    """
    return data_plots.histogram(distributions.spend(summary), "Mean order value")


@public()
def spend_by_frequency(summary: Frame, *, top: int = 10) -> Plot:
    """Plot the mean order value by number of repeat purchases.

    The spend model assumes that the two are independent, so the points should lie near the level line. The bars
    are two standard errors.

    Parameters
    ----------
    summary : DataFrame
        From `summarize`, in pandas or Spark.
    top : int
        The last group holds the customers with this many repeat purchases or more. At most 200.

    Returns
    -------
    Plot
        Its `data` has `purchases`, `or_more`, `customers`, `mean_order_value`, its `std_error` and, the same on
        every row, the `correlation` of order value and frequency among repeat buyers.

    Examples
    --------
    >>> import clvspark as clv
    >>> summary = clv.summarize(clv.simulate_orders(500))
    >>> figure, data = clv.plots.spend_by_frequency(summary)
    """
    return data_plots.spend_by_frequency(distributions.spend_by_frequency(summary, _top(top)))


@public()
def time_between_purchases(summary: Frame) -> Plot:
    """Plot repeat buyers by the mean time between their purchases, in the summary's time unit.

    Parameters
    ----------
    summary : DataFrame
        From `summarize`, in pandas or Spark.

    Returns
    -------
    Plot
        Its `data` has the `customers` in each bin from `low` to `high`. The last bin is open.

    Examples
    --------
    >>> import clvspark as clv
    >>> summary = clv.summarize(clv.simulate_orders(500))
    >>> figure, data = clv.plots.time_between_purchases(summary)
    """
    data = distributions.time_between_purchases(summary)
    return data_plots.histogram(data, f"{time_unit_of(summary).capitalize()}s")


@public()
def timings(summary: Frame, customers: Sequence[Any]) -> Plot:
    """Plot when each of a few customers bought.

    Parameters
    ----------
    summary : DataFrame
        From `summarize` with `purchase_dates=True`, in pandas or Spark.
    customers : sequence
        Up to 100 customer ids.

    Returns
    -------
    Plot
        Its `data` has `customer_id` and `date`, with a row for each day on which a customer bought.

    Examples
    --------
    >>> import clvspark as clv
    >>> summary = clv.summarize(clv.simulate_orders(500), purchase_dates=True)
    >>> figure, data = clv.plots.timings(summary, [1, 2, 3])
    """
    return data_plots.timings(distributions.timings(summary, customers))


@public()
def tracking(
    source: Validation | Frame,
    models: Models | None = None,
    *,
    cumulative: bool = False,
    period: str | None = None,
    covariates: Covariates | Frame | None = None,
    level: float = 0.9,
) -> Plot:
    """Plot actual and expected repeat purchases over time.

    The expected line is what a model says of the customers from their first purchase on, without knowing what
    they did. It should follow the actual one, above all in the shaded holdout of a validation.

    Parameters
    ----------
    source : Validation or DataFrame
        A validation, or a summary with `purchase_dates=True`.
    models : fitted model, or list or dict of them, optional
        Purchase models; a dict names them. Needed with a summary. By default a validation's own.
    cumulative : bool
        Show the running total.
    period : str, optional
        A whole number of days, such as "1 week". By default a day, a week or four weeks, by the length of the
        log.
    covariates : DataFrame or Covariates, optional
        As for `predict`, if the model uses covariates. By default a validation's own.
    level : float
        The level of the band that a model gets if it was fitted with `bootstrap`.

    Returns
    -------
    Plot
        Its `data` has a row for each model (`family`) and `period_end`, with `period_days`, `actual`,
        `expected`, and the band's `low` and `high`. Those four also come as running totals, such as
        `cumulative_actual`.

    Examples
    --------
    >>> import clvspark as clv
    >>> validation = clv.validate(clv.simulate_orders(500))
    >>> figure, data = clv.plots.tracking(validation, cumulative=True)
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


@public()
def counts(
    source: Validation | Frame,
    models: Models | None = None,
    *,
    top: int = 10,
    covariates: Covariates | Frame | None = None,
) -> Plot:
    """Plot actual against expected customers by number of repeat purchases.

    A model that fits gives bars about as high as the actual ones.

    Parameters
    ----------
    source : Validation or DataFrame
        A summary, or a validation, whose purchases up to the cut-off are counted.
    models : fitted model, or list or dict of them, optional
        Purchase models; a dict names them. Needed with a summary. By default a validation's own.
    top : int
        The last group holds the customers with this many repeat purchases or more. At most 200.
    covariates : DataFrame or Covariates, optional
        As for `predict`, if the model uses covariates. By default a validation's own.

    Returns
    -------
    Plot
        Its `data` has `family` (the model), `purchases`, `or_more`, and the `actual` and `expected` customers.

    Examples
    --------
    >>> import clvspark as clv
    >>> summary = clv.summarize(clv.simulate_orders(500))
    >>> model = clv.ParetoNBD().fit(summary)
    >>> figure, data = clv.plots.counts(summary, model)
    """
    if isinstance(source, Validation):
        covariates = source.covariates if covariates is None else covariates
        source, models = source.holdout.calibration, source.models if models is None else models
    return fit_plots.counts(expectations.counts(source, _named(models), covariates, _top(top)))


@public()
def holdout_by_frequency(validation: Validation, *, top: int = fit_plots.TOP_FREQUENCY) -> Plot:
    """Plot mean purchases in the holdout, actual and predicted, by frequency at the cut-off.

    A good model follows the points from light buyers to heavy ones.

    Parameters
    ----------
    validation : Validation
        From `validate`.
    top : int
        The last group holds the customers with this many repeat purchases or more. At most 200.

    Returns
    -------
    Plot
        Its `data` has `family` (the model), `frequency`, `customers`, and the `actual` and `expected` purchases
        a customer.

    Examples
    --------
    >>> import clvspark as clv
    >>> validation = clv.validate(clv.simulate_orders(500))
    >>> figure, data = clv.plots.holdout_by_frequency(validation)
    """
    return fit_plots.holdout_by_frequency(_validation(validation).curves, _top(top))


@public()
def holdout_by_recency(validation: Validation) -> Plot:
    """Plot mean purchases in the holdout, actual and predicted, by recency at the cut-off.

    Recency is the time from the first purchase to the last. The groups are zero, and ten bins of equal width.

    Parameters
    ----------
    validation : Validation
        From `validate`.

    Returns
    -------
    Plot
        Its `data` has `family` (the model), `recency` (the upper end of the bin), `customers`, and the `actual`
        and `expected` purchases a customer.

    Examples
    --------
    >>> import clvspark as clv
    >>> validation = clv.validate(clv.simulate_orders(500))
    >>> figure, data = clv.plots.holdout_by_recency(validation)
    """
    return fit_plots.holdout_by_recency(_validation(validation).curves, validation.holdout.time_unit)


@public()
def calibration(validation: Validation) -> Plot:
    """Plot the share who bought in the holdout against their predicted chance, in ten bins.

    Of the customers given a 30% chance, 30% should have bought. Points above the diagonal were underrated.

    Parameters
    ----------
    validation : Validation
        From `validate`.

    Returns
    -------
    Plot
        Its `data` has `family` (the model), `chance_from` (the lower end of the bin), `customers`, and the
        `actual` and `expected` share who bought.

    Examples
    --------
    >>> import clvspark as clv
    >>> validation = clv.validate(clv.simulate_orders(500))
    >>> figure, data = clv.plots.calibration(validation)
    """
    return fit_plots.chances(_validation(validation).curves)


@public()
def spend_density(summary: Frame, model: Forecasts, *, covariates: Covariates | Frame | None = None) -> Plot:
    """Plot repeat buyers by mean order value, with what the spend model expects.

    Parameters
    ----------
    summary : DataFrame
        From `summarize`, in pandas or Spark.
    model : fitted model
        A fitted `GammaGamma`, or a calibrated model, which has one.
    covariates : DataFrame or Covariates, optional
        As for `predict`, if the model uses covariates.

    Returns
    -------
    Plot
        Its `data` has the actual `customers` and those `expected` in each bin from `low` to `high`. The last
        bin is open.

    Examples
    --------
    >>> import clvspark as clv
    >>> summary = clv.summarize(clv.simulate_orders(500))
    >>> figure, data = clv.plots.spend_density(summary, clv.GammaGamma().fit(summary))
    """
    if (fitted := trained_spend(model.spend if isinstance(model, ValueModel) else model)) is None:
        raise SettingsError("This plot needs a fitted spend model. Pass `GammaGamma().fit(summary)`.")
    return data_plots.histogram(distributions.spend_density(summary, fitted, covariates), "Mean order value")


def _surface(
    model: Forecasts, age: Length, top: int, horizon: Length, values: Any, covariates: GivenCovariates
) -> pd.DataFrame:
    (fitted,) = _named([model]).values()
    length = argument("age", age, fields.horizon).in_unit(trained(fitted).pooled.time_unit)
    return distributions.surface(fitted, length, _top(top), horizon, values, covariates)


@public()
def p_alive(
    model: Forecasts,
    age: Length,
    *,
    top: int = 20,
    values: Mapping[str, Any] | None = None,
    covariates: Covariates | Frame | None = None,
) -> Plot:
    """Plot the chance of still being a customer, over frequency and recency at one age.

    A long silence says most about a customer who used to buy often.

    Parameters
    ----------
    model : fitted model
        A purchase model. A calibrated one is shown without its correction for each customer's recent activity.
    age : str
        The time since the first purchase, such as "39 weeks".
    top : int
        The highest number of repeat purchases to show. At most 200.
    values : dict, optional
        The customers' static covariates by name, and their `cohort` or `as_of` if the model needs it.
    covariates : DataFrame or Covariates, optional
        As for `predict`, if the model uses covariates.

    Returns
    -------
    Plot
        Its `data` has `frequency`, `recency`, `age` and `p_alive`, with a row for each cell.

    Examples
    --------
    >>> import clvspark as clv
    >>> summary = clv.summarize(clv.simulate_orders(500))
    >>> model = clv.ParetoNBD().fit(summary)
    >>> figure, data = clv.plots.p_alive(model, "39 weeks")
    """
    data = _surface(model, age, top, "1 day", values, covariates).drop(columns="expected_purchases")
    return fit_plots.surface(data, "p_alive", "Chance of still being a customer", trained(model).pooled.time_unit)


@public()
def expected_purchases(
    model: Forecasts,
    age: Length,
    horizon: Length = "52 weeks",
    *,
    top: int = 20,
    values: Mapping[str, Any] | None = None,
    covariates: Covariates | Frame | None = None,
) -> Plot:
    """Plot the purchases expected within a horizon, over frequency and recency at one age.

    Parameters
    ----------
    model : fitted model
        A purchase model. A calibrated one is shown without its correction for each customer's recent activity.
    age : str
        The time since the first purchase, such as "39 weeks".
    horizon : str
        How far to look ahead.
    top : int
        The highest number of repeat purchases to show. At most 200.
    values : dict, optional
        The customers' static covariates by name, and their `cohort` or `as_of` if the model needs it.
    covariates : DataFrame or Covariates, optional
        As for `predict`, if the model uses covariates.

    Returns
    -------
    Plot
        Its `data` has `frequency`, `recency`, `age`, `p_alive` and `expected_purchases`, with a row for each
        cell.

    Examples
    --------
    >>> import clvspark as clv
    >>> summary = clv.summarize(clv.simulate_orders(500))
    >>> model = clv.ParetoNBD().fit(summary)
    >>> figure, data = clv.plots.expected_purchases(model, "39 weeks", horizon="1 year")
    """
    data = _surface(model, age, top, horizon, values, covariates)
    return fit_plots.surface(data, "expected_purchases", "Expected purchases", trained(model).pooled.time_unit)


@public()
def value_by_cohort(values: Frame, column: str = "new_customer_clv") -> Plot:
    """Plot each cohort's value with its interval.

    Parameters
    ----------
    values : DataFrame
        From `cohort_values`, or the rows of one `as_of` of the table `cohort_clv`.
    column : str
        The column to show.

    Returns
    -------
    Plot
        Its `data` has `cohort`, the column, and the ends of its interval as `<column>_low` and `<column>_high`.

    Examples
    --------
    >>> import clvspark as clv
    >>> summary = clv.summarize(clv.simulate_orders(500), cohort_period="quarter")
    >>> spend = clv.GammaGamma().fit(summary)
    >>> values = clv.ParetoNBD().fit_cohorts(summary).cohort_values(summary, spend=spend)
    >>> figure, data = clv.plots.value_by_cohort(values)
    """
    require(values, ["cohort", column], "this plot", "Pass `cohort_values(summary, spend=...)`.")
    values = engine_of(values).collect(values)
    if values["cohort"].duplicated().any():
        raise InputError("Some cohorts have several rows, so their values would be mixed. Keep those of one as_of.")
    if values[column].isna().all():
        raise InputError(f"{column} is empty for every cohort. Plot another column, such as total_horizon_clv.")
    return value_plots.value_by_cohort(values.sort_values("cohort"), column, literal(column))


@public()
def concentration(scores: Frame, column: str = "clv") -> Plot:
    """Plot the share of all value that the best customers hold.

    The steeper the start of the curve, the more the future rests on a few customers.

    Parameters
    ----------
    scores : DataFrame
        From `predict`, or the table `customer_clv`.
    column : str
        The column to add up. No value in it may be missing or negative.

    Returns
    -------
    Plot
        Its `data` has the `value_share` of each `customer_share`, from 0 to 1 in steps of 0.01.

    Examples
    --------
    >>> import clvspark as clv
    >>> summary = clv.summarize(clv.simulate_orders(500))
    >>> scores = clv.ParetoNBD().fit(summary).predict(summary)
    >>> figure, data = clv.plots.concentration(scores, "expected_purchases")
    """
    return value_plots.concentration(distributions.concentration(scores, column), literal(column))


@public()
def history(days: pd.DataFrame) -> Plot:
    """Plot one customer's chance of being alive and their value over their past.

    Parameters
    ----------
    days : pandas.DataFrame
        From the `history` of an `Estimate`.

    Returns
    -------
    Plot
        Its `data` is `days`.

    Examples
    --------
    >>> import clvspark as clv
    >>> result = clv.estimate(clv.simulate_orders(300), family="pareto_nbd", cohort_period=None)
    >>> figure, data = clv.plots.history(result.history(7))
    """
    require(days, ["as_of", "purchased", "p_alive"], "this plot", "Pass `estimate(orders).history(customer_id)`.")
    return plan_plots.history(days)
