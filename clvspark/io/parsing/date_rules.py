"""How text becomes a date, for Spark and pandas alike.

Each value of a column gives a clue from a small set. The distinct clues decide the order of day and month, and
which rewrites are needed to bring every spelling to `1997-1-31 23:05:00`.
"""

import datetime as dt
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass

from clvspark.config.input import DateFormat
from clvspark.errors import InputError
from clvspark.io.parsing.cells import END

DAY_SECONDS = 86400
FIRST_VALUES = 20
# What pandas can hold. Dates outside are placeholders, such as 0001-01-01 and 9999-12-31.
FIRST_DAY, LAST_DAY = dt.date(1678, 1, 1), dt.date(2261, 12, 31)
FIRST_SECOND = (FIRST_DAY - dt.date(1970, 1, 1)).days * DAY_SECONDS
LAST_SECOND = ((LAST_DAY - dt.date(1970, 1, 1)).days + 1) * DAY_SECONDS - 1

# Only days that exist, so that a plain cast is safe in ANSI mode too.
_ISO_DAY = (
    r"(?:(?:19|20)\d\d-(?:(?:0[1-9]|1[0-2])-(?:0[1-9]|1\d|2[0-8])|(?:0[13-9]|1[0-2])-(?:29|30)|(?:0[13578]|1[02])-31)"
    r"|(?:(?:19|20)(?:0[48]|[2468][048]|[13579][26])|2000)-02-29)"
)
_ISO_TIME = r"[ T](?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d(?:\.\d{1,9})?"
PLAIN = rf"^{_ISO_DAY}(?:{_ISO_TIME})?{END}"
PLAIN_INSTANT = rf"^{_ISO_DAY}{_ISO_TIME}(?:Z|[+-](?:0\d|1[0-4]):[0-5]\d){END}"
# Both of those, and offsets such as Shopify's ` -0500`.
ISO = rf"^{_ISO_DAY}(?:{_ISO_TIME}(?:Z| ?[+-](?:0\d|1[0-4]):?[0-5]\d)?)?{END}"

_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? "
_HALF_DAY = r" ?[ap]\.?m\.?"
_ZONE = r" ?(z|utc|gmt|(?:utc|gmt)? ?([+-])(1[0-4]|0?\d)(?::?([0-5]\d))?)"
# Groups: the zone, its sign, hours and minutes.
OFFSET = rf"(?:[ t_:,]\d\d?[:.]\d[\d:.,]*|\d[t ]?\d{{6}})(?:{_HALF_DAY})?{_ZONE}$"
# Replacing this by its first group leaves a time as it was written, without its offset.
WRITTEN_ZONE = (
    r"(\d:\d\d(?:[.,]\d+)?(?: ?[AaPp][Mm])?) ?(?:Z|(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?|(?![AP]M)[A-Z]{3,4}) *$"
)
AFTERNOON = r"[ t_,](?:0?\d|1[01])[:.][\d:.,]+ ?p\.?m"
AFTER_MIDNIGHT = r"[ t_,]12[:.][\d:.,]+ ?a\.?m"

# A value's clue is one of these three words or its TRIPLE, followed by CLOCK_CLUE if it matches CLOCK.
# NAMED_CLUE is first followed by the value's SHORT_NAMED, if it has one.
PLAIN_CLUE, INSTANT_CLUE, NAMED_CLUE, CLOCK_CLUE = "plain", "instant", "named", "+"
TRIPLE = rf"^(?:{_WEEKDAY})?(\d\d?(?:[-/ ]|\. ?)\d\d?(?:[-/ ]|\. ?)(?:\d{{4}}|\d\d))(?!\d)"
BARE_TRIPLE = rf"^\d\d?[-/.]\d\d?[-/.]\d{{4}}{END}"
CLOCK = rf"\d ?[ap]\.?m|{OFFSET}"
READY = r"^T(.*)$"

_MONTHS = (
    "jan|january|januar|jän|jänner|janv|janvier|ene|enero|gen|gennaio|januari|janeiro",
    "feb|february|februar|févr|fév|février|febrero|febbraio|februari|fev|fevereiro",
    "mar|march|mär|mrz|märz|mars|marzo|mrt|maart|março",
    "apr|april|avr|avril|abr|abril|aprile",
    "may|mai|mayo|mag|maggio|mei|maio",
    "jun|june|juni|juin|junio|giu|giugno|junho",
    "jul|july|juli|juil|juillet|julio|lug|luglio|julho",
    "aug|august|août|ago|agosto|augustus",
    "sep|sept|september|septembre|septiembre|set|settembre|setembro",
    "oct|october|okt|oktober|octobre|octubre|ott|ottobre|out|outubro",
    "nov|november|novembre|noviembre|novembro",
    "dec|december|dez|dezember|déc|décembre|dic|diciembre|dicembre|dezembro",
)
NAMED = rf"^(?:{_WEEKDAY})?(?:\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?)?(?:of |de )?(?=[a-z])(?:{'|'.join(_MONTHS)})(?![a-z])"

