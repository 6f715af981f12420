"""One run: what its stages share, and the record that each of them leaves."""

import datetime as dt
import logging
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from clvspark import __version__
from clvspark.config import Settings
from clvspark.config.input import Source
from clvspark.config.record import without_passwords
from clvspark.config.settings import with_usable_family
from clvspark.engines import batches_spark
from clvspark.engines.caching_spark import falling_back_on
from clvspark.engines.faults import cause, passing_fault
from clvspark.errors import ClvsparkError, InputError, SetupError, StorageError
from clvspark.io.logs.columns import expected_columns
from clvspark.io.logs.reading import chosen_settings
from clvspark.io.names import name_key
from clvspark.io.sources import Opened, open_source
from clvspark.store.guard import GuardedWarehouse
from clvspark.store.scratch import scratch_copy
from clvspark.store.tables.declaration import Table
from clvspark.store.tables.runs import RUNS

log = logging.getLogger("clvspark")

MAX_MESSAGE_LENGTH = 2000


@dataclass
class StageRecord:
    """What a stage says of itself in `runs`. `counts` is keyed by that table's column names."""

    as_of: dt.date | None = None
    input_version: str | None = None
    customers: int | None = None
    counts: dict[str, Any] = field(default_factory=dict)


class Run:
    """The session, settings and tables of a run, and what it has to tell the user at its end."""

    def __init__(self, spark: SparkSession, settings: Settings) -> None:
        self.spark = spark
        self.run_id = f"{_now():%Y%m%dT%H%M%SZ}-{uuid.uuid4().hex[:8]}"
        self.warehouse = GuardedWarehouse(spark, settings.output, self.run_id)
        self.warnings: list[str] = []
        self.overview: list[str] = []
        self.settings = settings if settings.input.kind == "histograms" else with_usable_family(settings, self.warn)
        self.backtest: list[str] = []  # its lines of the overview, which outlast the stage that made them
        self.page: tuple[str, dt.date, int] | None = None  # the report, once it has been drawn
        self._recorded_warnings = 0
        # What this run has stored, and need not query: the summary's date, unit and whether it has amounts; the models.
        self.summarised: tuple[dt.date, str, bool] | None = None
        self.fitted: tuple[dt.date, Sequence[Any]] | None = None
        self._opened: dict[Source, Opened] = {}
        self._in_use: set[Source] = set()

    def progress(self, message: str) -> None:
        log.info("%s", message)

    def add_overview(self, lines: Sequence[str]) -> None:
        self.overview = [*self.overview, "", *lines] if self.overview and lines else [*self.overview, *lines]

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            log.warning("%s", message, extra={"run_warning": True})

    def open(self, source: Source, columns: Sequence[str]) -> Opened:
        """An input at the version that this run first saw. The stage fails if one of its files is then rewritten."""
        if source not in self._opened:
            self._opened[source] = open_source(self.spark, source, columns=columns)
        self._in_use.add(source)
        return self._opened[source]

    def open_log(self) -> Opened:
        """The transaction log. Files are opened again once its columns are chosen, as each must have those."""
        given, attributes = self.settings.input, self.settings.cohorts.by
        opened = self.open(given, expected_columns(given, attributes))
        if opened.files:
            chosen = chosen_settings(opened.frame, given, attributes)
            wanted, then = (list(map(name_key, expected_columns(each))) for each in (chosen, given))
            return opened if wanted == then else self.open(chosen, expected_columns(chosen, attributes))
        return opened

    def _check_inputs(self) -> None:
        for source in self._in_use:
            self._opened[source].check_unchanged()

    @contextmanager
    def _stored(self, frame: DataFrame) -> Iterator[DataFrame]:
        with batches_spark.executor_errors(), scratch_copy(self.warehouse, frame) as stored:
            yield stored

    @contextmanager
    def _watched(self) -> Iterator[None]:
        self._in_use.clear()
        with falling_back_on(self._stored), self.warehouse.guarded(self._check_inputs):
            try:
                yield
            except Exception:
                self._check_inputs()  # A file that is half rewritten causes all kinds of errors: name the real cause.
                raise

    @contextmanager
    def stage(self, name: str) -> Iterator[StageRecord]:
        """Run a stage, and write its row in `runs` last, whether it succeeds or fails.

        The stage fails if its inputs, or the tables that it uses, are changed by anyone else meanwhile.
        """
        record, started = StageRecord(), _now()

        def write(status: str, message: str | None) -> None:
            row = asdict(record)
            row.update(row.pop("counts"), stage=name, status=status, message=message)
            row.update(warnings=self.warnings[self._recorded_warnings :], started_at=started, finished_at=_now())
            self._recorded_warnings = len(self.warnings)
            row.update(settings=self.settings.to_json(), clvspark_version=__version__, spark_version=self.spark.version)
            try:
                self.warehouse.append(RUNS, [row])
            except StorageError:  # Of two runs that create the table at once, one loses, and can then append.
                self.warehouse.append(RUNS, [row])

        try:
            with _job_errors(), self._watched():
                yield record
        except Exception as error:
            try:
                write("failed", without_passwords(str(error) or type(error).__name__)[:MAX_MESSAGE_LENGTH])
            except ConnectionRefusedError:  # Python reaches the JVM through a socket.
                raise SetupError(
                    "Spark's JVM ended in the middle of the run, most often for lack of memory. Its log says why. "
                    "Raise spark.driver.memory if the heap was full, or lower it if the system killed the process."
                ) from error
            except Exception as second:  # The stage's own error is the one to show.
                log.debug("The failure could not be recorded: %s", second)
            raise
        write("succeeded", None)

    def check_not_later(self, table: Table, as_of: dt.date) -> None:
        """Stop if `table` holds rows for a date after `as_of`, unless the settings allow replacing them."""
        frame = None if self.settings.output.replace_later else self.warehouse.find(table)
        stored = None if frame is None else frame.agg(F.max("as_of")).collect()[0][0]
        if stored is not None and stored > as_of:
            raise StorageError(
                f"{self.warehouse.location(table)} is as of {stored}, and this run is for the earlier {as_of}. "
                "Choose another output, or set output.replace_later: true to replace it."
            )


@contextmanager
def _job_errors() -> Iterator[None]:
    """Turn the failures of a Spark job that a user can cure into one message."""
    try:
        yield
    except ClvsparkError:
        raise
    except Exception as error:
        text = str(error)
        if "OutOfMemoryError" in text:
            raise SetupError(
                "Spark ran out of memory. Raise spark.driver.memory for a local session or spark.executor.memory on "
                "a cluster, or raise spark.sql.shuffle.partitions."
            ) from error
        if "No space left on device" in text:
            remedy = "Free some, or set spark.local.dir to a larger disk."
            raise SetupError(f"Spark ran out of disk space. {remedy}") from error
        if fault := passing_fault(error):
            raise StorageError(f"Spark lost its storage: {without_passwords(fault)}") from error
        unreadable = re.search(r"(?:while reading file|read footer for file:) (\S+?)\.?\s", text)
        if file := unreadable or re.search(r"(\S+) is not a Parquet file", text):
            raise InputError(
                without_passwords(f"Spark cannot read {file[1]} ({cause(error, deepest=True)}). ")
                + "If that is a passing fault of the storage, running again may help. Otherwise the file is damaged, "
                "was removed, or has other column types than the files beside it: restore or replace it."
            ) from error
        raise


def _now() -> dt.datetime:
    return dt.datetime.now(dt.timezone.utc)
