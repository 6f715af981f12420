"""The rules for text, dates and numbers as built-in Spark expressions.

Times are handled as counts of seconds, because anything that passes between text and timestamps without a zone
follows the session's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

from pyspark.sql import Column
from pyspark.sql import functions as F

from clvspark.io.parsing import cells, date_rules, number_rules
from clvspark.io.parsing.date_rules import DAY_SECONDS, DateRules
from clvspark.io.parsing.number_rules import NumberRules


@dataclass(frozen=True)
class DateTimes:
    """The calendar day in the chosen zone, and the true instant in epoch seconds."""

    day: Column
    second: Column


def trimmed(text: Column) -> Column:
    return F.regexp_replace(text, f"^{cells.BLANK_RUN}|{cells.BLANK_RUN}{cells.END}", "")


def tidy(text: Column) -> Column:
    spaced = F.btrim(F.regexp_replace(text, cells.BLANK_RUN, " "), F.lit(cells.PADDING))
    return F.lower(F.when(text.rlike(cells.UNTIDY), spaced).otherwise(text))


def is_missing(text: Column) -> Column:
    return text.isNull() | F.lower(trimmed(text)).isin(*cells.MISSING)


def is_plain_id(text: Column) -> Column:
    """Whether it needs no trimming and cannot be a word for a missing value. A pattern takes ten times as long."""
    last = F.substring(text.cast("binary"), -1, 1).cast("string")
    too_long = F.octet_length(text) > max(map(len, cells.MISSING))
    return text.between("!", "~") & last.between("!", "~") & (too_long | last.between("0", "9"))


def id_key(text: Column, ignore_email_case: bool = True) -> Column:
    """As `cells.id_key`."""
    is_own_key, key = F.octet_length(text) == F.length(text), F.translate(text, cells.ODD_SPACES, cells.SPACES)
    if ignore_email_case:
        key = F.when(is_own_key, text).otherwise(key)
        key = F.when(key.rlike(cells.EMAIL), F.lower(key)).otherwise(key)
        is_own_key &= ~text.contains("@") | (F.lower(text) == text)
    return F.when(is_own_key, text).otherwise(key)


def finite(number: Column) -> Column:
    # Spark orders NaN above infinity.
    return F.when(F.abs(number) < float("inf"), number)


def _double(text: Column) -> Column:
    """Text that is a number or empty. Spark 3.5 has no `try_cast` for a column, and ANSI mode refuses to cast ''."""
    return F.regexp_replace(text, "^$", "NaN").cast("double")


def computed_once(value: Column, use: Callable[[Column], Column]) -> Column:
    """`use(value)`, with `value` computed once however often it is mentioned.

    Spark also generates no code for the inside of a lambda. That keeps the patterns for rare spellings out of the
    method that every row runs through, which the JVM does not compile once it is too long.
    """
    return F.transform(F.array(value), use)[0]


def date_clue(text: Column) -> Column:
    def spelling(value: Column) -> Column:
        triple = F.regexp_extract(value, date_rules.TRIPLE, 1)
        clock = F.when(value.rlike(date_rules.CLOCK), date_rules.CLOCK_CLUE).otherwise("")
        named = F.concat(F.lit(date_rules.NAMED_CLUE), F.regexp_extract(value, date_rules.SHORT_NAMED, 1))
        return F.concat(F.when(value.rlike(date_rules.NAMED), named).otherwise(triple), clock)

    return (
        F.when(text.rlike(date_rules.PLAIN), date_rules.PLAIN_CLUE)
        .when(text.rlike(date_rules.PLAIN_INSTANT), date_rules.INSTANT_CLUE)
        .when(text.rlike(date_rules.BARE_TRIPLE), text)
        .when(text.rlike(rf"^\d{{8}}{cells.END}"), "")  # such as 19970131, which is common and gives no clue
        .otherwise(computed_once(tidy(text), spelling))
    )


def number_clue(text: Column) -> Column:
    def written(value: Column) -> Column:
        clue = F.when(value.isin(*cells.MISSING), "missing")
        currency = F.regexp_extract(value, number_rules.CURRENCY, 1)
        for kind, pattern in number_rules.KINDS.items():
            clue = clue.when(value.rlike(pattern), F.concat(F.lit(kind + number_rules.CLUE_JOIN), currency))
        return clue.otherwise(number_rules.TEXT_CLUE)

    clue = F.when(text.isNull(), F.lit(None).cast("string"))
    for kind, pattern in number_rules.PLAIN_KINDS.items():
        clue = clue.when(text.rlike(pattern), kind)
    return clue.otherwise(computed_once(tidy(text), written))


def numbers(text: Column, rules: NumberRules) -> Column:
    def written(value: Column) -> Column:
        readings = []
        for mark in rules.marks:
            digits = F.regexp_extract(value, number_rules.WRITTEN[mark], 1)
            digits = F.regexp_replace(digits, number_rules.GROUPING[mark], "")
            readings.append(_double(F.regexp_replace(digits, ",", ".") if mark == "," else digits))
        return computed_once(
            F.when(value.rlike(number_rules.NEGATIVE), -1.0).otherwise(1.0) * reduce(F.nanvl, readings), finite
        )

    if "." in rules.marks:
        plain = F.when(text.rlike(number_rules.PLAIN), text.cast("double"))
    else:
        plain = F.when(text.rlike(number_rules.PLAIN_COMMA), F.replace(text, F.lit(","), F.lit(".")).cast("double"))
    return plain if rules.all_plain else plain.otherwise(computed_once(tidy(text), written))


def _is_known(day: Column) -> Column:
    return day.between(F.lit(date_rules.FIRST_DAY), F.lit(date_rules.LAST_DAY))


def in_range(moments: DateTimes) -> DateTimes:
    known = _is_known(moments.day)
    return DateTimes(F.when(known, moments.day), F.when(known, moments.second))


def _day(wall: Column) -> Column:
    return F.date_from_unix_date(F.floor(wall / DAY_SECONDS).cast("int"))


def from_instants(second: Column, zone: str) -> DateTimes:
    wall = second if zone == "UTC" else F.unix_seconds(F.from_utc_timestamp(F.timestamp_seconds(second), zone))
    return DateTimes(_day(wall), second)


def from_wall_clock(wall: Column, zone: str) -> DateTimes:
    """`wall` counts the seconds that the zone's clocks show. An hour that occurs twice is taken as the first."""
    second = wall if zone == "UTC" else F.unix_seconds(F.to_utc_timestamp(F.timestamp_seconds(wall), zone))
    return DateTimes(_day(wall), second)


