"""The fit stage: `customer_summary` to `cohort_models`."""

import datetime as dt
from contextlib import suppress

from pyspark.sql import functions as F

from clvspark.config.model import AUTO
from clvspark.errors import ClvsparkError, some_of
from clvspark.estimators.cohort_fits import CohortFits
from clvspark.pipeline import histograms, overview
from clvspark.pipeline.fitter import Fitter
from clvspark.pipeline.runs import Run
from clvspark.pipeline.stored import StoredModels, StoredSummary, model_rows, read_models, read_summary
from clvspark.pipeline.validate import choose_family
from clvspark.tables.results import COHORT_MODELS
from clvspark.tables.validation import MODEL_CHOICE


def fit(run: Run) -> None:
    with run.stage("fit") as record:
        summary = read_summary(run)
        record.as_of = summary.as_of
        auto = run.settings.model.family == AUTO
        family, choice = choose_family(run, summary.as_of) if auto else (run.settings.model.family, [])
        fitter, (purchases, spend) = Fitter(run, summary), _earlier_models(run, summary)
        models = StoredModels(fitter.purchases(family, purchases), fitter.spend(spend))
        record.customers = models.purchases.pooled.customers
        for fits in models.components():
            _warn_of_findings(run, fits)
        _warn_of_unused_covariates(run)
        rows = model_rows(models, summary.as_of) + histograms.model_rows(run, summary.as_of)
        run.warehouse.replace(COHORT_MODELS, rows, F.col("as_of") == F.lit(summary.as_of))
        run.fitted = summary.as_of, rows
        if auto or run.warehouse.exists(MODEL_CHOICE):  # An earlier choice must not outlive its models.
            run.warehouse.replace(MODEL_CHOICE, choice, F.col("as_of") == F.lit(summary.as_of))
        run.overview = overview.of_models(models)


def _earlier_models(run: Run, summary: StoredSummary) -> tuple[CohortFits | None, CohortFits | None]:
    """Models to start from. Those of the same date would make a second run differ from the first."""
    if run.settings.input.incremental:
        with suppress(ClvsparkError):  # There are none, or none that this version can read.
            models = read_models(run, summary.as_of - dt.timedelta(days=1))[0]
            return models.purchases, models.spend
    return None, None


def _warn_of_findings(run: Run, fits: CohortFits) -> None:
    groups: dict[tuple[str, str], list[str]] = {}
    for label, model in (("all customers", fits.pooled), *fits.cohorts.items()):
        if model.message:
            groups.setdefault((model.status, model.message), []).append(label)
    for (status, message), labels in groups.items():
        what = {"failed": " failed, so the pooled model is used", "boundary": " is on a boundary"}.get(status, "")
        run.warn(f"{fits.pooled.title} for {some_of(labels)}{what}: {message}.")


def _warn_of_unused_covariates(run: Run) -> None:
    model, covariates = run.settings.model, run.settings.covariates
    used = {*model.purchase_covariates, *model.dropout_covariates, *model.spend_covariates}
    if unused := [name for name in covariates.seasons if name not in used]:
        run.warn(f"The season {unused[0]!r} has no effect, as no model names it. Add it to model.purchase_covariates.")
    if not used and (covariates.static or covariates.time_varying):
        run.warn("The covariates have no effect, as no model names them. List them in model.purchase_covariates.")
