"""What the store asks of Delta Lake. `delta_rs.py` answers without Java, and `delta_spark.py` through Spark."""

import json
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from clvspark.engines.protocol import Frame
from clvspark.errors import StorageError
from clvspark.store.shapes import NewRows
from clvspark.store.tables.declaration import AS_OF, CUSTOMER_ID, FORMAT_VERSION, Table

# Rows in which each of these columns has one of its values. None stands for null.
Where = Mapping[str, Sequence[object]]

ALL_ROWS: Where = {}
FORMAT_PROPERTY = "clvspark.format_version"
NOTE = "userMetadata"  # where a commit keeps its note
FIRST_NOTE_PROPERTY = "clvspark.first_commit"  # Spark drops the note of the commit that creates a table.
_STATS_PROPERTY = "delta.dataSkippingStatsColumns"
# In place of a version: Unity Catalog refuses the history of a table with a row filter or a column mask.
UNVERSIONED = -2


class Query(NamedTuple):
    """Some rows and columns of a table. Without `columns` it is all of them."""

    where: Where = ALL_ROWS
    columns: Sequence[str] = ()
    distinct: bool = False
    order: Sequence[str] = ()


class Write(NamedTuple):
    """New rows in place of those that match `where`, which by default is all. With None they are added."""

    table: Table
    rows: NewRows
    where: Where | None = ALL_ROWS


class Commit(NamedTuple):
    version: int
    operation: str
    note: str | None

    @classmethod
    def of(cls, entry: Mapping[str, Any]) -> "Commit":
        """From a row of a table's history."""
        stated = entry["operationParameters"].get("properties") if entry["operation"].startswith("CREATE") else None
        note = entry.get(NOTE) or json.loads(stated or "{}").get(FIRST_NOTE_PROPERTY)
        return cls(entry["version"], entry["operation"], note)


class WriteConflict(StorageError):
    """Another commit came between the start of a write and its own."""

    def __init__(self, where: str) -> None:
        super().__init__(f"Another run wrote {where} at the same time. Wait for it to end, then run again.")


class Backend(ABC):
    """The Delta tables in a folder or a catalog schema. Each write is one commit: a reader sees all of it or none."""

    root: str
    in_catalog = False
    on_this_disk = True
    id_type: pa.DataType | None = None  # of the customers' ids, where a frame may not keep it, as pandas a decimal

    def location(self, table: Table) -> str:
        """The table's path, or its name in the catalog."""
        return f"{self.root}{'.' if self.in_catalog else '/'}{table.name}"

    def version(self, table: Table) -> int | None:
        """The table's latest Delta version, or None if there is no Delta table."""
        log = f"{self.location(table)}/_delta_log"
        names = os.listdir(log) if os.path.isdir(log) else []
        return max((int(name[:20]) for name in names if re.fullmatch(r"\d{20}\.json", name)), default=None)

    def require_writable(self, tables: Sequence[Table]) -> None:
        """As far as that can be known without a write."""
        folders = [self.root, *(f"{self.location(table)}{end}" for table in tables for end in ("", "/_delta_log"))]
        effective = os.access in os.supports_effective_ids
        for folder in filter(os.path.isdir, folders if self.on_this_disk else ()):
            if not os.access(folder, os.W_OK, effective_ids=effective):
                raise StorageError(f"Cannot write {folder}. Choose an output folder that you can write to.")

    def for_threads(self, work: Callable[..., None]) -> Callable[..., None]:
        """Called once before writes are made side by side."""
        return work

    @abstractmethod
    def history(self, table: Table, count: int) -> list[Commit]:
        """The last commits, the latest first."""

    @abstractmethod
    def comments(self, table: Table, version: int) -> dict[str, str]:
        """Of each column, in their order."""

    @abstractmethod
    def highest(self, table: Table, version: int, column: str) -> object:
        """Delta answers this from its file statistics, without reading the data."""

    @abstractmethod
    def frame(self, table: Table, version: int, query: Query) -> Frame:
        """Rows of any number, in the engine's own kind of frame. Later writes do not change it."""

    @abstractmethod
    def arrow(self, table: Table, version: int, query: Query) -> pa.Table:
        """Rows that are few enough for the driver."""

    def pieces(self, table: Table, version: int, query: Query) -> Iterator[pa.Table]:
        """Rows of any number, a piece at a time. There is at least one piece."""
        yield self.arrow(table, version, query)

    @abstractmethod
    def write(self, write: Write, run_id: str, note: str) -> None:
        """A table that is not there is made. One that is keeps the properties that its owner has set."""

    @abstractmethod
    def restore(self, table: Table, version: int, note: str) -> None: ...


def privacy_properties(table: Table) -> dict[str, str]:
    """Delta's log keeps each column's least and greatest value beyond VACUUM, which must not be an erased id."""
    is_personal = {CUSTOMER_ID.name, "raw"} & {each.name for each in table.columns}
    counted = [FORMAT_VERSION.name, *{AS_OF.name} & {*table.required}]
    return {_STATS_PROPERTY: ",".join(counted)} if is_personal else {}


def first_properties(table: Table) -> dict[str, str]:
    """Databricks turns deletion vectors on by default, and they keep other readers out."""
    return {"delta.enableDeletionVectors": "false", **privacy_properties(table)}


def require_same_types(location: str, old: Mapping[str, object], new: Mapping[str, object]) -> None:
    for name in old.keys() & new.keys():
        if old[name] != new[name]:
            raise StorageError(
                f"{name} is {old[name]} in {location} but {new[name]} now, so old and new rows cannot share the "
                "table. Rewrite all of it, or choose another output."
            )


def occupied(location: str) -> StorageError:
    return StorageError(
        f"{location} holds files or a table that this run does not know, so it is left alone. Move them, or choose "
        "another output. If another run is writing there, wait for it."
    )
