"""Noticing that another run has written the same output.

Delta has no transaction across tables, and a lock would outlive a killed driver and block the rerun. So a run
remembers the version at which it first saw each table, and makes sure that every later commit is one of its own.
"""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession

from clvspark.config.output import OutputSettings
from clvspark.errors import StorageError
from clvspark.tables.declaration import Table
from clvspark.tables.faults import WriteConflict
from clvspark.tables.frames import Records
from clvspark.tables.runs import RUNS
from clvspark.tables.store import UNVERSIONED, Warehouse

log = logging.getLogger("clvspark")

_ABSENT = -1
_ATTEMPTS = 3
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

    def _write(self, table: Table, commit: Callable[[], None]) -> None:
        if self._check_inputs is not None and table.name != RUNS.name:
            self._check_inputs()
            # Once the first table is written, only a rival for the same tables is a reason to leave the rest behind.
            self._verify([*(self._written or self._used).values(), table])
            self._written[table.name] = table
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
