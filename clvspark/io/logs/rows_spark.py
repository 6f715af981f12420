"""Turning a Spark frame of transactions into typed rows, each with the reason it is rejected, if it is."""

import json
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import pandas as pd
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from clvspark.config.input import InputSettings
from clvspark.errors import EmptyInputError, InputError
from clvspark.io.logs import reasons, rules
from clvspark.io.logs.columns import date_columns, expected_columns, with_exact_names
from clvspark.io.logs.exchange_rates import ExchangeRates
from clvspark.io.parsing import cells
from clvspark.io.parsing.columns_spark import ColumnReader, as_labels, as_text, column, is_text
from clvspark.io.parsing.expressions_spark import computed_once, id_key, is_missing, is_plain_id, tidy, trimmed

_MOST_VALUES = 10_000


def parse_spark_transactions(
    frame: DataFrame,
    settings: InputSettings,
    *,
    attributes: Sequence[str] = (),
    seconds: bool = False,
    rates: ExchangeRates | None = None,
) -> DataFrame:
    """One row for each row of `frame`, less blank rows, repeated headers and totals.

    The columns are `customer_id`, `spelling`, `day`, `second`, `signup_day`, `signup_second`, `amount`,
    `attribute_<i>`, `reason` and `raw`, each only where the arguments ask for it. An id of text is the key that its
    spellings share, and `spelling` is the id as written where that differs. A blank sign-up date rejects nothing.
    """
    if not frame.columns:
        raise EmptyInputError(reasons.EMPTY_INPUT)
    settings, attributes = with_exact_names(frame.columns, settings, attributes)
    frame = _distinct_names(frame, expected_columns(settings, attributes))
    non_data = _is_non_data(frame, settings)
    dates = {prefix: name for prefix, name in date_columns(settings).items() if name}
    parts = rules.part_columns(settings)
    numbers = {key: name for key in ("amount", "quantity") if (name := getattr(settings, key))} | parts
    reader = ColumnReader(
        frame, settings, dates=[*dates.values()], numbers=[*numbers.values()], skip=non_data, times=settings.times
    )
    if reader.is_empty():
        raise EmptyInputError(reasons.EMPTY_INPUT)

    typed: dict[str, Column] = {}
    for prefix, name in dates.items():
        moments = reader.moments(name, settings.timezone)
        typed |= {f"{prefix}day": moments.day} | ({f"{prefix}second": moments.second} if seconds else {})
    typed |= {key: reader.numbers(name) for key, name in numbers.items()}
    typed |= {f"attribute_{i}": as_text(frame, name) for i, name in enumerate(attributes)}
    kept = [name for name in typed if name not in ("quantity", *parts)]
    typed.setdefault("amount", F.lit(0.0))
    typed |= {new: F.when(_blank(frame, name), 0.0).otherwise(typed[new]) for new, name in parts.items()}
    typed |= _for_the_rules(frame, settings)

    data = frame.where(~non_data) if non_data is not None and reader.may_skip else frame
    row = F.struct(*[column(name) for name in frame.columns])
    rows = data.select(*[value.alias(name) for name, value in typed.items()], row.alias("row"))
    if any(is_text(frame, name) for name in (settings.customer_id, *dates.values(), *numbers.values())):
        # A later filter would be pushed below the parsing and repeat it for each mention. A generator stops that.
        rows = rows.select(F.inline(F.array(F.struct(*typed))), "row")
    rows = rules.completed(_OnSpark(rows), settings).frame
    faults = _faults_of_ids(rows)
    for prefix in [prefix for prefix in rules.OTHER_DATES if prefix in dates]:
        given = ~is_missing(F.col("row").getField(dates[prefix]).cast("string"))
        faults[rules.OTHER_DATES[prefix]] = F.col(f"{prefix}day").isNull() & given
    ids = _ids(rows, settings.ignore_email_case)
    # Without lines to group, the reasons need no key, and a scan that only counts rows then makes none.
    groups = settings.order_id or settings.reversal_rows
    rows = rows.withColumns({"written_id": F.col("customer_id"), **(ids if groups else {})})
    rows = rules.with_reasons(_OnSpark(rows), faults, settings, rates).frame
    rows = rows if groups else rows.withColumns(ids)
    kept += ["resent"] * bool(settings.order_id)
    raw = F.to_json("row", {"ignoreNullFields": "false", "timeZone": settings.timezone})
    return rows.select(*ids, *kept, "reason", F.when(~F.col("reason").startswith(reasons.LEFT_OUT), raw).alias("raw"))


