"""Learning each part of the calibration from the sample, or saying why it cannot be learned."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from clvspark.calibration import seasons
from clvspark.calibration.activity import Activity, Standing
from clvspark.calibration.families import PLAIN, CalibratedFamily, VisitFamily
from clvspark.calibration.follow_ups import follow_up_chance
from clvspark.calibration.old_customers import OldCustomers, old_customers
from clvspark.calibration.order_value import OrderValue, first_order_scale, yearly_drift
from clvspark.calibration.sample import PurchaseSample
from clvspark.calibration.schedules import Schedules, find_schedules, shoppers
from clvspark.covariates.encoding import EVERYONE
from clvspark.estimation.starts import fit_sample
from clvspark.models.clocks import Clocks
from clvspark.models.objective import Model
from clvspark.models.rows import Rows
from clvspark.models.statistics import ACTIVITY
from clvspark.numerics.jets import Array

PARTS = ("season", "follow_ups", "activity", "order_value", "old_customers", "schedules")
_SEASON_ROUNDS = 3
_FEWEST_DAYS = 84  # in which to learn from earlier origins
_USUAL_CHURN = 0.15  # What is learned does not depend on value.minimum_churn, which may change at scoring.


@dataclass(frozen=True)
class Calibration:
    """All that was learned, up to the day `as_of`. A part that is None is left out. `notes` are for the user."""

    as_of: int
    customers: int
    season: Sequence[float] | None = None
    follow_up_chance: float = 0.0
    params: Mapping[str, float] | None = None
    activity: Activity | None = None
    order_value: OrderValue | None = None
    notes: Sequence[str] = ()
    old_customers: OldCustomers | None = None
    schedules: Schedules | None = None

    @property
    def has_shoppers(self) -> bool:
        """Whether some customers buy at random times, so that the Pareto/NBD is fitted."""
        return self.schedules is None or self.schedules.has_shoppers

    def visits(self, as_of: int) -> VisitFamily:
        return VisitFamily(as_of, self.season, self.follow_up_chance)

    def forecasts(self, as_of: int, minimum_churn: float) -> CalibratedFamily:
        return CalibratedFamily(as_of, self.season, self.follow_up_chance, minimum_churn, self.activity, self.params)

    def noting(self, note: str) -> Calibration:
        return replace(self, notes=(*self.notes, note))

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Calibration:
        activity, order_value = stored["activity"], stored["order_value"]
        parts = {
            "old_customers": stored.get("old_customers") and OldCustomers(**stored["old_customers"]),
            "schedules": stored.get("schedules") and Schedules.from_dict(stored["schedules"]),
            "activity": activity and Activity(**activity),
            "order_value": order_value and OrderValue(**order_value),
        }
        return cls(**{**stored, **parts})


def _rows(sample: PurchaseSample) -> Rows:
    statistics = {each.name: False for each in ACTIVITY}
    rows = Rows.of(**{name: sample.summary[name].to_numpy() for name in (*PLAIN.columns, *statistics)})
    return replace(rows, statistics=statistics)


def _plain_fit(
    family: VisitFamily, sample: PurchaseSample, near: Mapping[str, float] | None = None
) -> dict[str, float] | None:
    """One model of the whole sample, in weeks. The search starts from `near`."""
    return fit_sample(Model(PLAIN), family.prepared(_rows(sample)).distinct()[0], near)


def _with_season(learned: Calibration, sample: PurchaseSample) -> Calibration:
    """The season and the plain fit depend on each other, so they are found in turns."""
    days = sample.purchases.day[sample.repeats]
    for _ in range(_SEASON_ROUNDS):
        assert learned.params is not None
        season = seasons.next_season(learned.season, learned.params, sample.summary, days, sample.as_of)
        if season is None and learned.season is None:
            break
        turned = replace(learned, season=season)
        if (params := _plain_fit(turned.visits(sample.as_of), sample, learned.params)) is None:
            break
        learned = replace(turned, params=params)
    return learned


@np.errstate(all="ignore")
def _standing(learned: Calibration, sample: PurchaseSample, days: int) -> tuple[Standing, Array]:
    """The sample's customers, and the purchases that each would make within `days` if alive."""
    assert learned.params is not None
    family, rows = learned.forecasts(sample.as_of, _USUAL_CHURN), _rows(sample)
    standing = family.standing(learned.params, rows)
    survivors = PLAIN.aged(PLAIN.from_params(learned.params, 1.0), family.prepared(rows)["age"])
    return standing, family.expected(survivors | {"rate": standing.rate}, Clocks(len(rows)), days / 7, 0.0)


