"""Gathering what the report says, from frames and models in memory or from the stored tables."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from clvspark import __version__
from clvspark.calibration.findings import describe, dip_findings, huge_orders
from clvspark.calibration.model import CalibratedModel
from clvspark.config.model import ValueSettings
from clvspark.config.output import TITLE, ReportSettings
from clvspark.customers.covariates.attach import Covariates
from clvspark.customers.covariates.encoding import needed_statistics
from clvspark.engines.protocol import Frame
from clvspark.errors import InputError, SettingsError, warn_caller
from clvspark.page import markup
from clvspark.page.markup import rounded
from clvspark.planning.plans import Plans
from clvspark.public import public
from clvspark.report import data_checks, distributions, page
from clvspark.report.cautions import ENDS_EARLY, HUGE_ORDERS, QUIET_END, plain
from clvspark.report.facts import BacktestFacts, Facts, HoldoutFacts
from clvspark.report.same_log import require_same_log
from clvspark.timeunits import Length, day_number
from clvspark.validation import tracking
from clvspark.validation.backtest import errors
from clvspark.validation.evaluation import Validation
from clvspark.valuation.cohort_fits import cohort_fits, labelled
from clvspark.valuation.fitting.trained import TrainedCohorts
from clvspark.valuation.forecasts import Forecasts, scorer_of, trained, trained_spend, value_settings
from clvspark.valuation.scoring.cohort_values import CohortTotals
from clvspark.valuation.scoring.scorer import require_same_clock

_CUSTOMER_COLUMN = {"total_clv": "clv", "total_horizon_clv": "horizon_clv", "expected_purchases": "expected_purchases"}


@dataclass(frozen=True)
class Valuation:
    """A summary, the models that valued it and the results. Without `can_score`, the models' covariates are absent."""

    summary: Any
    model: Forecasts
    spend: Forecasts | None
    covariates: Any
    value: ValueSettings
    cohorts: pd.DataFrame
    scores: Any
    can_score: bool = True
    backtest: pd.DataFrame | None = None
    plans: Plans | None = None

    @property
    def calibrated(self) -> CalibratedModel | None:
        return self.model if isinstance(self.model, CalibratedModel) else None

    @property
    def fits(self) -> tuple[TrainedCohorts, TrainedCohorts | None]:
        """Those of purchases and of spend that the scores use."""
        replaced = self.calibrated and self.calibrated.calibration.order_value
        return trained(self.model), None if replaced else trained_spend(self.spend)

    @property
    def measure(self) -> str:
        """The best total that every cohort has."""
        return next(name for name in _CUSTOMER_COLUMN if name in self.cohorts and self.cohorts[name].notna().all())

    def relative_interval(self) -> tuple[float, float]:
        """Cohorts' errors go together, so the whole base takes its interval's relative width from the pooled model."""
        if self.plans and len(self.plans.total):
            row = self.plans.total.iloc[0]
        elif not self.can_score:
            return np.nan, np.nan
        elif len(self.cohorts) == 1:
            row = self.cohorts.iloc[0]
        else:
            spend = None if self.calibrated else self.spend
            scorer, frame = scorer_of(self.model, self.summary, self.value, spend, self.covariates, warn=lambda _: None)
            pooled = TrainedCohorts(scorer.purchases.pooled), scorer.spend and TrainedCohorts(scorer.spend.pooled)
            scorer = replace(scorer, purchases=pooled[0], spend=pooled[1])
            row = CohortTotals.of(scorer, frame, split=False).values().iloc[0]
        stem, total = self.measure.removeprefix("expected_"), row[self.measure] or np.nan
        return row[f"{stem}_low"] / total, row[f"{stem}_high"] / total

    def tables(self, description: pd.Series) -> dict[str, pd.DataFrame]:
        summary, (purchases, spend) = self.summary, self.fits
        learned = self.calibrated and self.calibrated.calibration
        tables = {"concentration": distributions.concentration(self.scores, _CUSTOMER_COLUMN[self.measure])}
        if "lifecycle" in self.scores.columns:
            tables["lifecycle"] = distributions.by_lifecycle(self.scores, _CUSTOMER_COLUMN[self.measure])
        optional: dict[str, Callable[[], pd.DataFrame]] = {}
        if description["repeat_purchases"]:
            tables["time_between_purchases"] = distributions.time_between_purchases(summary)
        differs = learned and (learned.season or learned.closures or learned.follow_up_chance or learned.schedules)
        if self.can_score and not differs:
            tables["counts"] = tracking.counts(summary, {"model": purchases}, self.covariates)
        if self.spend is not None:
            optional["spend_by_frequency"] = lambda: distributions.spend_by_frequency(summary)
        if spend is not None and self.can_score:
            optional["spend_density"] = lambda: distributions.spend_density(summary, spend, self.covariates)
        for name, compute in optional.items():
            with suppress(InputError):  # Given parameters can value a log in which nobody has spent twice.
                tables[name] = compute()
        pooled = purchases.pooled
        drawable = not learned and not pooled.features and not needed_statistics(pooled.family, with_sums=False)
        if drawable and not pooled.family.reads_dates and description["mean_age"] > 0:
            age, horizon = float(f"{description['mean_age']:.2g}"), str(self.value.horizon)
            tables["surface"] = distributions.surface(purchases, age, 20, horizon, None, None)
        return tables

    def models(self) -> pd.DataFrame:
        names, rows = ("component", "family", "title", "status", "message", "customers", "params"), []
        for fits in filter(None, self.fits):
            *cohorts, pooled = labelled(cohort_fits(fits)).items()
            rows += [{"cohort": label} | {name: getattr(m, name) for name in names} for label, m in (pooled, *cohorts)]
        return pd.DataFrame(rows)

    def page(
        self,
        look: ReportSettings,
        holdout: HoldoutFacts | None = None,
        choice: str = "",
        cautions: Sequence[str] = (),
        source: str = "",
    ) -> str:
        description, value = distributions.describe(self.summary), self.value
        found = data_checks.check_data(self.summary, description)
        if holdout is not None and self.measure == "expected_purchases":
            holdout = replace(holdout, metrics=holdout.metrics[~holdout.metrics["metric"].str.startswith("revenue")])
        calibrated, tested = self.calibrated, None if self.backtest is None or self.backtest.empty else self.backtest
        said = describe(calibrated, self.cohorts, lambda total: rounded(total, look.currency)) if calibrated else []
        if calibrated:
            notes = [note for note in calibrated.calibration.notes if note not in said]
            huge = [HUGE_ORDERS] if huge_orders(calibrated, self.summary) else []
            if calibrated.calibration.closures:  # They are named, and lower no value.
                cautions, found = _not_quiet(cautions), replace(found, cautions=_not_quiet(found.cautions))
            day = day_number(description["as_of"])
            dip = dip_findings(calibrated.calibration, self.cohorts, day, lambda total: rounded(total, look.currency))
            cautions = [*map(plain, dip), *cautions, *map(plain, notes), *huge]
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
            choice=choice,
            cautions=list(dict.fromkeys([*cautions, *found.cautions])),
            left_censored=found.left_censored,
            young=found.young,
            calibration=said,
            season=calibrated.season if calibrated and calibrated.calibration.season else None,
            backtest=None if tested is None else BacktestFacts(*errors(tested), int(tested["horizon_days"].iloc[0])),
            plans=self.plans,
            footer=f"Written by clvspark {__version__}{source}. This page holds no customer's id or record.",
        )
        return page.render(facts)


