"""The Delta tables of a folder on this machine, through the `deltalake` package."""

import datetime as dt
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd
import pyarrow as pa
from deltalake import CommitProperties, DeltaTable, write_deltalake
from deltalake.exceptions import CommitFailedError, DeltaError

from clvspark.engines import delta_reader
from clvspark.engines.faults import cause
from clvspark.engines.frames_pandas import from_arrow
from clvspark.errors import StorageError
from clvspark.store.backend import (
    ALL_ROWS,
    FORMAT_PROPERTY,
    NOTE,
    Backend,
    Commit,
    Query,
    Where,
    Write,
    WriteConflict,
    first_properties,
    occupied,
    privacy_properties,
    require_same_types,
)
from clvspark.store.delta_rs_paths import respell
from clvspark.store.shapes import in_arrow
from clvspark.store.tables.aggregates import CUSTOMER_SUMMARY
from clvspark.store.tables.declaration import CUSTOMER_ID, Table


class LocalBackend(Backend):
    def __init__(self, folder: str) -> None:
        self.root = folder
        delta_reader.require_plain_path(folder)

    def _opened(self, table: Table, version: int | None = None) -> DeltaTable:
        return delta_reader.opened(self.location(table), version)

    @contextmanager
    def _errors(self, table: Table) -> Iterator[None]:
        try:
            yield
        except CommitFailedError as error:
            if re.search("(?i)concurrent|already exists|changed", str(error)):
                raise WriteConflict(self.location(table)) from error
            raise self._refused(table, error) from error
        except (DeltaError, OSError, pa.ArrowException) as error:
            raise self._refused(table, error) from error

    def _refused(self, table: Table, error: Exception) -> StorageError:
        return StorageError(
            f"The local engine cannot use {self.location(table)} ({cause(error)}). Check that the folder is whole and "
            "that you can write to it. A table with Delta features that this engine lacks needs --engine spark."
        )

    def history(self, table: Table, count: int) -> list[Commit]:
        with self._errors(table):
            return [Commit.of(each) for each in self._opened(table).history(count)]

    def comments(self, table: Table, version: int) -> dict[str, str]:
        with self._errors(table):
            fields = self._opened(table, version).schema().fields
        return {each.name: each.metadata.get("comment", "") for each in fields}

    def highest(self, table: Table, version: int, column: str) -> object:
        found = self.arrow(table, version, Query(columns=[column], distinct=True))[column].drop_null()
        return max(found.to_pylist(), default=None)

    def frame(self, table: Table, version: int, query: Query) -> pd.DataFrame:
        rows = self.arrow(table, version, query)
        if table.name == CUSTOMER_SUMMARY.name and CUSTOMER_ID.name in rows.column_names:
            self.id_type = rows[CUSTOMER_ID.name].type
        return from_arrow(rows)

    def arrow(self, table: Table, version: int, query: Query) -> pa.Table:
        clauses = f"WHERE {_sql(query.where)}" if query.where else ""
        if query.order:
            clauses += f" ORDER BY {', '.join(f'{name} NULLS FIRST' for name in query.order)}"
        with self._errors(table):
            return delta_reader.select(self._opened(table, version), query.columns, clauses, query.distinct)

    def write(self, write: Write, run_id: str, note: str) -> None:
        table, where, location = write.table, write.where, self.location(write.table)
        rows = in_arrow(table, write.rows, run_id, self.id_type)
        with self._errors(table):
            if self.version(table) is None:
                # As on Spark, a first write that was killed is known by its log, which has no commit.
                if os.path.exists(location) and os.listdir(location) and not os.path.isdir(f"{location}/_delta_log"):
                    raise occupied(location)
                os.makedirs(f"{location}/_delta_log", exist_ok=True)
                write_deltalake(
                    delta_reader.uri(location),
                    rows,
                    description=table.comment or None,
                    configuration=first_properties(table),
                    partition_by=list(table.partition_by) or None,
                    commit_properties=CommitProperties({NOTE: note}),
                )
                self._state_format(table)
                return
            old = self._opened(table)
            schema, is_whole = delta_reader.schema(old), where == {}
            types = [{each.name: each.type for each in side} for side in (schema, rows.schema)]
            if not is_whole:
                require_same_types(location, types[0], types[1] if len(rows) else {})
                rows = _beside(rows, schema) if len(rows) else schema.empty_table()
            is_changed = types[0] != types[1] and (is_whole or rows.num_columns > len(schema))
            schema_mode = ("overwrite" if is_whole else "merge") if is_changed else None
            self._write_onto(table, old, rows, where, note, schema_mode)
            if FORMAT_PROPERTY not in old.metadata().configuration:  # A first write was killed.
                self._state_format(table)

    def _write_onto(
        self, table: Table, old: DeltaTable, rows: pa.Table, where: Where | None, note: str, schema_mode: str | None
    ) -> None:
        partitions = old.metadata().partition_columns or None
        if not (private := privacy_properties(table)).keys() <= old.metadata().configuration.keys():
            old.alter.set_table_properties(private)
        if partitions and where is not None:
            respell(old, self.location(table), note)
        # A column keeps its comment, which may be the owner's. The writer refuses another.
        known = {each.name: each.metadata for each in delta_reader.schema(old)}
        fields = [each.with_metadata(known.get(each.name, each.metadata) or {}) for each in rows.schema]
        rows = pa.table(rows.columns, schema=pa.schema(fields))
        options: dict[str, Any] = {"partition_by": partitions, "schema_mode": schema_mode}
        options |= {"mode": "append" if where is None else "overwrite", "predicate": _sql(where or {}) or None}
        write_deltalake(old, rows, commit_properties=CommitProperties({NOTE: note}), **options)

    def _state_format(self, table: Table) -> None:
        """The writer refuses properties of our own."""
        properties = {FORMAT_PROPERTY: str(table.format_version)}
        self._opened(table).alter.set_table_properties(properties, raise_if_not_exists=False)

    def restore(self, table: Table, version: int, note: str) -> None:
        """As a write, since the package's VACUUM could delete a restored file that Spark had removed."""
        with self._errors(table):
            rows = delta_reader.select(self._opened(table, version))
            self._write_onto(table, self._opened(table), rows, ALL_ROWS, note, "overwrite")


def _beside(rows: pa.Table, old: pa.Schema) -> pa.Table:
    """For rows that must live beside older ones. Either side may have columns that the other lacks."""
    fields = [*old, *(each for each in rows.schema if each.name not in old.names)]
    columns = [rows[each.name] if each.name in rows.column_names else pa.nulls(len(rows), each.type) for each in fields]
    return pa.table(columns, schema=pa.schema(fields))


def _literal(value: object) -> str:
    """In a write, `deltalake` 1.6.0 does not compare a date with text."""
    text = "'" + str(value).replace("'", "''") + "'"
    return f"CAST({text} AS DATE)" if isinstance(value, dt.date) else text


def _sql(where: Where) -> str:
    def among(name: str, values: Sequence[object]) -> str:
        texts = [_literal(value) for value in values if value is not None]
        options = [f"{name} IN ({', '.join(texts)})"] * bool(texts) + [f"{name} IS NULL"] * (None in values)
        return f"({' OR '.join(options) or 'false'})"

    return " AND ".join(among(*each) for each in where.items())
