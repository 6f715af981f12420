"""Turning a pandas frame of transactions into typed rows, by the rules used on Spark and without a JVM."""

import json
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from clvspark.config.input import InputSettings
from clvspark.errors import EmptyInputError
from clvspark.io import log_columns as why
from clvspark.io.log_columns import LogColumns, find_log_columns
from clvspark.io.parsing import cells
from clvspark.io.parsing.columns_pandas import as_text, by_row, column, distinct_text, parse_moments, parse_numbers
from clvspark.io.parsing.expressions_pandas import is_missing, matches


def parse_pandas_transactions(
    frame: pd.DataFrame, settings: InputSettings, *, attributes: Sequence[str] = (), seconds: bool = False
) -> pd.DataFrame:
    """The columns and rows of `parse_spark_transactions`, with days as datetime64[ns] and seconds as Int64."""
    if frame.columns.empty:
        raise EmptyInputError(why.EMPTY_INPUT)
    columns = find_log_columns(frame.columns, settings, attributes)
    non_data = _is_non_data(frame, columns)
    rows = (frame[~non_data] if non_data.any() else frame).reset_index(drop=True)
    if rows.empty:
        raise EmptyInputError(why.EMPTY_INPUT)

    customer, faults = _customer(column(rows, columns.customer_id))
    out = {"customer_id": customer}
    for prefix, name in (("", columns.date), ("signup_", columns.signup)):
        if name:
            out[f"{prefix}day"], second = parse_moments(rows, name, settings, timezone=settings.timezone)
            if seconds:
                out[f"{prefix}second"] = second
    faults[why.BAD_DATE] = out["day"].isna()
    if columns.amount:
        out["amount"] = parse_numbers(rows, columns.amount, settings)
        faults[why.BAD_AMOUNT] = out["amount"].isna()
    out |= {f"attribute_{i}": as_text(rows, name) for i, name in enumerate(columns.attributes)}
    if columns.signup:
        codes, text = distinct_text(column(rows, columns.signup))
        faults[why.BAD_SIGNUP] = out["signup_day"].isna() & ~by_row(is_missing(text), codes, True)

    reason, raw = np.full(len(rows), None, dtype=object), np.full(len(rows), None, dtype=object)
    rejected = np.zeros(len(rows), bool)
    for fault, found in faults.items():
        reason[np.asarray(found) & ~rejected] = fault
        rejected |= np.asarray(found)
    raw[rejected] = _as_json(rows[rejected])
    return pd.DataFrame({**out, "reason": pd.Series(reason, dtype=object), "raw": pd.Series(raw, dtype=object)})


def _customer(values: pd.Series) -> tuple[pd.Series, dict[str, np.ndarray]]:
    """The ids, and the rows to reject for each reason, in order."""
    if types.is_float_dtype(values):
        exact = 2.0 ** (24 if values.dtype.itemsize == 4 else 53)
        size = np.abs(values.to_numpy(float, na_value=np.nan))
        return values, {why.NO_ID: np.isnan(size), why.ROUNDED_ID: size >= exact}
    if types.infer_dtype(values) not in ("string", "mixed", "mixed-integer", "empty"):
        faults = {why.NO_ID: values.isna().to_numpy()}
        if values.dtype == object:
            faults[why.ROUNDED_ID] = np.fromiter(map(_is_rounded, values), bool, len(values))
        return values, faults
    # Numbers among text become text, so that 7 and '7' are one customer.
    codes, text = distinct_text(values)
    text = text.str.strip(cells.BLANKS)
    missing = is_missing(text)
    return pd.Series(by_row(np.where(missing, np.array(None), text.to_numpy(object)), codes, None), dtype=object), {
        why.NO_ID: by_row(missing, codes, True),
        why.BAD_ROW: by_row(matches(text, "^" + re.escape(cells.MALFORMED)), codes, False),
        why.ROUNDED_ID: by_row(matches(text, cells.ROUNDED_ID), codes, False),
    }


def _is_rounded(value: object) -> bool:
    exact = 2.0 ** (24 if isinstance(value, np.float32) else 53)
    return isinstance(value, float | np.floating) and abs(float(value)) >= exact


def _is_non_data(frame: pd.DataFrame, columns: LogColumns) -> np.ndarray:
    """Blank rows, repeated headers and totals. None of them has a date, so only rows without one are looked at."""
    dates = column(frame, columns.date)
    if dates.dtype.kind in "Mif":
        found = dates.isna().to_numpy().copy()
    else:
        codes, text = distinct_text(dates)
        found = ~by_row(matches(text, r"^\d"), codes, False)
    if not found.any():
        return found
    rows = frame[found].astype(object)
    rows = rows.where(rows.notna(), "")
    names = [str(label) for label in frame.columns]
    others = [i for i, name in enumerate(names) if name not in (columns.customer_id, columns.date)]
    customer, date, rest = (
        pd.Series([cells.tidy(" ".join(map(str, row))) for row in rows.iloc[:, places].to_numpy()], dtype=object)
        for places in ([names.index(columns.customer_id)], [names.index(columns.date)], others)
    )
    header = (date.map(cells.header_text) == cells.header_text(columns.date)) & (
        customer.map(cells.header_text) == cells.header_text(columns.customer_id)
    )
    unowned = (customer == "") & ((rest == "") | matches(rest, cells.TOTAL_LABEL))
    total = matches(date, cells.TOTAL_LABEL) | ((date == "") & (matches(customer, cells.TOTAL_LABEL) | unowned))
    found[np.flatnonzero(found)] = (header | total).to_numpy()
    return found


def _as_json(rows: pd.DataFrame) -> list[str]:
    values = rows.astype(object)
    # JSON has no infinity.
    values = values.where(values.notna(), None).to_numpy()
    names = [str(label) for label in rows.columns]
    plain = ([str(v) if isinstance(v, float) and np.isinf(v) else v for v in row] for row in values)
    encoder = json.JSONEncoder(default=str, ensure_ascii=False, separators=(",", ":"))
    return [encoder.encode(dict(zip(names, row, strict=True))) for row in plain]
