"""Reading the columns of a pandas frame as dates, numbers or text, by the rules used on Spark.

Names are the frame's own: `find_column` gives them. `source` supplies `date_format` and `decimal_mark`, and
`section` is where messages say that those are set.
"""

import datetime as dt
import decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from clvspark.config.input import Source
from clvspark.errors import InputError
from clvspark.io.parsing import arrow_text, cells, date_rules, expressions_pandas, number_rules

DAY_NANOSECONDS = date_rules.DAY_SECONDS * 10**9


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """The column whose label reads `name`, with categories replaced by their values."""
    values = frame.iloc[:, [str(label) for label in frame.columns].index(name)]
    if isinstance(values.dtype, pd.CategoricalDtype):
        kind = values.cat.categories.dtype
        return values.astype(object if values.hasnans and kind.kind in "iub" else kind)
    return values


def _cell_text(value: object) -> str:
    """A column of objects may hold anything that a spreadsheet or a database driver returned."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, decimal.Decimal) and value.is_finite() and value == value.to_integral_value():
        return str(int(value))  # A float would drop the last digits of a long id.
    if isinstance(value, float | np.floating | decimal.Decimal):
        return cells.number_text(float(value))
    value = value.start_time if isinstance(value, pd.Period) else value
    return value.isoformat() if isinstance(value, dt.date) else str(value)


def distinct_text(values: pd.Series, if_few: bool = False) -> tuple[np.ndarray, pa.Array]:
    """Codes (-1 where null) and the distinct values as text. Logs repeat values, so patterns run on few.

    With `if_few`, text that Arrow holds already and that seldom repeats, as times do, comes back whole.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, distinct = values.cat.codes.to_numpy(), values.cat.categories
    elif isinstance(values.array, pd.arrays.ArrowStringArray):
        if if_few and not values.hasnans and values[:1000].nunique() > 100:
            return np.arange(len(values)), arrow_text.whole(pa.array(values.array))
        return arrow_text.encoded(pa.array(values.array))
    else:
        codes, distinct = pd.factorize(values)
    places, text = arrow_text.encoded(in_arrow(np.asarray(distinct, dtype=object)))
    return codes if len(text) == len(places) else by_row(places, codes, -1), text  # As text, 7 and '7' are one.


def in_arrow(values: np.ndarray) -> pa.Array:
    if types.infer_dtype(values, skipna=False) != "string":
        values = np.array([_cell_text(value) for value in values], object)
    try:
        return pa.array(values, pa.string())
    except UnicodeEncodeError:  # Half of a surrogate pair is not text to Arrow.
        return pa.array([value.encode(errors="backslashreplace").decode() for value in values], pa.string())


def by_row(distinct: Any, codes: np.ndarray, null: Any) -> np.ndarray:
    """Results for the distinct values, back on the rows."""
    values = np.asarray(distinct)
    return np.append(values, np.array([null], dtype=values.dtype))[codes]


def _is_number(values: pd.Series) -> bool:
    return bool(types.is_numeric_dtype(values) and not types.is_bool_dtype(values))


def _wrong_type(name: str, values: pd.Series, wanted: str) -> InputError:
    return InputError(f"The column {name!r} has the type {values.dtype}, which does not hold {wanted}. Name another.")


def trimmed_text(frame: pd.DataFrame, name: str) -> tuple[np.ndarray, pa.Array]:
    """As `distinct_text`, trimmed and with -1 where blank. A whole number has no `.0`, whichever type holds it."""
    values = column(frame, name)
    codes, text = distinct_text(values)
    if types.is_float_dtype(values):
        text = pc.replace_substring_regex(text, r"(\.\d{3})0$", r"\1")
    trimmed = pc.utf8_trim(text, cells.BLANKS)
    return (codes, text) if trimmed.equals(text) and pc.index(text, "").as_py() < 0 else _merged(codes, trimmed)


def _merged(codes: np.ndarray, text: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """For values that may have become equal or blank."""
    places, distinct = arrow_text.encoded(pc.if_else(pc.equal(text, ""), None, text))
    return by_row(places, codes, -1), distinct


def categories(codes: np.ndarray, text: pa.Array) -> pd.Categorical:
    """Text whose rows later steps need not hash or compare again. Its codes sort as it does."""
    order = pc.sort_indices(text).to_numpy().astype(np.int64)
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return pd.Categorical.from_codes(
        by_row(places, codes, -1), pd.Index(arrow_text.in_python(text.take(order)), dtype=object)
    )


def label_text(frame: pd.DataFrame, name: str) -> tuple[np.ndarray, pa.Array]:
    """As `keep` and `drop` compare it: in lower case and with single spaces."""
    codes, text = trimmed_text(frame, name)
    return _merged(codes, pa.array([cells.tidy(value) for value in arrow_text.in_python(text)], pa.string()))


def _as_objects(codes: np.ndarray, text: pa.Array, index: pd.Index) -> pd.Series:
    return pd.Series(by_row(arrow_text.in_python(text), codes, None), index=index, dtype=object)


def as_text(frame: pd.DataFrame, name: str) -> pd.Series:
    """Trimmed text, None where blank."""
    return _as_objects(*trimmed_text(frame, name), frame.index)


def as_labels(frame: pd.DataFrame, name: str) -> pd.Series:
    """Text as `keep` and `drop` compare it, None where blank."""
    return _as_objects(*label_text(frame, name), frame.index)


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
    codes, text = distinct_text(values, if_few=True)
    given = date_rules.rules_for_format(source.date_format) if source.date_format else None
    if given is None:
        given = date_rules.rules_for_counts(text[: date_rules.FIRST_VALUES].to_pylist(), name, section)
    if given and given.count:
        number = expressions_pandas.numbers(text, number_rules.NumberRules((".", ",")))
        wall, second = expressions_pandas.from_counts(number, given.count, zone)
    else:
        shown, offset = arrow_text.iso_times(text) if not given or given.plain else np.full((2, len(text)), np.nan)
        places, distinct = arrow_text.encoded(pc.filter(text, is_other := np.isnan(shown)))
        others = arrow_text.in_python(distinct)
        if as_written:
            offset[:], others = np.nan, expressions_pandas.replace(others, date_rules.WRITTEN_ZONE, "$1")
        rules = given or date_rules.rules_for_clues(expressions_pandas.date_clues(others), name, section)
        shown[is_other], offset[is_other] = (each[places] for each in expressions_pandas.written_times(others, rules))
        wall, second = expressions_pandas.from_written(shown, offset, zone)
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
