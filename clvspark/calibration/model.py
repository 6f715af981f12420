"""The calibrated model, as users and stages hold it."""

from __future__ import annotations

import calendar
import json
from dataclasses import dataclass, replace

import pandas as pd

from clvspark.calibration.families import CalibratedSpendFamily, UncertainSpendFamily
from clvspark.calibration.learned import Calibration
from clvspark.calibration.scheduled_families import PricedSpendFamily, among
from clvspark.calibration.trading import TradingCalendar
from clvspark.config.model import CALIBRATED, ValueSettings
from clvspark.customers.columns import as_of_date, require
from clvspark.customers.covariates.encoding import EVERYONE
from clvspark.customers.quiet_days import recurring
from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import InputError, StorageError, some_of
from clvspark.models.statistics import CALIBRATION
from clvspark.timeunits import day_number
from clvspark.valuation import storage
from clvspark.valuation.cohort_fits import CohortFits
from clvspark.valuation.fitting.trained import TrainedCohorts, TrainedModel
from clvspark.valuation.forecasts import Forecasts, trained_spend, value_settings
from clvspark.valuation.value_model import ValueModel, stored_fits

FORMAT_VERSION = 1
_EVEN = 0.03  # Months that are all this near to the usual make no difference to speak of.


@dataclass(frozen=True, eq=False, repr=False)
class CalibratedModel(ValueModel):
    """The partially pooled Pareto/NBD with the calibration that was learned from the log, as `Calibrated` fits it.

    Its forecasts take a `CustomerBase` or a summary from `summarize(..., family="calibrated")`, and need no `spend`.

    Attributes
    ----------
    purchases : CohortFits
        The Pareto/NBD of each cohort. It counts visits on the calendar's clock, so it is not for scoring alone. Where
        every customer follows a schedule, it is the sBG or the BG/BB.
    spend : CohortFits or None
        The Gamma-Gamma models. They value orders only where the calibrated order value cannot, and are otherwise
        fitted to the sample alone.
    calibration : Calibration
        What was learned: the `season`, the past `months` and `closures`, the `dropout_shape`, the
        `follow_up_chance`, the `activity` correction, the `order_value` and any `schedules`, with
        `notes` on any part that fell back.
    minimum_churn : float
        The share of the living who are assumed to leave each year, at the least. Change it with `dataclasses.replace`.
    """

    calibration: Calibration
    minimum_churn: float = ValueSettings().minimum_churn

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "minimum_churn", value_settings("1 day", minimum_churn=self.minimum_churn).minimum_churn
        )

    @property
    def family(self) -> str:
        """Its name in `model.family`."""
        return CALIBRATED

    @property
    def scoring_fits(self) -> list[CohortFits]:
        """The fits that its scores rest on. That of spend is among them only without a calibrated order value."""
        return super().scoring_fits[: 1 if self.calibration.order_value else None]

    @property
    def season(self) -> pd.Series:
        """The factor on the purchase rate in each month from 1 to 12. All are 1 if the log shows no season."""
        return pd.Series(self.calibration.season or 1.0, pd.RangeIndex(1, 13, name="month"), name="factor")

    _further_columns = ("first_order_value", *(each.name for each in CALIBRATION))

    def _require_one_date(self, summary: Frame) -> None:
        learned = self.calibration
        is_even = not (learned.season or learned.closures) and all(abs(m.factor - 1) < _EVEN for m in learned.months)
        if not is_even and as_of_date(summary) is None and len(engine_of(summary).collect(summary, 1)):
            raise InputError(
                "The rows of the summary do not share one `as_of`, and this model's forecasts depend on the day. "
                "Give every row its `as_of`, and score each date apart, as with `summary.groupby('as_of')`."
            )

    def _components(self, summary: Frame, spend: Forecasts | None) -> tuple[TrainedCohorts, TrainedCohorts | None]:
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
                # It reads the first order apart, which would otherwise count twice.
                repeats = {label: replace(each, include_first=False) for label, each in orders.cohorts.items()}
                orders = TrainedCohorts(replace(orders.pooled, include_first=False), repeats)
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
        return purchases, orders

    def _described(self) -> list[str]:
        learned, season = self.calibration, self.season
        if learned.schedules and not learned.has_shoppers:
            return [learned.schedules.describe()]
        said = ["The forecast has no season."]
        if learned.season:
            months = season.idxmax(), season.idxmin()
            busiest, quietest = (f"{calendar.month_name[month]} ({season[month] - 1:+.0%})" for month in months)
            said = [f"Purchases follow a season, with a peak in {busiest} and a low in {quietest}."]
        if learned.closures:
            named = some_of([str(each) for each in reversed(learned.closures)])
            said.append(f"These days do not count as customers' silence: {named}.")
        if recurring(learned.closures):
            said.append("Those that fell on the same days in two years are expected every year.")
        if learned.follow_up_chance:
            said.append(f"{learned.follow_up_chance:.0%} of visits bring a further order within two days.")
        churn, who = self.minimum_churn, "shoppers" if learned.schedules else "customers"
        said += [learned.schedules.describe()] if learned.schedules else []
        return [*said, f"At least {100 * churn:.3g}% of the remaining {who} are assumed to leave each year."]

    def _held_fixed(self) -> list[str]:
        return ["s"] if self.calibration.dropout_shape else []

    def __repr__(self) -> str:
        parts = [name for name in ("season", "activity", "order_value", "schedules") if getattr(self.calibration, name)]
        parts += [f"minimum_churn={self.minimum_churn:g}"] if self.calibration.has_shoppers else []
        return f"<Calibrated {self.purchases.pooled.title}: {', '.join(parts)}>"

    def to_json(self) -> str:
        parts = json.loads(calibration_json(self.calibration)) | json.loads(super().to_json())
        return json.dumps(parts | {"minimum_churn": self.minimum_churn})

    @classmethod
    def from_json(cls, text: str) -> CalibratedModel:
        stored, calibration = storage.parsed(text, "CalibratedModel"), read_calibration(text)
        return cls(*stored_fits(stored), calibration, stored["minimum_churn"])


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


def on_one_clock(model: Forecasts) -> tuple[Forecasts, TradingCalendar]:
    """The purchases of new customers as they were fitted, with no calendar; and the calendar that they run on."""
    if not isinstance(model, CalibratedModel):
        return model.purchases if isinstance(model, ValueModel) else model, TradingCalendar()
    plain = replace(model.calibration, season=None, months=(), closures=(), activity=None, old_customers=None)
    return CalibratedModel(model.purchases, None, plain, 0.0), model.calibration.calendar


def of_usual_activity(model: Forecasts) -> Forecasts:
    """For made-up customers, of whom only the frequency, the recency and the age are known."""
    if not isinstance(model, CalibratedModel) or not (activity := model.calibration.activity):
        return replace(model, spend=None) if isinstance(model, ValueModel) else model
    usual = replace(activity, coefficients=[0.0] * len(activity.coefficients), centre=0.0, scale=1.0)
    return replace(model, spend=None, calibration=replace(model.calibration, activity=usual))
