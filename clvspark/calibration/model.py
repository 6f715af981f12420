"""The calibrated model, as users and stages hold it."""

from __future__ import annotations

import json
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from clvspark.calibration.families import PLAIN, CalibratedSpendFamily, UncertainSpendFamily
from clvspark.calibration.learned import Calibration
from clvspark.calibration.learning import PARTS, learn
from clvspark.calibration.scheduled_families import PricedSpendFamily, among
from clvspark.calibration.schedules import Group, Schedules
from clvspark.config.model import CALIBRATED, ValueSettings
from clvspark.customers.columns import as_of_date, require
from clvspark.customers.covariates.attach import Covariates
from clvspark.customers.covariates.encoding import EVERYONE
from clvspark.customers.quiet_days import stated_closures
from clvspark.customers.sample import PurchaseSample
from clvspark.engines.protocol import Frame
from clvspark.errors import SettingsError, StorageError, warn_caller
from clvspark.models.family import NO_DROPOUT
from clvspark.models.statistics import CALIBRATION
from clvspark.timeunits import day_number
from clvspark.valuation import storage
from clvspark.valuation.cohort_fits import CohortFits, cohort_fits
from clvspark.valuation.fitter import Fitter
from clvspark.valuation.fitting.trained import TrainedCohorts, TrainedModel
from clvspark.valuation.forecasts import Forecasts, trained, trained_spend, value_settings
from clvspark.valuation.priors import stored_model
from clvspark.valuation.scoring.scorer import Scorer

FORMAT_VERSION = 1
FLOORED = (
    "no dropout: the data shows no sign that customers leave, so everyone counts as alive and the lifetime value rests "
    "on the assumed floor under dropout; see `value.minimum_churn`"
)