def _with_activity(learned: Calibration, sample: PurchaseSample) -> Calibration:
    activity = None
    if sample.days >= _FEWEST_DAYS:
        pasts, days = sample.lessons
        lessons = [(*_standing(learned, past, days), sample.outcomes(past, days)[0]) for past in pasts]
        activity = Activity.learn(lessons, *_standing(learned, sample, days))
    if activity is None:
        return learned.noting("The log is too small or short to learn from recent activity, so that is not used.")
    return replace(learned, activity=activity)


def _with_old_customers(learned: Calibration, sample: PurchaseSample) -> Calibration:
    assert learned.params is not None
    if not (found := old_customers(sample, learned.visits(sample.as_of), learned.params, _rows(sample))):
        return learned
    return replace(learned, old_customers=found).noting(
        f"The log seems to start late: about {found.shares[EVERYONE]:.0%} of its customers had bought "
        "before. They count in every total, but not in the value, the cost or the forecast number of new customers. "
        "If you know who they are, set input.first_purchase_date."
    )


def _with_order_value(learned: Calibration, sample: PurchaseSample) -> Calibration:
    if (untrained := OrderValue.untrained(sample, first_order_scale(sample.summary))) is None:
        return learned
    trained = untrained.trained(sample) if sample.days >= _FEWEST_DAYS else None
    learned = replace(learned, order_value=trained or untrained)
    if trained is None:
        return learned.noting(
            "The log is too small or short to learn how order values carry over, so each customer's is the mean of "
            "their own orders and two usual ones."
        )
    if drift := yearly_drift(sample):
        return learned.noting(
            f"The same customers' orders have {'grown' if drift > 0 else 'shrunk'} by about {abs(drift):.0%} a year. "
            "Forecasts are near today's level and do not extend that drift. If it is inflation, set input.price_index."
        )
    return learned


def learn(sample: PurchaseSample, parts: Collection[str] = PARTS, expected: Schedules | None = None) -> Calibration:
    """`expected` is the schedule of the user's prior, for a log that is too short to show one."""
    learned = Calibration(sample.as_of, len(sample.summary))
    if "schedules" in parts and (schedules := find_schedules(sample) or expected):
        learned, parts = (
            replace(learned, schedules=schedules).noting(schedules.describe()),
            {*parts} - {"old_customers"},
        )
        if schedules is expected:
            learned = learned.noting(
                "That schedule is the prior's. Renewals are taken to cost about as much as a first payment."
            )
        if schedules.has_shoppers:  # All else is learned of them alone.
            sample = shoppers(sample, schedules)
        elif schedules.groups[0].family == "bg_bb":  # The Gamma-Gamma model values its orders.
            return learned
        else:
            return replace(learned, order_value=OrderValue.untrained(sample, 1.0) if "order_value" in parts else None)
    if "follow_ups" in parts:
        learned = replace(learned, follow_up_chance=follow_up_chance(sample.summary))
    if learned.customers:
        learned = replace(learned, params=_plain_fit(learned.visits(sample.as_of), sample))
    if learned.params is None:
        learned = learned.noting("The sample has too few repeat purchases to learn a season or recent activity from.")
    else:
        if "season" in parts and sample.days < (seasons.FEWEST_MONTHS - 1) * 30.4:
            learned = learned.noting(
                f"The log spans under {seasons.FEWEST_MONTHS} months, too few to show a season, so none is allowed "
                "for. If the business has one, forecasts for a part of the year will be off."
            )
        elif "season" in parts and len(np.unique(sample.day)) >= seasons.FEWEST_MONTHS:  # A log by year has none.
            learned = _with_season(learned, sample)
        if "activity" in parts:
            learned = _with_activity(learned, sample)
        if "old_customers" in parts:
            learned = _with_old_customers(learned, sample)
    return _with_order_value(learned, sample) if "order_value" in parts else learned