def from_counts(number: Column, count: str, zone: str) -> DateTimes:
    unit, origin, instant = date_rules.COUNTS[count]
    # A spreadsheet's fraction of a day can fall just short of the second it stands for.
    exact = (number - origin) * unit + 0.0005
    second = F.when(exact.between(date_rules.FIRST_SECOND, date_rules.LAST_SECOND), F.floor(exact))
    return from_instants(second, zone) if instant else from_wall_clock(second, zone)


def _seconds(iso: Column) -> Column:
    return F.unix_seconds(F.try_to_timestamp(iso))


def _either(condition: Column, chosen: DateTimes, otherwise: DateTimes | None) -> DateTimes:
    day, second = F.when(condition, chosen.day), F.when(condition, chosen.second)
    if otherwise is None:
        return DateTimes(day, second)
    return DateTimes(day.otherwise(otherwise.day), second.otherwise(otherwise.second))


def from_text(text: Column, rules: DateRules, zone: str) -> DateTimes:
    moments = None
    if rules.rewrites:
        both = computed_once(tidy(text), lambda value: _rewritten(value, rules, zone))
        moments = DateTimes(both["day"], both["second"])
    for pattern, replacement in rules.bare:
        midnight = _seconds(F.regexp_replace(text, pattern, replacement + " 00:00:00Z"))
        moments = _either(text.rlike(pattern), from_wall_clock(midnight, zone), moments)
    if rules.instants:
        moments = _either(text.rlike(date_rules.PLAIN_INSTANT), from_instants(_seconds(text), zone), moments)
    if moments and not rules.plain:
        return moments
    wall = _seconds(F.concat(text, F.when(F.length(text) == 10, " 00:00:00Z").otherwise("Z")))
    return _either(
        text.rlike(date_rules.PLAIN), DateTimes(text.cast("date"), from_wall_clock(wall, zone).second), moments
    )


def _rewritten(value: Column, rules: DateRules, zone: str) -> Column:
    """A struct of the day and the second."""

    def placed(wall: Column) -> Column:
        moments = from_wall_clock(wall, zone)
        if rules.clock:
            sign, hours, minutes = (F.regexp_extract(value, date_rules.OFFSET, group) for group in (2, 3, 4))
            size = F.concat(F.lit("0"), hours).cast("int") * 3600 + F.concat(F.lit("0"), minutes).cast("int") * 60
            zoned = from_instants(wall - F.when(sign == "-", -1).otherwise(1) * size, zone)
            moments = _either(value.rlike(date_rules.OFFSET), zoned, moments)
        both = F.struct(moments.day.alias("day"), moments.second.alias("second"))
        return computed_once(both, lambda found: F.when(_is_known(found["day"]), found))

    text = value
    for pattern, replacement in rules.rewrites:
        text = F.regexp_replace(text, pattern, replacement)
    wall = _seconds(F.concat(F.regexp_extract(text, date_rules.READY, 1), F.lit("Z")))
    if rules.clock:
        half_days = F.when(value.rlike(date_rules.AFTERNOON), 1).when(value.rlike(date_rules.AFTER_MIDNIGHT), -1)
        wall = wall + half_days.otherwise(0) * (DAY_SECONDS // 2)
    return computed_once(wall, placed)
