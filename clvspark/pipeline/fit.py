"""The fit stage: `customer_summary` to `cohort_models`."""

import json

from pyspark.sql import functions as F

from clvspark.calibration.findings import huge_orders, model_findings
from clvspark.calibration.learned import METHOD
from clvspark.calibration.model import calibrate
from clvspark.config.model import AUTO, CALIBRATED
from clvspark.config.settings import with_usable_family
from clvspark.customers.sample import PurchaseSample
from clvspark.errors import InputError
from clvspark.models.registry import FAMILIES
from clvspark.pipeline import histograms, overview
from clvspark.pipeline.runs import Run
from clvspark.pipeline.stored import (
    StoredModels,
    StoredSummary,
    fitter_of,
    model_rows,
    read_sample,
    read_summary,
    table_rows,
)
from clvspark.pipeline.validate import choose_family
from clvspark.store.tables.results import COHORT_MODELS
from clvspark.store.tables.validation import BACKTESTS, MODEL_CHOICE
from clvspark.validation import backtest
from clvspark.valuation.cohort_fits import POOLED
from clvspark.valuation.fitter import findings


def fit(run: Run) -> None:
    with run.stage("fit") as record:
        summary = read_summary(run)
        record.as_of = as_of = summary.as_of
        sample = _sample(run, summary) if run.settings.model.family == CALIBRATED else None
        auto, tested = run.settings.model.family == AUTO, backtest.NONE
        (family, variant), choice = choose_family(run, summary) if auto else ((run.settings.model.family, None), [])
        fitter = fitter_of(run, summary)
        if sample is None:
            models = StoredModels(fitter.purchases(family, variant), fitter.spend())
            said = findings(*models.components())
        else:
            run.progress(f"Learning the calibration from {len(sample.cohorts):,} customers")
            model = calibrate(fitter, sample)
            models = StoredModels(model.purchases, model.spend, model.calibration)
            said = [*_change_of_method(run), *model_findings(model), *huge_orders(model, summary.frame)]
            run.progress("Testing it on the log's own past")
            tested = backtest.backtest(sample, run.settings, summary.has_amounts, run.warn, model)
        record.customers = models.purchases.pooled.customers
        for message in said:
            run.warn(message)
        _warn_of_unused_covariates(run)
        rows, of_today = model_rows(models, as_of) + histograms.model_rows(run, as_of), F.col("as_of") == F.lit(as_of)
        with run.warehouse.together():
            run.warehouse.replace(COHORT_MODELS, rows, of_today)
            # An earlier choice or test must not outlive its models.
            if auto or run.warehouse.exists(MODEL_CHOICE):
                run.warehouse.replace(MODEL_CHOICE, choice, of_today)
            if sample is not None or run.warehouse.exists(BACKTESTS):
                run.warehouse.replace(BACKTESTS, table_rows(tested, as_of=as_of), of_today)
        run.fitted, run.backtest = (as_of, rows), backtest.lines(tested)
        run.overview = overview.of_models(models)
        run.add_overview(run.backtest)


def _sample(run: Run, summary: StoredSummary) -> PurchaseSample | None:
    """Without one, a default family gives way to the plain one."""
    if (sample := read_sample(run, summary)) is None:
        why = "a summary that was aggregated for another family or by release 0.1"
        run.settings = with_usable_family(run.settings, run.warn, why)
        if run.settings.model.family == CALIBRATED:
            raise InputError(f"model.family: calibrated cannot be used with {why}. Run `clvspark aggregate` again.")
    return sample


def _change_of_method(run: Run) -> list[str]:
    """A warning, if the latest models in this output are of another family, or were calibrated in another way."""
    stored = run.warehouse.find(COHORT_MODELS)
    if stored is None:
        return []
    fitted = stored.where(F.col("cohort") == POOLED).select("as_of", "component", "family", "model_json")
    latest = fitted.orderBy(F.desc("as_of"), "component").take(1)  # A calibration comes before its purchases.
    if not latest:
        return []
    as_of, _, before, text = latest[0]
    if before != CALIBRATED:
        return [
            f"The method has changed: the models of {as_of} in this output are {before}, and today's are "
            "calibrated, so values will move for that reason too. To keep the old method, set model.family: "
            f"{FAMILIES[before].correlates or before} and fit again."
        ]
    if json.loads(text)["calibration"].get("method") == METHOD:
        return []
    return [
        f"The method has changed: the models of {as_of} in this output were calibrated by another release, so values "
        "will move for that reason too. They are now steadier from run to run. See the manual's page on upgrading."
    ]


def _warn_of_unused_covariates(run: Run) -> None:
    model, covariates = run.settings.model, run.settings.covariates
    used = {*model.purchase_covariates, *model.dropout_covariates, *model.spend_covariates}
    if unused := [name for name in covariates.seasons if name not in used]:
        run.warn(f"The season {unused[0]!r} has no effect, as no model names it. Add it to model.purchase_covariates.")
    if not used and (covariates.static or covariates.time_varying):
        run.warn("The covariates have no effect, as no model names them. List them in model.purchase_covariates.")
