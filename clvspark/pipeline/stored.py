"""What the fit and score stages start from: the stored summary, the covariates and the stored models."""

import datetime as dt
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from clvspark.calibration.learned import Calibration
from clvspark.calibration.learning import brought_up_to_date
from clvspark.calibration.model import CalibratedModel, calibration_json, read_calibration
from clvspark.config.input import Source
from clvspark.config.model import CALIBRATED, ValueSettings
from clvspark.customers.covariates.attach import Covariates
from clvspark.customers.covariates.tables import CovariateTable
from clvspark.customers.quiet_days import stated_closures
from clvspark.customers.sample import PurchaseSample
from clvspark.engines.frames_spark import collect
from clvspark.errors import InputError, SettingsError, StorageError
from clvspark.models.statistics import CALIBRATION
from clvspark.pipeline.runs import Run
from clvspark.store.tables.aggregates import CALIBRATION_SAMPLE, CUSTOMER_SUMMARY
from clvspark.store.tables.results import COHORT_MODELS, CUSTOMER_CLV
from clvspark.timeunits import day_number
from clvspark.valuation.cohort_fits import POOLED, CohortFits, labelled
from clvspark.valuation.fitted import FittedModel
from clvspark.valuation.fitter import Fitter
from clvspark.valuation.forecasts import Forecasts, ScoreFunction

_COMPONENTS = ("purchases", "spend")
_CALIBRATION = "calibration"


@dataclass(frozen=True)
class StoredSummary:
    frame: DataFrame
    as_of: dt.date
    time_unit: str
    has_amounts: bool

    @property
    def without_unit(self) -> DataFrame:
        """The frame for callers that pass `time_unit` along, and so need not carry it to Python in every row."""
        return self.frame.drop("time_unit")


@dataclass(frozen=True)
class StoredModels:
    purchases: CohortFits
    spend: CohortFits | None
    calibration: Calibration | None = None

    def scoring(self, value: ValueSettings) -> tuple[Forecasts, CohortFits | None]:
        """The model to score with, and what to give it as `spend`."""
        if self.calibration is None:
            return self.purchases, self.spend
        return CalibratedModel(self.purchases, self.spend, self.calibration, value.minimum_churn), None

    def components(self) -> list[CohortFits]:
        return [fits for fits in (self.purchases, self.spend) if fits is not None]


def read_summary(run: Run) -> StoredSummary:
    frame, where = run.warehouse.read(CUSTOMER_SUMMARY), run.warehouse.location(CUSTOMER_SUMMARY)
    if run.summarised is not None:
        return StoredSummary(frame, *run.summarised)
    first = frame.select("as_of", "time_unit", "first_order_value").take(1)
    if not first:
        raise StorageError(f"{where} is empty. Run `clvspark aggregate` first.")
    as_of, unit, amount = first[0]
    if run.settings.as_of not in (None, as_of):
        raise SettingsError(
            f"as_of is {run.settings.as_of}, but {where} is as of {as_of}. "
            "Run `clvspark aggregate` for that date first, or leave as_of out."
        )
    return StoredSummary(frame, as_of, unit, amount is not None)


def read_sample(run: Run, summary: StoredSummary) -> PurchaseSample | None:
    """None unless the summary was aggregated for calibration."""
    stored = run.warehouse.find(CALIBRATION_SAMPLE)
    if stored is None or not {each.name for each in CALIBRATION} <= set(summary.frame.columns):
        return None
    stored = stored.where(F.col("as_of") == F.lit(summary.as_of))
    rows = collect(stored.select("customer_id", "cohort", "cohort_start", "day", "refund", "amount"))
    return PurchaseSample.of(rows, day_number(summary.as_of)) if len(rows) else None


def up_to_date(run: Run, models: StoredModels, summary: StoredSummary) -> tuple[StoredModels, Sequence[str]]:
    """Models of an earlier day know nothing of the closures since. This adds those, and gives any warnings."""
    learned, stated = models.calibration, stated_closures(run.settings.input)
    if learned is None or not learned.months:  # It has no calendar of its own, or is of release 0.2.
        return models, []
    known = [each[:2] for each in learned.closures]
    said = [
        f"input.closed has {each}, which the models were not fitted with. Run `clvspark fit` again."
        for each in stated
        if each.first <= learned.as_of and each[:2] not in known
    ]
    is_later = day_number(summary.as_of) > learned.as_of
    if not (is_later or any(each[:2] not in known for each in stated)) or not (sample := read_sample(run, summary)):
        return models, said
    now = brought_up_to_date(learned, sample, stated)
    return replace(models, calibration=now.noting(*learned.notes)), [*said, *now.notes]


def fitter_of(run: Run, summary: StoredSummary) -> Fitter:
    return Fitter(summary.without_unit, summary.time_unit, summary.has_amounts, run.settings, open_covariates(run))


