"""Gathering what the report says, from frames and models in memory or from the stored tables."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from clvspark import __version__
from clvspark.calibration.findings import describe, dip_findings, huge_orders
from clvspark.calibration.model import CalibratedModel
from clvspark.config.model import ValueSettings
from clvspark.config.output import TITLE, ReportSettings
from clvspark.customers.covariates.attach import Covariates, GivenCovariates
from clvspark.customers.covariates.encoding import needed_statistics
from clvspark.engines.protocol import Frame
from clvspark.errors import InputError, SettingsError
from clvspark.findings import Finding, ignore, warn_caller
from clvspark.page import markup
from clvspark.page.markup import rounded
from clvspark.planning.plans import Plans
from clvspark.public import public
from clvspark.report import data_checks, distributions, page
from clvspark.report.cautions import ENDS_EARLY, HUGE_ORDERS, QUIET_END, of_findings, plain
from clvspark.report.facts import BacktestFacts, Facts, HoldoutFacts
from clvspark.report.same_log import require_same_log
from clvspark.timeunits import Length
from clvspark.validation import tracking
from clvspark.validation.backtest import errors
from clvspark.validation.evaluation import Validation
from clvspark.valuation.cohort_fits import labelled
from clvspark.valuation.forecasts import Forecasts, scorer_of, trained, value_settings
from clvspark.valuation.scoring.cohort_values import CohortTotals
from clvspark.valuation.scoring.readiness import require_same_clock
from clvspark.valuation.value_model import ValueModel, value_model

_CUSTOMER_COLUMN = {"total_clv": "clv", "total_horizon_clv": "horizon_clv", "expected_purchases": "expected_purchases"}


@dataclass(frozen=True)
class Valuation:
    """A summary, the models that valued it and the results. Without `can_score`, the models' covariates are absent."""

    summary: Frame
    model: ValueModel
    covariates: GivenCovariates
    value: ValueSettings
    scores: Frame
    plans: Plans
    findings: Sequence[Finding] = ()  # of reading the log
    backtest: pd.DataFrame = field(default_factory=pd.DataFrame)
    holdout: HoldoutFacts | None = None
    choice: str = ""  # why `auto` took this model
    can_score: bool = True

    @property
    def cohorts(self) -> pd.DataFrame:
        return self.plans.cohorts

    @property
    def measure(self) -> str:
        """The best total that every cohort has."""
        return next(name for name in _CUSTOMER_COLUMN if name in self.cohorts and self.cohorts[name].notna().all())

    def relative_interval(self) -> tuple[float, float]:
        """Cohorts' errors go together, so the whole base takes its interval's relative width from the pooled model."""
        if len(self.plans.total):
            row = self.plans.total.iloc[0]
        elif self.can_score:  # Release 0.1 stored no total, and nor does a run for some cohorts.
            ready = scorer_of(self.model, self.summary, self.value, None, self.covariates, warn=ignore)
            row = CohortTotals.of(*ready).grouped().iloc[0]
        else:
            return np.nan, np.nan
        stem, total = self.measure.removeprefix("expected_"), row[self.measure] or np.nan
        return row[f"{stem}_low"] / total, row[f"{stem}_high"] / total

    def tables(self, description: pd.Series) -> dict[str, pd.DataFrame]:
        summary, model, (_, *spend) = self.summary, self.model, self.model.scoring_fits
        learned = model.calibration if isinstance(model, CalibratedModel) else None
        tables = {"concentration": distributions.concentration(self.scores, _CUSTOMER_COLUMN[self.measure])}
        if "lifecycle" in self.scores.columns:
            tables["lifecycle"] = distributions.by_lifecycle(self.scores, _CUSTOMER_COLUMN[self.measure])
        optional: dict[str, Callable[[], pd.DataFrame]] = {}
        if description["repeat_purchases"]:
            tables["time_between_purchases"] = distributions.time_between_purchases(summary)
        differs = learned and (learned.season or learned.closures or learned.follow_up_chance or learned.schedules)
        if self.can_score and not differs:
            tables["counts"] = tracking.counts(summary, {"model": model}, self.covariates)
        if model.spend is not None:
            optional["spend_by_frequency"] = lambda: distributions.spend_by_frequency(summary)
        if spend and self.can_score:
            optional["spend_density"] = lambda: distributions.spend_density(summary, trained(spend[0]), self.covariates)
        for name, compute in optional.items():
            with suppress(InputError):  # Given parameters can value a log in which nobody has spent twice.
                tables[name] = compute()
        pooled = trained(model).pooled
        drawable = not learned and not pooled.features and not needed_statistics(pooled.family, with_sums=False)
        if drawable and not pooled.family.reads_dates and description["mean_age"] > 0:
            age, horizon = float(f"{description['mean_age']:.2g}"), str(self.value.horizon)
            tables["surface"] = distributions.surface(model, age, 20, horizon, None, None)
        return tables

    def models(self) -> pd.DataFrame:
        names, rows = ("component", "family", "title", "status", "message", "customers", "params"), []
        for fits in self.model.scoring_fits:
            *cohorts, pooled = labelled(fits).items()
            rows += [{"cohort": label} | {name: getattr(m, name) for name in names} for label, m in (pooled, *cohorts)]
        return pd.DataFrame(rows)

    def page(self, look: ReportSettings, cautions: Sequence[str] = (), source: str = "") -> str:
        description, value, model, holdout = distributions.describe(self.summary), self.value, self.model, self.holdout
        found = data_checks.check_data(self.summary, description)
        if holdout is not None and self.measure == "expected_purchases":
            holdout = replace(holdout, metrics=holdout.metrics[~holdout.metrics["metric"].str.startswith("revenue")])
        money, calibrated = (
            partial(rounded, currency=look.currency),
            model if isinstance(model, CalibratedModel) else None,
        )
        said, dip = describe(model, self.cohorts, money), dip_findings(model, self.cohorts, description["as_of"], money)
        notes = [note for note in calibrated.calibration.notes if note not in said] if calibrated else []
        cautions = [*map(plain, dip), *of_findings(self.findings), *cautions, *map(plain, notes)]
        cautions += [HUGE_ORDERS] * bool(huge_orders(model, self.summary)) + found.cautions
        if calibrated and calibrated.calibration.closures:  # They are named, and lower no value.
            cautions = [each for each in cautions if each not in (QUIET_END, ENDS_EARLY)]
        # A validation of one of the papers' models has seen all customers, and the backtest only a sample.
        tested = None if self.backtest.empty or (holdout and not calibrated) else self.backtest
        facts = Facts(
            title=look.title,
            currency=look.currency,
            horizon=str(value.horizon),
            margin=value.margin,
            discount_rate=value.annual_discount_rate,
            level=value.interval_level,
            description=description,
            cohorts=self.cohorts.sort_values("cohort", ignore_index=True),
            measure=self.measure,
            relative_interval=self.relative_interval(),
            models=self.models(),
            tables=self.tables(description),
            holdout=holdout,
            choice=self.choice,
            cautions=list(dict.fromkeys(cautions)),
            left_censored=found.left_censored,
            young=found.young,
            learned=said,
            season=calibrated.season if calibrated and calibrated.calibration.season else None,
            backtest=None if tested is None else BacktestFacts(*errors(tested), int(tested["horizon_days"].iloc[0])),
            plans=self.plans,
            footer=f"Written by clvspark {__version__}{source}. This page holds no customer's id or record.",
        )
        return page.render(facts)


