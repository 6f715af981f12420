"""What the models in discrete time share: periods on the calendar, and forecasts as sums over future chances to buy."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from clvspark.errors import SettingsError
from clvspark.models.bg_nbd import DROPOUT_ODDS
from clvspark.models.calendars import month_of
from clvspark.models.clocks import Clocks
from clvspark.models.continuous import DISCOUNTED_AWAY
from clvspark.models.family import NEVER, Parameter, PurchaseFamily, Values
from clvspark.models.rows import Rows
from clvspark.numerics.hashing import distinct
from clvspark.numerics.jets import Array, Floats, take
from clvspark.numerics.series import summation_rule
from clvspark.timeunits import Duration

DROPOUT = (
    DROPOUT_ODDS,
    Parameter.dispersion("dropout_dispersion", "dropout probabilities", "gamma and delta", moot_without="dropout"),
)
_FOR_EVER = 1e13  # periods, beyond which a survival curve is a power law
_TERMS_AT_A_TIME = 500_000


@dataclass(frozen=True)
class Period:
    """A whole number of calendar `months`, or else (with 0 months) a number of `days`. Days count from 1970."""

    days: float
    months: int

    @classmethod
    def of(cls, written: str) -> Period:
        duration = Duration.parse(written)
        months = duration.in_unit("month")
        return cls(duration.days, round(months) if abs(months - round(months)) < 1e-9 else 0)

    @property
    def weeks(self) -> float:
        return self.days / 7

    def number(self, day: Any, month: Any, floor: Callable[[Any], Any] = np.floor) -> Any:
        """Which period of the calendar a date is in. Years start in January, and weeks on Monday."""
        return floor(month / self.months) if self.months else floor((day + 3) / self.days)

    def position(self, days: Array) -> Array:
        """The same for a moment, with the share of the period that has passed. Noon is half a day."""
        if not self.months:
            return np.asarray((days + 3) / self.days)
        month = month_of(days)
        start = _first_day(month)
        return np.asarray((month + (days - start) / (_first_day(month + 1) - start)) / self.months)

    def elapsed(self, start: Array, end: Array) -> Array:
        """The periods from one day to another. A month after the 31st or any month's last day is a last day."""
        if not self.months:
            return np.asarray((end - start) / self.days + 1e-9)
        first, last = month_of(start), month_of(end)
        day = start - _first_day(first)
        day = np.where(start + 1 >= _first_day(first + 1), 30, day)

        def anniversary(month: Array) -> Array:
            return np.minimum(_first_day(month) + day, _first_day(month + 1) - 1)

        last = last - (end < anniversary(last))
        since = anniversary(last)
        return np.asarray((last - first + (end - since) / (anniversary(last + 1) - since)) / self.months + 1e-9)


def _first_day(months: Array) -> Array:
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def dates(rows: Rows) -> tuple[Array, Array, Array] | None:
    """The days of the first purchase, the last one and `as_of`, if the summary has dates."""
    if "start" not in rows.columns:
        return None
    first, last, today = (np.floor(7 * (rows["start"] + weeks) + 1e-5) for weeks in (0, rows["recency"], rows["age"]))
    return first, last, today


@dataclass(frozen=True)
class PeriodicFamily(PurchaseFamily):
    """`dropout` is the odds gamma / delta of leaving in a period, and its dispersion is 1 / delta."""

    period: str | None = None
    option_names: ClassVar[tuple[str, ...]] = ("period",)
    reads_dates = True
    survival_names: ClassVar[tuple[str, ...]]  # the values of a living customer that `reaches` reads

    @property
    def length(self) -> Period:
        if self.period is None:
            raise SettingsError(f"{self.title} needs the length of a period. Set model.period, such as '1 year'.")
        return Period.of(self.period)

    @property
    def period_days(self) -> float:
        return self.length.days

    @abstractmethod
    def reaches(self, v: Values, chance: Floats) -> Array:
        """The probability that a living customer is still there for their next `chance`, counted from 1."""

    def tail_power(self, v: Values) -> Floats:
        """In the end, `reaches` falls as this power of time."""
        return v["dropout"] / v["dropout_dispersion"]

    def chances(self, v: Values, size: int, count: Floats, term: Callable[[Array], Array]) -> Array:
        """The sum of reaches(m) term(m) over each customer's next `count` chances, which is a whole number."""
        count = np.broadcast_to(count, size)
        first, position = distinct(count, *(v[name] for name in self.survival_names))
        sums = np.zeros(len(first))
        for each in np.unique(count[count > 0]):
            points, weights = summation_rule(each)
            same = np.flatnonzero(count[first] == each)
            for part in np.array_split(same, 1 + len(same) * len(points) // _TERMS_AT_A_TIME):
                own = {name: take(v[name], first[part, None]) for name in self.survival_names}
                sums[part] = self.reaches(own, points) @ (weights * term(points))
        return sums[position]

    def discounted_chances(self, v: Values, size: int, count: Floats, discount: float) -> Array:
        """The chances that a customer is there for, discounted to the first of them. `count` may be infinite."""
        rate = discount * self.length.weeks
        last = min(np.ceil(DISCOUNTED_AWAY / rate), _FOR_EVER) if rate else _FOR_EVER
        total = self.chances(v, size, np.minimum(count, last), lambda m: np.exp(-rate * (m - 1)))
        if rate or np.all(count < np.inf):
            return total
        power = self.tail_power(v)
        finite = (power > 1) & (v["dropout"] > NEVER)
        return np.where(finite, total + np.divide(self.reaches(v, last) * last, power - 1), np.inf)

    def count_probability(self, v: Values, clocks: Clocks, horizon: Any, count: Array) -> Array:
        more = np.where(count > 0, self.exceeds(v, clocks, horizon, np.maximum(count - 1, 0)), 1.0)
        return np.asarray(more - self.exceeds(v, clocks, horizon, count))

    def buying_chance(self, v: Values, purchases: Array, weeks: float) -> Array:
        chances = max(weeks / self.length.weeks, 1.0)
        return np.asarray(1 - np.maximum(1 - purchases / chances, 0.0) ** chances)

    def prepared(self, rows: Rows) -> Rows:
        if np.any(rows.columns.get("buyers_only", 0.0)):
            raise SettingsError(f"{self.title} counts periods from the first purchase. Leave out input.signup_date.")
        return rows

    def events(self, rows: Rows) -> float:
        return 0.0

    def why_unidentified(self, data_sums: Mapping[str, float]) -> str | None:
        if data_sums["repeats"]:
            return None
        return f"nobody bought again in a later period of {self.period}; check model.period, or use a longer log"
