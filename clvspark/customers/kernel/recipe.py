"""What the kernel is told, as plain values."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass, field

from clvspark.models.statistics import Statistic
from clvspark.numerics.jets import Array

# A sum depends on the order of its rows by about 1e-16 of their size. Differences below this share decide nothing.
ROUNDING = 1e-11
MAX_COHORTS = 2000


@dataclass(frozen=True)
class Cohorts:
    """As the settings of the same names. `by` names the columns `attribute_0` and so on."""

    period: str = "none"
    merge_before: dt.date | None = None
    first_amount_breaks: tuple[float, ...] = ()
    by: tuple[str, ...] = ()


@dataclass(frozen=True)
class Recipe:
    """Days are counted from 1970. A time is a day, or with `seconds` a second, and the lengths are in such times.

    The rows run from `first_day` to `as_of`, and `price_factors` has a factor for each of those days.
    """

    first_day: int
    as_of: int
    end_time: int
    busy_from: int = 0
    seconds: bool = False
    unit_length: float = 7.0
    has_amounts: bool = True
    nets_refunds: bool = True
    price_factors: Array | None = None
    earliest_signup: int | None = None
    cohorts: Cohorts = field(default_factory=Cohorts)
    statistics: tuple[Statistic, ...] = ()
    purchase_dates: bool = False
    # The tables beside the summary, each only on request.
    counts: bool = False
    months: bool = False
    period_length: float | None = None  # of the histograms
    sampled: int = 0  # the most customers of a block whose purchases are kept

    @property
    def week_length(self) -> float:
        return 7 * 86400.0 if self.seconds else 7.0

    def real(self, amount: Array, day: Array) -> Array:
        """In the money of `as_of`."""
        return amount if self.price_factors is None else amount * self.price_factors[day - self.first_day]


def statistic_columns(statistics: tuple[Statistic, ...]) -> dict[str, str]:
    """The kernel's column for each. Their own names could be those of its other columns."""
    return {each.name: f"statistic_{place}" for place, each in enumerate(statistics)}
