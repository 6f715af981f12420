"""Reading the columns of a pandas frame as dates, numbers or text, by the rules used on Spark.

Names are the frame's own: `find_column` gives them. `source` supplies `date_format` and `decimal_mark`, and
`section` is where messages say that those are set.
"""

import datetime as dt
import decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from clvspark.config.input import Source
from clvspark.errors import InputError
from clvspark.io.parsing import cells, date_rules, expressions_pandas, number_rules

DAY_NANOSECONDS = date_rules.DAY_SECONDS * 10**9


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """The column whose label reads `name`, with categories replaced by their values."""
    values = frame.iloc[:, [str(label) for label in frame.columns].index(name)]
    if isinstance(values.dtype, pd.CategoricalDtype):
        kind = values.cat.categories.dtype
        return values.astype(object if values.hasnans and kind.kind in "iub" else kind)
    return values


def _cell_text(value: Any) -> str:
    """A column of objects may hold anything that a spreadsheet or a database driver returned."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, float | np.floating | decimal.Decimal):
        return cells.number_text(float(value))
    value = value.start_time if isinstance(value, pd.Period) else value
    return value.isoformat() if isinstance(value, dt.date) else str(value)


def distinct_text(values: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Codes (-1 where null) and the distinct values as text. Logs repeat values, so patterns run on few."""
    codes, distinct = pd.factorize(values)
    return codes, pd.Series([_cell_text(value) for value in np.asarray(distinct, dtype=object)], dtype=object)


def by_row(distinct: Any, codes: np.ndarray, null: Any) -> np.ndarray:
    """Results for the distinct values, back on the rows."""
    values = np.asarray(distinct)
    return np.append(values, np.array([null], dtype=values.dtype))[codes]


def _is_number(values: pd.Series) -> bool:
    return bool(types.is_numeric_dtype(values) and not types.is_bool_dtype(values))


def _wrong_type(name: str, values: pd.Series, wanted: str) -> InputError:
    return InputError(f"The column {name!r} has the type {values.dtype}, which does not hold {wanted}. Name another.")


def as_text(frame: pd.DataFrame, name: str) -> pd.Series:
    """Trimmed text, None where blank. A whole number has no `.0`, whichever type holds it."""
    values = column(frame, name)
    codes, text = distinct_text(values)
    if types.is_float_dtype(values):
        text = expressions_pandas.replace(text, r"(\.\d{3})0$", "$1")
    stripped = np.array([value.strip(cells.BLANKS) or None for value in text], dtype=object)
    return pd.Series(by_row(stripped, codes, None), index=frame.index, dtype=object)


def as_labels(frame: pd.DataFrame, name: str) -> pd.Series:
    """Text as `keep` and `drop` compare it: in lower case and with single spaces. None where blank."""
    codes, text = distinct_text(as_text(frame, name))
    labels = np.array([cells.tidy(value) or None for value in text], dtype=object)
    return pd.Series(by_row(labels, codes, None), index=frame.index, dtype=object)


def parse_moments(
    frame: pd.DataFrame,
    name: str,
    source: Source | None = None,
    *,
    timezone: str = "UTC",
    section: str = "input",
    times: str = "local",
) -> tuple[pd.Series, pd.Series]:
    """Calendar days in `timezone`, and the true instants in epoch seconds; null where a value is not a date."""
    zone = "UTC" if times == "utc" else timezone
    wall, second = _times(column(frame, name), name, source or Source(), zone, section, times == "as_written")
    if zone != timezone:
        wall, second = expressions_pandas.from_instants(second, timezone)
    known = (wall >= date_rules.FIRST_SECOND) & (wall <= date_rules.LAST_SECOND)
    with np.errstate(invalid="ignore"):
        days, seconds = wall.astype("int64") // date_rules.DAY_SECONDS, second.astype("int64")
    day = (days * DAY_NANOSECONDS).view("datetime64[ns]")
    day[~known] = np.datetime64("NaT")
    return pd.Series(day, index=frame.index), pd.Series(pd.arrays.IntegerArray(seconds, ~known), index=frame.index)


def _times(
    values: pd.Series, name: str, source: Source, zone: str, section: str, as_written: bool
) -> expressions_pandas.Times:
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    if as_written and isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_localize(None)
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return expressions_pandas.from_instants(expressions_pandas.epoch_seconds(values.dt.tz_convert(None)), zone)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "M":
        return expressions_pandas.from_wall_clock(expressions_pandas.epoch_seconds(values), zone)
    if types.is_bool_dtype(values) or types.is_timedelta64_dtype(values):
        raise _wrong_type(name, values, "dates")
    codes, text = distinct_text(values)
    if as_written:
        text = expressions_pandas.replace(text, date_rules.WRITTEN_ZONE, "$1")
    if source.date_format:
        rules = date_rules.rules_for_format(source.date_format)
    else:
        date_rules.refuse_counts(list(text[: date_rules.FIRST_VALUES]), name, section)
        rules = date_rules.rules_for_clues(expressions_pandas.date_clues(text), name, section)
    if rules.count:
        number = expressions_pandas.numbers(text, number_rules.NumberRules((".", ",")))
        wall, second = expressions_pandas.from_counts(number, rules.count, zone)
    else:
        wall, second = expressions_pandas.from_text(text, rules, zone)
    return by_row(wall, codes, np.nan), by_row(second, codes, np.nan)


def parse_dates(
    frame: pd.DataFrame, name: str, source: Source | None = None, *, timezone: str = "UTC", section: str = "input"
) -> pd.Series:
    """Calendar days in `timezone`, as datetime64[ns]; NaT where a value is not a date."""
    return parse_moments(frame, name, source, timezone=timezone, section=section)[0]


def parse_numbers(frame: pd.DataFrame, name: str, source: Source | None = None, *, section: str = "input") -> pd.Series:
    """Floats; NaN where a value is not a finite number."""
    values = column(frame, name)
    if _is_number(values) or types.infer_dtype(values) in ("decimal", "floating", "mixed-integer-float"):
        return pd.Series(expressions_pandas.finite(values.to_numpy(float, na_value=np.nan)), index=frame.index)
    if values.dtype.kind in "bMm":
        raise _wrong_type(name, values, "numbers")
    codes, text = distinct_text(values)
    counts = np.bincount(codes[codes >= 0], minlength=len(text))
    rules = expressions_pandas.rules_for_numbers(text, counts, source or Source(), name, section)
    return pd.Series(by_row(expressions_pandas.numbers(text, rules), codes, np.nan), index=frame.index)


def numbers_or_text(
    frame: pd.DataFrame, name: str, source: Source | None = None, *, section: str = "input"
) -> pd.Series:
    """Floats if every value that is not missing is a number or the type is boolean, else trimmed text."""
    values = column(frame, name)
    if types.infer_dtype(values) == "boolean":
        return pd.Series(values.to_numpy(float, na_value=np.nan), index=frame.index)
    if _is_number(values) or number_rules.TEXT_CLUE not in expressions_pandas.number_clues(distinct_text(values)[1]):
        return parse_numbers(frame, name, source, section=section)
    return as_text(frame, name)
