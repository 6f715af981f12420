"""Fitting purchases and spend to one summary, as the settings say."""

import copy
from collections.abc import Iterable
from dataclasses import replace

from clvspark.config import Settings
from clvspark.config.model import ModelSettings
from clvspark.customers.base import CustomerBase, without_unit
from clvspark.customers.covariates.attach import GivenCovariates
from clvspark.customers.covariates.encoding import require_columns
from clvspark.errors import FitError, SettingsError, plural, some_of
from clvspark.findings import Warn
from clvspark.models.family import Family
from clvspark.progress import step
from clvspark.valuation.cohort_fits import CohortFits, cohort_fits
from clvspark.valuation.fitting.cohorts import pooling_plan
from clvspark.valuation.fitting.specification import Specification
from clvspark.valuation.fitting.training import train
from clvspark.valuation.priors import with_prior


class Fitter:
    """Each fit raises if the model of all customers fails, as nothing could then be scored."""

    def __init__(
        self, base: CustomerBase, settings: Settings, covariates: GivenCovariates, quiet: bool = False
    ) -> None:
        if not base.has_amounts and settings.model.spend_covariates:
            raise SettingsError("model.spend_covariates is set, but the summary has no amounts. Set input.amount.")
        self.base, self.settings, self.covariates, self._quiet = base, settings, covariates, quiet
        self._summary, self._unit = without_unit(base), base.time_unit
        self._pooling = pooling_plan(self._summary, self._unit, settings.cohorts)

    def purchases(self, name: str, variant: Family | None = None) -> CohortFits:
        """A `variant` of the named family is fitted in its place."""
        wanted = Specification.of_purchases(replace(self.settings.model, family=name), self.settings.covariates)
        return self._fit(replace(wanted, family=variant or wanted.family, beliefs=getattr(variant, "beliefs", ())))

    def without_model_settings(self) -> "Fitter":
        """The same with no covariates, start values or prior."""
        plain, model = copy.copy(self), self.settings.model
        kept = {name: getattr(model, name) for name in ("execution", "tolerance", "max_steps", "bootstrap", "seed")}
        plain.settings = replace(self.settings, model=ModelSettings(**kept))
        return plain

    def of_the_sample(self) -> "Fitter":
        """The same, for the sampled customers alone."""
        if (sample := self.base.sample) is None or not self.base.has_amounts:
            return self
        settings = replace(self.settings, model=replace(self.settings.model, execution="auto"))
        return Fitter(replace(self.base, summary=sample.summary, time_unit="week"), settings, None, self._quiet)

    def spend(self) -> CohortFits | None:
        if not self.base.has_amounts:
            return None
        wanted = Specification.of_spend(self.settings.model, self.settings.covariates)
        try:
            return self._fit(wanted)
        except FitError:
            if not self.settings.model.prior:
                raise
        return self._fit(replace(wanted, include_first=True))  # A new business may have no other orders yet.

    def _fit(self, wanted: Specification) -> CohortFits:
        title = wanted.family.title
        require_columns(self._summary, wanted.family, wanted.include_first, with_sums=True)
        if not self._quiet:
            step(f"Fitting {title} to {plural(len(self._pooling.places), 'cohort')}")
        model = self.settings.model
        purchases = wanted.family if wanted.family.kind == "purchases" else model.configured(model.candidates[0])
        prior = wanted.own_part(model.prior, purchases) if isinstance(model.prior, dict) else model.prior
        model, wanted = (
            replace(model, start=wanted.own_part(model.start, purchases)),
            with_prior(wanted, prior, self._unit),
        )
        fits = cohort_fits(train(wanted, self._summary, self._unit, self.covariates, None, model, self._pooling))
        if fits.pooled.status == "failed":
            raise FitError(f"{title} cannot be fitted: {fits.pooled.message}. No model or score was changed.")
        return fits


def warn_of_fits(components: Iterable[CohortFits], warn: Warn) -> None:
    """A warning for each message of these fits, naming the cohorts that share it."""
    groups: dict[tuple[str, str, str], list[str]] = {}
    for fits in components:
        for label, model in (("all customers", fits.pooled), *fits.cohorts.items()):
            if model.message:
                groups.setdefault((model.title, model.status, model.message), []).append(label)
    what = {"failed": " failed, so the pooled model is used", "boundary": " is on a boundary"}
    for (title, status, message), labels in groups.items():
        warn(
            f"{status}_fit" if status in what else "doubtful_fit",
            f"{title} for {some_of(labels)}{what.get(status, '')}: {message}.",
        )
