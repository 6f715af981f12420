"""Fitting the model that the settings name to a customer base: the calibrated one, or one of the papers'."""

from collections.abc import Collection
from dataclasses import replace

from clvspark.calibration.families import PLAIN
from clvspark.calibration.learned import Calibration
from clvspark.calibration.learning import PARTS, learn
from clvspark.calibration.model import CalibratedModel
from clvspark.calibration.scheduled_families import among
from clvspark.calibration.schedules import Group, Schedules
from clvspark.config.model import CALIBRATED
from clvspark.customers.covariates.attach import Covariates
from clvspark.customers.quiet_days import stated_closures
from clvspark.errors import SettingsError
from clvspark.models.family import NO_DROPOUT, Family
from clvspark.valuation.cohort_fits import cohort_fits
from clvspark.valuation.fitter import Fitter
from clvspark.valuation.fitting.trained import TrainedCohorts, TrainedModel
from clvspark.valuation.forecasts import trained
from clvspark.valuation.priors import stored_model
from clvspark.valuation.value_model import ValueModel

FLOORED = (
    "no dropout: the data shows no sign that customers leave, so everyone counts as alive and the lifetime value rests "
    "on the assumed floor under dropout; see `value.minimum_churn`"
)


def fit_model(fitter: Fitter, family: str, variant: Family | None = None, parts: Collection[str] = PARTS) -> ValueModel:
    if family == CALIBRATED:
        return calibrate(fitter, parts)
    return ValueModel(fitter.purchases(family, variant), fitter.spend())


def calibrate(fitter: Fitter, parts: Collection[str] = PARTS) -> CalibratedModel:
    """Learn from the sample, and then fit all customers."""
    settings, sample, parts, notes = fitter.settings, fitter.base.sample, set(parts), []
    assert sample is not None
    used = {*settings.model.purchase_covariates, *settings.model.dropout_covariates}
    if used & set(settings.covariates.seasons) or (used and Covariates.of(fitter.covariates).vary_in_time):
        parts -= {"closures", "calendar", "follow_ups"}
        notes.append("The model has time-varying covariates or seasons of its own, so no season is learned.")
    if settings.model.spend_covariates:
        parts.discard("order_value")
        notes.append("model.spend_covariates is set, so orders are valued by the Gamma-Gamma model.")
    if settings.input.first_purchase_date:
        parts.discard("old_customers")
    like = stored_model(settings.model.prior, "purchases")
    if like or (isinstance(settings.model.prior, dict) and {"s", "beta"} & settings.model.prior.keys()):
        parts.discard("dropout_shape")  # The user's prior takes the place of ours.
    scheduled = like and like.family.name in ("sbg", "bg_bb") and Group(like.family.name, like.family.options)
    learned = learn(sample, parts, Schedules([scheduled]) if scheduled else None, stated_closures(settings.input))
    learned = replace(learned, notes=(*notes, *learned.notes))
    if learned.schedules and not learned.has_shoppers:
        return _without_shoppers(fitter, replace(learned, notes=learned.notes[len(notes) :]))
    if learned.schedules and used:
        learned = learned.noting("The covariates act on the shoppers alone, and not on the subscribers.")
    visits = among(learned.visits(sample.as_of), learned.schedules, fitting=True)
    fits = trained(fitter.purchases(PLAIN.name, visits)).with_family(PLAIN)
    if learned.old_customers:
        learned = replace(learned, old_customers=learned.old_customers.anchored(fits))
    purchases = TrainedCohorts(_reworded(fits.pooled), {label: _reworded(each) for label, each in fits.cohorts.items()})
    # Beside a calibrated order value no score rests on the Gamma-Gamma models, so they are spared all customers.
    spend = (fitter.of_the_sample() if learned.order_value else fitter).spend()
    return CalibratedModel(cohort_fits(purchases), spend, learned, settings.value.minimum_churn)


def _without_shoppers(fitter: Fitter, learned: Calibration) -> CalibratedModel:
    """The largest group's model takes the place of the Pareto/NBD."""
    assert learned.schedules is not None
    plain = learned.schedules.groups[0].model
    family = among(plain, learned.schedules, fitting=True)
    try:
        fits = trained(fitter.purchases(PLAIN.name, family))
    except SettingsError as error:
        learned = learned.noting(f"The purchase model's covariates, start values and prior are not used: {error}")
        fits = trained(fitter.without_model_settings().purchases(PLAIN.name, family))
    purchases = cohort_fits(fits.with_family(plain.with_options(fits.pooled.family.options)))
    return CalibratedModel(purchases, fitter.spend(), learned, fitter.settings.value.minimum_churn)


def _reworded(model: TrainedModel) -> TrainedModel:
    return replace(model, message=model.message.replace(NO_DROPOUT, FLOORED))
