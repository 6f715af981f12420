"""Turning a Spark frame of transactions into typed rows, each with the reason it is rejected, if it is."""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from clvspark.config.input import InputSettings
from clvspark.errors import EmptyInputError, InputError
from clvspark.io import log_columns as why
from clvspark.io.log_columns import LogColumns, find_log_columns
from clvspark.io.parsing import cells
from clvspark.io.parsing.columns_spark import ColumnReader, as_text, column, is_text
from clvspark.io.parsing.expressions_spark import bound, is_missing, tidy, trimmed


def parse_spark_transactions(
    frame: DataFrame, settings: InputSettings, *, attributes: Sequence[str] = (), seconds: bool = False
) -> DataFrame:
    """One row for each row of `frame`, less blank rows, repeated headers and totals.

    The columns are `customer_id`, `day`, `second`, `signup_day`, `signup_second`, `amount`, `attribute_<i>`, `reason`
    and `raw`, each only where the arguments ask for it. A blank sign-up date is null and rejects nothing.
    """
    if not frame.columns:
        raise EmptyInputError(why.EMPTY_INPUT)
    columns = find_log_columns(frame.columns, settings, attributes)
    frame = _distinct_names(frame, columns)
    non_data = _is_non_data(frame, columns)
    rows = frame if non_data is None else frame.where(~non_data)
    dates = {prefix: name for prefix, name in (("", columns.date), ("signup_", columns.signup)) if name}
    amounts = [columns.amount] if columns.amount else []
    reader = ColumnReader(frame, settings, dates=list(dates.values()), numbers=amounts, skip=non_data)
    if reader.is_empty():
        raise EmptyInputError(why.EMPTY_INPUT)

    customer, reason = _customer(frame, columns.customer_id)
    out = {"customer_id": customer}
    for prefix, name in dates.items():
        moments = reader.moments(name, settings.timezone)
        out[f"{prefix}day"] = moments.day
        if seconds:
            out[f"{prefix}second"] = moments.second
    reason = reason.when(F.col("day").isNull(), why.BAD_DATE)
    if columns.amount:
        out["amount"] = reader.numbers(columns.amount)
        reason = reason.when(F.col("amount").isNull(), why.BAD_AMOUNT)
    out |= {f"attribute_{i}": as_text(frame, name) for i, name in enumerate(columns.attributes)}
    if columns.signup:
        given = ~is_missing(F.col("row").getField(columns.signup).cast("string"))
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


def _distinct_names(frame: DataFrame, columns: LogColumns) -> DataFrame:
    """Spark cannot refer to a column whose name another shares, in any case, as happens after a join."""
    used = {columns.customer_id, columns.date, columns.amount, columns.signup, *columns.attributes}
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


def _is_non_data(frame: DataFrame, columns: LogColumns) -> Column | None:
    """Blank rows, repeated headers and totals. None of them has a date, so other rows pay for one test."""
    if not is_text(frame, columns.date):
        # A typed table has none, and looking would make Spark read every column of it.
        return None

    def judged(parts: Column) -> Column:
        customer, date, rest = parts[0], parts[1], parts[2]
        header = (F.regexp_replace(date, cells.HEADER_FILLER, "") == cells.header_text(columns.date)) & (
            F.regexp_replace(customer, cells.HEADER_FILLER, "") == cells.header_text(columns.customer_id)
        )
        unowned = (customer == "") & ((rest == "") | rest.rlike(cells.TOTAL_LABEL))
        return header | date.rlike(cells.TOTAL_LABEL) | ((date == "") & (customer.rlike(cells.TOTAL_LABEL) | unowned))

    others = [name for name in frame.columns if name not in (columns.customer_id, columns.date)]
    joined = [
        F.concat_ws(" ", *[column(name).cast("string") for name in names])
        for names in ([columns.customer_id], [columns.date], others)
    ]
    dated = column(columns.date).cast("string").rlike("^[0-9]")
    return F.when(dated, False).otherwise(bound(F.transform(F.array(*joined), tidy), judged))
