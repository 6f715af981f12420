"""Reading an output as its last complete run left it.

Delta has no transaction across tables. So each commit of a result notes its run and the last complete version before
it, and a run is complete once its rows are in `runs`. A table is read at its latest version, which leaves `OPTIMIZE`,
`VACUUM` and `RESTORE` to its owner, unless the last run that wrote it is not complete.
"""

import datetime as dt
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from clvspark.engines.faults import passing_fault
from clvspark.engines.frames_pandas import from_arrow
from clvspark.engines.protocol import Frame
from clvspark.errors import StorageError
from clvspark.findings import Warn
from clvspark.store.backend import ALL_ROWS, UNVERSIONED, Backend, Commit, Query, Where
from clvspark.store.shapes import Record, in_arrow, records
from clvspark.store.tables.declaration import FORMAT_VERSION, RUN_ID, Table
from clvspark.store.tables.runs import RUNS

_NOTE = re.compile(r"clvspark run (\S+), after version (\d+|None)")
_EARLY = ", before its results"
_LOOKED_AT = 100  # commits, among which the last of ours is looked for


def note_of_result(run_id: str, complete: int | None) -> str:
    return f"clvspark run {run_id}, after version {complete}"


def note_of_early_write(run_id: str) -> str:
    """Such a commit stands whatever becomes of its run."""
    return f"clvspark run {run_id}{_EARLY}"


def note_of_completion(run_id: str) -> str:
    return f"clvspark run {run_id} is complete"


def _stands(commit: Commit) -> bool:
    return commit.operation == "RESTORE" or (commit.note or "").endswith(_EARLY)


class Versions(NamedTuple):
    """Of a table: the `latest`, and the one to `read`, which is earlier if an `unfinished` run has written since."""

    latest: int | None
    read: int | None
    unfinished: str | None = None


