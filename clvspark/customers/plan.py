"""Everything that is decided before customers are summarised."""

import datetime as dt
import re
import zoneinfo
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from clvspark.config import Settings
from clvspark.config.cohorts import CohortSettings
from clvspark.config.input import InputSettings
from clvspark.customers.days import FAR_DAYS, plausible_range
from clvspark.customers.kernel.recipe import Cohorts, Recipe, statistic_columns
from clvspark.customers.window import DateWindow
from clvspark.errors import SettingsError
from clvspark.io.parsing.cells import id_key
from clvspark.models.statistics import Statistic
from clvspark.store.tables.aggregates import CUSTOMER_SUMMARY
from clvspark.store.tables.declaration import Table, TableColumn
from clvspark.timeunits import UNIT_DAYS, date_of, day_number

MAX_PERIODS = 2000
MAX_CELLS = 500_000
SAMPLE_CUSTOMERS = 50_000

_RESERVED = {"signup_date", "repeat_purchase_dates", "run_id", "format_version"}


@dataclass(frozen=True)
class Plan:
    """The time index counts days, or seconds if the unit is the hour. A customer's rows of one time are a purchase."""

    settings: Settings
    window: DateWindow
    purchase_dates: bool = False
    histograms: bool = False
    months: bool = False
    sample: bool = False
    statistics: tuple[Statistic, ...] = ()
    price_factors: np.ndarray | None = None
    earliest_signup: int | None = None

    def __post_init__(self) -> None:
        if not self.histograms:
            return
        period = self.settings.histograms.period
        if self.period_length < 1:
            raise SettingsError(
                f"histograms.period is {period}, shorter than the data can show. Lengthen it, or use time_unit: hour."
            )
        first = min(self.window.first_day, self.window.as_of if self.earliest_signup is None else self.earliest_signup)
        if (periods := int((self.window.as_of - first) / period.days)) > MAX_PERIODS:
            raise SettingsError(
                f"histograms.period of {period} cuts the log into {periods:,} periods, beyond the limit of "
                f"{MAX_PERIODS:,}. Lengthen it."
            )

    @property
    def as_of(self) -> dt.date:
        return date_of(self.window.as_of)

    @property
    def seconds(self) -> bool:
        return self.settings.time_unit == "hour"

    @property
    def unit_length(self) -> float:
        return 3600.0 if self.seconds else UNIT_DAYS[self.settings.time_unit]

    @property
    def period_length(self) -> float:
        return round(self.settings.histograms.period.days * (86400 if self.seconds else 1), 6)

    @property
    def end_time(self) -> int:
        """Where every customer's age ends: `as_of`, or in seconds its time or the end of that day."""
        if not self.seconds:
            return self.window.as_of
        tzinfo = _zone(self.settings)
        midnight = int(dt.datetime.combine(date_of(self.window.as_of + 1), dt.time(), tzinfo).timestamp())
        return min(midnight, last_second(self.settings) or midnight)

    @property
    def cohorts(self) -> CohortSettings:
        """Where first purchases are known, those who made theirs before the log begins are one cohort."""
        given, opening = self.settings.cohorts, date_of(self.window.first_day)
        if not self.settings.input.first_purchase_date:
            return given
        return replace(given, merge_before=max(given.merge_before or opening, opening))

    @property
    def attribute_columns(self) -> dict[str, str]:
        """The summary's name for each parsed attribute: its own, or `first_<name>` if that is taken."""
        names, taken = enumerate(self.settings.cohorts.by), {*_RESERVED, *self._own_columns}
        return {f"attribute_{i}": f"first_{name}" if name.lower() in taken else name for i, name in names}

    @property
    def summary_columns(self) -> dict[str, str]:
        """Each with its name in the kernel's table."""
        declared = statistic_columns(self.statistics)
        own = {name: declared.get(name, name) for name in self._own_columns}
        return own | {name: source for source, name in self.attribute_columns.items()}

    @property
    def summary_table(self) -> Table:
        """The declaration of `customer_summary`, with the columns that this plan adds."""
        further = [TableColumn(each.name, "double", each.comment) for each in self.statistics]
        for column in self.attribute_columns.values():
            further.append(TableColumn(column, "string", f"The {column} of the first purchase."))
        return CUSTOMER_SUMMARY.with_columns(further)

    @property
    def _own_columns(self) -> list[str]:
        optional = {"signup_date": self.settings.input.signup_date, "repeat_purchase_dates": self.purchase_dates}
        present = [name for name, wanted in optional.items() if wanted]
        declared = [statistic.name for statistic in self.statistics]
        if taken := set(declared) & {*CUSTOMER_SUMMARY.required, *optional, *_RESERVED}:
            raise SettingsError(f"A statistic is named {min(taken)}, as a column of the summary is. Rename it.")
        return [*CUSTOMER_SUMMARY.required, *present, *declared]

    def recipe(self, blocks: int = 1) -> Recipe:
        """For one of so many equal blocks of customers."""
        given, cohorts = self.settings.input, self.cohorts
        return Recipe(
            first_day=self.window.first_day,
            as_of=self.window.as_of,
            end_time=self.end_time,
            busy_from=self.window.busy_from,
            seconds=self.seconds,
            unit_length=self.unit_length,
            has_amounts=bool(given.amount),
            nets_refunds=given.refunds == "net",
            price_factors=self.price_factors,
            earliest_signup=self.earliest_signup,
            cohorts=Cohorts(cohorts.period, cohorts.merge_before, cohorts.first_amount_breaks, cohorts.by),
            statistics=self.statistics,
            purchase_dates=self.purchase_dates,
            counts=True,
            months=self.months,
            period_length=self.period_length if self.histograms else None,
            # The sample's share is not known yet. A block's part of it exceeds this only by 8 standard deviations.
            sampled=int(1.25 * SAMPLE_CUSTOMERS / blocks) + 64 if self.sample else 0,
        )


def _zone(settings: Settings) -> dt.tzinfo:
    return dt.timezone.utc if settings.input.timezone == "UTC" else zoneinfo.ZoneInfo(settings.input.timezone)


def last_second(settings: Settings) -> int | None:
    """The instant of `as_of`, if it has a time and the unit is fine enough for that to count."""
    if settings.time_unit != "hour" or not settings.as_of or (time := settings.as_of_time) is None:
        return None
    return int(dt.datetime.combine(settings.as_of, time, time.tzinfo or _zone(settings)).timestamp())


def earliest_signup(rows_by_signup_day: Mapping[int, int], settings: Settings, window: DateWindow) -> int:
    """The first sign-up day to believe. A placeholder such as 1900-01-01 must not found a cohort."""
    if settings.input.earliest_date:
        return day_number(settings.input.earliest_date)
    first = window.first_day
    # Walking back from the log's first day lets no placeholder win, however many rows have it.
    for day in sorted((day for day in rows_by_signup_day if day < first), reverse=True):
        if first - day > FAR_DAYS:
            break
        first = day
    days = {day: rows for day, rows in rows_by_signup_day.items() if first <= day <= window.as_of}
    return min(plausible_range(days)[0], window.first_day) if days else window.first_day


def excluded_keys(settings: InputSettings, has_point: bool) -> dict[str, str]:
    """The ids to exclude as the parsed rows have them in text, each with the way that the setting writes it."""
    keys = {id_key(each, settings.ignore_email_case): each for each in settings.exclude_customers}
    return {re.sub(r"\.0+$", "", key) if has_point else key: each for key, each in keys.items()}
