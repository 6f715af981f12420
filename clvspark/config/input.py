"""The `input` section: where the transaction log is and how to read it."""

from __future__ import annotations

import codecs
import datetime as dt
import difflib
import numbers
import re
import zoneinfo
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from clvspark.config import fields
from clvspark.config.fields import Unnamed, build, choice, many, setting, share, text
from clvspark.config.presets import PRESETS
from clvspark.errors import SettingsError

NONE = "none"  # in place of a column that a preset would choose, or that would be doubted

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "bar": "|", "pipe": "|", "space": " "}
_WORDS = {"dayfirst": "dmy", "monthfirst": "mdy", "yearfirst": "ymd", "iso": "ymd", "iso8601": "ymd"}
_COUNTS = {"epochseconds": "epoch_seconds", "epochmillis": "epoch_millis", "excel": "excel"}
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
        fields = re.findall(r"y+|m+|d+", pattern)
        order = "".join(field[0] for field in fields)
        if order not in ("dmy", "mdy", "ymd", "ydm", "ym", "my"):
            raise SettingsError(
                f"{written!r} is not a date format. Use day-first, month-first, year-first, a pattern such as "
                "dd/MM/yyyy, or epoch_seconds, epoch_millis or excel for dates that are numbers."
            )
        named = "mmm" in pattern
        packed = "".join(fields) in pattern and not named
        return cls(order, tuple(4 if len(field) > 2 else 2 for field in fields) if packed else (), named)


def delimiter(value: Any) -> str:
    mark = _DELIMITERS.get(str(value).lower(), str(value))
    if len(mark) != 1 or mark.isalnum() or mark in '"\r\n':
        raise SettingsError(f"{value!r} is not a separator. Use comma, semicolon, tab, bar, space or one character.")
    return mark


def decimal_mark(value: Any) -> str:
    mark = {"point": ".", "dot": ".", "comma": ","}.get(str(value).strip().lower(), str(value).strip())
    if mark not in (".", ","):
        raise SettingsError(f"{value!r} is not a decimal mark. Use point or comma.")
    return mark


def encoding(value: Any) -> str:
    try:
        "".encode(text(value))
    except LookupError:
        raise SettingsError(f"{value!r} is not an encoding. Use one such as utf-8, utf-16 or windows-1252.") from None
    return codecs.lookup(text(value)).name


def date_format(value: Any) -> str:
    DateFormat.parse(text(value))
    return text(value)


def timezone(value: Any) -> str:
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
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return str(int(value)) if float(value).is_integer() else str(value)  # type: ignore[call-overload]
    return text(value).strip()


def column_values(value: Any) -> dict[str, tuple[str, ...]]:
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

    path: str | None = setting(None, text)
    table: str | None = setting(None, text)
    format: str | None = setting(None, choice("csv", "json", "excel", "parquet", "delta"))
    delimiter: str | None = setting(None, delimiter)
    encoding: str | None = setting(None, encoding)
    sheet: str | None = setting(None, text)
    decimal_mark: str | None = setting(None, decimal_mark)
    date_format: str | None = setting(None, date_format)
    header: bool | None = setting(None, fields.flag)

    @property
    def may_mix_currencies(self) -> bool:
        return False

    def conflicts(self) -> list[str]:
        if self.path and self.table:
            return [f"Both path ({self.path}) and table ({self.table}) are set for one input. Keep one."]
        return []


def source(value: Any) -> Source:
    """A table that is optional: a path alone, or the keys of `Source`."""
    if isinstance(value, Source):
        return value
    built = build(Source, value if isinstance(value, Mapping) else {"path": value})
    if not (built.path or built.table):
        raise SettingsError("it does not say where the table is. Add path or table.")
    return built


def rates(value: Any) -> Any:
    """A `Source`, pairs of a currency and its rate, or in Python a frame."""
    if isinstance(value, Mapping) and not {"path", "table"} & set(value):
        return tuple(fields.mapping(fields.number(0))(value).items())
    return value if hasattr(value, "columns") else source(value)


@dataclass(frozen=True)
class InputSettings(Source):
    kind: str = setting("transactions", choice("transactions", "histograms"))
    preset: str = setting("auto", choice("auto", NONE, *PRESETS))
    customer_id: str = setting(Unnamed("customer_id"), text)
    date: str = setting(Unnamed("date"), text)
    amount: str | None = setting(Unnamed("amount"), text, nullable=True)
    signup_date: str | None = setting(None, text)
    first_purchase_date: str | None = setting(None, text)
    quantity: str | None = setting(None, text)
    order_id: str | None = setting(None, text)
    line_amounts: bool = setting(False, fields.flag)
    refunded: str | None = setting(None, text)
    currency: str | None = setting(None, text)
    exchange_rates: Any = setting(None, rates)
    keep: Mapping[str, tuple[str, ...]] = setting({}, column_values)
    drop: Mapping[str, tuple[str, ...]] = setting({}, column_values)
    refund_rows: Mapping[str, tuple[str, ...]] = setting({}, column_values)
    fallback_id: tuple[str, ...] = setting((), many(text))
    guests: str = setting(Unnamed("reject"), choice("reject", "skip"))
    guest_ids: tuple[str, ...] = setting((), many(customer))
    ignore_email_case: bool = setting(True, fields.flag)
    timezone: str = setting(Unnamed("UTC"), timezone)
    times: str = setting(Unnamed("local"), choice("local", "utc", "as_written"))
    refunds: str = setting("net", choice("net", "ignore"))
    max_rejected_share: float = setting(0.01, share)
    exclude_customers: tuple[str, ...] = setting((), many(customer))
    start: dt.date | None = setting(None, fields.date)
    earliest_date: dt.date | None = setting(None, fields.date)
    latest_date: dt.date | None = setting(None, fields.date)
    price_index: Source | None = setting(None, source)
    incremental: bool = setting(True, fields.flag)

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