class Snapshot:
    """Each table is read at the version that it had when it was first looked at."""

    starts_afresh = False  # whether what an unfinished run left may be read, if the version before it is gone

    def __init__(self, backend: Backend, warn: Warn) -> None:
        self.backend, self.root, self.location, self._warn = backend, backend.root, backend.location, warn
        self._seen: dict[str, Versions] = {}
        self._is_ours: set[str] = set()

    def exists(self, table: Table) -> bool:
        return self._versions(table).read is not None

    def require(self, table: Table) -> None:
        if not self.exists(table):
            raise StorageError(
                f"There is no table {self.location(table)}. Run `clvspark {table.written_by}` first, or check the "
                "output settings."
            )

    def frame(self, table: Table, where: Where = ALL_ROWS, columns: Sequence[str] = ()) -> Frame:
        """Rows of any number, in the engine's own kind of frame."""
        return self.backend.frame(table, self._version(table), Query(where, columns))

    def pieces(self, table: Table, query: Query) -> Iterator[pa.Table]:
        return self.backend.pieces(table, self._version(table), query)

    def columns(self, table: Table) -> list[str]:
        return list(self.backend.comments(table, self._version(table)))

    def rows(self, table: Table, where: Where = ALL_ROWS) -> pd.DataFrame:
        """Few enough for the driver, with timestamps for dates. A table that is absent has none."""
        return from_arrow(self._arrow(table, Query(where)))

    def records(self, table: Table, where: Where = ALL_ROWS, columns: Sequence[str] = ()) -> list[Record]:
        """The same in plain Python."""
        return records(self._arrow(table, Query(where, columns)))

    def distinct(self, table: Table, columns: Sequence[str], where: Where = ALL_ROWS) -> set[tuple[Any, ...]]:
        return {tuple(row.values()) for row in self._arrow(table, Query(where, columns, True)).to_pylist()}

    def dates(self, table: Table, where: Where = ALL_ROWS) -> list[dt.date]:
        """Those of `as_of`, in order."""
        return sorted(day for (day,) in self.distinct(table, ["as_of"], where) if day)

    def last_date(self, table: Table) -> dt.date | None:
        found = self.backend.highest(table, self._version(table), "as_of") if self.exists(table) else None
        return found if isinstance(found, dt.date) else None

    def _arrow(self, table: Table, query: Query) -> pa.Table:
        if self._versions(table).read is None:
            return (none := in_arrow(table, [], "")).select(query.columns or none.column_names)
        return self.backend.arrow(table, self._version(table), query)

    @cached_property
    def runs(self) -> list[Record]:
        """The rows of `runs` that succeeded, the latest last."""
        return sorted(self.records(RUNS, {"status": ["succeeded"]}), key=lambda row: row["finished_at"])

    def _version(self, table: Table) -> int:
        """The one to read, once it is known that the table is there and is ours."""
        Snapshot.require(self, table)
        version = self._versions(table).read
        assert version is not None
        if table.name not in self._is_ours:
            self._require_ours(table, version)
            self._is_ours.add(table.name)
        return version

    def _require_ours(self, table: Table, version: int) -> None:
        if "clvspark" not in self.backend.comments(table, version).get(FORMAT_VERSION.name, ""):
            raise StorageError(
                f"{self.location(table)} is a table that clvspark did not write, so it is left alone. "
                "Move it, or choose another output."
            )
        stored = self.backend.highest(table, version, FORMAT_VERSION.name)
        if isinstance(stored, int) and stored > table.format_version:
            raise StorageError(
                f"{self.location(table)} has format version {stored}, and this clvspark knows versions up to "
                f"{table.format_version}. Upgrade clvspark, or choose another output."
            )

    def _versions(self, table: Table) -> Versions:
        if table.name not in self._seen:
            # `runs` is read first, so that a run which ends meanwhile counts as unfinished for every table.
            named = [] if table.name == RUNS.name else [each.get("table_versions") or {} for each in self.runs]
            recorded = next((each[table.name] for each in reversed(named) if table.name in each), None)
            latest = self.backend.version(table)
            if latest == UNVERSIONED:
                self._warn(
                    "no_history",
                    f"The catalog refuses the history of {table.name}, so a second run would go unnoticed.",
                    "note",
                )
            is_settled = table.name == RUNS.name or latest in (None, UNVERSIONED, recorded)
            self._seen[table.name] = Versions(latest, latest) if is_settled else self._before_unfinished(table, latest)
        return self._seen[table.name]

    def _before_unfinished(self, table: Table, latest: int | None) -> Versions:
        commits = self.backend.history(table, _LOOKED_AT)
        notes = (_NOTE.fullmatch(each.note or "") or _stands(each) for each in commits)
        note = next(filter(None, notes), None)
        if not isinstance(note, re.Match) or self._is_complete(run_id := note[1]):
            return Versions(latest, latest)
        before = None if note[2] == "None" else int(note[2])
        self._warn("unfinished_run", f"The run {run_id} did not finish, so what it wrote is not used.", "note")
        if before is None or self._is_readable(table, before):
            return Versions(latest, before, run_id)
        if self.starts_afresh:
            return Versions(latest, latest, run_id)
        raise StorageError(
            f"The run {run_id} wrote {self.location(table)} and did not finish, and version {before} from before it "
            "is gone, as after VACUUM. So the tables may not agree. Run `clvspark run` to write them all again."
        )

    def _is_complete(self, run_id: str) -> bool:
        """The history of `runs` still says so if its rows were deleted."""
        if any(each["run_id"] == run_id and each.get("table_versions") for each in self.runs):
            return True
        seen = self._versions(RUNS).latest
        commits = [] if seen in (None, UNVERSIONED) else self.backend.history(RUNS, 10 * _LOOKED_AT)
        return any(each.note == note_of_completion(run_id) and each.version <= (seen or 0) for each in commits)

    def _is_readable(self, table: Table, version: int) -> bool:
        try:
            self.backend.arrow(table, version, Query(columns=[RUN_ID.name], distinct=True))
        except Exception as error:  # Each engine and each kind of storage has its own for a missing file.
            if passing_fault(error):
                raise
            return False
        return True
