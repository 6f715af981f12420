"""Whether the gaps between purchases show a schedule, and with what period."""

from dataclasses import dataclass

import numpy as np

from clvspark.customers.sample import PurchaseSample
from clvspark.models.periodic import Period
from clvspark.numerics.jets import Array
from clvspark.timeunits import UNIT_DAYS, Duration

_MONTH = UNIT_DAYS["month"]
_LIKELY_DAYS = (7, 14, 21, _MONTH, 42, 2 * _MONTH, 3 * _MONTH, 4 * _MONTH, 6 * _MONTH, 12 * _MONTH, 24 * _MONTH)
_FEWEST_GAPS, _LEAST_SHARE = 30, 0.02  # on a schedule, and their share of all gaps
_KEPT_UP = 0.8  # the chance that a gap after a run on schedule is on it too
_COME_BACK = 0.6  # the share who buy again after such a run; of real shoppers and donors, 80% or more do
_SPIKE = 8  # times the density of gaps a little shorter or longer; real habits reach 4
_ON_THE_DAY = 2.5  # days, which allow for the lengths of months
_ALL, _SKIPPED = 0.9, 0.05  # shares of the gaps: those of whole periods, and those of several


@dataclass(frozen=True)
class Rhythm:
    """With `skips`, every purchase is in step with the period, but customers miss some."""

    period: str
    skips: bool = False


def _slack(days: float) -> float:
    """How early or late a payment may be."""
    return min(0.2 * days, 30)


def _period(days: float) -> str:
    months = max(round(days / _MONTH), 1)
    if abs(days / (months * _MONTH) - 1) < 0.03:
        return str(Duration(months / 12, "year") if months % 12 == 0 else Duration(months, "month"))
    return str(Duration(round(days) / 7, "week") if round(days) % 7 == 0 else Duration(round(days), "day"))


def _is_spike(gaps: Array, days: float, width: float) -> bool:
    distance = np.abs(gaps - days)
    beside = (distance > width) & (distance <= 4 * width)
    return bool((distance <= width).sum() > _SPIKE * (beside.sum() / 3 + 1))


def _is_schedule(gaps: Array, customer: Array, days_left: Array, on: Array, days: float) -> bool:
    """Shoppers are on schedule by chance, and do not keep it up, or by habit, and come back after a break."""
    if on.sum() < max(_FEWEST_GAPS, _LEAST_SHARE * len(gaps)):
        return False
    goes_on = np.append(customer[1:] == customer[:-1], False)
    stays_on = goes_on & np.roll(on, -1)
    run, kept_up, ends = on, None, False
    for back in (1, 2, 3):  # The longest runs that are common enough to judge by.
        if (run & goes_on).sum() >= _FEWEST_GAPS:
            kept_up, broken = stays_on[run & goes_on].mean(), run & ~stays_on & (days_left > 3 * days)
            ends = broken.sum() >= _FEWEST_GAPS / 3 and goes_on[broken].mean() < _COME_BACK
        run = run & np.roll(on, back) & (np.roll(customer, back) == customer)
    if kept_up is not None and kept_up < _KEPT_UP:
        return False
    return bool(ends) or any(_is_spike(gaps, days, min(width, _slack(days))) for width in (_ON_THE_DAY, np.inf))


def _once_a_period(day: Array, gaps: Array) -> list[Rhythm]:
    """Purchases on any day, of which far fewer share a period of the calendar than their gaps would lead to."""
    for days in (12 * _MONTH, 3 * _MONTH, _MONTH):
        this, before = (np.floor(Period.of(_period(days)).position(each + 0.5)) for each in (day, day - gaps))
        by_chance = (1 - gaps[gaps < 0.75 * days] / days).sum()
        if by_chance >= _FEWEST_GAPS and (this == before).sum() < _SKIPPED * by_chance:
            return [Rhythm(_period(days), skips=True)]
    return []


def rhythms(sample: PurchaseSample) -> list[Rhythm]:
    """The schedules in the log, the commonest first. An ordinary shop has none."""
    bought = sample.purchases
    gaps, customer = np.diff(bought.day, prepend=0)[sample.repeats], bought.customer[sample.repeats]
    if len(gaps) < _FEWEST_GAPS:
        return []
    days_left = sample.as_of - bought.day[sample.repeats]
    found, taken = [], np.zeros(len(gaps), bool)
    near = {days: np.abs(gaps - days) <= _slack(days) for days in _LIKELY_DAYS}
    for days in sorted(near, key=lambda days: -near[days].sum()):
        if (near[days] & ~taken).any():
            days = float(np.median(gaps[near[days] & ~taken]))
            on = (np.abs(gaps - days) <= _slack(days)) & ~taken
            if _is_schedule(gaps, customer, days_left, on, days):
                found.append(Rhythm(_period(days)))
                taken |= on
    # A schedule of two periods may be a plan of its own. It is not if its customers also have gaps of one,
    # or the log is too short to tell.
    for days in (12 * _MONTH, 6 * _MONTH, 3 * _MONTH, _MONTH, 7):
        periods = np.round(gaps / days)
        whole = (periods > 0) & (np.abs(gaps - periods * days) <= days / 9)
        own_plan = taken & ~np.isin(customer, customer[periods == 1]) & ((periods > 2) | (sample.days > 4 * days))
        skipped = whole & (periods > 1) & ~own_plan
        if whole.mean() >= _ALL and skipped.mean() > _SKIPPED and (periods == 1).mean() > _SKIPPED:
            return [Rhythm(_period(days), skips=True)] if days > 7 else []  # Weeks are as good as continuous time.
    return found or _once_a_period(bought.day[sample.repeats], gaps)