@dataclass(frozen=True, eq=False, repr=False)
class CalibratedModel(Forecasts, storage.Storable):
    """The partially pooled Pareto/NBD with the calibration that was learned from the log, as `estimate` returns it.

    Its forecasts take a summary from `summarize(..., family="calibrated")`, and need no `spend`.

    Attributes
    ----------
    purchases : CohortFits
        The Pareto/NBD of each cohort. It counts visits on the calendar's clock, so it is not for scoring alone. Where
        every customer follows a schedule, it is the sBG or the BG/BB.
    spend : CohortFits or None
        The Gamma-Gamma models. They value orders only where the calibrated order value cannot.
    calibration : Calibration
        What was learned: the `season`, the past `months` and `closures`, the `dropout_shape`, the
        `follow_up_chance`, the `activity` correction, the `order_value` and any `schedules`, with
        `notes` on any part that fell back.
    minimum_churn : float
        The share of the living who are assumed to leave each year, at the least. Change it with `dataclasses.replace`.
    """

    purchases: CohortFits
    spend: CohortFits | None
    calibration: Calibration
    minimum_churn: float = ValueSettings().minimum_churn

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "minimum_churn", value_settings("1 day", minimum_churn=self.minimum_churn).minimum_churn
        )
        object.__setattr__(self, "_trained", trained(self.purchases))

    @property
    def season(self) -> pd.Series:
        """The factor on the purchase rate in each month from 1 to 12. All are 1 if the log shows no season."""
        return pd.Series(self.calibration.season or 1.0, pd.RangeIndex(1, 13, name="month"), name="factor")

    _further_columns = ("first_order_value", *(each.name for each in CALIBRATION))

    def _scorer(
        self,
        summary: Frame,
        value: ValueSettings,
        spend: Forecasts | None = None,
        covariates: Any = None,
        time_unit: str | None = None,
        warn: Callable[[str], None] = warn_caller,
        weights: str | None = None,
    ) -> tuple[Scorer, Any]:
        remedy = f"Make it with `summarize(..., family={CALIBRATED!r})`, or aggregate again with that model.family."
        require(summary, [each.name for each in CALIBRATION], "the calibrated model", remedy)
        as_of, order_value = as_of_date(summary), self.calibration.order_value
        family = self.calibration.forecasts(day_number(as_of) if as_of else self.calibration.as_of, self.minimum_churn)
        schedules = self.calibration.schedules
        orders = trained_spend(spend or self.spend)
        if orders is not None:
            own = UncertainSpendFamily()
            if spend is None and order_value:
                own = (
                    PricedSpendFamily(order_value, schedules.kept) if schedules else CalibratedSpendFamily(order_value)
                )
            orders = orders.with_family(own)
        fitted = family if self.calibration.has_shoppers else self._trained.pooled.family
        purchases = self._trained.with_family(among(fitted, schedules))
        if old := self.calibration.old_customers:

            def corrected(label: str, model: TrainedModel) -> TrainedModel:
                return model.with_family(replace(family, old_share=old.shares[label], new_rate=old.factors[label]))

            # Cohorts that share the pooled fit still differ in their old customers.
            labels = old.shares.keys() - {EVERYONE} if "cohort" in summary.columns else ()
            labels = {*labels, *old.shares.keys() & purchases.cohorts.keys()}
            each = {label: corrected(label, purchases.for_cohort(label)) for label in labels}
            purchases = TrainedCohorts(corrected(EVERYONE, purchases.pooled), {**purchases.cohorts, **each})
        return Scorer.of(purchases, summary, value, orders, covariates, time_unit, warn, weights)

    def __repr__(self) -> str:
        parts = [name for name in ("season", "activity", "order_value", "schedules") if getattr(self.calibration, name)]
        parts += [f"minimum_churn={self.minimum_churn:g}"] if self.calibration.has_shoppers else []
        return f"<Calibrated {self.purchases.pooled.title}: {', '.join(parts)}>"

    def to_json(self) -> str:
        fits = {
            "purchases": json.loads(self.purchases.to_json()),
            "spend": self.spend and json.loads(self.spend.to_json()),
        }
        return json.dumps(json.loads(calibration_json(self.calibration)) | fits | {"minimum_churn": self.minimum_churn})

    @classmethod
    def from_json(cls, text: str) -> CalibratedModel:
        stored, calibration = storage.parsed(text, "CalibratedModel"), read_calibration(text)
        if "purchases" not in stored:
            raise StorageError("This is a calibration without its cohorts' models. Pass what `to_json` wrote.")
        spend = stored["spend"] and CohortFits.from_json(json.dumps(stored["spend"]))
        return cls(CohortFits.from_json(json.dumps(stored["purchases"])), spend, calibration, stored["minimum_churn"])


def calibration_json(calibration: Calibration) -> str:
    return json.dumps({"calibration_version": FORMAT_VERSION, "calibration": calibration.to_dict()}, allow_nan=False)


def read_calibration(text: str) -> Calibration:
    stored = storage.parsed(text, "CalibratedModel")
    try:
        if (version := stored["calibration_version"]) > FORMAT_VERSION:
            raise StorageError(
                f"This calibration has format version {version}, and this clvspark reads versions up to "
                f"{FORMAT_VERSION}. Upgrade clvspark, or fit again."
            )
        return Calibration.from_dict(stored["calibration"])
    except (KeyError, TypeError) as error:
        raise StorageError(f"This is not a calibration that clvspark stored ({error!r}). Fit it again.") from None


def calibrate(
    fitter: Fitter,
    sample: PurchaseSample,
    parts: Collection[str] = PARTS,
) -> CalibratedModel:
    """Learn from the sample, and then fit all customers."""
    settings, parts, notes = fitter.settings, set(parts), []
    used = {*settings.model.purchase_covariates, *settings.model.dropout_covariates}
    if used & set(settings.covariates.seasons) or (used and Covariates.of(fitter.covariates).time_varying is not None):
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
    return CalibratedModel(cohort_fits(purchases), fitter.spend(), learned, settings.value.minimum_churn)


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
    return replace(model, fit=replace(model.fit, message=model.fit.message.replace(NO_DROPOUT, FLOORED)))
