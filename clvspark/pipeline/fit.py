"""The fit stage of a run: the customer base to `cohort_models` and `backtests`."""

import json

from clvspark.calibration.learned import METHOD
from clvspark.calibration.model import CalibratedModel
from clvspark.config.model import AUTO, CALIBRATED
from clvspark.config.settings import with_usable_family
from clvspark.customers.base import CustomerBase
from clvspark.errors import InputError
from clvspark.models.registry import FAMILIES
from clvspark.models.statistics import CALIBRATION
from clvspark.pipeline import histograms, overview, stages
from clvspark.pipeline.runs import Run
from clvspark.pipeline.stored import OF_A_VALUE_MODEL, dated, model_rows, open_covariates, read_base
from clvspark.pipeline.validate import choose_family
from clvspark.store.tables.results import COHORT_MODELS
from clvspark.store.tables.validation import BACKTESTS, MODEL_CHOICE
from clvspark.validation import backtest
from clvspark.valuation.cohort_fits import POOLED


def fit(run: Run) -> None:
    store = run.warehouse
    with run.stage("fit") as record:
        base = read_base(run)
        record["as_of"], today = base.as_of, dated(base.as_of)
        if run.settings.model.family == CALIBRATED:
            _require_calibration(run, base)
        choice, reasons = choose_family(run, base) if run.settings.model.family == AUTO else (None, [])
        if run.settings.model.family == CALIBRATED:
            _warn_of_new_method(run)
        fitted = stages.fit(base, run.settings, open_covariates(run), run.warn, choice)
        record["customers"] = fitted.model.purchases.pooled.customers
        rows = model_rows(fitted.model, base.as_of) + histograms.model_rows(run, base)
        store.replace(COHORT_MODELS, rows, today)
        # An earlier choice or test must not outlive its models.
        store.refresh(MODEL_CHOICE, reasons, today)
        (store.replace if base.sample else store.refresh)(BACKTESTS, fitted.backtest.assign(as_of=base.as_of), today)
        run.backtest, run.overview = backtest.lines(fitted.backtest), overview.of_models(fitted.model)
        run.add_overview(run.backtest if isinstance(fitted.model, CalibratedModel) else [])


def _require_calibration(run: Run, base: CustomerBase) -> None:
    """Without what it needs, a default family gives way to the plain one."""
    if base.sample is None or not {each.name for each in CALIBRATION} <= set(base.summary.columns):
        why = "a summary that was aggregated for another family or by release 0.1"
        run.settings = with_usable_family(run.settings, run.warn, why)
        if run.settings.model.family == CALIBRATED:
            raise InputError(f"model.family: calibrated cannot be used with {why}. Run `clvspark aggregate` again.")


def _warn_of_new_method(run: Run) -> None:
    """The latest models in this output may be of another family, or have been calibrated in another way."""
    for as_of in run.warehouse.dates(COHORT_MODELS, OF_A_VALUE_MODEL)[-1:]:
        rows = run.warehouse.records(COHORT_MODELS, dated(as_of) | OF_A_VALUE_MODEL | {"cohort": [POOLED]})
        row = min(rows, key=lambda row: row["component"])  # A calibration comes before its purchases.
        changed, before = f"The method has changed: the models of {as_of} in this output", row["family"]
        if before != CALIBRATED:
            run.warn(
                "new_method",
                f"{changed} are {before}, and today's are calibrated, so values will move for that reason too. To keep "
                f"the old method, set model.family: {FAMILIES[before].correlates or before} and fit again.",
            )
        elif json.loads(row["model_json"])["calibration"].get("method") != METHOD:
            run.warn(
                "new_method",
                f"{changed} were calibrated by another release, so values will move for that reason too. They are now "
                "steadier from run to run. See the manual's page on upgrading.",
            )
