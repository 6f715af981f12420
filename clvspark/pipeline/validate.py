"""The validate stage: transactions to the validation tables, and no others. `model.family: auto` runs it too."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
from pyspark.sql import functions as F

from clvspark.calibration.model import calibrate
from clvspark.config import Settings
from clvspark.config.model import CALIBRATED
from clvspark.customers.covariates.encoding import needed_statistics
from clvspark.engines.batches_spark import executor_errors
from clvspark.errors import SettingsError
from clvspark.models.family import Family
from clvspark.models.registry import FAMILIES
from clvspark.pipeline.runs import Run, StageRecord
from clvspark.pipeline.stored import StoredSummary, fitter_of, table_rows
from clvspark.store.tables.validation import CUSTOMER_VALIDATION, VALIDATION_CURVES, VALIDATION_METRICS
from clvspark.validation.candidates import candidates, winner
from clvspark.validation.evaluation import CRITERION, Validation, evaluate
from clvspark.validation.holdout import cached_holdout, sample_at_cutoff, split
from clvspark.valuation.forecasts import Forecasts


def validate(run: Run) -> None:
    with run.stage("validate") as record, validated(run, run.settings, record) as result:
        record.customers = int(result.table().loc["customers"].iloc[0])
        run.add_overview(result.lines())


def choose_family(run: Run, summary: StoredSummary) -> tuple[tuple[str, Family | None], list[dict[str, Any]]]:
    """The `winner` of the holdout, and the rows of `model_choice`."""
    as_of, stored = summary.as_of, set(summary.frame.columns)
    # A summary that was aggregated for another family lacks what some candidates read.
    lacking = [name for name, each in FAMILIES.items() if not stored.issuperset(needed_statistics(each, True))]
    with validated(run, replace(run.settings, as_of=as_of), StageRecord(), lacking) as result:
        errors, best = result.table().loc[CRITERION], result.best
    run.progress(result.reason)
    reasons = {name: f"Its error is {errors[name] / errors[best] - 1:+.2%} against {best}." for name in result.models}
    rows = [
        {"as_of": as_of, "cutoff": result.cutoff, "family": name, "chosen": name == best, "reason": reason}
        | {CRITERION: errors.get(name)}
        for name, reason in (reasons | {best: result.reason} | dict(result.left_out)).items()
    ]
    return winner(result), rows


@contextmanager
def validated(run: Run, settings: Settings, record: StageRecord, without: Collection[str] = ()) -> Iterator[Validation]:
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
    opened = run.open_log()
    record.input_version = opened.version
    lazy = split(opened.frame, settings, settings.model.statistics, source.price_index, run.warn)
    with executor_errors(), cached_holdout(lazy) as holdout:
        record.as_of = holdout.as_of
        run.check_not_later(CUSTOMER_VALIDATION, holdout.as_of)
        run.progress(f"Holding out the {holdout.days} days after {holdout.cutoff}")
        summary = StoredSummary(holdout.calibration, holdout.cutoff, holdout.time_unit, holdout.has_amounts)
        fitter = fitter_of(run, summary)
        tried: dict[str, Callable[[], Forecasts]] = {}
        if settings.model.family == CALIBRATED:
            tried[CALIBRATED] = partial(calibrate, fitter, sample_at_cutoff(holdout))
        tried |= {name: fit for name, fit in candidates(fitter, holdout).items() if name not in without}
        result = evaluate(holdout, tried, fitter.spend, fitter.covariates, run.warn)
        _store(run, result, result.all_curves(settings.value.interval_level))
        yield result


def _store(run: Run, result: Validation, curves: pd.DataFrame) -> None:
    run.progress("Writing the validation")
    dates: dict[str, Any] = {"as_of": result.holdout.as_of, "cutoff": result.cutoff}
    family = CALIBRATED if CALIBRATED in result.models else result.best
    labels = {name: F.lit(value) for name, value in {**dates, "family": family}.items()}
    run.warehouse.replace(CUSTOMER_VALIDATION, result.predictions(family).withColumns(labels))
    run.warehouse.replace(VALIDATION_CURVES, table_rows(curves, **dates))
    run.warehouse.replace(VALIDATION_METRICS, table_rows(result.metrics, **dates), F.col("as_of") == labels["as_of"])
