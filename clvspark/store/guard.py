"""Noticing that another run has written the same output.

Delta has no transaction across tables, and a lock would outlive a killed driver and block the rerun. So a run
remembers the version at which it first saw each table, and makes sure that every later commit is one of its own.
"""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

from pyspark import inheritable_thread_target
from pyspark.sql import Column, DataFrame, SparkSession

from clvspark.config.output import OutputSettings
from clvspark.engines import paths
from clvspark.errors import StorageError
from clvspark.store.faults import WriteConflict
from clvspark.store.frames import Records
from clvspark.store.store import UNVERSIONED, Warehouse
from clvspark.store.tables.declaration import Table
from clvspark.store.tables.runs import RUNS

log = logging.getLogger("clvspark")

_ABSENT = -1
_ATTEMPTS = 3
_WRITERS = 4
# These change no row, and Databricks runs some of them unasked.
_UPKEEP = re.compile(r"OPTIMIZE|VACUUM|REORG|COMPUTE STAT|(UN)?SET TBLPROPERTIES|UPGRADE PROTOCOL")


class GuardedWarehouse(Warehouse):
    """A warehouse whose writes, inside `guarded`, stop once someone else has changed a table that the block uses."""

    def __init__(self, spark: SparkSession, output: OutputSettings, run_id: str) -> None:
        super().__init__(spark, output, run_id)
        self._verified: dict[str, int] = {}
        self._own_commits: Counter[str] = Counter()  # since the verified version
        self._used: dict[str, Table] = {}
        self._written: dict[str, Table] = {}
        self._check_inputs: Callable[[], None] | None = None
        self._held: list[tuple[Table, Callable[[], None]]] | None = None

    @contextmanager
    def guarded(self, check_inputs: Callable[[], None]) -> Iterator[None]:
        """Verify the tables, and call `check_inputs`, before each write and at the end of the block."""
        self._used, self._written, self._check_inputs = {}, {}, check_inputs
        try:
            yield
            check_inputs()
            self._verify(self._used.values())
        finally:
            self._check_inputs = None

    def version(self, table: Table) -> int | None:
        version = super().version(table)
        if table.name != RUNS.name:  # Every run appends to that one.
            if version == UNVERSIONED and table.name not in self._verified:
                log.warning("The catalog refuses the history of %s, so a second run would go unnoticed.", table.name)
            self._verified.setdefault(table.name, _ABSENT if version is None else version)
            self._used[table.name] = table
        return version

    def replace(self, table: Table, rows: DataFrame | Records, where: Column | None = None) -> None:
        self._write(table, partial(super().replace, table, rows, where))

    def append(self, table: Table, rows: DataFrame | Records) -> None:
        self._write(table, partial(super().append, table, rows))

    def delete(self, table: Table, customers: DataFrame) -> None:
        self._write(table, partial(super().delete, table, customers))

    @contextmanager
    def together(self) -> Iterator[None]:
        """Hold the block's writes back, and commit them side by side at its end. Each must be to another table.

        A small commit is mostly one thread's work on the driver, or a wait for the storage.
        """
        held = self._held = []
        try:
            yield
        finally:
            self._held = None
        self._before_writing([table for table, _ in held])
        self.create_schema()  # Two threads would race to make it.
        with ThreadPoolExecutor(_WRITERS) as pool:
            for each in [pool.submit(self._inheriting(self._commit), *write) for write in held]:
                each.result()

    def _inheriting(self, work: Callable[..., None]) -> Any:
        """For another thread, with this one's job group and tags, so that cancelling the job reaches it."""
        takes_session = paths.is_connect(self.spark) or not self.spark.version.startswith("3.")
        return inheritable_thread_target(self.spark)(work) if takes_session else inheritable_thread_target(work)

    def _write(self, table: Table, commit: Callable[[], None]) -> None:
        if self._held is not None:
            self._held.append((table, commit))
        else:
            self._before_writing([] if table.name == RUNS.name else [table])
            self._commit(table, commit)

    def _before_writing(self, tables: Sequence[Table]) -> None:
        if self._check_inputs is not None and tables:
            self._check_inputs()
            # Once the first table is written, only a rival for the same tables is a reason to leave the rest behind.
            self._verify([*(self._written or self._used).values(), *tables])
            self._written |= {table.name: table for table in tables}

    def _commit(self, table: Table, commit: Callable[[], None]) -> None:
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                commit()
                break
            except WriteConflict:
                # If this passes, what came between changed no row, as with OPTIMIZE.
                self._verify([table])
                if not attempts_left:
                    raise
        self._own_commits[table.name] += 1

    def _verify(self, tables: Iterable[Table]) -> None:
        for name, table in {each.name: each for each in tables if each.name in self._verified}.items():
            self._verified[name] = self._audited(table, self._verified[name], self._own_commits[name])
            self._own_commits[name] = 0

    def _audited(self, table: Table, since: int, own: int) -> int:
        """The latest version, if no more than `own` commits have changed rows after version `since`."""
        latest = super().version(table)
        latest = _ABSENT if latest is None else latest
        if UNVERSIONED in (since, latest):
            return UNVERSIONED
        changes: list[Any] = []
        if latest > since + own:
            # The margin is for commits that arrive between the two queries.
            history = self.spark.sql(f"DESCRIBE HISTORY {self.sql_name(table)} LIMIT {latest - since + 10}")
            commits = history.select("version", "operation").collect()
            changes = [version for version, operation in commits if version > since and not _UPKEEP.match(operation)]
        if latest < since or len(changes) > own:
            found = "is gone" if latest == _ABSENT else f"is now at version {latest}"
            raise StorageError(
                f"Another run changed {self.location(table)} while this one was using it (it {found}), so the tables "
                "may not agree. Wait until nothing else writes to this output, then run again."
            )
        return latest