def _holdout_facts(validation: Any, summary: Any, purchases: Forecasts, name: str | None, level: float) -> HoldoutFacts:
    if not isinstance(validation, Validation):
        raise SettingsError(f"validation is a {type(validation).__name__}. Pass what `validate` returns.")
    require_same_log(summary, tracking.span(summary)[1], validation.holdout)

    def kind(model: Forecasts) -> tuple[str, set[str]]:
        return trained(model).pooled.family.name, set(trained(model).pooled.params)

    alike = [label for label, model in validation.models.items() if kind(model) == kind(purchases)]
    if name is None and len(alike) != 1:
        raise SettingsError(
            f"{len(alike)} of the validated models ({', '.join(validation.models)}) have the family and covariates of "
            f"{trained(purchases).pooled!r}. Validate that model, or name its test with `validated=`."
        )
    name = validation.chosen(name or alike[0])
    curves = replace(validation, models={name: validation.models[name]}).all_curves(level)
    return HoldoutFacts(name, validation.cutoff, validation.holdout.as_of, validation.metrics, curves)


def _not_quiet(cautions: Sequence[str]) -> list[str]:
    return [each for each in cautions if each not in (QUIET_END, ENDS_EARLY)]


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
    purchases, spend : FittedModel or CohortFits
        The fitted models. Without `spend`, the page counts purchases and not money.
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
        warn_caller(f"The report shows one horizon, {value.horizon}. For the others, use `cohort_values`.")
    level = value.interval_level
    holdout = None if validation is None else _holdout_facts(validation, summary, purchases, validated, level)
    scorer, frame = scorer_of(purchases, summary, value, spend, covariates)
    require_same_clock(summary, scorer.purchases.pooled)
    cohorts, scores = CohortTotals.of(scorer, frame).values(), scorer.predict(frame, ())
    spend = purchases.spend if isinstance(purchases, CalibratedModel) else spend
    valuation = Valuation(summary, purchases, spend, covariates, value, cohorts, scores)
    look = ReportSettings(None, str(title), str(currency))
    return markup.save(valuation.page(look, holdout, choice="", cautions=(), source=""), path)