_SEPARATORS = {"/": "/", "-": "-", ".": r"\. ?", " ": " "}
_YEAR = r"(\d{4}|\d\d(?!:))(?!\d)"
_NAME = "([a-zà-ÿ]{3,10})"
# Such as 24-jan-15, where either number could be the year.
SHORT_NAMED = rf"^(?:{_WEEKDAY})?(\d\d?[-/ ]?{_NAME[1:-1]}[-/ ]?\d\d?)(?![\d:])"
_SHORTEST_MONTH = 28

Rewrite = tuple[str, str]


@dataclass(frozen=True)
class DateRules:
    """How to read one column."""

    rewrites: tuple[Rewrite, ...] = ()  # empty if every value is PLAIN or PLAIN_INSTANT
    plain: bool = True  # whether PLAIN values may skip the rewrites
    instants: bool = False  # likewise PLAIN_INSTANT
    clock: bool = False  # whether the other values may have AM, PM or an offset
    bare: tuple[Rewrite, ...] = ()  # shortcuts: each takes a usual spelling of a day alone to year-month-day
    count: str | None = None  # dates are numbers: a key of COUNTS


# Seconds in one unit, the count at 1970-01-01, and whether it is a true instant.
_EPOCHS = {"epoch_seconds": 1.0, "epoch_millis": 1e-3, "epoch_micros": 1e-6, "epoch_nanos": 1e-9}
COUNTS = {name: (unit, 0, True) for name, unit in _EPOCHS.items()} | {"excel": (86400.0, 25569, False)}


def rules_for_format(date_format: str) -> DateRules:
    given = DateFormat.parse(date_format)
    if given.order in COUNTS:
        return DateRules(count=given.order)
    iso = given.order != "ydm"
    if given.order == "y":
        spellings = [(r"^(\d{4})(?:\.0)?$", _reordered("y"))]
    elif "q" in given.order:
        either = r"^(\d{4})[-/. ]?q?0?N$" if given.order == "yq" else r"^q?0?N[-/. ]?(\d{4})$"
        spellings = [(either.replace("N", str(quarter)), f"D$1-{3 * quarter - 2}-1;") for quarter in range(1, 5)]
    elif given.widths:
        spellings = [("^" + "".join(rf"(\d{{{width}}})" for width in given.widths), _reordered(given.order))]
    elif len(given.order) == 2:
        parts = [r"(\d{4})" if field == "y" else rf"(\d\d?|{_NAME[1:-1]})" for field in given.order]
        spellings = [("^" + "[-/. m]".join(parts) + "$", _reordered(given.order))]
    else:
        spellings = [_triple(separator, given.order) for separator in _SEPARATORS]
    rewrites = _rewrites(spellings, named=given.month_names, year_first=given.order[0] == "y")
    bare = () if given.widths else _shortcuts(dict.fromkeys("/.", given.order), packed=False)
    return DateRules(rewrites, plain=iso, instants=iso, clock=True, bare=bare)


def rules_for_clues(clues: Collection[str], name: str, section: str) -> DateRules:
    """Decide from the distinct clues of the column `name`, or refuse it."""
    instants = INSTANT_CLUE in clues
    others = {clue.removesuffix(CLOCK_CLUE) for clue in clues} - {PLAIN_CLUE, INSTANT_CLUE}
    if not others:
        return DateRules(instants=instants)
    # Each separator is decided alone: 31.01.1997 from one system says nothing of 01/02/1997 from another.
    triples: dict[str, list[str]] = {}
    named = {clue for clue in others if clue.startswith(NAMED_CLUE)}
    for clue in sorted(others - named - {""}):
        triples.setdefault(clue.lstrip("0123456789")[0], []).append(clue)
    orders = {mark: _order(values, name, section) for mark, values in triples.items()}
    year_first = _named_order(sorted(clue.removeprefix(NAMED_CLUE) for clue in named), name, section) == "ymd"
    spellings = [_triple(mark, order) for mark, order in orders.items()]
    rewrites = _rewrites(spellings, named=bool(named), year_first=year_first)
    clock = any(clue.endswith(CLOCK_CLUE) for clue in clues)
    return DateRules(rewrites, instants=instants, clock=clock, bare=_shortcuts(orders, packed="" in others))


