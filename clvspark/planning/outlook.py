"""The revenue plan as a whole, beside what the business took before."""

import numpy as np
import pandas as pd

from clvspark.calibration.trading import TradingCalendar, open_shares
from clvspark.findings import Warn
from clvspark.models.calendars import month_of
from clvspark.timeunits import Duration, day_number

_YEAR, _QUARTER, _MOST_CLOSED = 365, 91, 13  # days
_SLACK = 0.15  # by which the log of the plan's growth may leave the range that the past suggests


class PastRevenue:
    """Revenue is kept by month, so each month's is shared among its days that were open."""

    def __init__(self, actual: pd.DataFrame, as_of: pd.Timestamp, calendar: TradingCalendar) -> None:
        by_month = actual.groupby("month")["revenue"].sum().asfreq("MS", fill_value=0.0)
        today = day_number(as_of.date())
        days = np.arange(day_number(by_month.index[0].date()), today + 1)
        month, is_open = month_of(days) - month_of(days[0]), open_shares(calendar.closures, days)
        by_day = np.append(by_month, np.zeros(month[-1]))[month] * is_open / np.bincount(month, is_open)[month]
        self._days, self._running = np.append(days[0] - 1, days) - today, np.append(0.0, by_day.cumsum())
        self.days_closed = sum(each.days for each in calendar.one_offs if each.last > today - _YEAR - _QUARTER)

    def between(self, start: float, end: float) -> float:
        """From the end of one day to the end of another, counted from `as_of`. NaN before the log's first month."""
        return float(np.diff(np.interp([start, end], self._days, self._running, left=np.nan))[0])

    @property
    def year_before(self) -> float:
        return self.between(-_YEAR, 0)

    @np.errstate(all="ignore")
    def growth(self) -> float:
        """The log of the last quarter over the same one a year before, or in a shorter log of a year's trend."""
        same_quarter = np.divide(self.between(-_QUARTER, 0), self.between(-_QUARTER - _YEAR, -_YEAR))
        halves = np.divide(self.between(-_YEAR / 2, 0), self.between(-_YEAR, -_YEAR / 2))
        return float(np.log(halves**2 if np.isnan(same_quarter) else same_quarter))


@np.errstate(all="ignore")
def warn_of_unlike_growth(plan: pd.DataFrame, past: PastRevenue, warn: Warn) -> None:
    """`plan` has the rows of `revenue_forecast`. Growth may fade, but it should neither turn nor speed up."""
    if past.days_closed > _MOST_CLOSED:
        return  # The past is then no measure of growth.
    days = (plan["last_day"] - plan["as_of"]).dt.days
    year = plan[days <= _YEAR + 1]
    planned, before = year["revenue"].sum(), past.between(-_YEAR, days[year.index].max() - _YEAR)
    growth, own = np.log(np.divide(planned, before)), past.growth()
    low, high = sorted([own, np.clip(own / 4, -0.1, 0.1)])
    if np.isfinite(growth + own) and days.max() >= _QUARTER and not low - _SLACK <= growth <= high + _SLACK:
        warn(
            "unlike_growth",
            f"The revenue plan has {planned:,.0f} up to {year['last_day'].max():%Y-%m-%d}, which is "
            f"{np.expm1(growth):+.0%} against the same days a year before. The log's own revenue has lately changed "
            f"by {np.expm1(own):+.0%} a year. Check its new customers before you rely on it, and give your own as "
            "planning.new_customers.",
            figures={"planned": planned, "year_before": before},
        )


def describe(total: pd.DataFrame, plan: pd.DataFrame, horizon: Duration) -> list[str]:
    """From the rows of `base_clv` and `revenue_forecast`."""
    if "revenue" not in plan:
        return []
    come = f"With {plan['new_customers'].sum():,.0f} new customers, revenue"
    if "planned_revenue" not in total:  # The plan ends before the horizon.
        return [f"{come} up to {plan['last_day'].max():%Y-%m-%d} comes to {plan['revenue'].sum():,.0f}."]
    names = ["planned_revenue", "planned_revenue_low", "planned_revenue_high", "revenue_year_before"]
    planned, low, high, before = total[names].iloc[0]
    said = [f"{come} in the next {horizon} comes to {planned:,.0f} ({low:,.0f} to {high:,.0f})."]
    if before > 0:
        change = f", so that is {planned / before - 1:+.0%}" if abs(horizon.days - _YEAR) < 2 else ""
        said.append(f"The year before brought {before:,.0f}{change}.")
    return said