def _holdout_facts(
    validation: object, summary: Frame, purchases: Forecasts, name: str | None, level: float
) -> HoldoutFacts:
    if not isinstance(validation, Validation):
        raise SettingsError(f"validation is a {type(validation).__name__}. Pass what `validate` returns.")
    require_same_log(summary, tracking.span(summary)[1], validation.holdout)

    def kind(model: Forecasts) -> tuple[str, set[str]]:
        return value_model(model, None).family, set(trained(model).pooled.params)

    alike = [label for label, model in validation.models.items() if kind(model) == kind(purchases)]
    if name is None and len(alike) != 1:
        shown = purchases if isinstance(purchases, CalibratedModel) else trained(purchases).pooled
        raise SettingsError(
            f"{len(alike)} of the validated models ({', '.join(validation.models)}) have the family and covariates of "
            f"{shown!r}. Validate that model, or name its test with `validated=`."
        )
    return HoldoutFacts.of_model(validation, validation.chosen(name or alike[0]), level)


@public(Forecasts.predict, without=["time_unit", "weights", "lifecycle", "purchase_counts"])
def write_report(
    path: str | os.PathLike[str],
    summary: Frame,
    purchases: Forecasts,
    *,
    spend: Forecasts | None = None,
    validation: Validation | None = None,
    validated: str | None = None,
    covariates: Covariates | Frame | None = None,
    title: str = TITLE,
    currency: str = "",
    horizon: Length = "52 weeks",
    **options: Any,
) -> Path:
    """Write the HTML report: what the customers are worth, how well the model fits, and what to be careful of.

    The page is one file that needs no network, and it holds no customer's id or record.

    Parameters
    ----------
    path : str or path
        The file to write.
    summary : pandas or Spark DataFrame
        As `summarize` makes it.
    purchases, spend : fitted models
        A calibrated model needs no `spend`. For any other, the page counts purchases and not money without it.
    validation : Validation, optional
        The result of `validate` on the same log. Without it, the page says that the forecasts are untested.
    validated : str, optional
        The name of the validation's model that stands for `purchases`, where that is not plain.
    covariates : Covariates or DataFrame, optional
        The tables that hold the models' covariates.
    title, currency : str
        The page's heading, and a sign or code for its amounts.
    horizon : str or timedelta
        How far ahead the page's forecasts look. It shows no further horizons, and no single customer's scores.

    Returns
    -------
    pathlib.Path
        Where the page is.

    Examples
    --------
    >>> import clvspark as clv
    >>> summary = clv.summarize(clv.simulate_orders(2000), cohort_period="quarter")
    >>> purchases, spend = clv.ParetoNBD().fit_cohorts(summary), clv.GammaGamma().fit_cohorts(summary)
    >>> clv.write_report("report.html", summary, purchases, spend=spend, margin=0.3, currency="EUR").name
    'report.html'
    """
    if not isinstance(purchases, Forecasts):
        raise SettingsError(
            f"purchases is {purchases!r}, which is not fitted. Pass `ParetoNBD().fit_cohorts(summary)`."
        )
    tracking.span(summary)
    value = value_settings(horizon, **options)
    if value.more_horizons:
        warn_caller("no_effect", f"The report shows one horizon, {value.horizon}. For the others, use `cohort_values`.")
    level = value.interval_level
    holdout = None if validation is None else _holdout_facts(validation, summary, purchases, validated, level)
    scorer, frame = scorer_of(purchases, summary, value, spend, covariates)
    require_same_clock(summary, scorer.purchases.pooled)
    totals, model = CohortTotals.of(scorer, frame), value_model(purchases, spend)
    plans = Plans(totals.values(), totals.grouped())
    valuation = Valuation(summary, model, covariates, value, scorer.predict(frame, ()), plans, holdout=holdout)
    return markup.save(valuation.page(ReportSettings(None, str(title), str(currency))), path)