def epoch_unit(values: Sequence[object]) -> str | None:
    """The unit in which all these are times from 2001 to 2033, unless they could as well be written yyMMddHHmm."""
    try:
        numbers = [float(str(value)) for value in values]
    except ValueError:
        return None
    if all(re.fullmatch(r"\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])([01]\d|2[0-3])[0-5]\d", f"{n:.0f}") for n in numbers):
        return None
    return next((name for name, unit in _EPOCHS.items() if all(1e9 <= n * unit < 1.99e9 for n in numbers)), None)


def rules_for_counts(first_values: Sequence[object], name: str, section: str) -> DateRules | None:
    """For a column that starts with nothing but numbers. It stops if their unit and origin would be a guess."""
    values = [text for value in first_values if (text := str(value).strip())]
    if unit := epoch_unit(values):
        return DateRules(count=unit)
    if values and all(re.fullmatch(r"(\d{5}|\d{9,10}|\d{12,13}|\d{15,16})(\.\d+)?", value) for value in values):
        raise InputError(
            f"The column {name!r} holds numbers such as {values[0]}, which are dates only with a unit. "
            f"Set {section}.date_format to excel, epoch_seconds, epoch_millis or epoch_micros."
        )
    return None


def _order(values: list[str], name: str, section: str) -> str:
    readings = {value: _readings(value) for value in values}
    # A value that is a date in no order is a typing error. It is rejected later and decides nothing.
    readings = {value: options for value, options in readings.items() if options}
    orders = [order for order in ("dmy", "mdy", "ymd") if all(order in options for options in readings.values())]
    if not orders:
        first = min(readings, key=lambda value: len(readings[value]))
        second = next(value for value in readings if next(iter(readings[first])) not in readings[value])
        raise InputError(
            f"The column {name!r} mixes orders of day and month: {first!r} and {second!r} cannot be read alike. "
            f"Correct the data, or set {section}.date_format to day-first or month-first to reject the other rows."
        )
    if "ymd" in orders and len(orders) > 1 and readings and _year_is_last(list(readings.values()), orders[0]):
        orders.remove("ymd")
    for value, options in readings.items():
        days = sorted({options[order] for order in orders})
        if len(days) > 1:
            words = [{"dmy": "day-first", "mdy": "month-first", "ymd": "year-first"}[order] for order in orders]
            raise InputError(
                f"The date {value!r} in the column {name!r} could be {' or '.join(map(str, days))}, and no other "
                f"value in the column settles it. Set {section}.date_format to {' or '.join(words)}."
            )
    return orders[0]


def _named_order(values: list[str], name: str, section: str) -> str:
    """Whether dates such as 24-jan-15 begin with the day or with the year."""
    readings = {value: options for value in values if (options := _named_readings(value))}
    open_values = {value: options for value, options in readings.items() if len(options) == 2}
    forced = {next(iter(options)): value for value, options in readings.items() if len(options) == 1}
    orders = {*forced, *_compact_order(list(open_values.values()))}
    unsettled = [value for value, options in open_values.items() if options["dmy"] != options["ymd"]]
    remedy = f"{section}.date_format to dd-MMM-yy or yy-MMM-dd"
    if len(orders) > 1:
        first, second = [*forced.values(), *unsettled, *open_values][:2]
        raise InputError(
            f"The column {name!r} mixes orders of day and year: {first!r} does not fit the order of values such as "
            f"{second!r}. Correct the data, or set {remedy} to reject the other rows."
        )
    if not orders and unsettled:
        days = " or ".join(map(str, open_values[unsettled[0]].values()))
        raise InputError(
            f"The date {unsettled[0]!r} in the column {name!r} could be {days}, and no other value in the column "
            f"settles it. Set {remedy}."
        )
    return next(iter(orders), "dmy")


def _named_readings(value: str) -> dict[str, dt.date]:
    word = value.strip("0123456789-/ ")
    month = next((number for number, names in enumerate(_MONTHS, 1) if word in names.split("|")), None)
    found = _readings(value.replace(word, f"-{month}-")) if month else {}
    return {order: day for order, day in found.items() if order != "mdy"}


