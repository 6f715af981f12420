"""Turning a pandas frame of transactions into typed rows, by the rules used on Spark and without a JVM."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from clvspark.config.input import InputSettings
from clvspark.errors import EmptyInputError
from clvspark.io.logs import reasons, rules
from clvspark.io.logs.columns import date_columns, with_exact_names
from clvspark.io.logs.exchange_rates import ExchangeRates
from clvspark.io.parsing import cells
from clvspark.io.parsing.columns_pandas import (
    as_labels,
    as_text,
    by_row,
    column,
    distinct_text,
    parse_moments,
    parse_numbers,
)
from clvspark.io.parsing.expressions_pandas import is_missing, matches

# Most ids are like this, and no rule for blanks, e-mail addresses or rounded numbers can apply to them.
_ORDINARY_ID = rf"^[-A-Za-z_]*\d[-\w]*{cells.END}"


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
    kept |= {f"attribute_{i}": as_text(frame, name) for i, name in enumerate(attributes)}
    typed = pd.DataFrame({**kept, "amount": amount, **_for_the_rules(frame, settings)}, copy=False)
    rows = rules.completed(_InPandas(typed), settings)
    ids, faults = _customer(rows["customer_id"], settings.ignore_email_case)
    for prefix, why in rules.OTHER_DATES.items():
        if name := date_columns(settings)[prefix]:
            faults[why] = rows[f"{prefix}day"].isna() & ~_blank(frame, name)
    rows = rules.with_reasons(rows.assign(ids), faults, settings, rates)

    raw, rejected = np.empty(len(frame), dtype=object), rows["reason"].notna().to_numpy().copy()
    rejected[rejected] = ~matches(rows["reason"][rejected], f"^{reasons.LEFT_OUT}")
    raw[rejected] = _as_json(frame[rejected])
    columns = {name: rows[name] for name in (*ids, *kept, "reason")}
    return pd.DataFrame({**columns, "raw": pd.Series(raw, dtype=object)}, copy=False)


def kept_values(frame: pd.DataFrame, settings: InputSettings, names: Sequence[str]) -> dict[str, pd.Series]:
    """Of each column, the number of rows with each label, among the rows that `keep` and `drop` leave."""
    labels = pd.DataFrame({new: as_labels(frame, name) for new, name in rules.label_columns(settings).items()})
    kept = ~np.any([np.zeros(len(frame), bool), *rules.filtered_out(_InPandas(labels), settings).values()], axis=0)
    return {name: rules.known_values(as_labels(frame, name)[kept].value_counts(), name) for name in names}


def _for_the_rules(frame: pd.DataFrame, settings: InputSettings) -> dict[str, Any]:
    typed = {new: as_labels(frame, name) for new, name in rules.label_columns(settings).items()}
    if not (ids := rules.id_columns(settings)):
        typed["customer_id"] = column(frame, settings.customer_id)
    for new, name in ids.items():
        values = column(frame, name)
        if len(ids) > 1 or values.dtype.kind not in "iuf":
            values = as_text(frame, name)
        elif values.dtype.kind != "f":
            values = values.convert_dtypes()  # With a null, whole numbers must not become floats.
        typed[new] = values.mask(_blank(frame, name, settings.guest_ids))
    if settings.quantity:
        typed["quantity"] = parse_numbers(frame, settings.quantity, settings)
    if settings.refunded:
        typed["refunded"] = parse_numbers(frame, settings.refunded, settings).mask(_blank(frame, settings.refunded), 0)
    if settings.order_id:
        typed["order"] = pd.factorize(as_text(frame, settings.order_id))[0]
        typed["alone"] = _blank(frame, settings.order_id)
    return typed


def _blank(frame: pd.DataFrame, name: str, also: Sequence[str] = ()) -> np.ndarray:
    codes, text = distinct_text(as_text(frame, name))
    return by_row(text.str.lower().isin([*cells.MISSING, *map(str.lower, also)]), codes, True)


@dataclass(frozen=True)
class _InPandas:
    """As `rules.TypedRows` describes it."""

    frame: pd.DataFrame

    def __getitem__(self, name: str) -> pd.Series:
        return self.frame[name]

    def assign(self, columns: Mapping[str, Any]) -> "_InPandas":
        return _InPandas(pd.DataFrame({**dict(self.frame.items()), **columns}, copy=False))

    def when(self, condition: pd.Series, value: Any, otherwise: Any = None) -> pd.Series:
        if isinstance(value, pd.Series):
            return value.where(condition) if otherwise is None else value.where(condition, otherwise)
        return otherwise.mask(condition, value)

    def missing(self, values: pd.Series) -> pd.Series:
        return values.isna()

    def among(self, values: pd.Series, labels: Sequence[str]) -> pd.Series:
        return values.isin(labels) | values.isna() if "" in labels else values.isin(labels)

    def _groups(self, keys: Sequence[str]) -> list[np.ndarray]:
        return [pd.factorize(self.frame[key])[0] for key in keys]  # Codes make a null a key like any other.

    def over(self, keys: Sequence[str], how: str, values: pd.Series) -> pd.Series:
        groups = values.groupby(self._groups(keys))
        if how == "sole":
            return groups.transform("first").where(groups.transform("nunique") == 1)
        return groups.transform(how).where(groups.transform("count") > 0)

    def later(self, keys: Sequence[str], order: Sequence[str]) -> pd.Series:
        places = self.frame.sort_values(list(order)).index
        return pd.DataFrame(dict(enumerate(self._groups(keys)))).loc[places].duplicated().sort_index()

    def first_reason(self, found: Mapping[str, Any]) -> pd.Series:
        none = pd.Categorical.from_codes(np.full(len(self.frame), -1, np.int8), pd.Index([], dtype=object))
        reason = self.frame["reason"].array if "reason" in self.frame else none
        for text, condition in found.items():
            if (new := np.asarray(condition) & reason.isna()).any():
                reason = reason.set_categories(sorted({*reason.categories, text})).copy()  # or it may be read-only
                reason[new] = text
        return pd.Series(reason)

    def rate(self, rates: ExchangeRates, currency: pd.Series, day: pd.Series) -> np.ndarray:
        days = day.to_numpy().astype("datetime64[D]").astype(np.int64)
        # A last row and column of NaN take what is not found, whose place is -1.
        table = np.pad(list(rates.rates.values()), (0, 1), constant_values=np.nan)
        return table[pd.Index(list(rates.rates)).get_indexer(currency), np.searchsorted(rates.days, days, "right") - 1]


def _customer(values: pd.Series, ignore_email_case: bool) -> tuple[dict[str, pd.Series], dict[str, Any]]:
    """The columns of ids, and the rows whose id shows a fault, by reason."""
    if types.is_float_dtype(values):
        exact = 2.0 ** (24 if values.dtype.itemsize == 4 else 53)
        return {"customer_id": values}, {reasons.ROUNDED_ID: np.abs(values.to_numpy(float, na_value=np.nan)) >= exact}
    if types.infer_dtype(values) not in ("string", "mixed", "mixed-integer", "empty"):
        rounded = np.fromiter(map(_is_rounded, values), bool, len(values)) if values.dtype == object else None
        return {"customer_id": values}, {reasons.ROUNDED_ID: rounded}
    # Numbers among text become text, so that 7 and '7' are one customer.
    codes, text = distinct_text(values)
    odd = ~matches(text, _ORDINARY_ID)
    keys, spelling = text.to_numpy(object, copy=True), np.full(len(text), None)
    text = text[odd].str.strip(cells.BLANKS)
    written = np.where(is_missing(text), np.array(None), text.to_numpy(object))
    keys[odd] = [each and cells.id_key(each, ignore_email_case) for each in written]
    spelling[odd] = np.where(keys[odd] == written, np.array(None), written)
    faults = {}
    for why, pattern in ((reasons.BAD_ROW, "^" + re.escape(cells.MALFORMED)), (reasons.ROUNDED_ID, cells.ROUNDED_ID)):
        found = np.flatnonzero(odd)[matches(text, pattern)]
        faults[why] = np.isin(codes, found) if len(found) else None
    return {"customer_id": _categories(keys, codes), "spelling": _categories(spelling, codes)}, faults


def _categories(distinct: np.ndarray, codes: np.ndarray) -> pd.Series:
    """As `by_row`, but later steps need not hash or compare each row's text again."""
    known = pd.Categorical(distinct)
    return pd.Series(pd.Categorical.from_codes(by_row(known.codes, codes, -1), dtype=known.dtype))


def _is_rounded(value: object) -> bool:
    exact = 2.0 ** (24 if isinstance(value, np.float32) else 53)
    return isinstance(value, float | np.floating) and abs(float(value)) >= exact


def _is_non_data(frame: pd.DataFrame, settings: InputSettings) -> np.ndarray:
    """Blank rows, repeated headers and totals. None of them has a date, so only rows without one are looked at."""
    dates = column(frame, settings.date)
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


def _as_json(rows: pd.DataFrame) -> list[str]:
    values = rows.astype(object)
    # JSON has no infinity.
    values = values.where(values.notna(), None).to_numpy()
    names = [str(label) for label in rows.columns]
    plain = ([str(v) if isinstance(v, float) and np.isinf(v) else v for v in row] for row in values)
    encoder = json.JSONEncoder(default=str, ensure_ascii=False, separators=(",", ":"))
    return [encoder.encode(dict(zip(names, row, strict=True))) for row in plain]
