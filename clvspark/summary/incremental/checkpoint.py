"""What a run must know of the one before, to build on the customers' state that it left."""

from __future__ import annotations

import hashlib
import json
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from clvspark import __version__
from clvspark.config import Settings
from clvspark.io.logs.columns import FILTERS, OPTIONAL, ROLES
from clvspark.models.statistics import Statistic
from clvspark.summary.plan import Plan, last_second
from clvspark.summary.window import DailyCount

# The settings that a customer's state depends on, other than through the window, which is compared itself.
_OF_INPUT: tuple[str, ...] = (*ROLES, *OPTIONAL, *FILTERS, "fallback_id", "guests", "guest_ids", "ignore_email_case")
_OF_INPUT += ("line_amounts", "timezone", "times", "date_format", "refunds", "exclude_customers")
_OF_COHORTS = ("period", "first_amount_breaks", "by", "merge_before")


def shape(
    settings: Settings, statistics: Sequence[Statistic], input_columns: Sequence[tuple[str, str]], rates: object = None
) -> dict[str, str]:
    """All that must be the same in two runs for them to share a state, by the name that a message gives it."""
    values = {f"input.{name}": getattr(settings.input, name) for name in _OF_INPUT}
    values |= {f"cohorts.{name}": getattr(settings.cohorts, name) for name in _OF_COHORTS}
    values |= {
        "histograms.period": settings.histograms.period,
        "input.exchange_rates": rates,
        "the need for months": True,
        "the time of as_of": last_second(settings),
        "time_unit": settings.time_unit,
        "the need for purchase dates": settings.needs_purchase_dates,
        "the input's schema": list(input_columns),
        "the version of clvspark": __version__,
    }
    values |= {f"the need for {statistic.name}": True for statistic in statistics}
    return {name: _digest(repr(value).encode()) for name, value in values.items()}


@dataclass(frozen=True)
class Checkpoint:
    """A state holds the rows from `first_day` to `as_of` of the input's `version`, which `daily_counts` counts."""

    version: int
    identity: str
    shape: dict[str, str]
    first_day: int
    as_of: int
    earliest_signup: int | None
    prices: str | None
    daily_counts: list[DailyCount]

    @classmethod
    def of(
        cls, plan: Plan, version: int, identity: str, shape: dict[str, str], daily_counts: list[DailyCount]
    ) -> Checkpoint:
        days, daily_counts = (plan.window.first_day, plan.window.as_of), sorted(daily_counts, key=repr)
        return cls(version, identity, shape, *days, plan.earliest_signup, _prices(plan, *days), daily_counts)

    def to_json(self) -> str:
        stored = dict(vars(self))
        stored["tallies"] = stored.pop("daily_counts")  # its name in format 1
        return json.dumps(stored, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str | None) -> Checkpoint | None:
        try:
            values = json.loads(text or "")
            daily_counts = [DailyCount(*each) for each in values.pop("tallies")]
            return cls(**values, daily_counts=daily_counts)
        except (AttributeError, KeyError, TypeError, ValueError):
            return None

    @property
    def rows_used(self) -> int:
        """The purchases and refunds that the state must account for."""
        dated = (count for count in self.daily_counts if count.day is not None and not count.excluded)
        return sum(count.rows for count in dated if self.first_day <= (count.day or 0) <= self.as_of)

    def changed_setting(self, now: dict[str, str]) -> str | None:
        return next((name for name in now | self.shape if self.shape.get(name) != now.get(name)), None)

    def changed_basis(self, plan: Plan) -> str | None:
        """What alters the state of customers whose rows are the same, if anything does."""
        if plan.settings.input.first_purchase_date and plan.window.first_day != self.first_day:
            return "the log's first day"
        if plan.earliest_signup != self.earliest_signup:
            return "the earliest sign-up date to believe"
        return "the price index" if _prices(plan, self.first_day, self.as_of) != self.prices else None

    def days_that_flip(self, plan: Plan) -> list[int]:
        """The days of older rows that are used now and were not, or the other way round."""
        window = plan.window
        days = {count.day for count in self.daily_counts if count.day is not None and not count.excluded}
        return sorted(d for d in days if (self.first_day <= d <= self.as_of) != (window.first_day <= d <= window.as_of))


def added_up(daily_counts: Iterable[DailyCount]) -> list[DailyCount]:
    """One count of each kind that has rows. Rows that went have negative counts."""
    rows: Counter[DailyCount] = Counter()
    for count in daily_counts:
        rows[count._replace(rows=0)] += count.rows
    return [kind._replace(rows=count) for kind, count in rows.items() if count]


def _prices(plan: Plan, first_day: int, last_day: int) -> str | None:
    if plan.price_factors is None:
        return None
    return _digest(repr(plan.window.first_day).encode() + plan.price_factors[: last_day - first_day + 1].tobytes())


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
