"""The fit stage: `customer_summary` to `cohort_models`."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable
from contextlib import suppress

from pyspark.sql import functions as F

from clvspark.config import Settings
from clvspark.config.model import AUTO
from clvspark.covariates.attach import Covariates
from clvspark.errors import ClvsparkError, FitError, SettingsError, some_of
from clvspark.estimators.cohort_fits import CohortFits, pooling_plan
from clvspark.estimators.models import Estimator, GammaGamma, PurchaseModel, fit_options
from clvspark.pipeline import histograms, overview
from clvspark.pipeline.holdout import choose_family
from clvspark.pipeline.runs import Run
from clvspark.pipeline.stored import StoredModels, StoredSummary, model_rows, open_covariates, read_models, read_summary
from clvspark.tables.results import COHORT_MODELS
from clvspark.tables.validation import MODEL_CHOICE


def fit(run: Run) -> None:
    with run.stage("fit") as record:
        summary = read_summary(run)
        record.as_of = summary.as_of
        auto = run.settings.model.family == AUTO
        settings, choice = choose_family(run, summary.as_of, fit_models) if auto else (run.settings, [])
        models = fit_models(summary, settings, open_covariates(run), run.progress, _earlier_models(run, summary))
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


def _earlier_models(run: Run, summary: StoredSummary) -> StoredModels | None:
    """Models to start from. Those of the same date would make a second run differ from the first."""
    if run.settings.input.incremental:
        with suppress(ClvsparkError):  # There are none, or none that this version can read.
            return read_models(run, summary.as_of - dt.timedelta(days=1))[0]
    return None


def fit_models(
    summary: StoredSummary,
    settings: Settings,
    covariates: Covariates,
    progress: Callable[[str], None],
    earlier: StoredModels | None = None,
) -> StoredModels:
    """Fit purchases and spend as the settings say. Raises if a pooled model fails, as nothing could be scored."""
    model = settings.model
    plan = pooling_plan(summary.frame, summary.time_unit, settings.cohorts)
    spend = GammaGamma(
        covariates=model.spend_covariates,
        penalty=model.spend_penalty,
        include_first=model.spend_includes_first,
        categorical=settings.covariates.categorical,
    )
    of_spend = {
        name for name in model.start if name in spend.specification.family.parameters or name.startswith("spend.")
    }
    if not summary.has_amounts and model.spend_covariates:
        raise SettingsError("model.spend_covariates is set, but the summary has no amounts. Set input.amount.")

    def fitted(estimator: Estimator, start: set[str], before: CohortFits | None) -> CohortFits:
        title = estimator.specification.family.title
        progress(f"Fitting {title} to {len(plan.places):,} cohort{'s' * (len(plan.places) != 1)}")
        options = fit_options(model) | {"start": {name: model.start[name] for name in start}}
        fits = estimator.fit_planned(summary.without_unit, summary.time_unit, covariates, None, options, plan, before)
        if fits.pooled.status == "failed":
            raise FitError(f"{title} cannot be fitted: {fits.pooled.message}. No model or score was changed.")
        return fits

    before = (earlier.purchases, earlier.spend) if earlier else (None, None)
    purchases = fitted(
        PurchaseModel.from_settings(model, settings.covariates), model.start.keys() - of_spend, before[0]
    )
    return StoredModels(purchases, fitted(spend, of_spend, before[1]) if summary.has_amounts else None)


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
