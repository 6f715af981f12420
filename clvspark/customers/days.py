"""Which of a log's dates can be believed."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from clvspark.numerics.jets import Array
from clvspark.timeunits import date_of, day_number

FAR_DAYS = 3653
NEAR_DAYS = 180
GAP_FACTOR = 10
TAIL_SHARE = 0.01
QUIET_DAYS = 14
SMALL_SHARE = 0.2
_STRAY_ROWS, _STRAY_SHARE = 2, 0.1  # so many rows, or that share of what their days would usually have
_FULL_YEAR, _MONTH, _FEWEST_SWAPPED = 8, 31, 6  # days of the month; days; distinct dates
_USUAL_DAY = 14_610  # 2010-01-01 settles a tie, such as one row in 1900 against one in 2025.


def plausible_range(rows_by_day: Mapping[int, int], near_days: int = NEAR_DAYS) -> tuple[int, int]:
    """The first and last day of a log without its isolated dates.

    Dates are isolated if ten empty years part them from most rows. They are also isolated if they are among the
    outer 1% of rows, behind a gap of over `near_days` that is ten times any gap among the other rows.
    """
    days = np.array(sorted(rows_by_day))
    rows = np.array([rows_by_day[day] for day in days])
    blocks = np.split(np.arange(len(days)), np.flatnonzero(np.diff(days) > FAR_DAYS) + 1)
    main = max(blocks, key=lambda block: (rows[block].sum(), -abs(days[block[0]] - _USUAL_DAY)))
    days, rows = days[main], rows[main]

    tail = TAIL_SHARE * rows.sum()
    low = int(np.argmax(np.cumsum(rows) > tail))
    high = len(days) - 1 - int(np.argmax(np.cumsum(rows[::-1]) > tail))
    gaps = np.diff(days)
    wide = np.flatnonzero(gaps > max(near_days, GAP_FACTOR * gaps[low:high].max(initial=1)))
    first = wide[wide < low].max(initial=-1) + 1
    last = wide[wide >= high].min(initial=len(days) - 1)
    return int(days[first]), int(days[last])


def _wide_gaps(rows_by_day: Mapping[int, int]) -> tuple[Array, Array, Array]:
    """The days in order, and those of their places that a wide gap follows in the first and last fifth of the rows.

    Such a gap is over `QUIET_DAYS`, ten times the mean gap among the middle rows, and half as long again as their
    longest gap, so that a shop which closes every winter has none.
    """
    days = np.array(sorted(rows_by_day))
    rows = np.array([rows_by_day[day] for day in days])
    tail = SMALL_SHARE * rows.sum()
    low = int(np.argmax(np.cumsum(rows) > tail))
    high = len(days) - 1 - int(np.argmax(np.cumsum(rows[::-1]) > tail))
    gaps = np.diff(days)
    usual = gaps[low:high] if high > low else np.ones(1)
    wide = np.flatnonzero(gaps > max(QUIET_DAYS, GAP_FACTOR * usual.mean(), 1.5 * usual.max()))
    return days, wide[wide < low], wide[wide >= high]


def busy_range(rows_by_day: Mapping[int, int]) -> tuple[int, int]:
    """The first and last day of a log without the outer fifth or less of its rows that lies beyond a wide gap."""
    days, early, late = _wide_gaps(rows_by_day)
    return int(days[early.max(initial=-1) + 1]), int(days[late.min(initial=len(days) - 1)])


def stray_days(rows_by_day: Mapping[int, int]) -> list[int]:
    """The last days of a log, if they lie beyond a wide gap and have far too few rows for trade to have resumed."""
    days, _, late = _wide_gaps(rows_by_day)
    rows, end = np.array([rows_by_day[day] for day in days]), len(days)
    for start in late[::-1] + 1:
        pace = rows[:start][days[:start] > days[start - 1] - 4 * QUIET_DAYS].sum() / (4 * QUIET_DAYS)
        few = max(_STRAY_ROWS, _STRAY_SHARE * pace * (days[end - 1] - days[start] + 1))
        if rows[start:end].sum() > few or rows[start:].sum() > TAIL_SHARE * rows.sum():
            break
        end = start
    return [int(day) for day in days[end:]]


def swapped_days(rows_by_day: Mapping[int, int]) -> dict[str, list[int]]:
    """Days that seem to have had their day exchanged with the `year` or the `month`, if there are many such rows."""
    dates, total = {day: date_of(day) for day in sorted(rows_by_day)}, sum(rows_by_day.values())
    days_of_month = Counter(year for year, _ in {(date.year, date.day) for date in dates.values()})
    years = {year for year, days in days_of_month.items() if days >= _FULL_YEAR}
    sure = [day for day, date in dates.items() if date.day > 12]
    if not years or not sure:
        return {}

    def is_within(day: int) -> bool:
        return sure[0] - _MONTH <= day <= sure[-1] + _MONTH

    in_odd_years = [day for day, date in dates.items() if date.year not in years]
    outside = [day for day in dates if not is_within(day)]
    suspects = {
        "year": (in_odd_years, lambda date: 2000 + date.day in years),
        "month": (outside, lambda date: is_within(day_number(date.replace(month=date.day, day=date.month)))),
    }
    found = {}
    for name, (odd, fits) in suspects.items():
        swapped = [day for day in odd if fits(dates[day])]
        rows, odd_rows = (sum(rows_by_day[day] for day in days) for days in (swapped, odd))
        if len(swapped) >= _FEWEST_SWAPPED and rows >= max(TAIL_SHARE * total, 0.9 * odd_rows):
            found[name] = swapped
    return found


def ends_early(rows_by_day: Mapping[int, int], as_of: int) -> bool:
    """Whether the log stops long before `as_of`, against its usual pace."""
    first, last = busy_range(rows_by_day)
    usual_gap = (last - first) / max(sum(first <= day <= last for day in rows_by_day) - 1, 1)
    return len(rows_by_day) > 1 and as_of - max(rows_by_day) > max(QUIET_DAYS, GAP_FACTOR * usual_gap)
