"""Reading a Delta table on this machine without Java, for inputs and for the store."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa
from deltalake import DeltaTable, QueryBuilder

from clvspark.errors import SettingsError


def require_plain_path(path: str) -> None:
    """With these signs, the `deltalake` package fails or looks in another folder."""
    if sign := re.search(r"[\[\]|\\\x00-\x1f]|%[0-9A-Fa-f]{2}", os.path.realpath(path).replace(os.sep, "/")):
        raise SettingsError(
            f"The local engine cannot keep or read Delta tables at {path}, as that has {sign[0]!r} in it. Rename the "
            "folder, or use --engine spark."
        )


def uri(path: str) -> str:
    return Path(path).as_uri()


def opened(path: str, version: int | None = None) -> DeltaTable:
    require_plain_path(path)
    return DeltaTable(uri(path), version)


def schema(table: DeltaTable) -> pa.Schema:
    return pa.schema(table.schema().to_arrow())


def select(table: DeltaTable, columns: Sequence[str] = (), clauses: str = "", distinct: bool = False) -> pa.Table:
    """Through DataFusion, as the package's PyArrow reader can abort the process at its exit."""
    declared = schema(table)
    wanted = pa.schema([declared.field(name) for name in columns or declared.names])
    names = ", ".join('"' + name.replace('"', '""') + '"' for name in wanted.names)
    found = QueryBuilder().register("t", table).execute(f"SELECT {'DISTINCT' * distinct} {names} FROM t {clauses}")
    return pa.table(found.read_all(), schema=wanted)  # Its own text is of a type that older PyArrow lacks.
