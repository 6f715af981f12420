"""Which days of a log are used, and where each of its rows goes. Decided from counts by day."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from clvspark.config import Settings
from clvspark.config.model import CALIBRATED
from clvspark.customers.days import QUIET_DAYS, busy_range, ends_early, plausible_range, stray_days, swapped_days
from clvspark.customers.quiet_days import DailyPurchases, Stretch, recurring, stated_closures
from clvspark.errors import EmptyInputError, InputError, SettingsError, plural, some_of
from clvspark.findings import Findings, Warn
from clvspark.io.logs.reasons import EMPTY_INPUT, LEFT_OUT, ORDER_LINE, REMEDIES, fate_of
from clvspark.timeunits import date_of, day_number

TOO_EARLY = "date too early"
TOO_LATE = "date too late"

_ROW_COUNTS = (
    "read",
    "used",
    "refunds",
    "after_as_of",
    "rejected",
    "before_start",
    "excluded",
    "dropped",
    "guests",
    "order_lines",
)
_NO_LIMIT = 10**7
_LONG_AFTER = 5 * 365  # days from the log's end to an as_of that must be mistyped
_RESUMED_DAYS = 3  # with purchases after a gap. Fewer may be a batch with one wrong date.


class DailyCount(NamedTuple):
    """A number of rows that are alike. `day` is None if they have a `reason` to be rejected or left out."""

    day: int | None
    reason: str | None
    excluded: bool
    refund: bool
    rows: int
    resent: int = 0  # how many of them repeat the order of an earlier day


@dataclass
class DateWindow:
    """Rows before `start` are left out, and the others are rejected outside `earliest` to `latest`.

    Those that remain run from `first_day`, and are used up to `as_of`. `busy_from` is the first day of
    purchases, not counting a few that lie beyond a long gap.
    """

    start: int = -_NO_LIMIT
    earliest: int = -_NO_LIMIT
    latest: int = _NO_LIMIT
    first_day: int = 0
    last_purchase: int = 0
    as_of: int = 0
    busy_from: int = 0
    last_row: int = 0
    resent: int = 0
    counts: dict[str, int] = field(default_factory=lambda: {f"rows_{name}": 0 for name in _ROW_COUNTS})
    reasons: Counter[str] = field(default_factory=Counter)
    left_out: Counter[str] = field(default_factory=Counter)
    findings: Findings = field(default_factory=Findings)

    @property
    def rows_wanted(self) -> int:
        return self.counts["rows_read"] - self.left_out.total()

    def describe_rejected(self) -> str:
        rejected, read = self.counts["rows_rejected"], self.rows_wanted
        reasons = ", ".join(f"{reason}: {rows:,}" for reason, rows in self.reasons.most_common(5))
        said = f"{rejected:,} of {read:,} rows ({100 * rejected / read:.3g}%) were rejected ({reasons})."
        return " ".join([said, *(REMEDIES[reason] for reason in self.reasons if reason in REMEDIES)])

    def warn_of_rejected(self, warn: Warn, where: str = "") -> None:
        if self.reasons:
            figures = {name: self.counts[name] for name in ("rows_rejected", "rows_read")}
            warn("rejected_rows", self.describe_rejected() + (where and f" They are in {where}."), figures=figures)

    def describe_left_out(self) -> str:
        """The further lines of an order are not named, as their order has been counted."""
        unused = {reason: rows for reason, rows in self.left_out.most_common() if reason != ORDER_LINE}
        reasons = [f"{reason.removeprefix(LEFT_OUT)} ({rows:,})" for reason, rows in unused.items()]
        return f"That leaves out {plural(sum(unused.values()), 'row')}: {some_of(reasons, 8)}." if reasons else ""

    def rejects_too_many(self, max_share: float) -> bool:
        return self.counts["rows_rejected"] / max(self.rows_wanted, 1) > max_share

    def require_purchases(self) -> None:
        if not self.counts["rows_used"]:
            fates = ", ".join(f"{name[5:].replace('_', ' ')}: {rows:,}" for name, rows in self.counts.items() if rows)
            advice = "Check as_of, input.start and the sign of the amounts, which are negative only for refunds."
            if self.left_out:
                advice = f"{self.describe_left_out()} Check input.keep, input.drop and input.customer_id."
            raise InputError(f"No row of the input is a purchase to use ({fates}). {advice}")


def find_window(daily_counts: Iterable[DailyCount], settings: Settings) -> DateWindow:
    daily_counts = list(daily_counts)
    if not daily_counts:
        raise EmptyInputError(EMPTY_INPUT)
    given, window = settings.input, DateWindow()
    for name, date in (("start", given.start), ("earliest", given.earliest_date), ("latest", given.latest_date)):
        if date:
            setattr(window, name, day_number(date))
    as_of = day_number(settings.as_of) if settings.as_of else None
    low, high = max(window.start, window.earliest), min(window.latest, _NO_LIMIT if as_of is None else as_of)
    days: Counter[int] = Counter()
    bought: Counter[int] = Counter()
    for count in daily_counts:
        if count.day is not None and not count.excluded:
            if low <= count.day <= high:
                days[count.day] += count.rows
            if not count.refund:
                bought[count.day] += count.rows

    if days:
        window.last_row = max(bought, default=0)
        _warn_of_swapped_fields(bought, window.findings.warn)
        _set_isolated_dates_aside(window, days, bought, settings)
        believed = [day for day in days if window.earliest <= day <= window.latest]
        window.first_day, window.as_of = min(believed), max(believed)
        if purchases := {day: bought[day] for day in believed if bought[day]}:
            window.busy_from, window.last_purchase = busy_range(purchases)[0], max(purchases)
            if as_of is not None and as_of - max(bought) > max(_LONG_AFTER, max(purchases) - min(purchases)):
                raise SettingsError(
                    f"as_of is {settings.as_of}, but the log ends on {date_of(max(bought))}, so every customer would "
                    "seem to have left long ago. Correct as_of, or leave it out to use the log's last day."
                )
            if not (given.earliest_date or given.start):
                _check_the_start(window, purchases)
            if as_of is None or not any(as_of < day <= as_of + 366 for day in bought):
                _check_the_end(window, purchases, as_of, settings)
            if settings.model.family != CALIBRATED:
                _warn_of_closures(purchases, settings, window.findings.warn)
            if as_of is None:
                _warn_if_dated_by_period(purchases, window.findings.warn)
    window.as_of = window.as_of if as_of is None else as_of
    for count in daily_counts:
        _count(window, count)
    if not window.counts["rows_excluded"]:
        warn_of_unmatched_ids(given.exclude_customers, (), window.findings.warn)
    return window


def warn_of_unmatched_ids(excluded: Iterable[str], found: Collection[str], warn: Warn) -> None:
    if missing := [customer for customer in excluded if customer not in found]:
        remedy = "Write the ids as the input does."
        warn("unmatched_ids", f"No row has an id of input.exclude_customers ({some_of(missing)}). {remedy}")


def _set_isolated_dates_aside(
    window: DateWindow, days: Mapping[int, int], bought: Mapping[int, int], settings: Settings
) -> None:
    first, last = plausible_range(days)
    purchases = {day: bought[day] for day in days if bought[day] and first <= day <= last}
    if purchases and (strays := stray_days(purchases)):  # They would set `as_of`, and all others would seem to be gone.
        last = max(day for day in days if day < strays[0])
    early, late = sorted(day for day in days if day < first), sorted(day for day in days if day > last)
    if settings.input.earliest_date:
        early = []
    if settings.input.latest_date or settings.as_of:
        late = []
    for isolated, side, edge, key in ((early, "before", first, "earliest"), (late, "after", last, "latest")):
        if isolated:
            setattr(window, key, edge)
            dates = ", ".join(str(date_of(day)) for day in isolated[:3]) + (", ..." if isolated[3:] else "")
            window.findings.warn(
                "isolated_dates",
                f"{plural(sum(days[day] for day in isolated), 'row')} dated {dates} lay far {side} the rest of the log "
                f"({date_of(first)} to {date_of(last)}) and were rejected as mistyped. "
                f"If the dates are right, set input.{key}_date to include them.",
            )


def _warn_of_swapped_fields(rows_by_day: Mapping[int, int], warn: Warn) -> None:
    for field_name, days in swapped_days(rows_by_day).items():
        warn(
            "swapped_dates",
            f"{plural(sum(rows_by_day[day] for day in days), 'row')}, such as one of {date_of(days[0])}, lie outside "
            f"the rest of the log, and would lie within it if their day and {field_name} were exchanged. A spreadsheet "
            "does that to the dates that it misreads, which makes every value wrong. Use the export as it was first "
            "written, and do not save it from a spreadsheet.",
        )


def _warn_if_dated_by_period(days: Collection[int], warn: Warn) -> None:
    dates = sorted(map(date_of, days))
    for months, name in ((12, "year"), (3, "quarter"), (1, "month")):
        if len(dates) > 2 and all(date.day == 1 and (date.month - 1) % months == 0 for date in dates):
            warn(
                "dated_by_period",
                f"Every purchase is dated on the first day of a {name}, so forecasts begin after {dates[-1]}. If the "
                f"log holds the whole of that {name}, give its last day as as_of.",
            )
            return


def _check_the_start(window: DateWindow, purchases: Mapping[int, int]) -> None:
    if early := [day for day in purchases if day < window.busy_from]:
        window.findings.warn(
            "quiet_start",
            f"The log begins on {date_of(min(early))}, but has only "
            f"{plural(sum(purchases[day] for day in early), 'row')} "
            f"before {date_of(window.busy_from)}. If those early dates are mistyped, their customers are put in the "
            "wrong cohorts. Set input.earliest_date to the first date that is right.",
        )


def _check_the_end(window: DateWindow, purchases: Mapping[int, int], as_of: int | None, settings: Settings) -> None:
    """A gap at the end of the log reads as customers who have left, so it must be real."""
    busy_until, end = busy_range(purchases)[1], window.as_of if as_of is None else as_of
    opening = f"as_of is {date_of(end)}{', the last date in the input' if as_of is None else ''}, but"
    vouched = bool(settings.input.latest_date) and as_of is None
    if any(each.first <= busy_until + QUIET_DAYS and end <= each.last for each in stated_closures(settings.input)):
        return
    if ends_early(purchases, end):
        refunds = " Only refunds follow the last purchase." if window.as_of > max(purchases) else ""
        window.findings.warn(
            "ends_early",
            f"{opening} there are hardly any purchases after {date_of(busy_until)}.{refunds} If later orders are "
            "missing, customers can seem to have left, which lowers every value. Set as_of to the last day that the "
            "log covers.",
        )
    elif (late := [day for day in purchases if day > busy_until]) and not vouched:
        closures = (
            _found_closures(purchases, settings) if len(late) >= _RESUMED_DAYS else stated_closures(settings.input)
        )
        if any(each.first <= busy_until + 1 <= each.last for each in closures):
            return
        rows, total = sum(purchases[day] for day in late), sum(purchases.values())
        window.findings.warn(
            "quiet_end",
            f"{opening} {'almost no row is' if rows < 0.02 * total else 'few rows are'} dated after "
            f"{date_of(busy_until)}: {rows:,} of {total:,}, following {min(late) - busy_until:,} days with none. "
            "If the later dates are mistyped, every customer looks less active: set as_of.",
        )


def _found_closures(purchases: Mapping[int, int], settings: Settings) -> list[Stretch]:
    days = np.arange(min(purchases), max(purchases) + 1)
    made = np.array([purchases.get(day, 0) for day in days.tolist()])
    return DailyPurchases.of(days, made).closures(stated_closures(settings.input))


def _warn_of_closures(purchases: Mapping[int, int], settings: Settings, warn: Warn) -> None:
    """The papers' models know nothing of them."""
    found = _found_closures(purchases, settings)
    if not settings.input.closed:
        found = [each for each in found if each.days >= 7 and each not in recurring(found)]
    if found:
        warn(
            "closure_as_silence",
            f"Little or nothing was bought from {some_of([str(each) for each in reversed(found)])}. Only model.family: "
            "calibrated allows for a closure or lost rows, or reads input.closed. To any other family those days are "
            "customers' silence, which lowers the values.",
        )


def _count(window: DateWindow, count: DailyCount) -> None:
    reason = count.reason
    if count.day is None:
        fate = fate_of(reason or "")
    elif count.excluded:
        fate = "excluded"
    elif count.day < window.start:
        fate = "before_start"
    elif not window.earliest <= count.day <= window.latest:
        fate, reason = "rejected", TOO_EARLY if count.day < window.earliest else TOO_LATE
    elif count.day > window.as_of:
        fate = "after_as_of"
    else:
        fate = "refunds" if count.refund else "used"
    window.resent += count.resent * (fate == "used")
    window.counts["rows_read"] += count.rows
    window.counts[f"rows_{fate}"] += count.rows
    if reason:
        (window.reasons if fate == "rejected" else window.left_out)[reason] += count.rows
