"""The sample's closures, which of them come every year, and the two readings of a dip at its end."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from clvspark.calibration.trading import open_shares
from clvspark.customers.quiet_days import CLOSED, DailyPurchases, Stretch, recurring
from clvspark.customers.sample import PurchaseSample
from clvspark.errors import SettingsError, some_of
from clvspark.models.calendars import month_of
from clvspark.numerics.jets import Array

_REPEATS_LEFT = 0.5  # the most of the repeat purchases that a closure leaves
_MISTYPED_DAYS = 21
_DIPPED, _LONGEST_DIP = 0.8, 200  # the most of the expected purchases that a dip leaves, and its most days


@dataclass(frozen=True)
class Dip:
    """Quiet `days` up to the end of the log. `if_passes` is the value if the dip passes, over the one given."""

    days: Stretch
    if_passes: float = 1.0

    @property
    def readings(self) -> dict[str, float]:
        """Factors on the value, by the ending of their columns. If the dip lasts, only its share of purchases do."""
        return {"if_dip_passes": self.if_passes, "if_dip_lasts": min(self.if_passes * self.days.factor, 1.0)}


def find_closures(sample: PurchaseSample, stated: Sequence[Stretch]) -> tuple[list[Stretch], Dip | None]:
    """Those that were `stated` and those that the log shows. If the last may not be over, it is the dip too."""
    found = DailyPurchases.of(sample.all_days, sample.by_day(repeats_only=False)).closures(stated)
    # A pause in acquisition is no closure, and many logs follow only the customers of their first months.
    repeats, days_stated = DailyPurchases.of(sample.all_days, sample.by_day()), [each[:2] for each in stated]
    found = [each for each in repeats.measured(found) if each.factor <= _REPEATS_LEFT or each[:2] in days_stated]
    last = repeats.without(found).final_dip(CLOSED)
    if last is None:
        return found, None
    last = last._replace(last=sample.as_of)
    found = sorted([*(each for each in found if not last.first < each.first <= each.last <= last.last), last])
    return found, None if last in recurring(found) else Dip(last)


def doubts_of_stated(sample: PurchaseSample, stated: Sequence[Stretch]) -> list[str]:
    """A mistyped year makes months of ordinary trade a closure. It is for the whole log, and not an earlier part."""
    days, remedy = DailyPurchases.of(sample.all_days, sample.by_day(repeats_only=False)), "Correct its dates."
    if days.without(stated).made.sum() < days.made.sum() / 2:
        named = some_of([str(each) for each in stated])
        raise SettingsError(f"input.closed has {named}, but most of the log's purchases were made then. {remedy}")
    return [
        f"input.closed has {each}, but purchases were as usual from {ordinary}, so the values may be off. {remedy}"
        for each in stated
        if (ordinary := days.ordinary_days(each, _MISTYPED_DAYS))
    ]


def mild_dip(sample: PurchaseSample, closures: Sequence[Stretch], expected: Array) -> Stretch | None:
    """Last weeks that are quiet but not closed, against the repeat purchases `expected` on each day of the log."""
    days = DailyPurchases.of(sample.all_days, sample.by_day(), expected)
    dip = days.without(closures).final_dip(_DIPPED, min(_LONGEST_DIP, sample.days // 2))
    return dip and dip._replace(last=sample.as_of)


def open_by_month(closures: Sequence[Stretch], as_of: int) -> Array:
    """From January on, the share of each month that the closures of every year leave."""
    days = np.arange(as_of - 364, as_of + 1)
    month = month_of(days) % 12
    return np.bincount(month, open_shares(recurring(closures), days)) / np.bincount(month)