def _compact_order(readings: list[dict[str, dt.date]]) -> list[str]:
    """The order that keeps the log together where the other scatters it over the years, if there is one."""
    for order, other in (("dmy", "ymd"), ("ymd", "dmy")):
        days, others = ([options[each] for options in readings] for each in (order, other))
        if days and (max(others) - min(others)).days > 1.5 * (max(days) - min(days)).days + 365:
            # A log of months' first or last days is also compact when it is read the wrong way round.
            monthly = all(not 1 < day.day < _SHORTEST_MONTH for day in others)
            if len({day.day for day in days}) >= _SHORTEST_MONTH or (order == "dmy" and not monthly):
                return [order]
    return []


def _year_is_last(readings: list[dict[str, dt.date]], order: str) -> bool:
    """Nearly any 25/01/24 could start with its year. That is ruled out if it would scatter the log over the years."""
    if order == "mdy":
        return True

    def span(order: str) -> int:
        return (max(options[order] for options in readings) - min(options[order] for options in readings)).days

    return span("ymd") > 1.5 * span(order) + 365


def _readings(value: str) -> dict[str, dt.date]:
    fields = re.findall(r"\d+", value)
    found = {}
    for order in ("dmy", "mdy", "ymd"):
        year, month, day = (fields[order.index(letter)] for letter in "ymd")
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
        if len(year) > 1 and len(day) < 3:
            with suppress(ValueError):
                found[order] = dt.date(century + int(year), int(month), int(day))
    return found


def _reordered(order: str) -> str:
    """The replacement for a date's three groups. Values are in lower case, so `D` marks one that was recognised."""
    return "D" + "-".join(f"${order.index(letter) + 1}" if letter in order else "1" for letter in "ymd") + ";"


def _triple(separator: str, order: str) -> Rewrite:
    fields = [r"(\d{4}|\d\d)" if letter == "y" else r"(\d\d?)" for letter in order]
    return "^" + _SEPARATORS[separator].join(fields) + r"(?!\d)\.?", _reordered(order)


def _shortcuts(orders: dict[str, str], *, packed: bool) -> tuple[Rewrite, ...]:
    year = r"((?:19|20)\d\d)"
    found = [(rf"^{year}(\d\d)(\d\d){END}", "$1-$2-$3")] if packed else []
    for mark, order in orders.items():
        if order in ("dmy", "mdy"):
            found.append((rf"^(\d\d?)[{mark}](\d\d?)[{mark}]{year}{END}", "$3-$2-$1" if order == "dmy" else "$3-$1-$2"))
    return tuple(found)


def _rewrites(spellings: list[Rewrite], *, named: bool, year_first: bool) -> tuple[Rewrite, ...]:
    rewrites = [
        (f"^{_WEEKDAY}", ""),
        *spellings,
        (r"^(\d{4})[-/. 年] ?(\d\d?)[-/. 月] ?(\d\d?)(?!\d)[.日]?", _reordered("ymd")),
        (r"^(\d{4})(\d\d)(\d\d)(?:\.0$)?", _reordered("ymd")),
    ]
    if named:
        ordinal = r"(\d\d?)(?:st|nd|rd|th|\.)?"
        year, gap = (r"\d{4}|\d\d", "[-/ ]?") if year_first else (r"\d{4}", "[-/ ]")
        rewrites += [
            (rf"^({year}){gap}{_NAME}{gap}(\d\d?)(?!\d)", _reordered("ymd")),
            (rf"^{ordinal}[-/ ]?(?:of |de )?{_NAME}\.?,?[-/ ]?(?:de )?{_YEAR}", _reordered("dmy")),
            (rf"^{_NAME}\.?[-/ ]?{ordinal}(?:, ?|[-/ ]){_YEAR}", _reordered("mdy")),
            *((f"-(?:{names})-", f"-{number}-") for number, names in enumerate(_MONTHS, 1)),
        ]
    time = r"([01]?\d|2[0-3])[:.]([0-5]\d)(?:[:.]([0-5]\d)(?:[.,]\d+)?)?"
    return (
        *rewrites,
        (r"^D(?=(?:69|[7-9]\d)-)", "D19"),
        (r"^D(?=\d\d-)", "D20"),
        (r";$", ";t0:00"),
        (r";[t ]?(\d\d)(\d\d)(\d\d)(?!\d)", ";t$1:$2:$3"),
        (rf"^D(\d{{4}}-\d\d?-\d\d?);(?:[t_:]|,? (?:at )?){time}(?:{_HALF_DAY})?(?:{_ZONE})?$", "T$1 $2:$3:$4"),
        (r":$", ":00"),
    )
