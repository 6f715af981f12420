"""The `input` section: where the transaction log is and how to read it."""

from __future__ import annotations

import codecs
import datetime as dt
import difflib
import math
import numbers
import re
import zoneinfo
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any
from uuid import UUID

from clvspark.config import fields, needs
from clvspark.config.fields import Unnamed, build, choice, many, setting, share, text
from clvspark.config.presets import PRESETS, Lines
from clvspark.errors import SettingsError

NONE = "none"  # in place of a column that a preset would choose, or that would be doubted

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "bar": "|", "pipe": "|", "space": " "}
_WORDS = {"dayfirst": "dmy", "monthfirst": "mdy", "yearfirst": "ymd", "iso": "ymd", "iso8601": "ymd"}
_COUNTS = {f"epoch{unit}": f"epoch_{unit}" for unit in ("seconds", "millis", "micros", "nanos")} | {"excel": "excel"}
_STRFTIME = {"%Y": "yyyy", "%y": "yy", "%m": "mm", "%d": "dd", "%e": "dd", "%b": "mmm", "%B": "mmm", "%F": "yyyy-mm-dd"}


@dataclass(frozen=True)
class DateFormat:
    """`order` is such as `dmy`, or the name of a count. `widths` is given where nothing separates the fields."""

    order: str
    widths: tuple[int, ...] = ()
    month_names: bool = True

    @classmethod
    def parse(cls, written: str) -> DateFormat:
        """Read a word such as `day-first`, or a pattern in Spark's, Excel's or `strftime`'s letters."""
        word = re.sub(r"[-_ ]", "", written.lower())
        if word in _COUNTS:
            return cls(_COUNTS[word])
        if word in _WORDS or written.lower() in ("dmy", "mdy", "ymd"):
            return cls(_WORDS.get(word, word))
        pattern = re.sub(r"%-?(.)", lambda match: _STRFTIME.get(f"%{match[1]}", "?"), written).lower()
        # The time is read from the values, and its `mm` must not be taken for the month.
        pattern = re.split("h", pattern)[0]
        fields = re.findall(r"y+|m+|d+|q+", pattern.replace("'q'", ""))
        order = "".join(field[0] for field in fields)
        if order not in ("dmy", "mdy", "ymd", "ydm", "ym", "my", "yq", "qy", "y"):
            raise SettingsError(
                f"{written!r} is not a date format. Use day-first, month-first, year-first, a pattern such as "
                "dd/MM/yyyy, yyyy-MM, yyyy-Q or yyyy, or for numbers excel, epoch_seconds, epoch_millis and so on."
            )
        named = "mmm" in pattern
        packed = "".join(fields) in pattern and not named
        return cls(order, tuple(4 if len(field) > 2 else 2 for field in fields) if packed else (), named)


def delimiter(value: object) -> str:
    mark = _DELIMITERS.get(str(value).lower(), str(value))
    if len(mark) != 1 or mark.isalnum() or mark in '"\r\n':
        raise SettingsError(f"{value!r} is not a separator. Use comma, semicolon, tab, bar, space or one character.")
    return mark


def decimal_mark(value: object) -> str:
    mark = {"point": ".", "dot": ".", "comma": ","}.get(str(value).strip().lower(), str(value).strip())
    if mark not in (".", ","):
        raise SettingsError(f"{value!r} is not a decimal mark. Use point or comma.")
    return mark


def encoding(value: object) -> str:
    try:
        "".encode(text(value))
    except LookupError:
        raise SettingsError(f"{value!r} is not an encoding. Use one such as utf-8, utf-16 or windows-1252.") from None
    return codecs.lookup(text(value)).name


def date_format(value: object) -> str:
    DateFormat.parse(text(value))
    return text(value)


