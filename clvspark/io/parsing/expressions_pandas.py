"""The rules for text, dates and numbers on pandas series. Times are floats of epoch seconds, NaN where unknown."""

import datetime as dt
import re
import zoneinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from clvspark.config.input import Source
from clvspark.io.parsing import arrow_text, cells, date_rules, number_rules
from clvspark.io.parsing.date_rules import DAY_SECONDS, DateRules
from clvspark.io.parsing.number_rules import NumberRules

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.timezone.utc)

Times = tuple[np.ndarray, np.ndarray]  # what the zone's clocks show, and the true instant


def matches(text: pd.Series, pattern: str) -> np.ndarray:
    # `Series.str.contains` warns about groups, and on Arrow strings it lacks look-ahead.
    search = re.compile(pattern, re.ASCII).search
    return np.fromiter((search(value) is not None for value in text.to_numpy()), bool, len(text))


def _extract(text: pd.Series, pattern: str) -> pd.Series:
    return text.str.extract(pattern, flags=re.ASCII)[0].fillna("").astype(object)


def replace(text: pd.Series, pattern: str, replacement: str) -> pd.Series:
    return text.str.replace(re.compile(pattern, re.ASCII), re.sub(r"\$(\d)", r"\\g<\1>", replacement), regex=True)


def tidy(text: pd.Series) -> pd.Series:
    return replace(text.str.lower(), cells.BLANK_RUN, " ").str.strip(cells.PADDING)


def is_missing(text: pd.Series) -> np.ndarray:
    return np.asarray(text.str.strip(cells.BLANKS).str.lower().isin(cells.MISSING))


def date_clues(text: pd.Series) -> set[str]:
    """Of values that are not `date_rules.ISO`."""
    value = tidy(text)
    named = date_rules.NAMED_CLUE + _extract(value, date_rules.SHORT_NAMED)
    spelling = _extract(value, date_rules.TRIPLE).mask(matches(value, date_rules.NAMED), named)
    return set(spelling.mask(matches(value, date_rules.CLOCK), spelling + date_rules.CLOCK_CLUE))


def number_clues(text: pa.Array) -> np.ndarray:
    """Each value's clue."""
    clues, is_plain = np.full(len(text), number_rules.TEXT_CLUE, dtype=object), np.zeros(len(text), bool)
    for kind, pattern in number_rules.PLAIN_KINDS.items():
        clues[found := arrow_text.matching(text, pattern)] = kind
        is_plain |= found
    value = tidy(arrow_text.in_python(pc.filter(text, ~is_plain))).set_axis(np.flatnonzero(~is_plain))
    for kind, pattern in number_rules.KINDS.items():
        found = matches(value, pattern)
        clues[value.index[found]] = kind + number_rules.CLUE_JOIN + _extract(value[found], number_rules.CURRENCY)
        value = value[~found]
    clues[value.index[value.isin(cells.MISSING)]] = "missing"
    return clues


def rules_for_numbers(text: pa.Array, counts: np.ndarray, source: Source, name: str, section: str) -> NumberRules:
    """How to read a column, given its distinct values and how many cells hold each."""
    clues = number_clues(text)
    totals = {str(clue): int(count) for clue, count in pd.Series(counts).groupby(clues).sum().items()}
    return number_rules.rules_for_clues(
        totals, source, name, section, lambda clue: pc.filter(text, clues == clue)[0].as_py()
    )


def finite(number: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(number), number, np.nan)


def numbers(text: pa.Array, rules: NumberRules) -> np.ndarray:
    result = np.full(len(text), np.nan)
    plain = arrow_text.matching(text, number_rules.PLAIN) & ("." in rules.marks)
    result[plain] = pc.filter(text, plain).cast(pa.float64())
    value = tidy(arrow_text.in_python(pc.filter(text, ~plain)))
    size: np.ndarray = np.full(len(value), np.nan)
    for mark in rules.marks:
        digits = replace(_extract(value, number_rules.WRITTEN[mark]), number_rules.GROUPING[mark], "")
        reading = replace(replace(digits, ",", "."), "^$", "nan").to_numpy().astype(float)
        size = np.where(np.isnan(size), reading, size)
    result[~plain] = np.where(matches(value, number_rules.NEGATIVE), -size, size)
    return finite(result)


