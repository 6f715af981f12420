"""The report stage: the stored tables to one HTML page. It reads no transaction and changes no result."""

import datetime as dt
import json
from dataclasses import replace
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from clvspark.config.fields import build
from clvspark.config.model import CALIBRATED, ValueSettings
from clvspark.engines.batches_spark import executor_errors
from clvspark.engines.frames_spark import collect
from clvspark.errors import SettingsError, StorageError, plural
from clvspark.histogram.frames import cohorts_of
from clvspark.histogram.model import HistogramModel
from clvspark.histogram.overview import overview, spend_by_cohort
from clvspark.histogram.plots import write_histogram_report
from clvspark.models.registry import FAMILIES
from clvspark.page import markup
from clvspark.pipeline.histograms import read_fits
from clvspark.pipeline.plans import read_plans
from clvspark.pipeline.provenance import Record, succeeded
from clvspark.pipeline.runs import Run
from clvspark.pipeline.stored import StoredModels, open_covariates, read_models, read_summary, up_to_date
from clvspark.report.cautions import ENDS_EARLY, LEFT_CENSORED, QUIET_END, QUIET_START, SHARED_ID
from clvspark.report.facts import HoldoutFacts
from clvspark.report.valuation import Valuation
from clvspark.store.tables.aggregates import COHORT_HISTOGRAMS
from clvspark.store.tables.results import COHORT_CLV, CUSTOMER_CLV
from clvspark.store.tables.validation import BACKTESTS, MODEL_CHOICE, VALIDATION_CURVES, VALIDATION_METRICS
from clvspark.valuation.forecasts import trained

# A warning may name customers, so the page never quotes one. It has its own words for those that name these settings.
_WARNINGS = {
    "If guests or tills share": SHARED_ID,
    "placeholders for unknown buyers": SHARED_ID,
    "far more:": SHARED_ID,  # in runs stored by release 0.1
    "cohorts.merge_before": LEFT_CENSORED,
    "Set input.earliest_date": QUIET_START,
    "set as_of": QUIET_END,
    "Set as_of": ENDS_EARLY,
    "were rejected": "",  # said with its count
}


def report(run: Run) -> None:
    path = _path(run)
    with run.stage("report") as record, executor_errors():
        page, record.as_of, record.customers = run.page or draw(run)
        run.add_overview([f"The report is in {markup.save(page, path, run.spark)}"])


def draw(run: Run) -> tuple[str, dt.date, int]:
    """The page, its date and its number of customers."""
    summary = read_summary(run)
    as_of = summary.as_of
    run.progress("Drawing the report")
    cohorts = _collected(run.warehouse.read(COHORT_CLV).where(F.col("as_of") == F.lit(as_of)))
    records = succeeded(run)
    scores = run.warehouse.read(CUSTOMER_CLV)
    scored = _scoring(run, cohorts, scores, records, as_of)
    models, fitted_on = read_models(run, as_of)
    fitted = _latest(records, "fit", fitted_on)
    aggregated = _latest(records, "aggregate", as_of)
    _require_current(run, scored, fitted, aggregated)
    cautions = input_cautions(aggregated)
    if aggregated and aggregated["customers"] != cohorts["customers"].sum():
        raise StorageError(
            f"{cohorts['customers'].sum():,} of the summary's {aggregated['customers']:,} customers are scored as "
            f"of {as_of}, so the totals would be wrong. Run `clvspark score` without output.cohorts."
        )
    can_score = _has_covariates(run, models, fitted)
    if not can_score:
        cautions.append("Some checks need the covariates. Write the report with the settings that name them.")
    models = up_to_date(run, models, summary)[0]
    models = models if summary.has_amounts else replace(models, spend=None)
    covariates = open_covariates(run)
    value = build(ValueSettings, json.loads(scored["settings"])["value"])
    model, tested = models.scoring(value)[0], _backtest(run, fitted)
    valuation = Valuation(
        summary.frame,
        model,
        models.spend,
        covariates,
        value,
        cohorts,
        scores,
        can_score,
        tested,
        read_plans(run, cohorts, as_of),
    )
    holdout = _holdout(run, models, as_of, records, fitted, cautions)
    source = f" from run {scored['run_id']}"
    page = valuation.page(run.settings.report, holdout, _choice(run, fitted), cautions, source)
    run.page = page, as_of, int(cohorts["customers"].sum())
    return run.page


def report_histograms(run: Run) -> None:
    path = _path(run)
    with run.stage("report") as record:
        stored = run.warehouse.read(COHORT_HISTOGRAMS)
        record.as_of = as_of = stored.agg(F.max("as_of")).collect()[0][0]
        records = succeeded(run)
        scored = _latest(records, "score", as_of)
        _require_current(run, scored, _latest(records, "fit", as_of), _latest(records, "aggregate", as_of))
        assert scored is not None
        settings = json.loads(scored["settings"])
        value, spend = build(ValueSettings, settings["value"]), settings["histograms"]["spend"]
        tables, figures = cohorts_of(stored), []
        spends = spend_by_cohort(list(tables), spend, "histograms.spend")
        fits = {
            label: replace(fit, mean_order_value=spends.get(label, fit.mean_order_value))
            for label, fit in read_fits(run, as_of).items()
        }
        for label, fit in fits.items():
            model = HistogramModel(fit.spike, fit.period)
            figures.append(overview(model, fit, tables[label], value.margin, value.annual_discount_rate))
        page = write_histogram_report(path, fits, tables, figures, run.settings.report, run.spark)
        run.add_overview([f"The report is in {page}"])


