"""Learning each part of the calibration from the sample, or saying why it cannot be learned."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from clvspark.calibration import months
from clvspark.calibration.activity import Activity, Standing
from clvspark.calibration.closures import Dip, doubts_of_stated, find_closures, mild_dip
from clvspark.calibration.families import PLAIN, USUAL_CHURN, USUAL_DISCOUNT
from clvspark.calibration.follow_ups import follow_up_chance
from clvspark.calibration.learned import METHOD, Calibration
from clvspark.calibration.old_customers import old_customers
from clvspark.calibration.order_value import OrderValue, first_order_scale, yearly_drift
from clvspark.calibration.plain_fits import DropoutShape, coarse_rows, lifetime_purchases, plain_fit, sample_rows
from clvspark.calibration.schedules import Schedules, find_schedules, shoppers
from clvspark.calibration.seasons import FEWEST_MONTHS
from clvspark.customers.covariates.encoding import EVERYONE
from clvspark.customers.quiet_days import Stretch, recurring
from clvspark.customers.sample import PurchaseSample
from clvspark.errors import some_of
from clvspark.models.clocks import Clocks
from clvspark.numerics.jets import Array

PARTS = (
    "closures",
    "doubts",
    "calendar",
    "dropout_shape",
    "follow_ups",
    "activity",
    "order_value",
    "old_customers",
    "schedules",
)
_CALENDAR_ROUNDS = 2
_FEWEST_DAYS = 84  # in which to learn from earlier origins
_RHYTHM_DAYS = 430  # in which those who buy once a year have come back
_FEW_REPEATERS = 0.3  # as a share of all customers
_MOST_UNSEEN = 1.0


def with_closures(learned: Calibration, sample: PurchaseSample, stated: Sequence[Stretch]) -> Calibration:
    """A note names those that were not stated. A long weekend of long ago, or a closure of every year, needs none."""
    closures, dip = find_closures(sample, stated)
    learned = replace(learned, closures=closures, dip=dip)
    known = [*stated, *recurring(learned.closures), *([learned.dip.days] if learned.dip else [])]
    found = [each for each in learned.closures if each[:2] not in [other[:2] for other in known]]
    named = [str(each) for each in reversed(found) if each.days >= 7 or each.last > sample.as_of - 28]
    if not named:
        return learned
    return learned.noting(
        f"Little or nothing was bought from {some_of(named)}. That is taken for a closure or for lost rows, and not "
        "for customers' silence. If rows were lost, restore them. Otherwise list the days in input.closed."
    )


def brought_up_to_date(learned: Calibration, sample: PurchaseSample, stated: Sequence[Stretch]) -> Calibration:
    """For scoring a later `sample` than was learned from: with the closures since, and notes on those alone."""
    now = with_closures(replace(learned, notes=doubts_of_stated(sample, stated)), sample, stated)
    since = learned.as_of + 1
    before = [each._replace(last=min(each.last, learned.as_of)) for each in learned.closures if each.first < since]
    after = [each._replace(first=max(each.first, since)) for each in now.closures if each.last >= since]
    dip = now.dip if now.dip or sample.as_of > learned.as_of else learned.dip
    return replace(now, closures=[*before, *after], dip=dip, notes=now.notes if after else ())


def _without_closures(learned: Calibration, sample: PurchaseSample, stated: Sequence[Stretch], why: str) -> Calibration:
    if not (found := [str(each) for each in find_closures(sample, stated)[0] if each.days >= 7 or stated]):
        return learned
    return learned.noting(
        f"Little or nothing was bought from {some_of(found)}. {why}, such days count as customers' silence, even in "
        "input.closed, and so lower the values. Restore any lost rows."
    )


def _refitted(learned: Calibration, sample: PurchaseSample) -> Calibration:
    return replace(learned, params=plain_fit(learned.visits(sample.as_of), sample, learned.params))


def _with_calendar(learned: Calibration, sample: PurchaseSample) -> Calibration:
    """The calendar and the plain fit depend on each other, so they are found in turns."""
    for _ in range(_CALENDAR_ROUNDS):
        assert learned.params is not None
        calendar, misfit = months.next_calendar(sample, learned.calendar, learned.params)
        learned = _refitted(replace(learned, season=calendar.season, months=calendar.months, misfit=misfit), sample)
    assert learned.params is not None
    if sample.days < FEWEST_MONTHS * 30:
        return learned.noting(
            "The log spans under a year, too little to show a season, so none is allowed for. If the business has one, "
            "forecasts for a part of the year will be off."
        )
    if others := months.out_of_season(sample, learned.calendar, learned.params):
        return learned.noting(
            f"The season of {some_of(others)} differs from that of all customers, which is the one that is used. Their "
            "values and their forecasts by month can be far off. Run each such segment alone, with input.keep."
        )
    return learned


def _with_dropout_shape(learned: Calibration, sample: PurchaseSample) -> Calibration:
    assert learned.params is not None
    shape = DropoutShape.learn(learned.visits(sample.as_of), sample, learned.params, learned.misfit)
    return _refitted(replace(learned, dropout_shape=shape), sample)


def _with_mild_dip(learned: Calibration, sample: PurchaseSample) -> Calibration:
    """The months' own factors take up some of it, and less the longer it lasts. The other reading takes up all."""
    assert learned.params is not None
    expected = months.expected_repeats(sample, learned.calendar, learned.params)
    if not (dip := mild_dip(sample, learned.closures, expected * learned.calendar.seasonal(sample.all_days))):
        return learned
    passing = _with_calendar(replace(learned, closures=[*learned.closures, dip]), sample)

    def value(reading: Calibration) -> float:
        assert reading.params is not None
        family = reading.visits(sample.as_of)
        return lifetime_purchases(family, reading.params, coarse_rows(family, sample))

    return replace(learned, dip=Dip(dip, max(value(passing) / value(learned), 1.0)))


