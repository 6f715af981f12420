"""The sections that say how customers are grouped and counted."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from clvspark.config import needs
from clvspark.config.fields import FIT, SCORE, choice, date, flag, horizon, many, mapping, number, setting, text, whole
from clvspark.errors import SettingsError
from clvspark.timeunits import Duration

MAX_BREAKS = 100


def _breaks(value: object) -> tuple[float, ...]:
    breaks = sorted(many(number(0))(value))
    if breaks and breaks[0] == 0:
        raise SettingsError("a break at 0 splits nothing, as no order is below 0. Use amounts above 0.")
    if len(breaks) > MAX_BREAKS:
        raise SettingsError(f"{len(breaks)} breaks are beyond the limit of {MAX_BREAKS}. Use fewer.")
    return tuple(breaks)


def _spend(value: object) -> Any:
    """One order value for all cohorts, or one by cohort."""
    return mapping(number(0))(value) if isinstance(value, Mapping) else number(0)(value)


@dataclass(frozen=True)
class CohortSettings:
    period: str = setting("month", choice("week", "month", "quarter", "year", "none"))
    """Customers are grouped by the week, month, quarter or year of their first purchase, or with none not at all."""
    first_amount_breaks: tuple[float, ...] = setting((), _breaks)
    """Amounts at which to split each cohort by the first order, such as [50]."""
    by: tuple[str, ...] = setting((), many(text))
    """Columns by which to split each cohort, such as channel. A customer keeps the value of their first purchase."""
    merge_before: dt.date | None = setting(None, date)
    """Customers who first bought before this date form one cohort."""
    pooling: str = setting("partial", choice("partial", "none", "complete"), stage=FIT)
    """With partial, cohorts borrow from each other. With none each is fitted alone, and with complete all as one."""
    min_customers: int = setting(500, whole(0), needs.NO_POOLING, stage=FIT)
    """With `pooling: none`, a smaller cohort gets the model of all customers."""
    min_age: Duration = setting(Duration(26, "week"), Duration.parse, needs.NO_POOLING, stage=FIT)
    """With `pooling: none`, so does a cohort that has been seen for less time than this, on average."""


@dataclass(frozen=True)
class HistogramSettings:
    period: Duration = setting(Duration(1, "year"), horizon)
    """The length of the periods in which purchases are counted."""
    min_cell_count: int = setting(0, whole(0), invalidates=False)
    """Cells with fewer customers are merged, for a table that is to leave the firm."""
    fit: bool = setting(False, flag, stage=FIT, invalidates=False)
    """Whether also to fit the histogram model to each cohort."""
    spike: bool = setting(False, flag, needs.HISTOGRAM_MODEL, stage=FIT, invalidates=False)
    """Whether that model allows for extra customers with exactly one purchase in the first period."""
    spend: float | dict[str, float] | None = setting(None, _spend, needs.HISTOGRAM_MODEL, stage=SCORE)
    """The order value for that model, or one for each cohort. By default it is the cohort's own mean."""