def timezone(value: object) -> str:
    """A name from the IANA database. Only those mean the same to Spark and to pandas."""
    if isinstance(value, dt.tzinfo):
        value = str(value)
    if text(value).strip().upper() in ("UTC", "TZUTC()"):
        return "UTC"
    names = {name.lower(): name for name in zoneinfo.available_timezones() if "/" in name or name in ("CET", "GMT")}
    wanted = text(value).strip().lower().replace(" ", "_")
    if wanted in names:
        return names[wanted]
    close = [key for key in sorted(names) if key.endswith(f"/{wanted}")] or difflib.get_close_matches(wanted, names, 1)
    hint = f"Did you mean {names[close[0]]}?" if close else "Use a name such as UTC or America/New_York."
    raise SettingsError(f"{value!r} is not a time zone. {hint}")


def customer(value: Any) -> str:
    """An id as text. A number is written without a `.0`, whichever type holds it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        return text(str(value) if isinstance(value, UUID) else value).strip()
    if isinstance(value, float) and abs(value) >= 2**53:
        raise SettingsError(
            f"{value!r} is a float, and has lost its last digits. Give the id as text or as an integer."
        )
    return str(int(value)) if math.isfinite(value) and value == int(value) else str(value)  # type: ignore[arg-type]


def _part(value: object) -> str | Lines:
    return value if isinstance(value, Lines) else text(value)


def _day_range(value: object) -> tuple[dt.date, dt.date]:
    """Text such as `2024-07-01 to 2024-09-30`, a pair of dates, or a single day."""
    ends = value if isinstance(value, list | tuple) else re.split(r"(?i)\s+to\s+", str(value).strip())
    if len(ends) not in (1, 2):
        raise SettingsError(f"{value!r} is not a range of days. Write one such as 2024-07-01 to 2024-09-30.")
    try:
        first, last = fields.date(ends[0]), fields.date(ends[-1])
    except SettingsError as error:
        raise SettingsError(f"{error} A range is written as 2024-07-01 to 2024-09-30.") from None
    if first > last:
        raise SettingsError(f"the range from {first} to {last} ends before it begins. Put the earlier day first.")
    return first, last


def day_ranges(value: Any) -> tuple[tuple[dt.date, dt.date], ...]:
    ranges: tuple[tuple[dt.date, dt.date], ...] = many(_day_range)(value)
    if len(ranges) == 2 and all(isinstance(each, dt.date) or len(str(each)) <= len("2024-07-01") for each in value):
        first, second = (str(day) for day, _ in ranges)
        raise SettingsError(
            f"{first} and {second} could be two days or the ends of a range. Write '{first} to {second}' for the "
            f"range, or '{first} to {first}' for a single day."
        )
    return ranges


def column_values(value: object) -> dict[str, tuple[str, ...]]:
    """For each column some values, as they are compared: as text, in lower case. Null stands for a blank."""

    def label(item: Any) -> str:
        written = "" if item is None else item if isinstance(item, str | bool | dt.date) else customer(item)
        return " ".join(str(written).lower().split())

    def labels(items: Any) -> tuple[str, ...]:
        if not (items := items if isinstance(items, list | tuple | set | frozenset) else [items]):
            raise SettingsError("the list of values is empty. List some, or leave the column out.")
        return tuple(sorted(set(map(label, items))))

    if not isinstance(value, Mapping):
        raise SettingsError(f"{value!r} is not a column with its values. Write one such as {{status: [paid]}}.")
    return fields.mapping(labels)(value)


@dataclass(frozen=True)
class Source:
    """Where a table is, `path` or `table`. The other keys replace what would be worked out from the data."""

    path: str | None = setting(None, text, invalidates=False)
    """A file, a folder, a pattern such as `orders-*.csv`, a Delta table's path, or a URI."""
    table: str | None = setting(None, text, invalidates=False)
    """A table or view in the catalog, in place of `path`."""
    format: str | None = setting(
        None, choice("csv", "json", "excel", "parquet", "delta"), needs.PATH, invalidates=False
    )
    """The kind of file, where its name and contents do not show it: csv, json, excel, parquet or delta."""
    delimiter: str | None = setting(None, delimiter, needs.TEXT_FILE, invalidates=False)
    """What separates the cells of a text file: comma, semicolon, tab, bar, space or one character."""
    encoding: str | None = setting(None, encoding, needs.TEXT_FILE, invalidates=False)
    """A text file's encoding, such as shift_jis or windows-1251. A byte-order mark overrules it."""
    sheet: str | None = setting(None, text, needs.TEXT_FILE, needs.WORKBOOK)
    """The name of a workbook's sheet."""
    decimal_mark: str | None = setting(None, decimal_mark, needs.AMOUNTS, needs.WRITTEN_AMOUNTS)
    """Either point or comma, for amounts such as 1,234 that could be read both ways."""
    date_format: str | None = setting(None, date_format, needs.WRITTEN_DATES)
    """Day-first, month-first or year-first; a pattern such as dd/MM/yyyy, or yyyy-MM, yyyy-Q or yyyy for whole
    periods; or excel, epoch_seconds, epoch_millis, epoch_micros or epoch_nanos."""
    header: bool | None = setting(None, fields.flag, needs.TEXT_FILE, invalidates=False)
    """False if the first row is data. The columns are then called 1, 2, 3 and so on."""

    @property
    def may_mix_currencies(self) -> bool:
        return False

    def conflicts(self) -> list[str]:
        if self.path and self.table:
            return [f"Both path ({self.path}) and table ({self.table}) are set for one input. Keep one."]
        return []


