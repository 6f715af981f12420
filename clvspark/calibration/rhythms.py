"""Whether the gaps between purchases show a schedule, and with what period."""

from dataclasses import dataclass

import numpy as np

from clvspark.calibration.sample import PurchaseSample
from clvspark.numerics.jets import Array
from clvspark.timeunits import UNIT_DAYS, Duration

_MONTH = UNIT_DAYS["month"]
_LIKELY_DAYS = (7, 14, 21, _MONTH, 42, 2 * _MONTH, 3 * _MONTH, 4 * _MONTH, 6 * _MONTH, 12 * _MONTH, 24 * _MONTH)
_FEWEST_GAPS, _LEAST_SHARE = 30, 0.02  # on a schedule, and their share of all gaps
_KEPT_UP = 0.8  # the chance that a run of gaps on schedule goes on, which no habit reaches
_SPIKE = 8  # times the gaps a little shorter or longer, where the log is too short for runs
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


def _is_schedule(gaps: Array, customer: Array, on: Array, days: float) -> bool:
    if on.sum() < max(_FEWEST_GAPS, _LEAST_SHARE * len(gaps)):
        return False
    # The longest runs that are common enough to judge by. Shoppers who are on schedule by chance do not keep it up.
    run, kept_up = np.ones(len(gaps), bool), None
    for back in (1, 2, 3):
        run = run & np.roll(on, back) & (np.roll(customer, back) == customer)
        if run.sum() >= _FEWEST_GAPS:
            kept_up = on[run].mean()
    beside = np.abs(np.abs(gaps - days) - 2 * _slack(days)) < _slack(days)
    if kept_up is None:
        return bool(on.sum() > _SPIKE * (beside.sum() + 1))
    return bool(kept_up >= _KEPT_UP)


def rhythms(sample: PurchaseSample) -> list[Rhythm]:
    """The schedules in the log, the commonest first. An ordinary shop has none."""
    bought = sample.purchases
    gaps, customer = np.diff(bought.day, prepend=0)[sample.repeats], bought.customer[sample.repeats]
    if len(gaps) < _FEWEST_GAPS:
        return []
    found, taken = [], np.zeros(len(gaps), bool)
    near = {days: np.abs(gaps - days) <= _slack(days) for days in _LIKELY_DAYS}
    for days in sorted(near, key=lambda days: -near[days].sum()):
        if (near[days] & ~taken).any():
            days = float(np.median(gaps[near[days] & ~taken]))
            if _is_schedule(gaps, customer, on := (np.abs(gaps - days) <= _slack(days)) & ~taken, days):
                found.append(Rhythm(_period(days)))
                taken |= on
    # A schedule of two periods may be a plan of its own. It is not if its customers also have gaps of one.
    for days in (12 * _MONTH, 6 * _MONTH, 3 * _MONTH, _MONTH, 7):
        periods = np.round(gaps / days)
        whole = (periods > 0) & (np.abs(gaps - periods * days) <= days / 9)
        skipped = whole & (periods > 1) & (~taken | np.isin(customer, customer[periods == 1]))
        if whole.mean() >= _ALL and skipped.mean() > _SKIPPED and (periods == 1).mean() > _SKIPPED:
            return [Rhythm(_period(days), skips=True)] if days > 7 else []  # Weeks are as good as continuous time.
    return found
