"""The stages as functions, from a customer base to tables and findings. They neither read nor write an output.

`estimate` and the runner both call them. Each finding also goes to `show` as soon as it is made.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import pandas as pd

from clvspark.calibration.findings import dip_findings, warn_of_model
from clvspark.calibration.fitting import fit_model
from clvspark.calibration.model import CalibratedModel
from clvspark.config import Settings, needs
from clvspark.config.effects import warn_of_idle
from clvspark.config.fields import FIT, SCORE
from clvspark.config.input import InputSettings
from clvspark.config.model import AUTO, CALIBRATED
from clvspark.customers.base import CustomerBase, without_unit
from clvspark.customers.covariates.attach import Covariates, GivenCovariates, locate, warn_of_unused_tables
from clvspark.engines.protocol import Frame
from clvspark.errors import plural
from clvspark.findings import Finding, Findings, Warn
from clvspark.io.small_tables import SmallTable
from clvspark.planning.inputs import PlanningInputs
from clvspark.planning.plans import Plans, make_plans
from clvspark.progress import step
from clvspark.store.tables.aggregates import CUSTOMER_SUMMARY
from clvspark.validation.backtest import backtest
from clvspark.validation.candidates import candidates, with_period
from clvspark.validation.evaluation import Validation, evaluate
from clvspark.validation.holdout import base_at_cutoff, cached_holdout, split
from clvspark.valuation.fitter import Fitter
from clvspark.valuation.fitting.specification import Specification
from clvspark.valuation.forecasts import scorer_of, trained
from clvspark.valuation.priors import stored_model
from clvspark.valuation.scoring.cohort_values import month_ends, scored
from clvspark.valuation.scoring.scorer import Scorer
from clvspark.valuation.value_model import ValueModel


@dataclass(frozen=True)
class Fitted:
    model: ValueModel
    backtest: pd.DataFrame
    findings: Sequence[Finding]


@dataclass(frozen=True)
class Scored:
    """`customers` has the rows of `customer_clv`, and `forecast` those of `cohort_forecast`."""

    customers: Frame
    plans: Plans
    forecast: pd.DataFrame
    findings: Sequence[Finding]


def fit(
    base: CustomerBase, settings: Settings, covariates: GivenCovariates, show: Warn, choice: Validation | None = None
) -> Fitted:
    """For the family `auto`, `choice` is the validation whose best model is fitted."""
    found, family = Findings(show), choice.best if choice else settings.model.family
    if family == CALIBRATED and base.sample:
        step(f"Learning the calibration from {plural(len(base.sample.cohorts), 'customer')}")
    variant = with_period(choice.models[family]) if choice else None
    model = fit_model(Fitter(base, settings, covariates), family, variant)
    warn_of_model(model, base.summary, found.warn)
    _warn_of_idle(FIT, settings, model, covariates, found.warn)
    warn_of_unused_tables(covariates, settings.model.covariates, found.warn)
    declared = [*settings.covariates.seasons, *settings.covariates.categorical * bool(settings.model.covariates)]
    for name in (name for name in declared if name not in settings.model.covariates):
        remedy = "Add it to model.purchase_covariates."
        found.warn("no_effect", f"{name!r} has no effect, as no model has it as a covariate. {remedy}", "note")
    if base.sample:
        step("Testing it on the log's own past")
    return Fitted(model, backtest(base, settings, model, covariates, found.warn), found)


def rehearse_fit(settings: Settings, covariates: GivenCovariates) -> None:
    """Refuse what `fit` would refuse whatever the log holds, so that it need not wait for the log."""
    model = settings.model
    if model.family != AUTO:
        Specification.of_purchases(model, settings.covariates)
    stored_model(model.prior, "purchases")
    own = [*CUSTOMER_SUMMARY.required, *(each.name for each in model.statistics), *settings.cohorts.by]
    summary = pd.DataFrame(columns=list({*own, *(f"first_{name}" for name in settings.cohorts.by)}))
    for name in model.covariates:
        locate(name, Covariates.of(covariates), summary, settings.covariates.seasons)


def _warn_of_idle(stage: str, settings: Settings, model: ValueModel, covariates: GivenCovariates, warn: Warn) -> None:
    met = {
        needs.AMOUNTS: model.spend is not None,
        needs.GAMMA_GAMMA: len(model.scoring_fits) > 1,
        needs.DATED_COVARIATES: Covariates.of(covariates).vary_in_time,
    }
    actual = replace(settings, model=replace(settings.model, family=model.family), input=InputSettings())
    warn_of_idle(settings, stage, warn, [need for need, is_met in met.items() if not is_met], actual)


@contextmanager
def score(
    base: CustomerBase,
    model: ValueModel,
    settings: Settings,
    covariates: GivenCovariates,
    given: PlanningInputs,
    show: Warn,
) -> Iterator[Scored]:
    """Customers are passed over once. On Spark their scores are kept within the block, and lazy after it."""
    found, value = Findings(show), settings.value
    _warn_of_idle(SCORE, settings, model, covariates, found.warn)
    used = [feature.name for fits in model.scoring_fits for feature in trained(fits).pooled.features]
    warn_of_unused_tables(covariates, used, found.warn)
    main = {"": value.horizon}  # Readers add up the rows of cohort_forecast, so it ends with the main horizon.
    scorer, frame = scorer_of(model, without_unit(base), value, None, covariates, base.time_unit, found.warn)
    with scored(scorer, frame, month_ends(base.as_of, main)) as (customers, totals):
        old = model.calibration.old_customers if isinstance(model, CalibratedModel) else None
        plans = make_plans(totals, base.months, base.as_of, given, old, found.warn)
        _warn_of_nulls(scorer, plans.cohorts, found.warn)
        for text in dip_findings(model, plans.cohorts, base.as_of):
            found.warn("final_dip", text)
        yield Scored(customers, plans, totals.months(base.as_of, main), found)


def _warn_of_nulls(scorer: Scorer, cohorts: pd.DataFrame, warn: Warn) -> None:
    endless, null = (
        cohorts.loc[cohorts["discounted_purchases"].isna(), "cohort"],
        "clv and discounted_purchases are null",
    )
    if not scorer.has_lifetime:
        warn("no_lifetime", f"{null}, as the dated covariates are not known for ever. Use horizon_clv.", "note")
    elif len(endless):
        warn(
            "no_lifetime",
            f"{null} for customers of {plural(len(endless), 'cohort')}, such as {endless.iloc[0]}: at a discount rate "
            "of zero, their lifetime sum has no finite value. Use horizon_clv, or a rate above zero.",
        )


@contextmanager
def validate(
    transactions: Frame,
    settings: Settings,
    price_index: SmallTable | None,
    covariates: GivenCovariates,
    show: Warn,
    without: Collection[str] = (),
) -> Iterator[Validation]:
    """It takes the log, as a base cannot be wound back. The families in `without` are not tried."""
    with cached_holdout(split(transactions, settings, settings.model.statistics, price_index, show)) as holdout:
        step(f"Holding out the {holdout.days} days after {holdout.cutoff}")
        fitter = Fitter(base_at_cutoff(holdout, settings.model.family == CALIBRATED), settings, covariates)
        tried = {name: each for name, each in candidates(fitter, holdout).items() if name not in without}
        yield evaluate(holdout, tried, fitter.spend, covariates, show)
