"""What the stages of a run start from: the stored customer base, the covariates and the stored models."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from clvspark.calibration.learning import brought_up_to_date
from clvspark.calibration.model import CalibratedModel, calibration_json, read_calibration
from clvspark.config.fields import AGGREGATE, FIT
from clvspark.config.input import Source
from clvspark.config.model import CALIBRATED, ValueSettings
from clvspark.customers.base import CustomerBase
from clvspark.customers.covariates.attach import Covariates
from clvspark.customers.covariates.tables import CovariateTable
from clvspark.customers.quiet_days import stated_closures
from clvspark.customers.sample import PurchaseSample
from clvspark.engines.protocol import engine_of
from clvspark.errors import InputError, SettingsError, StorageError
from clvspark.findings import Warn, ignore
from clvspark.pipeline.provenance import latest, warn_of_unapplied
from clvspark.pipeline.runs import Run
from clvspark.store.shapes import Record
from clvspark.store.tables.aggregates import CALIBRATION_SAMPLE, COHORT_MONTHS, CUSTOMER_SUMMARY
from clvspark.store.tables.declaration import AS_OF, FORMAT_VERSION, RUN_ID
from clvspark.store.tables.results import COHORT_MODELS, CUSTOMER_CLV
from clvspark.timeunits import day_number
from clvspark.valuation.cohort_fits import POOLED, CohortFits, labelled
from clvspark.valuation.fitted import FittedModel
from clvspark.valuation.forecasts import ScoreFunction
from clvspark.valuation.value_model import ValueModel

_CALIBRATION = "calibration"
OF_A_VALUE_MODEL = {"component": ("purchases", "spend", _CALIBRATION)}


def read_base(run: Run, with_sample: bool = True) -> CustomerBase:
    """That of this run's `aggregate`, or else the stored one."""
    if run.base is not None:
        return run.base
    store, where = run.warehouse, run.warehouse.location(CUSTOMER_SUMMARY)
    summary = store.frame(CUSTOMER_SUMMARY)
    first = engine_of(summary).collect(summary[["as_of", "time_unit", "first_order_value"]], 1)
    if first.empty:
        raise StorageError(f"{where} is empty. Run `clvspark aggregate` first.")
    day, unit, amount = first.iloc[0]
    as_of, sample = pd.Timestamp(day).date(), None
    if run.settings.as_of not in (None, as_of):
        raise SettingsError(
            f"as_of is {run.settings.as_of}, but {where} is as of {as_of}. "
            "Run `clvspark aggregate` for that date first, or leave as_of out."
        )
    warn_of_unapplied(run, AGGREGATE, latest(run, AGGREGATE, as_of))
    if with_sample and len(rows := store.rows(CALIBRATION_SAMPLE, dated(as_of))):
        sample = PurchaseSample.of(rows, day_number(as_of))
    months = store.rows(COHORT_MONTHS, dated(as_of)).drop(columns=[AS_OF.name, RUN_ID.name, FORMAT_VERSION.name])
    return CustomerBase(summary, sample, run.settings, as_of, unit, pd.notna(amount), months)


def dated(as_of: dt.date | None) -> dict[str, Sequence[object]]:
    """The rows of one date. Histograms that came without a date are stored without one."""
    return {"as_of": [as_of]}


def up_to_date(run: Run, model: ValueModel, base: CustomerBase, warn: Warn) -> ValueModel:
    """A model of an earlier day knows nothing of the closures since, and may have amounts that the base lacks."""
    model, stated = model if base.has_amounts else replace(model, spend=None), stated_closures(run.settings.input)
    # Without months it has no calendar of its own, or is of release 0.2.
    if not isinstance(model, CalibratedModel) or not (learned := model.calibration).months:
        return model
    unknown = [each for each in stated if each[:2] not in [known[:2] for known in learned.closures]]
    for each in unknown:
        if each.first <= learned.as_of:
            warn(
                "stale_model",
                f"input.closed has {each}, which the models were not fitted with. Run `clvspark fit` again.",
            )
    if base.sample is None or not (unknown or day_number(base.as_of) > learned.as_of):
        return model
    now = brought_up_to_date(learned, base.sample, stated)
    for note in now.notes:
        warn("calibration", note)
    return replace(model, calibration=now.noting(*learned.notes))