def source(value: object) -> Source:
    """A table that is optional: a path alone, or the keys of `Source`."""
    if isinstance(value, Source):
        return value
    built = build(Source, value if isinstance(value, Mapping) else {"path": value})
    if not (built.path or built.table):
        raise SettingsError("it does not say where the table is. Add path or table.")
    return built


def rates(value: object) -> Any:
    """A `Source`, pairs of a currency and its rate, or in Python a frame."""
    if isinstance(value, Mapping) and not {"path", "table"} & set(value):
        return tuple(fields.mapping(fields.number(0))(value).items())
    return value if hasattr(value, "columns") else source(value)


@dataclass(frozen=True)
class InputSettings(Source):
    kind: str = setting("transactions", choice("transactions", "histograms"))
    """Either transactions, or histograms for counts with no data on single customers."""
    preset: str = setting("auto", choice("auto", NONE, *PRESETS))
    """The platform that made the export: shopify, stripe, woocommerce, square, paypal, none, or auto to detect it."""
    customer_id: str = setting(Unnamed("customer_id"), text)
    """The column that says who bought."""
    date: str = setting(Unnamed("date"), text)
    """The column that says when."""
    amount: str | None = setting(Unnamed("amount"), text, nullable=True)
    """The column that says for how much. With null, purchases are forecast and money is not."""
    signup_date: str | None = setting(None, text)
    """A column whose date starts the customer's clock, in place of their first purchase."""
    first_purchase_date: str | None = setting(None, text)
    """A column with each customer's true first purchase, for a log that starts after the business did."""
    quantity: str | None = setting(None, text, needs.AMOUNTS)
    """A column by which the amount is multiplied."""
    order_id: str | None = setting(None, text)
    """A column that names the order, where its total stands on one of its lines or is repeated on each."""
    line_amounts: bool = setting(False, fields.flag, needs.AMOUNTS, needs.of("input", "order_id"))
    """True if the amounts of an order's lines add up, although `order_id` is set."""
    refunded: str | None = setting(None, text, needs.AMOUNTS, needs.NET_REFUNDS)
    """A column of refunded amounts, which are taken off the order in the same row."""
    subtract: tuple[str | Lines, ...] = setting((), many(_part), needs.AMOUNTS)
    """Columns of money that is within the amount but is no sale, such as tips, gift cards sold or an unpaid balance."""
    minor_units: bool | None = setting(None, fields.flag, needs.AMOUNTS)
    """True if the amounts are in cents, or the like of each row's currency."""
    currency: str | None = setting(None, text, needs.AMOUNTS)
    """A column that gives each row's currency."""
    exchange_rates: Any = setting(None, rates, needs.AMOUNTS)
    """Rates such as {EUR: 1, GBP: 1.17}, or a table with the columns currency, rate and optionally date."""
    keep: Mapping[str, tuple[str, ...]] = setting({}, column_values)
    """The only rows to use, by column and values, as in {status: [paid]}."""
    drop: Mapping[str, tuple[str, ...]] = setting({}, column_values)
    """Rows to leave out, in the same form."""
    refund_rows: Mapping[str, tuple[str, ...]] = setting({}, column_values)
    """Rows that are refunds although their amounts are positive, in the same form."""
    reversal_rows: Mapping[str, tuple[str, ...]] = setting({}, column_values)
    """Rows that give a refund back to the shop, such as a chargeback that was won, in the same form."""
    resent_orders: str | None = setting(None, choice("keep", "drop"), needs.of("input", "order_id"))
    """Whether to keep or drop an order whose id and customer come again on a later day. By default it is warned of."""
    fill_down: bool | None = setting(None, fields.flag)
    """Whether a row with neither id nor date is a further line of the order above it. Odoo's are recognised."""
    fallback_id: tuple[str, ...] = setting((), many(text))
    """Columns to take the id from where it is blank."""
    guests: str = setting(Unnamed("reject"), choice("reject", "skip"))
    """What to do with rows that have no id: reject counts them as faults, and skip does not."""
    guest_ids: tuple[str, ...] = setting((), many(customer))
    """Ids that mean no id, such as 0."""
    ignore_email_case: bool = setting(True, fields.flag)
    """Whether e-mail addresses match in any letter case."""
    timezone: str = setting(Unnamed("UTC"), timezone)
    """The zone on whose calendar day a timestamp falls, such as Europe/Berlin. A pandas column keeps its own."""
    times: str = setting(Unnamed("local"), choice("local", "utc", "as_written"))
    """With local, times without an offset are in that zone. With utc they are in UTC, and
    as_written ignores offsets."""
    refunds: str = setting("net", choice("net", "ignore"), needs.AMOUNTS)
    """With net, negative amounts are subtracted. With ignore they are left out."""
    max_rejected_share: float = setting(0.01, share, invalidates=False)
    """The run stops if a larger share of the rows cannot be read."""
    exclude_customers: tuple[str, ...] = setting((), many(customer))
    """Ids to leave out, such as that of a till or a test account."""
    start: dt.date | None = setting(None, fields.date)
    """The log before this date is ignored."""
    closed: tuple[tuple[dt.date, dt.date], ...] = setting((), day_ranges, needs.CALIBRATION, stage=fields.SCORE)
    """For calibrated: days on which nobody could buy or the rows were lost, as in [2024-07-01 to 2024-09-30]."""
    earliest_date: dt.date | None = setting(None, fields.date)
    """Earlier rows are rejected as mistyped. By default, dates that lie far from all others are."""
    latest_date: dt.date | None = setting(None, fields.date, invalidates=False)
    """The same for later rows."""
    price_index: Source | None = setting(None, source, needs.AMOUNTS)
    """A table with the columns date and index, by which amounts are restated in the money of `as_of`."""
    incremental: bool = setting(True, fields.flag, needs.NEVER, invalidates=False)
    """Has no effect, as every run aggregates the whole log. It is accepted for the settings of earlier releases."""

    @property
    def may_mix_currencies(self) -> bool:
        """Whether amounts may carry the signs of several currencies, as a column says which each is in."""
        return bool(self.currency)

    @property
    def by_line(self) -> bool:
        """Whether the lines of an order add up, as against showing its total."""
        return self.line_amounts or bool(self.quantity)

    def conflicts(self) -> list[str]:
        faults = super().conflicts()
        for key, day in (("earliest_date", self.earliest_date), ("start", self.start)):
            if day and self.latest_date and day > self.latest_date:
                faults.append(f"input.{key} ({day}) is after input.latest_date ({self.latest_date}). Correct one.")
        return faults
