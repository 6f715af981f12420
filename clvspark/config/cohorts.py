"""The sections that say how customers are grouped and counted."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from clvspark.config.fields import choice, date, flag, horizon, many, mapping, number, setting, text, whole
from clvspark.errors import SettingsError
from clvspark.timeunits import Duration

MAX_BREAKS = 100


def _breaks(value: Any) -> tuple[float, ...]:
    breaks = sorted(many(number(0))(value))
    if breaks and breaks[0] == 0:
        raise SettingsError("a break at 0 splits nothing, as no order is below 0. Use amounts above 0.")
    if len(breaks) > MAX_BREAKS:
        raise SettingsError(f"{len(breaks)} breaks are beyond the limit of {MAX_BREAKS}. Use fewer.")
    return tuple(breaks)


def _spend(value: Any) -> Any:
    """One order value for all cohorts, or one by cohort."""
    return mapping(number(0))(value) if isinstance(value, Mapping) else number(0)(value)


@dataclass(frozen=True)
class CohortSettings:
    period: str = setting("month", choice("week", "month", "quarter", "year", "none"))
    first_amount_breaks: tuple[float, ...] = setting((), _breaks)
    by: tuple[str, ...] = setting((), many(text))
    merge_before: dt.date | None = setting(None, date)
    pooling: str = setting("partial", choice("partial", "none", "complete"))
    min_customers: int = setting(500, whole(0))
    min_age: Duration = setting(Duration(26, "week"), Duration.parse)


@dataclass(frozen=True)
class HistogramSettings:
    period: Duration = setting(Duration(1, "year"), horizon)
    min_cell_count: int = setting(0, whole(0))
    fit: bool = setting(False, flag)
    spike: bool = setting(False, flag)
    spend: float | dict[str, float] | None = setting(None, _spend)
