"""Time units, durations and discount rates."""

from __future__ import annotations

import datetime as dt
import math
import re
from dataclasses import dataclass
from typing import Any, TypeAlias

from clvspark.errors import SettingsError

EPOCH = dt.date(1970, 1, 1)
YEAR_DAYS = 365.25
UNIT_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": YEAR_DAYS / 12, "year": YEAR_DAYS}

_DURATION = re.compile(r"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*(hour|day|week|month|quarter|year)s?")


# What the Python functions take for a length of time and for a day. Those of NumPy and pandas will do too.
Length: TypeAlias = str | dt.timedelta
Date: TypeAlias = str | dt.date


def check_unit(unit: object) -> str:
    """The name of a time unit, singular and in lower case."""
    name = str(unit).strip().lower().removesuffix("s")
    name = {"h": "hour", "d": "day", "w": "week"}.get(name, name)  # as pandas and lifetimes write them
    if name not in UNIT_DAYS:
        raise SettingsError(f"{unit!r} is not a time unit. Use one of: {', '.join(UNIT_DAYS)}.")
    return name


def weeks_in(unit: str) -> float:
    """The length of a time unit in weeks, which is the unit that the models compute in."""
    return UNIT_DAYS[unit] / 7


@dataclass(frozen=True)
class Duration:
    """A positive length of time with the unit it was written in."""

    count: float
    unit: str

    @classmethod
    def parse(cls, value: Any) -> Duration:
        """Read a timedelta, or text such as ``52 weeks``. A bare number is refused: its unit would be a guess."""
        if isinstance(value, Duration):
            return value
        written = str(value).strip().lower()
        if type(value).__name__ == "timedelta64" and not _DURATION.fullmatch(written):  # NumPy's, in a finer unit
            value = value.astype("timedelta64[us]").item()
        if isinstance(value, dt.timedelta):
            written = f"{value / dt.timedelta(days=1)!r} days"
        match = _DURATION.fullmatch(written)
        if not match or not 0 < float(match[1]) < math.inf:
            raise SettingsError(
                f"{value!r} is not a duration. Write a positive number and its unit, such as '52 weeks' or '18 months'."
            )
        count, unit = float(match[1]), match[2]
        return cls(3 * count, "month") if unit == "quarter" else cls(count, unit)

    @property
    def days(self) -> float:
        return self.count * UNIT_DAYS[self.unit]

    @property
    def weeks(self) -> float:
        return self.days / 7

    def in_unit(self, unit: str) -> float:
        return self.days / UNIT_DAYS[unit]

    def __str__(self) -> str:
        return f"{self.count:.15g} {self.unit}{'' if self.count == 1 else 's'}"


def continuous_rate(annual_rate: float, unit: str = "week") -> float:
    """The continuous discount rate per time unit that equals an annual rate."""
    return math.log1p(annual_rate) * UNIT_DAYS[unit] / YEAR_DAYS


def day_number(date: dt.date) -> int:
    return (date - EPOCH).days


def date_of(day: float) -> dt.date:
    return EPOCH + dt.timedelta(days=math.floor(day))
