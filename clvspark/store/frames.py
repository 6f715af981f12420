"""Giving rows the shape that a table declares."""

import datetime as dt
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from clvspark.engines.frames_spark import quoted
from clvspark.errors import StorageError
from clvspark.store.tables.declaration import FORMAT_VERSION, RUN_ID, Table

Records = Sequence[Mapping[str, Any]]

_ROWS_A_LITERAL = 5000
_TYPES = {bool: "boolean", int: "bigint", float: "double", dt.date: "date", dt.datetime: "timestamp"}


def conform(table: Table, frame: DataFrame, run_id: str) -> DataFrame:
    """The declared columns, cast and commented, then the frame's other columns, then the run id and the version."""
    fields = {field.name: field for field in frame.schema.fields}
    stamps = {RUN_ID: run_id, FORMAT_VERSION: table.format_version}
    for stamp in stamps:
        fields.pop(stamp.name, None)
    columns = []
    for column in table.columns:
        if fields.pop(column.name, None) is not None:
            value = F.col(quoted(column.name))
            columns.append((column.name, value.cast(column.type) if column.type else value, column.comment))
        elif not column.optional:
            columns.append((column.name, F.lit(None).cast(column.type or "string"), column.comment))
    for name, field in fields.items():
        # Delta takes these signs in a name only with column mapping, which keeps other readers out.
        columns.append((re.sub(r"[ ,;{}()\n\t=]", "_", name), F.col(quoted(name)), field.metadata.get("comment", name)))
    columns += [(stamp.name, F.lit(value), stamp.comment) for stamp, value in stamps.items()]

    names = [name.lower() for name, _, _ in columns]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise StorageError(f"{table.name} would have two columns named {twice}. Rename one in the input.")
    return frame.select([value.alias(name, metadata={"comment": comment}) for name, value, comment in columns])


def from_rows(spark: SparkSession, table: Table, rows: Records) -> DataFrame:
    """A frame of one partition from rows on the driver.

    The rows travel as JSON inside the plan. `createDataFrame` would start Python workers to unpickle them.
    """
    declared = {column.name: column.type for column in table.columns}
    types = {column.name: column.type for column in table.columns if not column.optional}
    for row in rows:
        for name, value in row.items():
            if types.get(name) is None and value is not None:
                plain = value.item() if hasattr(value, "item") else value
                types[name] = declared.get(name) or _TYPES.get(type(plain), "string")
    schema = ", ".join(f"{quoted(name)}: {kind or 'string'}" for name, kind in types.items())
    chunks = [rows[start : start + _ROWS_A_LITERAL] for start in range(0, max(len(rows), 1), _ROWS_A_LITERAL)]
    texts = F.array([F.lit(json.dumps([dict(row) for row in chunk], default=_plain)) for chunk in chunks])
    parsed = F.from_json("text", f"array<struct<{schema}>>", {"mode": "FAILFAST"})
    return spark.range(0, 1, 1, 1).select(F.explode(texts).alias("text")).select(F.inline(parsed))


def _plain(value: Any) -> Any:
    if isinstance(value, dt.datetime):
        return value.astimezone(dt.timezone.utc).isoformat(timespec="milliseconds")
    if isinstance(value, dt.date):
        return value.isoformat()
    return dict(value) if isinstance(value, Mapping) else value.tolist()
