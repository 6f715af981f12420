"""Giving rows the shape that a table declares."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from clvspark.engines.protocol import Frame
from clvspark.errors import StorageError
from clvspark.store.tables.declaration import CUSTOMER_ID, FORMAT_VERSION, RUN_ID, Table, TableColumn

Record = dict[str, Any]
NewRows: TypeAlias = Frame | Sequence[Mapping[str, Any]]

_ARROW_TYPES = {
    "string": pa.string(),
    "boolean": pa.bool_(),
    "int": pa.int32(),
    "bigint": pa.int64(),
    "double": pa.float64(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us", "UTC"),
}
_ARROW_TYPES |= {f"array<{name}>": pa.list_(kind) for name, kind in _ARROW_TYPES.items()}
_ARROW_TYPES |= {f"map<string,{name}>": pa.map_(pa.string(), _ARROW_TYPES[name]) for name in ("double", "bigint")}


def stored_columns(table: Table, given: Sequence[str]) -> dict[str, TableColumn]:
    """By their names in the rows: the declared columns, then the rows' others, then the run id and the version."""
    columns = {each.name: each for each in table.columns if each.name in given or not each.optional}
    for name in given:
        if name not in (*columns, RUN_ID.name, FORMAT_VERSION.name):
            columns[name] = TableColumn(name, None, name)
    # Delta takes these signs in a name only with column mapping, which keeps other readers out.
    columns = {name: replace(each, name=re.sub(r"[ ,;{}()\n\t=]", "_", name)) for name, each in columns.items()}
    columns |= {each.name: each for each in (RUN_ID, FORMAT_VERSION)}
    names = [each.name.lower() for each in columns.values()]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise StorageError(f"{table.name} would have two columns named {twice}. Rename one in the input.")
    return columns


def stamps(table: Table, run_id: str) -> dict[str, object]:
    """For rows that do not have their own."""
    return {RUN_ID.name: run_id, FORMAT_VERSION.name: table.format_version}


def in_arrow(table: Table, rows: NewRows, run_id: str, id_type: pa.DataType | None = None) -> pa.Table:
    """Rows on the driver, with a null for each number that is not finite."""
    rows = rows if isinstance(rows, pd.DataFrame) else pd.DataFrame(list(rows), dtype=object)
    if CUSTOMER_ID not in table.columns:  # An optional total that nobody has gets no column.
        rows = rows.dropna(axis=1, how="all")
    fields, arrays = [], []
    for name, column in stored_columns(table, list(rows.columns)).items():
        kind = _ARROW_TYPES.get(column.type or "", id_type if name == CUSTOMER_ID.name else None)
        if name not in rows:
            array = pa.repeat(pa.scalar(stamps(table, run_id).get(name), kind or pa.string()), len(rows))
        elif rows[name].dtype == object:
            array = pa.array(rows[name], kind, from_pandas=True)
        else:
            values = rows[name].where(np.isfinite(rows[name])) if rows[name].dtype.kind == "f" else rows[name]
            array = pa.array(values, from_pandas=True)
        is_text = pa.types.is_null(array.type) or pa.types.is_large_string(array.type)
        arrays.append(array.cast(kind or (pa.string() if is_text else array.type)))
        fields.append(pa.field(column.name, arrays[-1].type, metadata={"comment": column.comment}))
    return pa.table(arrays, schema=pa.schema(fields))


def records(rows: pa.Table) -> list[Record]:
    """In plain Python, with dicts for maps."""
    maps = [each.name for each in rows.schema if pa.types.is_map(each.type)]
    return [row | {name: dict(row[name]) for name in maps if row[name] is not None} for row in rows.to_pylist()]
