"""The report stage of a run: the stored tables to one HTML page. It reads no transaction and changes no result."""

import datetime as dt
import json

import pandas as pd

from clvspark.config.fields import AGGREGATE, FIT, SCORE, build
from clvspark.config.model import ValueSettings
from clvspark.errors import StorageError
from clvspark.findings import Finding, ignore
from clvspark.page import markup
from clvspark.pipeline.provenance import current_scoring, latest, unlike, warn_of_unapplied
from clvspark.pipeline.runs import Run
from clvspark.pipeline.stored import dated, open_covariates, read_base, read_model, up_to_date
from clvspark.planning.plans import Plans
from clvspark.report.facts import HoldoutFacts
from clvspark.report.valuation import Valuation
from clvspark.store.shapes import Record
from clvspark.store.tables import planning
from clvspark.store.tables.results import COHORT_CLV, CUSTOMER_CLV
from clvspark.store.tables.validation import BACKTESTS, MODEL_CHOICE, VALIDATION_CURVES, VALIDATION_METRICS
from clvspark.valuation.forecasts import trained
from clvspark.valuation.value_model import ValueModel


def report(run: Run) -> None:
    path = run.report_path()
    with run.stage("report") as record:
        page, record["as_of"], record["customers"] = run.page or draw(run)
        run.add_overview([f"The report is in {markup.save(page, path, run.spark)}"])


def draw(run: Run) -> tuple[str, dt.date, int]:
    """The page, its date and its number of customers."""
    base, store, cautions = read_base(run), run.warehouse, []
    run.progress("Drawing the report")
    as_of, today = base.as_of, dated(base.as_of)
    store.require(COHORT_CLV)
    cohorts = store.rows(COHORT_CLV, today)
    scored = _scoring(run, cohorts, as_of)
    value = build(ValueSettings, json.loads(scored["settings"])["value"])
    model, fitted_on = read_model(run, as_of, value)
    current_scoring(run, scored, as_of, fitted_on)
    fitted, aggregated = latest(run, "fit", fitted_on), latest(run, "aggregate", as_of)
    if aggregated and aggregated["customers"] != cohorts["customers"].sum():
        raise StorageError(
            f"{cohorts['customers'].sum():,} of the summary's {aggregated['customers']:,} customers are scored as "
            f"of {as_of}, so the totals would be wrong. Run `clvspark score` without output.cohorts."
        )
    if not (can_score := _has_covariates(run, model, fitted)):
        cautions.append("Some checks need the covariates. Write the report with the settings that name them.")
    of_the_fit = {"run_id": [fitted["run_id"] if fitted else ""]}
    choices = [each for each in store.records(MODEL_CHOICE, of_the_fit) if each["chosen"]]
    tables = planning.BASE_CLV, planning.COHORT_PERIODS, planning.REVENUE_FORECAST, planning.COHORT_PAYBACK
    valuation = Valuation(
        base.summary,
        up_to_date(run, model, base, ignore),
        open_covariates(run),
        value,
        store.frame(CUSTOMER_CLV),
        Plans(cohorts, *(store.rows(table, today) for table in tables)),
        findings=_findings(aggregated) if aggregated else [],
        backtest=store.rows(BACKTESTS, of_the_fit),
        holdout=_holdout(run, model, as_of, fitted, cautions),
        choice=choices[0]["reason"] if choices else "",
        can_score=can_score,
    )
    page = valuation.page(run.settings.report, cautions, f" from run {scored['run_id']}")
    run.page = page, as_of, int(cohorts["customers"].sum())
    return run.page


def _scoring(run: Run, cohorts: pd.DataFrame, as_of: dt.date) -> Record:
    """The record of the scores. The page states their margin and rate, whatever the settings say now."""
    # A run of an earlier release that was killed between its writes left its id in one of the two tables.
    wanted = {*cohorts["run_id"], *(run_id for (run_id,) in run.warehouse.distinct(CUSTOMER_CLV, ["run_id"]))}
    found = [each for each in run.succeeded("score") if each["run_id"] in wanted]
    if not found or len(found) < len(wanted):
        raise StorageError(
            f"{run.warehouse.location(COHORT_CLV)} has no finished scores as of {as_of}, the date of the summary. "
            "Run `clvspark score` first."
        )
    if mixed := [name for each in found for name, *_ in unlike(SCORE, found[0], each)]:
        raise StorageError(
            f"The cohorts were scored with unlike {mixed[0]} as of {as_of}, so they cannot be added up. "
            "Run `clvspark score` without output.cohorts."
        )
    warn_of_unapplied(run, SCORE, found[0])
    return found[0]


def _findings(record: Record) -> list[Finding]:
    texts = record["warnings"] or []
    if record.get("findings"):
        return [Finding(text="", **each) for each in json.loads(record["findings"])]
    # Up to release 0.2 a warning had no code. The page finds most of them again in the summary.
    rejected = [Finding("rejected_rows", "", figures=record)] if record["rows_rejected"] else []
    return rejected + [Finding("", text) for text in texts[len(rejected) :]]


def _has_covariates(run: Run, model: ValueModel, fitted: Record | None) -> bool:
    used = json.loads(fitted["settings"])["covariates"] if fitted else {}
    named = run.settings.covariates
    missing = [name for name in ("static", "time_varying") if used.get(name) and not getattr(named, name)]
    return not (missing and any(trained(fits).pooled.features for fits in model.scoring_fits))


def _holdout(
    run: Run, model: ValueModel, as_of: dt.date, fitted: Record | None, cautions: list[str]
) -> HoldoutFacts | None:
    """The latest validation up to `as_of`, if it tested the model that made the scores."""
    if not (dates := [day for day in run.warehouse.dates(VALIDATION_METRICS) if day <= as_of]):
        return None
    metrics = run.warehouse.rows(VALIDATION_METRICS, dated(dates[-1]))
    run_id = metrics["run_id"].iloc[0]
    tested = next((each for each in run.succeeded() if each["run_id"] == run_id), None)
    others = {name for name, *_ in unlike(FIT, tested, fitted)} - {"model.family"}  # A holdout tests several.
    if model.family not in set(metrics["family"]) or others:
        cautions.append(
            "The stored validation is of another model than the one behind these values, so it is not shown."
        )
        return None
    if unlike(AGGREGATE, tested, latest(run, AGGREGATE, as_of)):
        cautions.append("The test on held-out data was run with other input or cohort settings than these values.")
    curves = run.warehouse.rows(VALIDATION_CURVES, {"run_id": [run_id]}).sort_values("x")
    return HoldoutFacts(model.family, metrics["cutoff"].iloc[0].date(), dates[-1], metrics, curves)