def _with_unseen_rhythm(learned: Calibration, sample: PurchaseSample) -> Calibration:
    """Those who buy once a year look like one-time buyers until their year is over."""
    repeaters = float((sample.summary["frequency"] > 0).mean())
    if sample.days >= _RHYTHM_DAYS or repeaters >= _FEW_REPEATERS:
        return learned
    error = min(np.log(_FEW_REPEATERS / max(repeaters, 1e-6)) / 2, _MOST_UNSEEN)
    return replace(learned, unseen_error=float(error)).noting(
        f"Only {repeaters:.0%} of the customers have bought again, and the log is too short to show whether the others "
        "are gone or buy about once a year. The values may yet change by a large factor, so their intervals are wider."
    )


@np.errstate(all="ignore")
def _standing(learned: Calibration, sample: PurchaseSample, days: float) -> tuple[Standing, Array]:
    """The sample's customers, and the discounted purchases that each would make within `days` if alive."""
    assert learned.params is not None
    family, rows = learned.forecasts(sample.as_of, USUAL_CHURN), sample_rows(sample)
    standing = family.standing(learned.params, rows)
    survivors = PLAIN.aged(PLAIN.from_params(learned.params, 1.0), family.prepared(rows)["age"])
    return standing, family.expected(survivors | {"rate": standing.rate}, Clocks(len(rows)), days / 7, USUAL_DISCOUNT)


def _with_activity(learned: Calibration, sample: PurchaseSample) -> Calibration:
    activity = None
    if sample.days >= _FEWEST_DAYS:
        pasts, days = sample.lessons
        lessons = [(*_standing(learned, past, days), sample.outcomes(past, days)[0]) for past in pasts]
        activity = Activity.learn(lessons, *_standing(learned, sample, np.inf))
    if activity is None:
        return learned.noting("The log is too small or short to learn from recent activity, so that is not used.")
    return replace(learned, activity=activity)


def _with_old_customers(learned: Calibration, sample: PurchaseSample) -> Calibration:
    assert learned.params is not None
    if not (found := old_customers(sample, learned.visits(sample.as_of), learned.params, sample_rows(sample))):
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


def _of_shoppers(
    learned: Calibration, sample: PurchaseSample, parts: Collection[str], closed: Sequence[Stretch]
) -> Calibration:
    if "closures" in parts:
        learned = learned.noting(*doubts_of_stated(sample, closed)) if "doubts" in parts else learned
        learned = with_closures(learned, sample, closed)
    else:
        learned = _without_closures(learned, sample, closed, "With time-varying covariates or seasons")
    if "follow_ups" in parts:
        learned = replace(learned, follow_up_chance=follow_up_chance(sample.summary))
    learned = _with_unseen_rhythm(_refitted(learned, sample), sample)
    if (params := learned.params) is None:
        return learned.noting("The sample has too few repeat purchases to learn a season or recent activity from.")
    if "calendar" in parts:
        learned = _with_calendar(learned, sample)
    else:  # The misfit still says how far the likelihood can be believed.
        learned = replace(learned, misfit=months.next_calendar(sample, learned.calendar, params)[1])
    if "dropout_shape" in parts:
        learned = _with_dropout_shape(learned, sample)
    if "calendar" in parts and not learned.dip:
        learned = _with_mild_dip(learned, sample)
    if "activity" in parts:
        learned = _with_activity(learned, sample)
    return _with_old_customers(learned, sample) if "old_customers" in parts else learned


def learn(
    sample: PurchaseSample,
    parts: Collection[str] = PARTS,
    expected: Schedules | None = None,
    closed: Sequence[Stretch] = (),
) -> Calibration:
    """`expected` is the schedule of the user's prior, for a log that is too short to show one."""
    learned = Calibration(sample.as_of, len(sample.summary), method=METHOD)
    if "schedules" in parts and (schedules := find_schedules(sample) or expected):
        learned, parts = (
            replace(learned, schedules=schedules).noting(schedules.describe()),
            {*parts} - {"old_customers"},
        )
        if schedules is expected:
            learned = learned.noting(
                "That schedule is the prior's. Renewals are taken to cost about as much as a first payment."
            )
        if not schedules.has_shoppers:
            learned = _without_closures(learned, sample, closed, "Where all purchases follow a schedule")
            if schedules.groups[0].family == "bg_bb" or "order_value" not in parts:  # The Gamma-Gamma values orders.
                return learned
            return replace(learned, order_value=OrderValue.untrained(sample, 1.0))
        sample = shoppers(sample, schedules)  # All else is learned of them alone.
    if len(sample.summary):
        learned = _of_shoppers(learned, sample, parts, closed)
    return _with_order_value(learned, sample) if "order_value" in parts else learned
