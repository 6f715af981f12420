"""`clv.estimate`: from orders to values in one call, by the steps of `clvspark run` and without its tables."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from clvspark.calibration.findings import describe, dip_findings, huge_orders, model_findings
from clvspark.calibration.model import CalibratedModel, calibrate
from clvspark.config import Settings
from clvspark.config.fields import Unnamed
from clvspark.config.model import AUTO, CALIBRATED, ModelSettings, ValueSettings
from clvspark.config.output import TITLE, ReportSettings
from clvspark.config.settings import with_usable_family
from clvspark.customers.covariates.attach import Covariates
from clvspark.customers.sample import PurchaseSample
from clvspark.customers.steps import (
    Warn,
    checked_counts,
    cohort_months,
    describe_reading,
    make_plan,
    parse_log,
    sample_share,
)
from clvspark.customers.summarize import SUMMARY_ONLY, log_settings, summarize
from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import InputError, warn_caller
from clvspark.models.family import Family
from clvspark.planning import outlook
from clvspark.planning.history import past_summaries
from clvspark.planning.inputs import PlanningInputs
from clvspark.planning.plans import Plans
from clvspark.public import public
from clvspark.timeunits import Length
from clvspark.validation import backtest
from clvspark.validation.candidates import candidates, winner
from clvspark.validation.evaluation import evaluate
from clvspark.validation.holdout import cached_holdout, split
from clvspark.valuation.cohort_fits import CohortFits
from clvspark.valuation.fitter import Fitter, findings
from clvspark.valuation.forecasts import ScoreFunction, scorer_of, value_settings
from clvspark.valuation.scoring.cohort_values import CohortTotals, month_ends


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """What each customer and cohort is worth, as `estimate` returns it. Print it for the main figures.

    Attributes
    ----------
    customers : pandas or Spark DataFrame
        One row a customer, with the columns of `customer_clv`: `p_alive`, `expected_purchases`, `clv` and more.
    cohorts : pandas.DataFrame
        One row a cohort, with the columns of `cohort_clv`: totals and their intervals.
    total : pandas.DataFrame
        The one row of `base_clv`: the totals of all customers, with intervals of their own.
    periods : pandas.DataFrame
        The rows of `cohort_periods`: each cohort by calendar month, actual and then forecast.
    revenue : pandas.DataFrame
        The rows of `revenue_forecast`: the whole business by future month, new customers included.
    payback : pandas.DataFrame
        The rows of `cohort_payback`. Empty without `acquisition_costs`.
    retention : pandas.DataFrame
        The rows of `cohort_retention`. Empty unless the model is one of subscriptions.
    backtest : pandas.DataFrame
        The rows of `backtests`: how the method did at earlier dates, without covariates. Empty for a named family.
    summary : pandas or Spark DataFrame
        One row a customer, with the columns of `customer_summary`.
    model : CalibratedModel or CohortFits
        The model behind the scores. It can be saved, and score other summaries.
    spend : CohortFits or None
        The Gamma-Gamma models, which a `model` of a named family needs as `spend`.
    warnings : list of str
        Everything that was warned of on the way.
    """

    customers: Frame
    cohorts: pd.DataFrame
    backtest: pd.DataFrame
    summary: Frame
    model: CalibratedModel | CohortFits
    spend: CohortFits | None
    warnings: list[str]
    _value: ValueSettings
    _covariates: Any
    _reading: str
    total: pd.DataFrame
    periods: pd.DataFrame
    revenue: pd.DataFrame
    payback: pd.DataFrame
    retention: pd.DataFrame
    _past_summaries: Callable[[object], pd.DataFrame]

    def history(self, customer_id: object) -> pd.DataFrame:
        """Score one customer as they stood on earlier days, with today's model. `plots.history` draws the result.

        Parameters
        ----------
        customer_id : str or int
            As in `customers`.

        Returns
        -------
        pandas.DataFrame
            One row a day, for up to 100 days: `as_of`, whether they `purchased` on it, `frequency`, and the scores,
            such as `p_alive` and `clv`.
        """
        days = self._past_summaries(customer_id)
        spend = None if isinstance(self.model, CalibratedModel) else self.spend
        scores = ScoreFunction(self.model, spend, self._value, self._covariates)(days)
        return pd.concat([days[["as_of", "purchased", "frequency"]], scores], axis=1)

    def report(self, path: str | os.PathLike[str], *, title: str = TITLE, currency: str = "") -> Path:
        """Write the HTML report, which holds no customer's id or record.

        Parameters
        ----------
        path : str or path
            The file to write.
        title, currency : str
            The page's heading, and a sign or code for its amounts.

        Returns
        -------
        pathlib.Path
            Where the page is.
        """
        from clvspark.page import markup  # Matplotlib is slow to import.
        from clvspark.report.valuation import Valuation

        results = self.cohorts, self.customers
        valuation = Valuation(self.summary, self.model, self.spend, self._covariates, self._value, *results)
        plans = Plans(self.cohorts, self.total, self.periods, self.revenue, self.payback, self.retention)
        page = replace(valuation, backtest=self.backtest, plans=plans).page(
            ReportSettings(None, str(title), str(currency))
        )
        return markup.save(page, path)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_past_summaries": _no_log}

    def __repr__(self) -> str:
        ahead = f"in the next {self._value.horizon}"
        names = {"customers": "Customers so far", "expected_alive": "Likely still customers"}
        names |= {"expected_purchases": f"Their purchases {ahead}", "expected_revenue": f"Their revenue {ahead}"}
        names["total_clv"] = f"Their lifetime value, at a margin of {self._value.margin * 100:.4g}%"
        totals = self.cohorts[[name for name in names if name in self.cohorts]].sum(min_count=1).rename(names)
        lines = [*textwrap.wrap(self._reading, 100), ""] if self._reading else []
        lines += [f"As of {self.cohorts['as_of'].iloc[0]:%Y-%m-%d}:"]
        lines += totals.to_string(float_format="{:,.0f}".format, na_rep="-").splitlines()
        low, high = self.total.reindex(columns=["total_clv_low", "total_clv_high"]).iloc[0]
        if low < high:
            lines.append(f"The {self._value.interval_level:.0%} interval of that value is {low:,.0f} to {high:,.0f}.")
        lines += outlook.describe(self.total, self.revenue, self._value.horizon)
        if isinstance(self.model, CalibratedModel):
            lines += ["", *describe(self.model, self.cohorts), "", *backtest.lines(self.backtest)]
        else:
            lines += ["", f"Purchases are forecast by the {self.model.pooled.title} model."]
        return "\n".join(lines).rstrip()


def _no_log(customer: object) -> pd.DataFrame:
    raise InputError(
        "A copied or pickled estimate does not hold the log, which a history needs. Call `estimate` again."
    )


@public(summarize, SUMMARY_ONLY, settings=(ModelSettings, ValueSettings))
def estimate(
    orders: Frame | str | os.PathLike[str],
    *,
    horizon: Length | Sequence[Length] = "52 weeks",
    margin: float | str = 1.0,
    annual_discount_rate: float | str = 0.10,
    family: str = Unnamed(CALIBRATED),
    minimum_churn: float | str = 0.15,
    closed: str | Sequence[Any] = (),
    covariates: Covariates | Frame | None = None,
    seasons: Mapping[str, Any] | None = None,
    categorical: str | Sequence[str] = (),
    pooling: str = "partial",
    acquisition_costs: Frame | Mapping[str, float] | float | str | None = None,
    new_customers: Frame | Mapping[str, float] | float | str | None = None,
    **options: Any,
) -> Estimate:
    """Value each customer and cohort of a transaction log, and test the method on the log's own past.

    With the same settings, the result equals that of `clvspark run`.

    Parameters
    ----------
    orders : DataFrame or path
        One row an order or a line of one: a pandas, polars, Arrow or Spark frame, or a local CSV, Excel, JSON or
        Parquet file. Only a Spark frame needs Spark.
    horizon : str or timedelta, or a list of them
        How far ahead `expected_purchases`, `expected_revenue` and `horizon_clv` look. `clv` covers all time.
    margin : float or str
        The share of revenue that counts as value, such as 0.3 or "30%".
    annual_discount_rate : float or str
        Such as 0.1 or "10%".
    family : str
        "calibrated" is the Pareto/NBD with what the log shows of seasons, recent activity and order values. The
        others are the papers' models as published: "pareto_nbd", "bg_nbd", "mbg_nbd", "ggom_nbd", "mbg_cnbd",
        "bg_bb", "sbg" and "bdw". "auto" picks the one that does best on the end of the log.
    period, k : optional
        The period of "bg_bb", "sbg" and "bdw", such as "1 month", and the regularity of "mbg_cnbd".
    minimum_churn : float or str
        For "calibrated": the share of the remaining customers who are assumed to leave each year, at the least.
    closed : str or list
        For "calibrated": days on which nobody could buy or the rows were lost, as in "2024-07-01 to 2024-09-30".
    covariates : Covariates or DataFrame, optional
        The tables that hold the covariates named in `purchase_covariates` and the like.
    seasons, categorical : optional
        As for `ParetoNBD`.
    pooling : {"partial", "none", "complete"}
        As for `fit_cohorts`.
    acquisition_costs : DataFrame, dict, float or path, optional
        A table of `cost_per_customer` or `total_cost` by any of `cohort`, `month` and the columns in `by`. A dict has
        the cost of a customer by cohort, and a number is that of every customer.
    new_customers : DataFrame, dict, float or path, optional
        The plan: a table of `month` and `new_customers`, a dict by month, or one number for every month.
    purchase_covariates, dropout_covariates, spend_covariates, equal_covariates : str or list of str
        The covariates that act on each process, and those with one coefficient for purchase and dropout.
    purchase_penalty, dropout_penalty, spend_penalty, correlation, spend_includes_first : optional
        As for `ParetoNBD` and `GammaGamma`.
    execution, tolerance, max_steps, bootstrap, seed, prior : optional
        As for `fit`.
    more_horizons, alive_after, interval_level, prediction_intervals, purchase_counts : optional
        As for `predict`.

    Returns
    -------
    Estimate
        Its `customers`, `cohorts`, `total`, `periods`, `revenue`, `backtest` and more, and `report(path)`.

    Examples
    --------
    >>> import clvspark as clv
    >>> result = clv.estimate(clv.simulate_orders(2000), margin=0.3, cohort_period="quarter")
    >>> best = result.customers.nlargest(10, "clv")[["customer_id", "p_alive", "clv"]]
    >>> bool(result.cohorts["total_clv_low"].sum() < result.customers["clv"].sum())
    True
    """
    price_index = options.pop("price_index", None)
    warnings: list[str] = []

    def warn(message: str) -> None:
        if message not in warnings:
            warnings.append(message)
            warn_caller(message)

    # `start` is that of `summarize`, and not the start values of a fit.
    model = {each.name: options.pop(each.name, None) for each in fields(ModelSettings) if each.name != "start"}
    value = {each.name: options.pop(each.name) for each in fields(ValueSettings) if each.name in options}
    if not isinstance(family, Unnamed):
        model["family"] = family
    sections: dict[str, Any] = {"model": model, "cohorts.pooling": pooling, "input.closed": closed}
    sections |= {"covariates.seasons": seasons, "covariates.categorical": categorical}
    sections["planning"] = {"acquisition_costs": acquisition_costs, "new_customers": new_customers}
    terms = {"margin": margin, "annual_discount_rate": annual_discount_rate, "minimum_churn": minimum_churn}
    settings = replace(log_settings(sections, **options), value=value_settings(horizon, **terms, **value))
    settings = with_usable_family(settings, warn)
    return replace(
        _estimate(orders, settings, price_index, covariates, warn),
        warnings=warnings,
    )


def _estimate(orders: Frame, settings: Settings, price_index: Any, covariates: Any, warn: Warn) -> Estimate:
    log, has_amounts = parse_log(orders, settings), bool(settings.input.amount)
    dated = settings.needs_purchase_dates or Covariates.of(covariates).time_varying is not None
    plan = replace(
        make_plan(log, price_index, warn),
        purchase_dates=dated,
        months=True,
        sample=settings.model.family == CALIBRATED,
        statistics=settings.model.statistics,
    )
    reading = describe_reading(log, plan.window) if log.reading.choices or plan.window.left_out else ""
    given = PlanningInputs.read(settings, log.spark)
    with log.histories(plan).cached() as histories:
        counts, summary = checked_counts(histories, warn), histories.summary()
        fitter, tested = Fitter(summary, settings.time_unit, has_amounts, settings, covariates), backtest.NONE.copy()
        model: CalibratedModel | CohortFits
        if settings.model.family == CALIBRATED:
            rows = engine_of(summary).collect(histories.sample(sample_share(counts)))
            sample = PurchaseSample.of(rows, plan.window.as_of)
            model = calibrate(fitter, sample)
            spend, tested = None, backtest.backtest(sample, settings, has_amounts, warn, model)
            said = model_findings(model) + huge_orders(model, summary)
        else:
            family, variant = settings.model.family, None
            if family == AUTO:
                family, variant = _best(orders, settings, price_index, covariates, warn)
            model, spend = fitter.purchases(family, variant), fitter.spend()
            said = findings(model, spend)
        for message in said:
            warn(message)
        scorer, frame = scorer_of(model, summary, settings.value, spend, covariates, warn=warn)
        ends = month_ends(plan.as_of, {"": settings.value.horizon})
        totals = CohortTotals.of(replace(scorer, with_lifecycle=True), frame, ends)
        old = model.calibration.old_customers if isinstance(model, CalibratedModel) else None
        plans = Plans.of(totals, cohort_months(histories), plan.as_of, given, old, warn)
    if isinstance(model, CalibratedModel):
        spend = model.spend
        for message in dip_findings(model.calibration, plans.cohorts, plan.window.as_of):
            warn(message)
    return Estimate(
        totals.ranking().predict(frame),
        plans.cohorts,
        tested,
        summary,
        model,
        spend,
        [],
        settings.value,
        covariates,
        reading,
        plans.total,
        plans.periods,
        plans.revenue,
        plans.payback,
        plans.retention,
        partial(past_summaries, log, plan),
    )


def _best(
    orders: Frame, settings: Settings, price_index: Any, covariates: Any, warn: Warn
) -> tuple[str, Family | None]:
    with cached_holdout(split(orders, settings, settings.model.statistics, price_index, warn)) as cut:
        fitter = Fitter(cut.calibration, cut.time_unit, cut.has_amounts, settings, covariates)
        return winner(evaluate(cut, candidates(fitter, cut), fitter.spend, covariates, warn))