def covariate_tables(run: Run, sources: Sequence[Source], section: str) -> list[CovariateTable]:
    keys = (run.settings.input.customer_id, run.settings.input.date)
    expected = ["customer_id"] if section == "covariates.static" else ["date"]
    shared = keys, section, run.settings.input.timezone, run.settings.input.ignore_email_case
    return [CovariateTable(run.open(each, expected).frame, each, *shared) for each in sources]


def open_covariates(run: Run) -> Covariates:
    settings = run.settings.covariates
    static = covariate_tables(run, [settings.static] if settings.static else [], "covariates.static")
    varying = covariate_tables(run, settings.time_varying, "covariates.time_varying")
    return Covariates(next(iter(static), None), varying, settings.known_until)


def _or_null(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def table_rows(frame: pd.DataFrame, **constants: Any) -> list[dict[str, Any]]:
    """A small pandas frame as rows for the warehouse, with nulls for NaN and dates for timestamps."""
    frame = frame.assign(**{name: frame[name].dt.date for name in frame.select_dtypes("datetime")})
    return [{name: _or_null(value) for name, value in row.items()} | constants for row in frame.to_dict("records")]


def model_rows(models: StoredModels, as_of: dt.date) -> list[dict[str, Any]]:
    if POOLED in models.purchases.cohorts:
        raise InputError(f"A cohort has the label {POOLED}, which is that of the model of all customers. Rename it.")
    fields = ("component", "family", "params", "log_likelihood", "aic", "bic", "customers", "status", "time_unit")
    rows = [
        {name: getattr(model, name) for name in fields}
        | {"as_of": as_of, "cohort": label, "message": model.message or None, "model_json": model.to_json()}
        | {"std_errors": {name: _or_null(error) for name, error in model.std_errors.items()}}
        for fits in models.components()
        for label, model in labelled(fits).items()
    ]
    if learned := models.calibration:
        params = {f"season.{month:02}": factor for month, factor in enumerate(learned.season or (), start=1)}
        rows.append(
            {"as_of": as_of, "cohort": POOLED, "component": _CALIBRATION, "family": CALIBRATED, "status": "converged"}
            | {"params": params | {"follow_up_chance": learned.follow_up_chance}, "customers": learned.customers}
            | {"message": " ".join(learned.notes) or None, "model_json": calibration_json(learned), "time_unit": "week"}
        )
    return rows


def read_models(run: Run, as_of: dt.date) -> tuple[StoredModels, dt.date]:
    """The latest models at or before `as_of`, and their date."""
    if run.fitted is not None and run.fitted[0] == as_of:
        run.warehouse.read(COHORT_MODELS)  # so that the stage fails if another run has replaced them
        latest, rows = run.fitted
    else:
        latest, rows = _latest_rows(run, as_of)
    found: dict[str, dict[str, FittedModel]] = {}
    for row in rows:
        if row["component"] in _COMPONENTS:
            found.setdefault(row["component"], {})[row["cohort"]] = FittedModel.from_json(row["model_json"])
    if "purchases" not in found or any(POOLED not in fits for fits in found.values()):
        raise StorageError(f"The models of {latest} lack the row of the pooled model. Run `clvspark fit` again.")
    fits = {component: CohortFits(each.pop(POOLED), each) for component, each in found.items()}
    learned = next((read_calibration(row["model_json"]) for row in rows if row["component"] == _CALIBRATION), None)
    return StoredModels(fits["purchases"], fits.get("spend"), learned), latest


def _latest_rows(run: Run, as_of: dt.date) -> tuple[dt.date, Sequence[Any]]:
    stored = run.warehouse.read(COHORT_MODELS).where(F.col("component").isin(*_COMPONENTS, _CALIBRATION))
    latest = stored.where(F.col("as_of") <= F.lit(as_of)).agg(F.max("as_of")).collect()[0][0]
    if latest is None:
        raise StorageError(
            f"{run.warehouse.location(COHORT_MODELS)} has no model from {as_of} or earlier, and a later one would know "
            "the future. Run `clvspark fit` first."
        )
    return latest, stored.where(F.col("as_of") == F.lit(latest)).select("component", "cohort", "model_json").collect()


def stored_function(run: Run) -> ScoreFunction:
    """The models behind the latest scores, with the run's `value` settings. A check may have stopped later ones."""
    if run.settings.covariates.time_varying:
        raise SettingsError("A function of a summary's rows cannot read covariates.time_varying. Use `clvspark score`.")
    scores = run.warehouse.find(CUSTOMER_CLV)
    scored = None if scores is None else scores.agg(F.max("as_of")).collect()[0][0]
    as_of = min(scored or dt.date.max, run.settings.as_of or dt.date.max)
    return ScoreFunction(*read_models(run, as_of)[0].scoring(run.settings.value), run.settings.value)
