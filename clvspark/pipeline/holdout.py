"""Validating as the settings say, for the validate stage and for `model.family: auto`. It reads the transactions."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
from pyspark.sql import functions as F

from clvspark.config import Settings
from clvspark.config.model import AUTO
from clvspark.covariates.attach import Covariates
from clvspark.engines.batches_spark import executor_errors
from clvspark.errors import SettingsError
from clvspark.estimators.cohort_fits import CohortFits
from clvspark.io.log_columns import expected_columns
from clvspark.models.registry import PURCHASE_FAMILIES
from clvspark.pipeline.runs import Run, StageRecord
from clvspark.pipeline.stored import StoredModels, StoredSummary, open_covariates, table_rows
from clvspark.tables.validation import CUSTOMER_VALIDATION, VALIDATION_CURVES, VALIDATION_METRICS
from clvspark.validation.holdout import split
from clvspark.validation.validate import CRITERION, Validation, cached_holdout, evaluate

FitModels = Callable[[StoredSummary, Settings, Covariates, Callable[[str], None]], StoredModels]


def choose_family(run: Run, as_of: dt.date, fit_models: FitModels) -> tuple[Settings, list[dict[str, Any]]]:
    """The settings with the family that did best on the holdout, and the rows of `model_choice`."""
    with validated(run, replace(run.settings, as_of=as_of), StageRecord(), fit_models) as result:
        errors, best = result.table().loc[CRITERION], result.best
    run.progress(result.reason)
    reasons = {name: f"Its error is {errors[name] / errors[best] - 1:+.2%} against {best}." for name in result.models}
    rows = [
        {"as_of": as_of, "cutoff": result.cutoff, "family": name, "chosen": name == best, "reason": reason}
        | {CRITERION: errors.get(name)}
        for name, reason in (reasons | {best: result.reason} | dict(result.left_out)).items()
    ]
    return _with_family(run.settings, best), rows


def _with_family(settings: Settings, family: str) -> Settings:
    return replace(settings, model=replace(settings.model, family=family))


@contextmanager
def validated(run: Run, settings: Settings, record: StageRecord, fit_models: FitModels) -> Iterator[Validation]:
    """Validate as the settings say, and store the result."""
    source = settings.input
    if source.kind == "histograms":
        raise SettingsError(
            "input.kind is histograms, and validation needs transactions. `clvspark report` tests a histogram model "
            "on its later periods."
        )
    if not (source.path or source.table):
        raise SettingsError(
            "A holdout, for `validate` or model.family: auto, is cut from the transactions, and no input is named. "
            "Give --input PATH, or set input.path or input.table."
        )
    opened = run.open(source, expected_columns(source, settings.cohorts.by))
    record.input_version = opened.version
    with ExitStack() as stack, executor_errors():
        holdout = cached_holdout(split(opened.frame, settings, source.price_index, run.warn), stack)
        record.as_of = holdout.as_of
        run.check_not_later(CUSTOMER_VALIDATION, holdout.as_of)
        run.progress(f"Holding out the {holdout.days} days after {holdout.cutoff}")
        summary = StoredSummary(holdout.calibration, holdout.cutoff, holdout.time_unit, holdout.has_amounts)
        covariates = open_covariates(run)
        spend: list[CohortFits | None] = []

        def fitted(family: str) -> CohortFits:
            # Spend does not depend on the family, so it is fitted with the first one only.
            own = _with_family(settings, family)
            own = replace(own, model=replace(own.model, spend_covariates=())) if spend else own
            models = fit_models(
                replace(summary, has_amounts=False) if spend else summary, own, covariates, run.progress
            )
            spend.append(models.spend)
            return models.purchases

        families = PURCHASE_FAMILIES if settings.model.family == AUTO else [settings.model.family]
        candidates: dict[str, Callable[[], CohortFits]] = {family: partial(fitted, family) for family in families}
        result = evaluate(holdout, candidates, lambda: spend[0], covariates, run.warn)
        _store(run, result, result.all_curves(settings.value.interval_level))
        yield result


def _store(run: Run, result: Validation, curves: pd.DataFrame) -> None:
    run.progress("Writing the validation")
    dates: dict[str, Any] = {"as_of": result.holdout.as_of, "cutoff": result.cutoff}
    labels = {name: F.lit(value) for name, value in {**dates, "family": result.best}.items()}
    run.warehouse.replace(CUSTOMER_VALIDATION, result.predictions().withColumns(labels))
    run.warehouse.replace(VALIDATION_CURVES, table_rows(curves, **dates))
    run.warehouse.replace(VALIDATION_METRICS, table_rows(result.metrics, **dates), F.col("as_of") == labels["as_of"])