def _require_current(run: Run, scored: Record | None, *earlier: Record | None) -> None:
    if scored is None or any(each and each["finished_at"] > scored["finished_at"] for each in earlier):
        raise StorageError(
            f"The data or the models in {run.warehouse.root} are newer than the scores, so the report would mix two "
            "states. Run `clvspark score` first."
        )


def _path(run: Run) -> str:
    if (path := run.settings.report_file) is None:
        raise SettingsError(
            f"The report is an ordinary file, and the schema {run.warehouse.root} is not a place for one. Set "
            "report.path to a file's path or URI, or on Databricks to one under /Volumes."
        )
    return path


def _collected(frame: DataFrame) -> pd.DataFrame:
    """A small table, with NaN for a null number."""
    numbers = {name: float for name, kind in frame.dtypes if kind == "double"}
    return collect(frame).astype(numbers)


def _latest(records: list[Record], stage: str, as_of: dt.date | None) -> Record | None:
    return next((each for each in reversed(records) if (each["stage"], each["as_of"]) == (stage, as_of)), None)


def _scoring(run: Run, cohorts: pd.DataFrame, scores: DataFrame, records: list[Record], as_of: dt.date) -> Record:
    """The record of the scores. The page states their margin and rate, whatever the settings say now."""
    # A run that was killed between its writes left its id in one of the two tables, and no record.
    wanted = {*cohorts["run_id"], *(row[0] for row in scores.select("run_id").distinct().collect())}
    found = [each for each in records if each["stage"] == "score" and each["run_id"] in wanted]
    if not found or len(found) < len(wanted):
        raise StorageError(
            f"{run.warehouse.location(COHORT_CLV)} has no finished scores as of {as_of}, the date of the summary. "
            "Run `clvspark score` first."
        )
    if len({json.dumps(json.loads(each["settings"])["value"]) for each in found}) > 1:
        raise StorageError(
            f"The cohorts were scored with unlike value settings as of {as_of}, so they cannot be added up. "
            "Run `clvspark score` without output.cohorts."
        )
    return found[0]


def input_cautions(record: Record | None) -> list[str]:
    if record is None:
        return []
    warnings = record["warnings"] or []
    known = [text for mark, text in _WARNINGS.items() if text and any(mark in warning for warning in warnings)]
    said = list(dict.fromkeys(known))
    if record["rows_rejected"]:
        said.append(
            f"{record['rows_rejected']:,} of the log's {record['rows_read']:,} rows could not be used. They are in the "
            "table rejected_transactions."
        )
    if others := sum(not any(mark in warning for mark in _WARNINGS) for warning in warnings):
        said.append(f"Reading the log gave {plural(others, 'further warning')}. See the table runs.")
    return said


def _has_covariates(run: Run, models: StoredModels, fitted: Record | None) -> bool:
    used = json.loads(fitted["settings"])["covariates"] if fitted else {}
    named = run.settings.covariates
    missing = [name for name in ("static", "time_varying") if used.get(name) and not getattr(named, name)]
    return not (missing and any(trained(fits).pooled.features for fits in models.components()))


def _differ(one: Record | None, other: Record | None, *sections: str) -> bool:
    """Whether both records are there, and differ in a setting of these sections that decides a forecast."""
    without_effect = ("family", "execution", "bootstrap", "seed", "incremental")  # The family is compared apart.

    def deciding(record: Record, section: str) -> dict[str, Any]:
        settings = json.loads(record["settings"])[section]
        return {name: value for name, value in settings.items() if value and name not in without_effect}

    return bool(one and other and any(deciding(one, each) != deciding(other, each) for each in sections))


def _holdout(
    run: Run, models: StoredModels, as_of: dt.date, records: list[Record], fitted: Record | None, cautions: list[str]
) -> HoldoutFacts | None:
    """The latest validation up to `as_of`, if it tested the model that made the scores."""
    stored = run.warehouse.find(VALIDATION_METRICS)
    stored = None if stored is None else stored.where(F.col("as_of") <= F.lit(as_of))
    latest = None if stored is None else stored.agg(F.max("as_of")).collect()[0][0]
    if stored is None or latest is None:
        return None
    metrics = _collected(stored.where(F.col("as_of") == F.lit(latest)))
    run_id, aggregated = metrics["run_id"].iloc[0], _latest(records, "aggregate", as_of)
    # A model with a correlation has a name of its own, but is validated under that of its family.
    family = FAMILIES[models.purchases.pooled.family].correlates or models.purchases.pooled.family
    family = CALIBRATED if models.calibration else family
    known = family in set(metrics["family"])
    tested = next((each for each in records if each["run_id"] == run_id), None)
    if not known or _differ(tested, fitted, "model"):
        cautions.append(
            "The stored validation is of another model than the one behind these values, so it is not shown."
        )
        return None
    if _differ(tested, aggregated, "input", "cohorts"):
        cautions.append("The test on held-out data was run with other input or cohort settings than these values.")
    curves = _collected(run.warehouse.read(VALIDATION_CURVES).where(F.col("run_id") == run_id))
    return HoldoutFacts(family, metrics["cutoff"].iloc[0], latest, metrics, curves.sort_values("x"))


def _backtest(run: Run, fitted: Record | None) -> pd.DataFrame | None:
    stored = run.warehouse.find(BACKTESTS)
    if stored is None or fitted is None:
        return None
    return _collected(stored.where(F.col("run_id") == fitted["run_id"]))


def _choice(run: Run, fitted: Record | None) -> str:
    stored = run.warehouse.find(MODEL_CHOICE)
    if stored is None or fitted is None:
        return ""
    rows = stored.where((F.col("run_id") == fitted["run_id"]) & F.col("chosen")).select("reason").collect()
    return str(rows[0][0]) if rows else ""
