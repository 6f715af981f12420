"""Fitting purchases and spend to one summary, as the settings say."""

from dataclasses import replace

from clvspark.config import Settings
from clvspark.covariates.encoding import require_columns
from clvspark.errors import FitError, SettingsError, plural
from clvspark.estimators.cohort_fits import CohortFits, cohort_fits
from clvspark.estimators.forecasts import trained
from clvspark.fitting.cohorts import pooling_plan
from clvspark.fitting.specification import Specification
from clvspark.fitting.training import train
from clvspark.models.registry import FAMILIES, statistics_of
from clvspark.models.statistics import Statistic
from clvspark.pipeline.runs import Run
from clvspark.pipeline.stored import StoredSummary, open_covariates


def statistics_for(settings: Settings) -> tuple[Statistic, ...]:
    """What the models that a run may fit need from the log."""
    spend = Specification.of_spend(settings.model, settings.covariates).family
    return statistics_of([*(FAMILIES[name] for name in settings.model.candidates), spend])


class Fitter:
    """Each fit raises if the model of all customers fails, as nothing could then be scored."""

    def __init__(self, run: Run, summary: StoredSummary) -> None:
        self._run, self._summary, self._settings = run, summary, run.settings
        if not summary.has_amounts and run.settings.model.spend_covariates:
            raise SettingsError("model.spend_covariates is set, but the summary has no amounts. Set input.amount.")
        self.covariates = open_covariates(run)
        self._pooling = pooling_plan(summary.frame, summary.time_unit, run.settings.cohorts)

    def purchases(self, family: str, earlier: CohortFits | None = None) -> CohortFits:
        model = replace(self._settings.model, family=family)
        return self._fit(Specification.of_purchases(model, self._settings.covariates), earlier)

    def spend(self, earlier: CohortFits | None = None) -> CohortFits | None:
        if not self._summary.has_amounts:
            return None
        return self._fit(Specification.of_spend(self._settings.model, self._settings.covariates), earlier)

    def _fit(self, wanted: Specification, earlier: CohortFits | None) -> CohortFits:
        frame, unit, title = self._summary.without_unit, self._summary.time_unit, wanted.family.title
        require_columns(frame, wanted.family, wanted.include_first, with_sums=True)
        self._run.progress(f"Fitting {title} to {plural(len(self._pooling.places), 'cohort')}")
        model = replace(self._settings.model, start=wanted.own_start(self._settings.model.start))
        starts = trained(earlier) if earlier else None
        fits = cohort_fits(train(wanted, frame, unit, self.covariates, None, model, self._pooling, starts))
        if fits.pooled.status == "failed":
            raise FitError(f"{title} cannot be fitted: {fits.pooled.message}. No model or score was changed.")
        return fits