def covariate_tables(run: Run, sources: Sequence[Source], section: str) -> list[CovariateTable]:
    keys = (run.settings.input.customer_id, run.settings.input.date)
    expected = ["customer_id"] if section == "covariates.static" else ["date"]
    shared = keys, section, run.settings.input.timezone, run.settings.input.ignore_email_case
    return [CovariateTable(run.table(each, expected), each, *shared) for each in sources]


def open_covariates(run: Run) -> Covariates:
    settings = run.settings.covariates
    static = covariate_tables(run, [settings.static] if settings.static else [], "covariates.static")
    varying = covariate_tables(run, settings.time_varying, "covariates.time_varying")
    return Covariates(next(iter(static), None), varying, settings.known_until)


def model_rows(model: ValueModel, as_of: dt.date) -> list[Record]:
    if POOLED in model.purchases.cohorts:
        raise InputError(f"A cohort has the label {POOLED}, which is that of the model of all customers. Rename it.")
    fields = ("component", "family", "params", "std_errors", "log_likelihood", "aic", "bic", "customers", "status")
    rows = [
        {name: getattr(fit, name) for name in (*fields, "time_unit")}
        | {"as_of": as_of, "cohort": label, "message": fit.message or None, "model_json": fit.to_json()}
        for fits in filter(None, (model.purchases, model.spend))
        for label, fit in labelled(fits).items()
    ]
    if isinstance(model, CalibratedModel):
        learned = model.calibration
        params = {f"season.{month:02}": factor for month, factor in enumerate(learned.season or (), start=1)}
        rows.append(
            {"as_of": as_of, "cohort": POOLED, "component": _CALIBRATION, "family": CALIBRATED, "status": "converged"}
            | {"params": params | {"follow_up_chance": learned.follow_up_chance}, "customers": learned.customers}
            | {"message": " ".join(learned.notes) or None, "model_json": calibration_json(learned), "time_unit": "week"}
        )
    return rows


def read_model(run: Run, as_of: dt.date, value: ValueSettings) -> tuple[ValueModel, dt.date]:
    """The latest model at or before `as_of`, and its date."""
    store = run.warehouse
    store.require(COHORT_MODELS)
    if not (dates := [day for day in store.dates(COHORT_MODELS, OF_A_VALUE_MODEL) if day <= as_of]):
        raise StorageError(
            f"{store.location(COHORT_MODELS)} has no model from {as_of} or earlier, and a later one would know "
            "the future. Run `clvspark fit` first."
        )
    warn_of_unapplied(run, FIT, latest(run, FIT, dates[-1]))
    texts: dict[str, dict[str, str]] = {}
    for row in store.records(COHORT_MODELS, OF_A_VALUE_MODEL | dated(dates[-1]), ["component", "cohort", "model_json"]):
        texts.setdefault(row["component"], {})[row["cohort"]] = row["model_json"]
    if "purchases" not in texts or any(POOLED not in each for each in texts.values()):
        raise StorageError(f"The models of {dates[-1]} lack the row of the pooled model. Run `clvspark fit` again.")

    def fits(component: str) -> CohortFits:
        each = {label: FittedModel.from_json(text) for label, text in texts[component].items()}
        return CohortFits(each.pop(POOLED), each)

    parts = fits("purchases"), fits("spend") if "spend" in texts else None
    if _CALIBRATION not in texts:
        return ValueModel(*parts), dates[-1]
    return CalibratedModel(*parts, read_calibration(texts[_CALIBRATION][POOLED]), value.minimum_churn), dates[-1]


def stored_function(run: Run) -> ScoreFunction:
    """The model behind the latest scores, with the run's `value` settings. There may be later ones."""
    if run.settings.covariates.time_varying:
        raise SettingsError("A function of a summary's rows cannot read covariates.time_varying. Use `clvspark score`.")
    store, value = run.warehouse, run.settings.value
    as_of = min(store.last_date(CUSTOMER_CLV) or dt.date.max, run.settings.as_of or dt.date.max)
    model = read_model(run, as_of, value)[0]
    if store.last_date(CUSTOMER_SUMMARY) != as_of:  # The customers of that day are gone, and with them their ranks.
        return ScoreFunction(model, value)
    base = read_base(run)
    function = ScoreFunction(up_to_date(run, model, base, ignore), value)
    try:
        return function.among(base.summary, open_covariates(run))
    except InputError as error:
        run.warn("no_ranks", f"value_percentile is null, as the stored customers cannot be scored. {error}", "note")
        return function
