"""How a setting is declared and checked. Each check returns the clean value or raises `SettingsError`."""

import dataclasses
import datetime as dt
import difflib
import math
import os
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from clvspark.config.needs import Need
from clvspark.errors import SettingsError
from clvspark.timeunits import Duration

Check = Callable[[Any], Any]
Section = TypeVar("Section")

MAX_HORIZON_YEARS = 200
AGGREGATE, FIT, SCORE, RUN = "aggregate", "fit", "score", "run"  # The last stands for no stage in particular.


class Unnamed(str):
    """A default, as against the same value named by the user."""


def setting(
    default: Any, check: Check, *needs: Need, nullable: bool = False, stage: str = "", invalidates: bool = True
) -> Any:
    """Declare a field of a section. A blank value means the default, or None if the field is `nullable`.

    It has an effect only where its `needs` are met. `stage` is the one that it acts in, if that is not its section's.
    A change of it `invalidates` what that stage has stored, unless it only says where things are or how to work.
    The text on the line below the field describes it in the manual.
    """
    metadata = {"check": check, "nullable": nullable, "needs": needs, "stage": stage, "invalidates": invalidates}
    if default == {}:
        return dataclasses.field(default_factory=dict, metadata=metadata, hash=False)
    return dataclasses.field(default_factory=lambda: default, metadata=metadata)


def section(kind: type, stage: str = RUN) -> Any:
    """Declare a nested section, and the stage that its settings act in."""
    return dataclasses.field(default_factory=kind, metadata={"section": kind, "stage": stage})


def build(kind: type[Section], values: Mapping[str, Any]) -> Section:
    """Make a section from plain values, and report all their faults together."""
    faults: list[str] = []
    built = _build(kind, values, "", faults)
    if len(faults) > 1:
        raise SettingsError(f"The settings have {len(faults)} faults:" + "".join(f"\n  - {f}" for f in faults))
    if faults:
        raise SettingsError(faults[0])
    return built


def _build(kind: Any, values: Any, prefix: str, faults: list[str]) -> Any:
    fields = {field.name: field.metadata for field in dataclasses.fields(kind)}
    if not isinstance(values, Mapping):
        where = prefix.rstrip(".") or "The settings"
        faults.append(f"{where}: expected keys and values, not {values!r}. The keys are: {', '.join(fields)}.")
        return kind()
    clean = {}
    for key, value in values.items():
        if key not in fields:
            close = difflib.get_close_matches(str(key), list(fields), n=1)
            hint = f"Did you mean {prefix}{close[0]}?" if close else f"The keys here are: {', '.join(fields)}."
            faults.append(f"Unknown setting {prefix}{key}. {hint}")
        elif "section" in fields[key]:
            clean[key] = _build(fields[key]["section"], {} if value is None else value, f"{prefix}{key}.", faults)
        elif isinstance(value, Unnamed):
            continue
        elif value is not None:
            try:
                clean[key] = fields[key]["check"](value)
            except SettingsError as error:
                faults.append(f"{prefix}{key}: {error}")
        elif fields[key]["nullable"]:
            clean[key] = None
    built = kind(**clean)
    if hasattr(built, "conflicts"):
        faults.extend(built.conflicts())
    return built


def argument(name: str, value: object, check: Check) -> Any:
    """Check an argument of the Python API as the setting of the same meaning is checked."""
    try:
        return check(value)
    except SettingsError as error:
        raise SettingsError(f"{name}: {error}") from None


def text(value: object) -> str:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
        raise SettingsError(f"{value!r} is not a name or a path. Write it as text, in quotes.")
    return str(value)


def flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise SettingsError(f"{value!r} is not a switch. Use true or false.")
    return value


def choice(*options: str) -> Check:
    def check(value: object) -> str:
        name = str(value).strip().lower()
        if name not in options:
            raise SettingsError(f"{value!r} is not a choice here. Use one of: {', '.join(options)}.")
        return name

    return check


def number(low: float = -math.inf, high: float = math.inf) -> Check:
    def check(value: Any) -> float:
        try:
            parsed = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            parsed = math.nan
        if not math.isfinite(parsed):
            raise SettingsError(f"{value!r} is not a finite number. Write one such as 2 or 0.5.")
        if not low <= parsed <= high:
            allowed = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
            raise SettingsError(f"{value!r} is out of range. Use a number {allowed}.")
        return parsed

    return check


def whole(low: int = 0, high: float = math.inf) -> Check:
    def check(value: object) -> int:
        parsed = number(low, high)(value)
        if parsed != int(parsed):
            raise SettingsError(f"{value!r} is not a whole number. Write one such as {math.ceil(parsed)}.")
        return int(parsed)

    return check


def share(value: object) -> float:
    """A fraction from 0 to 1, or a percentage with its sign. A bare 10 is refused: it would mean 1000%."""
    written = value.replace(",", ".").strip() if isinstance(value, str) else value
    if isinstance(written, str) and written.endswith("%"):
        return float(number(0, 100)(written[:-1])) / 100
    parsed: float = number(0)(written)
    if parsed > 1:
        raise SettingsError(
            f"{value!r} would mean {parsed:.0%}. For {parsed:g}% write {parsed / 100:g} or '{parsed:g}%'."
        )
    return parsed


def date(value: object) -> dt.date:
    """A day. Of a value with a time, it is the day as written."""
    written = re.sub(r"[T ]\d\d:\d\d(:\d\d(\.\d+)?)? ?(Z|[+-]\d\d(:?\d\d)?)?$|T\d\d$", "", str(value).strip())
    try:
        return dt.datetime.strptime(written, "%Y%m%d" if re.fullmatch(r"\d{8}", written) else "%Y-%m-%d").date()
    except ValueError:
        raise SettingsError(f"{value!r} is not a date. Write year-month-day, such as 1997-09-30.") from None


def moment(value: object) -> dt.date:
    """A day, with its time if it has one other than midnight."""
    day = date(value)
    clock = re.search(r"[T ](\d\d:\d\d(?::\d\d)?)(?:\.\d+)? ?(Z|[+-]\d\d:?\d\d)?$", str(value).strip())
    if not clock or not clock[1].strip("0:"):
        return day
    return dt.datetime.combine(day, time(clock[1] + re.sub(r"(\d\d)(\d\d)", r"\1:\2", clock[2] or "")))


def time(value: object) -> dt.time:
    try:
        return dt.time.fromisoformat(str(value).replace("Z", "+00:00"))
    except ValueError:
        raise SettingsError(f"{value!r} is not a time of day. Write one such as 12:30.") from None


def horizon(value: object) -> Duration:
    duration = Duration.parse(value)
    if duration.in_unit("year") > MAX_HORIZON_YEARS:
        raise SettingsError(
            f"{duration} is beyond the limit of {MAX_HORIZON_YEARS} years. Shorten it; `clv` already covers all time."
        )
    return duration


def many(check: Check) -> Check:
    """A list of distinct values. A single value stands for a list of one."""

    def check_all(value: object) -> tuple[Any, ...]:
        items = tuple(check(item) for item in (value if isinstance(value, list | tuple) else [value]))
        if len(set(items)) < len(items):
            twice = next(item for item in items if items.count(item) > 1)
            raise SettingsError(f"{twice} is listed twice. Remove one.")
        return items

    return check_all


def mapping(check: Check) -> Check:
    def check_all(value: object) -> dict[str, Any]:
        if not isinstance(value, Mapping):
            raise SettingsError(f"{value!r} is not a mapping. Write it as 'name: value' pairs.")
        return {str(key): argument(str(key), item, check) for key, item in value.items()}

    return check_all