def kept_values(frame: DataFrame, settings: InputSettings, names: Sequence[str]) -> dict[str, pd.Series]:
    """Of each column, the number of rows with each label, among the rows that `keep` and `drop` leave. One scan."""
    filters = {new: name for new, name in rules.label_columns(settings).items() if new.startswith(("keep", "drop"))}
    frame = _distinct_names(frame, [*filters.values(), *names, settings.date])
    if is_text(frame, settings.date):  # A header may be repeated among the rows.
        frame = frame.where(~F.lower(column(settings.date)).eqNullSafe(settings.date.lower()))
    keys = {new: column(name) for new, name in filters.items()}
    for i, name in enumerate(names):
        text = (column(name) if is_text(frame, name) else as_text(frame, name)).cast("string")
        keys[f"value_{i}"] = F.when(text.rlike(rules.LONG_FIGURE), rules.FIGURE).otherwise(text)
    rows = frame.groupBy(*(key.alias(new) for new, key in keys.items())).agg(F.count("*").alias("_rows"))
    rows = rows.select("_rows", *(as_labels(rows, new).alias(new) for new in keys))
    for left_out in rules.filtered_out(_OnSpark(rows), settings).values():
        rows = rows.where(~left_out)
    each = rows.select("_rows", F.posexplode(F.array(*(f"value_{i}" for i in range(len(names))))))
    counts = each.fillna({"col": ""}).groupBy("pos", "col").sum("_rows").take(_MOST_VALUES)
    found = [pd.Series({value: n for place, value, n in counts if place == i}, dtype=int) for i in range(len(names))]
    return {name: rules.known_values(values) for name, values in zip(names, found, strict=True)}


def _for_the_rules(frame: DataFrame, settings: InputSettings) -> dict[str, Column]:
    typed = {new: as_labels(frame, name) for new, name in rules.label_columns(settings).items()}
    if not (ids := rules.id_columns(settings)):
        typed["customer_id"] = _written_id(frame, settings.customer_id)
    for new, name in ids.items():
        value = as_text(frame, name) if len(ids) > 1 else _written_id(frame, name)
        typed[new] = F.when(~_blank(frame, name, settings.guest_ids), value)
    if settings.fill_down:
        typed["further"] = reduce(operator.and_, (_blank(frame, name) for name in rules.heading_columns(settings)))
        typed["place"] = F.monotonically_increasing_id()
    if settings.order_id:
        typed["alone"] = _blank(frame, settings.order_id)
        # Rows with no order id stand alone, and must not all go to one task.
        spread = F.hash(column(settings.customer_id), column(settings.date)).cast("string")
        typed["order"] = F.when(typed["alone"], F.concat(F.lit(" "), spread)).otherwise(
            as_text(frame, settings.order_id)
        )
    return typed


def _blank(frame: DataFrame, name: str, also: Sequence[str] = ()) -> Column:
    return F.coalesce(F.lower(as_text(frame, name)), F.lit("")).isin(*cells.MISSING, *map(str.lower, also))


@dataclass(frozen=True)
class _OnSpark:
    """As `rules.TypedRows` describes it."""

    frame: DataFrame

    def __getitem__(self, name: str) -> Column:
        return F.col(name)

    def assign(self, columns: Mapping[str, Any]) -> "_OnSpark":
        return _OnSpark(self.frame.withColumns(dict(columns)))

    def when(self, condition: Column, value: Any, otherwise: Any = None) -> Column:
        return F.when(condition, value).otherwise(otherwise)

    def missing(self, values: Column) -> Column:
        return values.isNull()

    def among(self, values: Column, labels: Sequence[str]) -> Column:
        return F.coalesce(values, F.lit("")).isin(*labels)

    def like(self, values: Column, pattern: str) -> Column:
        return F.coalesce(values, F.lit("")).rlike(pattern)

    def above(self, values: Column, skipped: Column) -> Column:
        earlier = Window.orderBy("place").rowsBetween(Window.unboundedPreceding, Window.currentRow)
        return F.last(F.when(~skipped, F.struct(values.alias("value"))), ignorenulls=True).over(earlier)["value"]

    def over(self, keys: Sequence[str], how: str, values: Column) -> Column:
        group = Window.partitionBy(*keys)
        if how == "sole":
            return F.when(F.min(values).over(group) == F.max(values).over(group), F.min(values).over(group))
        return {"sum": F.sum, "min": F.min, "max": F.max}[how](values).over(group)

    def later(self, keys: Sequence[str], order: Sequence[str]) -> Column:
        return F.row_number().over(Window.partitionBy(*keys).orderBy(*map(F.asc_nulls_last, order))) > 1

    def first_reason(self, found: Mapping[str, Column]) -> Column:
        earlier = F.col("reason") if "reason" in self.frame.columns else F.lit(None).cast("string")
        reason = F.when(earlier.isNotNull(), earlier)
        for text, condition in found.items():
            reason = reason.when(condition, text)
        return reason

    def rate(self, rates: ExchangeRates, currency: Column, day: Column) -> Column:
        # Spark folds each of these into one constant, where a join would cost a job.
        first, places = rates.places()
        by_currency = F.from_json(F.lit(json.dumps(rates.rates).replace("NaN", "null")), "map<string,array<double>>")
        within = F.least(F.greatest(F.unix_date(day) - first, F.lit(0)), F.lit(len(places) - 1))
        place = F.get(F.from_json(F.lit(json.dumps(places)), "array<int>"), within)
        return F.get(F.try_element_at(by_currency, currency), place)


