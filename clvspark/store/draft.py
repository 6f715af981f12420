"""The tables that one command is to write, held back until all of them can be published as one run.

A folder on this machine is locked through the operating system. Elsewhere a lock would outlive a killed driver and
block the rerun, so a run makes sure that every commit since it first saw a table is one of its own.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from clvspark.errors import StorageError, plural
from clvspark.findings import Warn, ignore
from clvspark.progress import step
from clvspark.store.backend import ALL_ROWS, UNVERSIONED, Backend, Query, Where, Write, WriteConflict
from clvspark.store.shapes import NewRows, Record, in_arrow
from clvspark.store.snapshot import Snapshot, Versions, note_of_completion, note_of_early_write, note_of_result
from clvspark.store.tables.catalog import TABLES
from clvspark.store.tables.declaration import RUN_ID, Table
from clvspark.store.tables.runs import RUNS

_ATTEMPTS = 3
_WRITERS = 4
# These change no row, and Databricks runs some of them unasked.
_UPKEEP = re.compile(r"OPTIMIZE|VACUUM|REORG|COMPUTE STAT|(UN)?SET TBLPROPERTIES|UPGRADE PROTOCOL")


class Draft(Snapshot):
    """A small table reads as it will be once it is published. `frame` and `last_date` see only what is published."""

    def __init__(self, backend: Backend, run_id: str, warn: Warn) -> None:
        super().__init__(backend, warn)
        self.run_id = run_id
        self._held: dict[str, list[Write]] = {}
        self._own_commits: Counter[str] = Counter()

    def replace(self, table: Table, rows: NewRows, where: Where = ALL_ROWS) -> None:
        """Hold rows that are to replace those which match `where`, or all."""
        if self.exists(table):
            self._version(table)
        self._held[table.name] = [*self._held.get(table.name, []) * bool(where), Write(table, rows, where)]

    def refresh(self, table: Table, rows: NewRows, where: Where = ALL_ROWS) -> None:
        """The same, but no table is made for no rows."""
        if len(rows) or self.exists(table) or table.name in self._held:
            self.replace(table, rows, where)

    def clear(self, table: Table, where: Where = ALL_ROWS) -> None:
        """Remove rows, if there are any, and keep the columns."""
        if self.exists(table) and (run_ids := [each for (each,) in self.distinct(table, [RUN_ID.name], where)]):
            self.replace(table, [], {**where, RUN_ID.name: run_ids})

    def replaces_all(self, table: Table) -> bool:
        return any(write.where == ALL_ROWS for write in self._held.get(table.name, ()))

    def require(self, table: Table) -> None:
        if table.name not in self._held:
            super().require(table)

    def _arrow(self, table: Table, query: Query) -> pa.Table:
        if table.name not in self._held:
            return super()._arrow(table, query)
        parts = [super()._arrow(table, Query(query.where))]
        for write in self._held[table.name]:
            kept = [part.filter(~_matches(part, write.where or {})) for part in parts]
            new = in_arrow(table, write.rows, self.run_id)
            parts = [*kept, new.filter(_matches(new, query.where))]
        rows = pa.concat_tables([part for part in parts[:-1] if len(part)] + parts[-1:], promote_options="default")
        return rows.select(query.columns or rows.column_names)

    def write_now(self, table: Table, rows: NewRows) -> None:
        """Replace a table that is no result, and so need not wait for the checks."""
        self.replace(table, rows)
        self._require_untouched(table)
        write, note = self._held[table.name].pop(), note_of_early_write(self.run_id)
        self._commit(table, partial(self.backend.write, write, self.run_id, note))
        version = self._require_untouched(table)
        self._seen[table.name], self._own_commits[table.name] = Versions(version, version), 0

    def record(self, rows: Sequence[Record], note: str = "") -> None:
        """Add to `runs`. Of two runs that make the table at once, one loses, and can then append."""
        if self.exists(RUNS):
            self._version(RUNS)
        try:
            self.backend.write(Write(RUNS, rows, None), self.run_id, note or self.run_id)
        except StorageError:
            self.backend.write(Write(RUNS, rows, None), self.run_id, note or self.run_id)
        self._seen.pop(RUNS.name)
        vars(self).pop("runs", None)

    def publish(self, stages: Sequence[Record], check_inputs: Callable[[], None]) -> None:
        """Commit what is held side by side, and then the stages' rows of `runs`, which name the new versions."""
        if not self._held:
            self.record(stages)
            return
        if any(each.unfinished for each in self._seen.values()):
            self._undo_unfinished()
        tables = [TABLES[name] for name in self._seen if name != RUNS.name]
        check_inputs()
        for table in tables:
            self._require_untouched(table)
        step(f"Writing {plural(len(self._held), 'table')}")
        # A small commit is mostly one thread's work on the driver, or a wait for the storage.
        with ThreadPoolExecutor(_WRITERS) as pool:
            write = self.backend.for_threads(self._write)
            for each in [pool.submit(write, TABLES[name]) for name in self._held]:
                each.result()
        check_inputs()
        versions = {name: self._require_untouched(TABLES[name]) for name in self._held}
        named = {name: None if version == UNVERSIONED else version for name, version in versions.items()}
        self.record([each | {"table_versions": named} for each in stages], note_of_completion(self.run_id))
        self._seen |= {name: Versions(version, version) for name, version in versions.items()}
        self._is_ours |= versions.keys()
        self.discard()

    def discard(self) -> None:
        for name in self._held:
            self._own_commits.pop(name, None)
        self._held = {}

    def _undo_unfinished(self) -> None:
        """Each table that an unfinished run wrote becomes a part of this one."""
        unfinished = {table.name: self._versions(table).unfinished for table in TABLES.values()}
        if self.backend.version(RUNS) != self._seen[RUNS.name].latest:
            finished = {each["run_id"] for each in Snapshot(self.backend, ignore).runs}
            if finished & set(unfinished.values()):  # It was only slow.
                raise self._overtaken(RUNS)
        for name in filter(unfinished.get, unfinished):
            self._held.setdefault(name, [])

    def _write(self, table: Table) -> None:
        seen, writes = self._seen[table.name], self._held[table.name]
        note = note_of_result(self.run_id, seen.read)
        if seen.unfinished and not self.replaces_all(table):
            if seen.read is None or seen.read == seen.latest:
                writes = [Write(table, [], {RUN_ID.name: [seen.unfinished]}), *writes]
            else:
                self._commit(table, partial(self.backend.restore, table, seen.read, note))
        for write in writes:
            self._commit(table, partial(self.backend.write, write, self.run_id, note))

    def _commit(self, table: Table, commit: Callable[[], None]) -> None:
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                commit()
                break
            except WriteConflict:
                self._require_untouched(table)  # If this passes, what came between changed no row, as with OPTIMIZE.
                if not attempts_left:
                    raise
        self._own_commits[table.name] += 1

    def _require_untouched(self, table: Table) -> int | None:
        """The latest version, if no commit but ours has changed rows since the table was first seen."""
        first, latest = self._seen[table.name].latest, self.backend.version(table)
        if UNVERSIONED in (first, latest):
            return UNVERSIONED
        since, now = (-1 if each is None else each for each in (first, latest))
        # The margin is for commits that arrive between the two queries.
        commits = self.backend.history(table, now - since + 10) if now > since + self._own_commits[table.name] else []
        others = [each for each in commits if each.version > since and self.run_id not in (each.note or "")]
        if now < since or not all(_UPKEEP.match(each.operation) for each in others):
            raise self._overtaken(table)
        return latest

    def _overtaken(self, table: Table) -> StorageError:
        return StorageError(
            f"Another run changed {self.location(table)} while this one was using it, so this one is given up. Wait "
            "until nothing else writes to this output, then run again."
        )


def _matches(rows: pa.Table, where: Where) -> pc.Expression:
    found = pc.scalar(True)
    for name, values in where.items():
        found &= pc.field(name).isin(pa.array(values, rows[name].type))
    return found
