"""Attaching covariates to a pandas summary. `attach_spark.py` does the same in Spark."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from clvspark.customers.covariates import columns as names
from clvspark.customers.covariates.tables import EITHER, TEXT, CovariateTable, Wanted
from clvspark.engines.frames_pandas import BatchTask, map_batches
from clvspark.errors import InputError
from clvspark.io.parsing import columns_pandas
from clvspark.io.parsing.cells import id_key

_COLUMNS = ("customer_id", "cohort", "as_of", "time_unit", *names.NUMBERS)
_ROWS_AT_A_TIME = 2_000_000


def day_numbers(table: CovariateTable, column: str) -> np.ndarray:
    """Days since 1970, parsed a slice at a time where the type leaves nothing to decide from the whole column."""
    frame = table.frame
    step = _ROWS_AT_A_TIME if columns_pandas.column(frame, column).dtype.kind == "M" else max(len(frame), 1)
    days = np.empty(len(frame), dtype=np.int32)
    for start in range(0, len(frame), step):
        dates = columns_pandas.parse_dates(
            frame.iloc[start : start + step], column, table.source, timezone=table.timezone, section=table.section
        )
        parsed = dates.to_numpy().astype("datetime64[D]")
        days[start : start + step] = np.where(np.isnat(parsed), names.UNREADABLE_DAY, parsed.astype(np.int64))
    return days


def parsed(table: CovariateTable, name: str, kind: str) -> np.ndarray:
    """A covariate as numbers (NaN where there is none) or as text (None where there is none)."""
    column = table.column(name)
    declared = table.frame[column].dtype if column in table.frame else None
    if kind == TEXT or (kind == EITHER and isinstance(declared, pd.CategoricalDtype)):
        return columns_pandas.as_text(table.frame, column).to_numpy()
    if isinstance(declared, np.dtype) and declared.kind in "biuf":
        return table.frame[column].to_numpy()
    values = columns_pandas.numbers_or_text(table.frame, column, table.source, section=table.section)
    if kind == EITHER or values.dtype.kind == "f":
        return values.to_numpy()
    switches = values.str.lower().map({"true": 1.0, "false": 0.0})
    return switches.fillna(pd.to_numeric(values, errors="coerce")).to_numpy(float)


def narrow(
    summary: pd.DataFrame, statistics: Sequence[str], weights: str | None, with_days: bool, wanted: Wanted
) -> pd.DataFrame:
    """The summary's columns that the models read. `wanted` maps a new column to a covariate and its kind."""
    frame = summary[[name for name in (*_COLUMNS, *statistics) if name in summary]].copy(deep=False)
    if weights:
        frame[names.WEIGHT] = summary[weights].to_numpy()
    if "signup_date" in summary:
        frame[names.SIGNED_UP] = summary["signup_date"].notna().to_numpy(float)
    if with_days:
        frame[names.AS_OF] = day_numbers(CovariateTable(summary), "as_of")
    if with_days and "repeat_purchase_dates" in summary:
        frame[names.PURCHASE_DAYS] = summary["repeat_purchase_dates"].to_numpy()
    for new, what in wanted.items():
        frame[new] = parsed(CovariateTable(summary), *what)
    return frame


def map_customers(frame: pd.DataFrame, compute: BatchTask, keep: Sequence[str], new: Mapping[str, str]) -> pd.DataFrame:
    return map_batches(frame, compute, [name for name in keep if name in frame], new)


def _keys(ids: pd.Series, table: CovariateTable) -> np.ndarray:
    codes, text = columns_pandas.trimmed_text(ids.to_frame("id"), "id")
    return columns_pandas.by_row(
        np.array([id_key(each, table.ignore_email_case) for each in text.to_pylist()], object), codes, None
    )


def positions(ids: Any, among: Any, table: CovariateTable) -> np.ndarray:
    """Where each id stands among distinct ids, or -1. Ids of unlike types are compared as text."""
    ids, among = pd.Series(ids), pd.Series(among)
    if not (ids.dtype.kind in "iu" and among.dtype.kind in "iu"):
        ids, among = _keys(ids, table), _keys(among, table)
    return pd.Index(among).get_indexer(pd.Index(ids))


def of_customers(table: CovariateTable, ids: pd.Series) -> CovariateTable:
    return replace(table, frame=table.frame[positions(table.frame[table.id_column], ids, table) >= 0])


def _id_codes(table: CovariateTable) -> tuple[np.ndarray, Any]:
    ids = columns_pandas.column(table.frame, table.id_column)
    return pd.factorize(ids if ids.dtype.kind in "iu" else _keys(ids, table))


def with_static(frame: pd.DataFrame, table: CovariateTable, wanted: Wanted) -> pd.DataFrame:
    table = table.collected()
    codes, ids = _id_codes(table)
    who, known = positions(frame["customer_id"], ids, table), np.flatnonzero(codes >= 0)
    row, counts = np.zeros(len(ids) + 1, dtype=np.int64), np.bincount(codes[known], minlength=len(ids) + 1)
    row[codes[known]] = known
    if not len(known):
        raise InputError(f"{table.section} has no row with a customer id. Check the table.")
    columns = {new: parsed(table, *what)[row[who]] for new, what in wanted.items()}
    return frame.assign(**columns, **{names.STATIC_ROWS: counts[who]})


def with_own(frame: pd.DataFrame, table: CovariateTable, wanted: Sequence[str]) -> tuple[pd.DataFrame, Any]:
    """Point each customer at their rows in arrays of days and values. A table that is in order is not copied."""
    table = table.collected()
    days = day_numbers(table, table.date_column)
    columns = [parsed(table, name, "number") for name in wanted]
    values = columns[0][:, None] if len(columns) == 1 else np.column_stack(columns)
    ids = columns_pandas.column(table.frame, table.id_column).to_numpy()
    in_order = ids.dtype.kind in "iu"
    if in_order:
        new = ids[1:] != ids[:-1]
        first = np.flatnonzero(np.append(len(ids) > 0, new))
        heads = ids[first]
        in_order = bool((new | (days[1:] >= days[:-1])).all()) and pd.Index(heads).is_unique
    if not in_order:
        codes, heads = _id_codes(table)
        order = np.lexsort((days, codes))
        days, values, first = days[order], values[order], np.searchsorted(codes[order], np.arange(len(heads)))
    who = positions(frame["customer_id"], heads, table)
    counts = np.append(np.diff(first, append=len(days)), 0)
    return frame.assign(**{names.OWN_FIRST: np.append(first, 0)[who], names.OWN_COUNT: counts[who]}), (days, values)
