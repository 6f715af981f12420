"""Turning a pandas frame of transactions into typed rows, by the rules used on Spark and without a JVM."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from clvspark.config.input import InputSettings
from clvspark.errors import EmptyInputError
from clvspark.io.logs import reasons, rules
from clvspark.io.logs.columns import date_columns, with_exact_names
from clvspark.io.logs.exchange_rates import ExchangeRates
from clvspark.io.logs.typed_pandas import PandasRows
from clvspark.io.parsing import arrow_text, cells
from clvspark.io.parsing.columns_pandas import (
    by_row,
    categories,
    column,
    distinct_text,
    label_text,
    parse_moments,
    parse_numbers,
    trimmed_text,
)
from clvspark.io.parsing.expressions_pandas import is_missing, matches

# Most ids are like this, and no rule for blanks, e-mail addresses or rounded numbers can apply to them.
_ORDINARY_ID = rf"^(?:[-A-Za-z_]*\d[-\w]*|[-+.a-z0-9_]+@[-.a-z0-9]+){cells.END}"


def parse_pandas_transactions(
    frame: pd.DataFrame,
    settings: InputSettings,
    *,
    attributes: Sequence[str] = (),
    seconds: bool = False,
    rates: ExchangeRates | None = None,
) -> pd.DataFrame:
    """The columns and rows of `parse_spark_transactions`, with days as datetime64[ns] and seconds as Int64.

    Reasons and ids of text are categories.
    """
    if frame.columns.empty:
        raise EmptyInputError(reasons.EMPTY_INPUT)
    settings, attributes = with_exact_names(frame.columns, settings, attributes)
    non_data = _is_non_data(frame, settings)
    frame = frame[~non_data] if non_data.any() else frame.copy(deep=False)
    frame.index = pd.RangeIndex(len(frame))
    if frame.empty:
        raise EmptyInputError(reasons.EMPTY_INPUT)

    kept: dict[str, pd.Series] = {}
    for prefix, name in date_columns(settings).items():
        if name:
            day, second = parse_moments(frame, name, settings, timezone=settings.timezone, times=settings.times)
            kept |= {f"{prefix}day": day} | ({f"{prefix}second": second} if seconds else {})
    amount = parse_numbers(frame, settings.amount, settings) if settings.amount else 0.0
    kept |= {"amount": amount} if settings.amount else {}
    kept |= {f"attribute_{i}": categories(*trimmed_text(frame, name)) for i, name in enumerate(attributes)}
    typed = pd.DataFrame({**kept, "amount": amount, **_for_the_rules(frame, settings)}, copy=False)
    rows = rules.completed(PandasRows(typed), settings)
    ids, faults = _customer(rows["customer_id"], settings.ignore_email_case)
    for prefix, why in rules.OTHER_DATES.items():
        if name := date_columns(settings)[prefix]:
            faults[why] = rows[f"{prefix}day"].isna() & ~_blank(*trimmed_text(frame, name))
    rows = rules.with_reasons(rows.assign(ids), faults, settings, rates)

    raw, rejected = np.empty(len(frame), dtype=object), rows["reason"].notna().to_numpy().copy()
    rejected[rejected] = ~matches(rows["reason"][rejected], f"^{reasons.LEFT_OUT}")
    raw[rejected] = as_json(frame[rejected])
    columns = {name: rows[name] for name in (*ids, *kept, "reason", *["resent"] * bool(settings.order_id))}
    return pd.DataFrame({**columns, "raw": pd.Series(raw, dtype=object)}, copy=False)


def kept_values(frame: pd.DataFrame, settings: InputSettings, names: Sequence[str]) -> dict[str, pd.Series]:
    """Of each column, the number of rows with each label, among the rows that `keep` and `drop` leave."""
    columns = rules.label_columns(settings)
    read = _labels(frame, {name: name for name in (*columns.values(), *names)})
    labels = pd.DataFrame({new: read[name] for new, name in columns.items()})
    kept = ~np.any([_is_non_data(frame, settings), *rules.filtered_out(PandasRows(labels), settings).values()], axis=0)
    found = {}
    for name in names:
        values = pd.Series(["", *read[name].categories], dtype=object)
        rows = np.bincount(read[name].codes[kept] + 1, minlength=len(values))
        counts = pd.Series(rows, values.mask(matches(values, rules.LONG_FIGURE), rules.FIGURE))
        found[name] = rules.known_values(counts[rows > 0])
    return found


def _labels(frame: pd.DataFrame, columns: Mapping[str, str]) -> dict[str, Any]:
    return {new: categories(*label_text(frame, name)) for new, name in columns.items()}


def _for_the_rules(frame: pd.DataFrame, settings: InputSettings) -> dict[str, Any]:
    typed = _labels(frame, rules.label_columns(settings))
    if not (ids := rules.id_columns(settings)):
        typed["customer_id"] = column(frame, settings.customer_id)
    elif len(ids) == 1 and _holds_numbers(values := column(frame, settings.customer_id)):
        values = values.convert_dtypes() if values.dtype.kind in "iu" else values  # A null must not make them floats.
        typed["id_0"] = values.mask(_blank(*trimmed_text(frame, settings.customer_id), settings.guest_ids))
    else:
        typed |= dict(zip(ids, _text_ids(frame, [*ids.values()], settings.guest_ids), strict=True))
    if settings.quantity:
        typed["quantity"] = parse_numbers(frame, settings.quantity, settings)
    for new, name in rules.part_columns(settings).items():
        typed[new] = parse_numbers(frame, name, settings).mask(_blank(*trimmed_text(frame, name)), 0)
    if settings.fill_down:
        typed["further"] = np.all([_blank(*trimmed_text(frame, name)) for name in rules.heading_columns(settings)], 0)
    if settings.order_id:
        typed["order"], orders = trimmed_text(frame, settings.order_id)
        typed["alone"] = _blank(typed["order"], orders)
    return typed


def _holds_numbers(values: pd.Series) -> bool:
    return values.dtype.kind in "iuf" or (
        values.dtype == object and types.infer_dtype(values) in ("integer", "decimal")
    )


def _text_ids(frame: pd.DataFrame, names: Sequence[str], guest_ids: Sequence[str]) -> list[pd.Categorical]:
    """With the same categories, so that one column can stand in for another."""
    columns = [trimmed_text(frame, name) for name in names]
    places, distinct = arrow_text.encoded(pa.chunked_array([text.cast(pa.string()) for _, text in columns]))
    shared = np.split(places, np.cumsum([len(text) for _, text in columns]))
    codes = [
        np.where(_blank(*own, guest_ids), -1, by_row(each, own[0], -1))
        for own, each in zip(columns, shared, strict=False)
    ]
    ids = categories(np.concatenate(codes), distinct)
    return [ids[start : start + len(frame)] for start in range(0, len(ids), len(frame))]


def _blank(codes: np.ndarray, text: pa.Array, also: Sequence[str] = ()) -> np.ndarray:
    blanks = pc.utf8_lower(pa.array([*cells.MISSING, *also], text.type))
    return by_row(arrow_text.flags(pc.is_in(pc.utf8_lower(text), blanks)), codes, True)


def _customer(values: pd.Series, ignore_email_case: bool) -> tuple[dict[str, pd.Series], dict[str, Any]]:
    """The columns of ids, and the rows whose id shows a fault, by reason."""
    if types.is_float_dtype(values):
        exact = 2.0 ** (24 if values.dtype.itemsize == 4 else 53)
        return {"customer_id": values}, {reasons.ROUNDED_ID: np.abs(values.to_numpy(float, na_value=np.nan)) >= exact}
    is_text = isinstance(values.dtype, pd.CategoricalDtype | pd.StringDtype)
    if not is_text and types.infer_dtype(values) not in ("string", "mixed", "mixed-integer", "empty"):
        rounded = np.fromiter(map(_is_rounded, values), bool, len(values)) if values.dtype == object else None
        return {"customer_id": values}, {reasons.ROUNDED_ID: rounded}
    # Numbers among text become text, so that 7 and '7' are one customer.
    codes, text = distinct_text(values)
    odd = ~arrow_text.matching(text, _ORDINARY_ID)
    others = arrow_text.in_python(pc.filter(text, odd)).str.strip(cells.BLANKS)
    written = np.where(is_missing(others), np.array(None), others.to_numpy(object))
    keys = np.array([each and cells.id_key(each, ignore_email_case) for each in written], object)
    faults = {}
    for why, pattern in ((reasons.BAD_ROW, "^" + re.escape(cells.MALFORMED)), (reasons.ROUNDED_ID, cells.ROUNDED_ID)):
        found = np.flatnonzero(odd)[matches(others, pattern)]
        faults[why] = np.isin(codes, found) if len(found) else None

    def by_row_of(usual: pa.Array, of_others: np.ndarray) -> pd.Series:
        places, distinct = arrow_text.encoded(pc.replace_with_mask(usual, odd, pa.array(of_others, text.type)))
        return pd.Series(categories(by_row(places, codes, -1), distinct))

    spelling = by_row_of(pa.nulls(len(text), text.type), np.where(keys == written, np.array(None), written))
    return {"customer_id": by_row_of(text, keys), "spelling": spelling}, faults


def _is_rounded(value: object) -> bool:
    exact = 2.0 ** (24 if isinstance(value, np.float32) else 53)
    return isinstance(value, float | np.floating) and abs(float(value)) >= exact


def _is_non_data(frame: pd.DataFrame, settings: InputSettings) -> np.ndarray:
    """Blank rows, repeated headers and totals. None of them has a date, so only rows without one are looked at."""
    dates = column(frame, settings.date)
    if dates.dtype.kind in "Mif":
        found = dates.isna().to_numpy().copy()
    else:
        codes, text = distinct_text(dates, if_few=True)
        found = ~by_row(arrow_text.matching(text, r"^\d"), codes, False)
    if not found.any():
        return found
    rows = frame[found].astype(object)
    rows = rows.where(rows.notna(), "")
    names = [str(label) for label in frame.columns]
    others = [i for i, name in enumerate(names) if name not in (settings.customer_id, settings.date)]
    customer, date, rest = (
        pd.Series([cells.tidy(" ".join(map(str, row))) for row in rows.iloc[:, places].to_numpy()], dtype=object)
        for places in ([names.index(settings.customer_id)], [names.index(settings.date)], others)
    )
    header = (date.map(cells.header_text) == cells.header_text(settings.date)) & (
        customer.map(cells.header_text) == cells.header_text(settings.customer_id)
    )
    unowned = (customer == "") & ((rest == "") | matches(rest, cells.TOTAL_LABEL))
    total = matches(date, cells.TOTAL_LABEL) | ((date == "") & (matches(customer, cells.TOTAL_LABEL) | unowned))
    found[np.flatnonzero(found)] = (header | total).to_numpy()
    return found


def as_json(rows: pd.DataFrame) -> list[str]:
    values = rows.astype(object)
    # JSON has no infinity.
    values = values.where(values.notna(), None).to_numpy()
    names = [str(label) for label in rows.columns]
    plain = ([str(v) if isinstance(v, float) and np.isinf(v) else v for v in row] for row in values)
    encoder = json.JSONEncoder(default=str, ensure_ascii=False, separators=(",", ":"))
    return [encoder.encode(dict(zip(names, row, strict=True))) for row in plain]
