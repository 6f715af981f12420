"""`clv.estimate`: from orders to values in one call, by the stages of `clvspark run` and without its tables."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from clvspark.calibration.findings import describe
from clvspark.calibration.model import CalibratedModel
from clvspark.config import Settings
from clvspark.config.fields import Unnamed
from clvspark.config.model import AUTO, CALIBRATED, ModelSettings, ValueSettings
from clvspark.config.output import TITLE, ReportSettings
from clvspark.config.settings import with_usable_family
from clvspark.customers.base import base_of, for_a_base
from clvspark.customers.covariates.attach import Covariates, GivenCovariates
from clvspark.customers.steps import (
    checked_counts,
    describe_reading,
    make_plan,
    parse_log,
)
from clvspark.customers.summarize import SUMMARY_ONLY, log_settings, summarize
from clvspark.engines.protocol import Frame
from clvspark.errors import InputError
from clvspark.findings import Finding, Findings, warn_caller
from clvspark.io.small_tables import SmallTable
from clvspark.pipeline import stages
from clvspark.planning import outlook
from clvspark.planning.history import past_summaries
from clvspark.planning.inputs import PlanningInputs
from clvspark.planning.plans import Plans
from clvspark.progress import step
from clvspark.public import public
from clvspark.report.facts import HoldoutFacts
from clvspark.timeunits import Length
from clvspark.validation import backtest
from clvspark.valuation.cohort_fits import CohortFits
from clvspark.valuation.forecasts import ScoreFunction, value_settings
from clvspark.valuation.value_model import ValueModel


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate(Plans):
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
        The rows of `backtests`: how the model did at earlier dates. Empty with sign-up dates or hours.
    summary : pandas or Spark DataFrame
        One row a customer, with the columns of `customer_summary`.
    findings : list of Finding
        Everything that was warned of on the way.
    """

    customers: Frame
    backtest: pd.DataFrame
    summary: Frame
    findings: list[Finding]
    _model: ValueModel
    _value: ValueSettings
    _covariates: GivenCovariates
    _of_the_log: Sequence[Finding]
    _choice: tuple[HoldoutFacts | None, str]
    _reading: str
    _past_summaries: Callable[[object], pd.DataFrame]

    @property
    def model(self) -> CalibratedModel | CohortFits:
        """The model behind the scores. It can be saved, and score other summaries."""
        return self._model if isinstance(self._model, CalibratedModel) else self._model.purchases

    @property
    def spend(self) -> CohortFits | None:
        """The Gamma-Gamma models, which a `model` of a named family needs as `spend`."""
        return self._model.spend

    @property
    def warnings(self) -> list[str]:
        """The text of each of the `findings`."""
        return [each.text for each in self.findings]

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
        scores = ScoreFunction(self._model, self._value, self._covariates)(days).drop(columns="value_percentile")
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

        parts = self.summary, self._model, self._covariates, self._value, self.customers, self
        valuation = Valuation(*parts, self._of_the_log, self.backtest, *self._choice)
        return markup.save(valuation.page(ReportSettings(None, str(title), str(currency))), path)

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
            lines += ["", *describe(self.model, self.cohorts)]
        else:
            lines += ["", f"Purchases are forecast by the {self.model.pooled.title} model."]
        return "\n".join([*lines, "", *backtest.lines(self.backtest)]).rstrip()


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
        One row an order or a line of one: a pandas, polars, Arrow or Spark frame, or a local file, folder,
        pattern or Delta table. Only a Spark frame needs Spark.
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
    price_index, found = options.pop("price_index", None), Findings(warn_caller)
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
    return _estimate(orders, with_usable_family(settings, found.warn), price_index, covariates, found)


def _estimate(
    orders: Frame, settings: Settings, price_index: SmallTable | None, covariates: GivenCovariates, found: Findings
) -> Estimate:
    stages.rehearse_fit(settings, covariates)
    log, warn = parse_log(orders, settings), found.warn
    plan = for_a_base(make_plan(log, price_index, warn), Covariates.of(covariates).vary_in_time)
    given = PlanningInputs.read(settings, log.spark)
    with ExitStack() as kept:
        step(f"Summarising {plan.window.counts['rows_read']:,} rows")
        histories = kept.enter_context(log.histories(plan).cached())
        base, choice, tested = base_of(histories, checked_counts(histories, warn), found), None, None
        if settings.model.family == AUTO:
            choice = kept.enter_context(stages.validate(orders, settings, price_index, covariates, warn))
            tested = HoldoutFacts.of_model(choice, choice.best, settings.value.interval_level)
        fitted = stages.fit(base, settings, covariates, warn, choice)
        step("Valuing the customers")
        scored = kept.enter_context(stages.score(base, fitted.model, settings, covariates, given, warn))
    return Estimate(
        **vars(scored.plans),
        customers=scored.customers,
        backtest=fitted.backtest,
        summary=base.summary,
        findings=list(found),
        _model=fitted.model,
        _value=settings.value,
        _covariates=covariates,
        _of_the_log=base.findings,
        _choice=(tested, choice.reason if choice else ""),
        _reading=describe_reading(log, plan.window) if log.reading.choices or plan.window.left_out else "",
        _past_summaries=partial(past_summaries, log, plan),
    )