def _distinct_names(frame: DataFrame, used: Sequence[str]) -> DataFrame:
    """Spark cannot refer to a column whose name another shares, in any case, as happens after a join."""
    folded = [name.lower() for name in frame.columns]
    if len(set(folded)) == len(folded):
        return frame
    keep = [name in used or folded.count(name.lower()) == 1 for name in frame.columns]
    return frame.toDF(*[name if keep[i] else f"{name} ({i + 1})" for i, name in enumerate(frame.columns)])


def _written_id(frame: DataFrame, name: str) -> Column:
    """Null where there is none."""
    kind = frame.schema[name].dataType
    if is_text(frame, name):
        text = column(name).cast("string")
        return F.when(is_plain_id(text), text).when(~is_missing(text), trimmed(text))
    if isinstance(kind, T.ArrayType | T.MapType | T.StructType):
        raise InputError(f"The column {name!r} has the type {kind.simpleString()}. Name a column of text or numbers.")
    if isinstance(kind, T.FloatType | T.DoubleType):
        return F.when(column(name) == 0, F.abs(column(name))).when(~F.isnan(column(name)), column(name))  # not -0.0
    return column(name)


def _ids(rows: DataFrame, ignore_email_case: bool) -> dict[str, Column]:
    written = F.col("customer_id")
    if not is_text(rows, "customer_id"):
        return {"customer_id": written}
    key = id_key(written, ignore_email_case)
    return {"customer_id": key, "spelling": F.when(key != written, written)}


def _faults_of_ids(rows: DataFrame) -> dict[str, Column]:
    kind, written = rows.schema["customer_id"].dataType, F.col("written_id")
    if isinstance(kind, T.StringType):
        rounded = written.contains("+") & written.rlike(cells.ROUNDED_ID)
        return {reasons.BAD_ROW: written.startswith(cells.MALFORMED), reasons.ROUNDED_ID: rounded}
    if isinstance(kind, T.FloatType | T.DoubleType):
        return {reasons.ROUNDED_ID: F.abs(written) >= 2.0 ** (24 if isinstance(kind, T.FloatType) else 53)}
    return {}


def _is_non_data(frame: DataFrame, settings: InputSettings) -> Column | None:
    """Blank rows, repeated headers and totals. None of them has a date, so other rows pay for one test."""
    if not is_text(frame, settings.date):
        # A typed table has none, and looking would make Spark read every column of it.
        return None

    def judged(parts: Column) -> Column:
        customer, date, rest = parts[0], parts[1], parts[2]
        header = (F.regexp_replace(date, cells.HEADER_FILLER, "") == cells.header_text(settings.date)) & (
            F.regexp_replace(customer, cells.HEADER_FILLER, "") == cells.header_text(settings.customer_id)
        )
        unowned = (customer == "") & ((rest == "") | rest.rlike(cells.TOTAL_LABEL))
        return header | date.rlike(cells.TOTAL_LABEL) | ((date == "") & (customer.rlike(cells.TOTAL_LABEL) | unowned))

    others = [name for name in frame.columns if name not in (settings.customer_id, settings.date)]
    joined = [
        F.concat_ws(" ", *[column(name).cast("string") for name in names])
        for names in ([settings.customer_id], [settings.date], others)
    ]
    dated = column(settings.date).cast("string").rlike("^[0-9]")
    return F.when(dated, False).otherwise(computed_once(F.transform(F.array(*joined), tidy), judged))