def epoch_seconds(moments: pd.Series) -> np.ndarray:
    """Of timestamps without a zone, in any resolution."""
    values = moments.to_numpy().astype("datetime64[s]")
    return np.where(np.isnat(values), np.nan, values.astype("int64"))


def _offsets(second: np.ndarray, zone: str) -> np.ndarray:
    if zone == "UTC":
        return np.zeros(len(second))
    # Not pandas' own conversion: with pytz, it knows no summer time after 2037.
    rules = zoneinfo.ZoneInfo(zone)

    def exact(seconds: np.ndarray) -> np.ndarray:
        codes, distinct = pd.factorize(seconds)
        offsets = [(_EPOCH + dt.timedelta(seconds=s)).astimezone(rules).utcoffset() for s in distinct.tolist()]
        return np.array([offset.total_seconds() if offset else 0.0 for offset in offsets])[codes]

    held = np.clip(np.nan_to_num(second), date_rules.FIRST_SECOND, date_rules.LAST_SECOND).astype("int64")
    midnight = held - held % DAY_SECONDS
    offsets = exact(midnight)
    changing = offsets != exact(midnight + DAY_SECONDS)
    offsets[changing] = exact(held[changing])
    return offsets


def from_instants(second: np.ndarray, zone: str) -> Times:
    return second + _offsets(second, zone), second


def from_wall_clock(wall: np.ndarray, zone: str) -> Times:
    """As Java does, keep the offset from before a change of the clocks unless only the later one fits."""
    if zone == "UTC":
        return wall, wall
    before, after = _offsets(wall - DAY_SECONDS, zone), _offsets(wall + DAY_SECONDS, zone)
    changed = (_offsets(wall - before, zone) != before) & (_offsets(wall - after, zone) == after)
    return wall, wall - np.where(changed, after, before)


def from_counts(number: np.ndarray, count: str, zone: str) -> Times:
    unit, origin, instant = date_rules.COUNTS[count]
    second = np.floor((number - origin) * unit + 0.0005)
    return from_instants(second, zone) if instant else from_wall_clock(second, zone)


def _seconds(iso: pd.Series) -> np.ndarray:
    return epoch_seconds(pd.to_datetime(iso, format="%Y-%m-%d %H:%M:%S", errors="coerce"))


def written_times(text: pd.Series, rules: DateRules) -> tuple[np.ndarray, np.ndarray]:
    """As `arrow_text.iso_times`, for any other spelling."""
    shown, offset = np.full((2, len(text)), np.nan)
    if rules.rewrites and len(text):
        value = rewritten = tidy(text)
        for pattern, replacement in rules.rewrites:
            rewritten = replace(rewritten, pattern, replacement)
        shown = _seconds(_extract(rewritten, date_rules.READY))
        if rules.clock:
            half_days = matches(value, date_rules.AFTERNOON).astype(int) - matches(value, date_rules.AFTER_MIDNIGHT)
            shown, offset = shown + half_days * (DAY_SECONDS // 2), _written_offsets(value)
    return shown, offset


def from_written(shown: np.ndarray, offset: np.ndarray, zone: str) -> Times:
    (wall, second), zoned = from_wall_clock(shown, zone), ~np.isnan(offset)
    wall, second = wall.copy(), second.copy()
    wall[zoned], second[zoned] = from_instants((shown - offset)[zoned], zone)
    return wall, second


def _written_offsets(value: pd.Series) -> np.ndarray:
    parts = value.str.extract(date_rules.OFFSET, flags=re.ASCII)
    size = parts[2].astype(float).fillna(0) * 3600 + parts[3].astype(float).fillna(0) * 60
    return np.where(parts[0].isna(), np.nan, np.where(parts[1] == "-", -size, size))
