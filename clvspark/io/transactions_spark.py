"""Turning a Spark frame of transactions into typed rows, each with the reason it is rejected, if it is."""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from clvspark.config.input import InputSettings
from clvspark.errors import InputError
from clvspark.io import log_columns as why
from clvspark.io.log_columns import Layout, find_layout
from clvspark.io.parsing import cells
from clvspark.io.parsing.columns_spark import ColumnReader, as_text, column, is_text
from clvspark.io.parsing.expressions_spark import bound, is_missing, tidy, trimmed


def parse_transactions(
    frame: DataFrame, settings: InputSettings, *, attributes: Sequence[str] = (), seconds: bool = False
) -> DataFrame:
    """One row for each row of `frame`, less blank rows, repeated headers and totals.

    The columns are `customer_id`, `day`, `second`, `signup_day`, `signup_second`, `amount`, `attribute_<i>`, `reason`
    and `raw`, each only where the arguments ask for it. A blank sign-up date is null and rejects nothing.
    """
    if not frame.columns:
        raise InputError(why.EMPTY_INPUT)
    layout = find_layout(frame.columns, settings, attributes)
    frame = _distinct_names(frame, layout)
    furniture = _is_furniture(frame, layout)
    rows = frame if furniture is None else frame.where(~furniture)
    dates = {prefix: name for prefix, name in (("", layout.date), ("signup_", layout.signup)) if name}
    amounts = [layout.amount] if layout.amount else []
    reader = ColumnReader(frame, settings, dates=list(dates.values()), numbers=amounts, skip=furniture)
    if reader.is_empty():
        raise InputError(why.EMPTY_INPUT)

    customer, reason = _customer(frame, layout.customer_id)
    out = {"customer_id": customer}
    for prefix, name in dates.items():
        moments = reader.moments(name, settings.timezone)
        out[f"{prefix}day"] = moments.day
        if seconds:
            out[f"{prefix}second"] = moments.second
    reason = reason.when(F.col("day").isNull(), why.BAD_DATE)
    if layout.amount:
        out["amount"] = reader.numbers(layout.amount)
        reason = reason.when(F.col("amount").isNull(), why.BAD_AMOUNT)
    out |= {f"attribute_{i}": as_text(frame, name) for i, name in enumerate(layout.attributes)}
    if layout.signup:
        given = ~is_missing(F.col("row").getField(layout.signup).cast("string"))
        reason = reason.when(F.col("signup_day").isNull() & given, why.BAD_SIGNUP)

    row = F.struct(*[column(name) for name in frame.columns])
    kept = rows if reader.may_skip else frame
    parsed = kept.select(*[value.alias(name) for name, value in out.items()], row.alias("row"))
    if any(is_text(frame, name) for name in (*dates.values(), *amounts)):
        # A later filter would be pushed below the parsing and repeat it for each mention. A generator stops that.
        parsed = parsed.select(F.inline(F.array(F.struct(*out))), "row")
    checked = parsed.withColumn("reason", reason)
    raw = F.to_json("row", {"ignoreNullFields": "false", "timeZone": settings.timezone})
    return checked.select(*out, "reason", F.when(F.col("reason").isNotNull(), raw).alias("raw"))


def _distinct_names(frame: DataFrame, layout: Layout) -> DataFrame:
    """Spark cannot refer to a column whose name another shares, in any case, as happens after a join."""
    used = {layout.customer_id, layout.date, layout.amount, layout.signup, *layout.attributes}
    folded = [name.lower() for name in frame.columns]
    if len(set(folded)) == len(folded):
        return frame
    keep = [name in used or folded.count(name.lower()) == 1 for name in frame.columns]
    return frame.toDF(*[name if keep[i] else f"{name} ({i + 1})" for i, name in enumerate(frame.columns)])


def _customer(frame: DataFrame, name: str) -> tuple[Column, Column]:
    """The id, and the start of the chain of reasons, which refers to the output's columns."""
    kind, customer = frame.schema[name].dataType, F.col("customer_id")
    if is_text(frame, name):
        text = column(name).cast("string")
        reason = (
            F.when(customer.isNull(), why.NO_ID)
            .when(customer.startswith(cells.MALFORMED), why.BAD_ROW)
            .when(customer.contains("+") & customer.rlike(cells.ROUNDED_ID), why.ROUNDED_ID)
        )
        return F.when(text.rlike(cells.PLAIN_ID), text).when(~is_missing(text), trimmed(text)), reason
    if isinstance(kind, T.FloatType | T.DoubleType):
        exact = 2.0 ** (24 if isinstance(kind, T.FloatType) else 53)
        reason = F.when(customer.isNull(), why.NO_ID).when(F.abs(customer) >= exact, why.ROUNDED_ID)
        return F.when(~F.isnan(column(name)), column(name)), reason
    if isinstance(kind, T.ArrayType | T.MapType | T.StructType):
        raise InputError(f"The column {name!r} has the type {kind.simpleString()}. Name a column of text or numbers.")
    return column(name), F.when(customer.isNull(), why.NO_ID)


def _is_furniture(frame: DataFrame, layout: Layout) -> Column | None:
    """Blank rows, repeated headers and totals. None of them has a date, so other rows pay for one test."""
    if not is_text(frame, layout.date):
        # A typed table has none, and looking would make Spark read every column of it.
        return None

    def judged(parts: Column) -> Column:
        customer, date, rest = parts[0], parts[1], parts[2]
        header = (F.regexp_replace(date, cells.HEADER_FILLER, "") == cells.header_text(layout.date)) & (
            F.regexp_replace(customer, cells.HEADER_FILLER, "") == cells.header_text(layout.customer_id)
        )
        unowned = (customer == "") & ((rest == "") | rest.rlike(cells.TOTAL_LABEL))
        return header | date.rlike(cells.TOTAL_LABEL) | ((date == "") & (customer.rlike(cells.TOTAL_LABEL) | unowned))

    others = [name for name in frame.columns if name not in (layout.customer_id, layout.date)]
    joined = [
        F.concat_ws(" ", *[column(name).cast("string") for name in names])
        for names in ([layout.customer_id], [layout.date], others)
    ]
    dated = column(layout.date).cast("string").rlike("^[0-9]")
    return F.when(dated, False).otherwise(bound(F.transform(F.array(*joined), tidy), judged))
