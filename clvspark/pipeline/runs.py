"""One run: what its stages share, and the record that each of them leaves."""

from __future__ import annotations

import datetime as dt
import json
import logging
import uuid
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

from clvspark import __version__
from clvspark.config import Settings
from clvspark.config.input import Source
from clvspark.config.settings import with_usable_family
from clvspark.customers.base import CustomerBase
from clvspark.engines.faults import job_errors
from clvspark.engines.protocol import Frame, Session
from clvspark.errors import SettingsError, SetupError, StorageError, without_passwords
from clvspark.findings import Findings
from clvspark.io.files.listing import Opened
from clvspark.io.logs.columns import expected_columns
from clvspark.io.logs.reading import chosen_settings
from clvspark.io.names import name_key
from clvspark.io.sources_local import LocalInput
from clvspark.progress import step
from clvspark.store.draft import Draft
from clvspark.store.lock import locked
from clvspark.store.opening import backend_for
from clvspark.store.shapes import Record
from clvspark.store.tables.declaration import Table

log = logging.getLogger("clvspark")

MAX_MESSAGE_LENGTH = 2000


class Run:
    """The settings and tables of a run, and what it has to tell the user at its end. `spark` is None if it is local."""

    def __init__(self, spark: Session | None, settings: Settings) -> None:
        self.spark, self.run_id = spark, f"{_now():%Y%m%dT%H%M%SZ}-{uuid.uuid4().hex[:8]}"
        self.findings = Findings(lambda code, text, *_: log.warning("%s", text, extra={"run_warning": True}))
        self.warn = self.findings.warn
        self.warehouse = Draft(backend_for(settings.output, spark), self.run_id, self.warn)
        self.settings = settings if settings.input.kind == "histograms" else with_usable_family(settings, self.warn)
        self.overview: list[str] = []
        self.backtest: list[str] = []  # its lines of the overview, which outlast the stage that made them
        self.page: tuple[str, dt.date, int] | None = None  # the report, once it has been drawn
        self.base: CustomerBase | None = None  # once a stage has made it or read it
        self.kept = ExitStack()  # what Spark keeps until the tables are written
        self._stages: list[Record] = []
        self._recorded_findings = 0
        self._opened: dict[Source, Opened] = {}

    @property
    def warnings(self) -> list[str]:
        return self.findings.texts

    def progress(self, message: str) -> None:
        step(message)

    def add_overview(self, lines: Sequence[str]) -> None:
        self.overview = [*self.overview, "", *lines] if self.overview and lines else [*self.overview, *lines]

    def succeeded(self, *stages: str) -> list[Record]:
        """The rows of `runs` for these stages, or for all, that succeeded, this run's included. The latest is last."""
        done = [*self.warehouse.runs, *(each for each in self._stages if each["status"] == "succeeded")]
        return [each for each in done if not stages or each["stage"] in stages]

    def opened(self, source: Source, columns: Sequence[str]) -> Any:
        """An input at the version that this run first saw. The run fails if one of its files is then rewritten."""
        if source in self._opened:
            return self._opened[source]
        if self.spark is None:
            self._opened[source] = LocalInput.of(source)
        else:
            from clvspark.io.sources_spark import open_source

            self._opened[source] = open_source(self.spark, source, columns=columns)
        return self._opened[source]

    def table(self, source: Source, columns: Sequence[str]) -> Frame:
        opened = self.opened(source, columns)
        return opened.rows(columns) if self.spark is None else opened.frame

    def transactions(self, record: Record) -> Frame | LocalInput:
        """The log. On Spark, files are opened again once its columns are chosen, as each must have those."""
        given, attributes = self.settings.input, self.settings.cohorts.by
        opened = self.opened(given, expected_columns(given, attributes))
        if self.spark is not None and opened.files:
            chosen = chosen_settings(opened.frame, given, attributes)
            wanted, then = (list(map(name_key, expected_columns(each))) for each in (chosen, given))
            opened = opened if wanted == then else self.opened(chosen, expected_columns(chosen, attributes))
        record["input_version"] = opened.version
        return opened if self.spark is None else opened.frame

    def check_not_later(self, table: Table, as_of: dt.date) -> None:
        """Stop if `table` holds rows for a date after `as_of`, unless the settings allow replacing them."""
        stored = None if self.settings.output.replace_later else self.warehouse.last_date(table)
        if stored is not None and stored > as_of:
            raise StorageError(
                f"{self.warehouse.location(table)} is as of {stored}, and this run is for the earlier {as_of}. "
                "Choose another output, or set output.replace_later: true to replace it."
            )

    def report_path(self) -> str:
        if (path := self.settings.report_file) is None:
            raise SettingsError(
                f"The report is an ordinary file, and the schema {self.warehouse.root} is not a place for one. Set "
                "report.path to a file's path or URI, or on Databricks to one under /Volumes."
            )
        return path

    def alone(self) -> AbstractContextManager[None]:
        """Keep other runs out of the output, where it can be locked."""
        return locked(self.warehouse.root) if self.warehouse.backend.on_this_disk else nullcontext()

    @contextmanager
    def stage(self, name: str) -> Iterator[Record]:
        """A stage fills in its own row of `runs`. It belongs inside `publishing`."""
        record: Record = {"stage": name, "status": "failed", "started_at": _now(), "run_id": self.run_id}
        record |= dict.fromkeys(("as_of", "customers")) | {"clvspark_version": __version__}
        self._stages.append(record)
        try:
            yield record
            record["status"] = "succeeded"
        finally:
            found, self._recorded_findings = self.findings[self._recorded_findings :], len(self.findings)
            coded = [{"code": each.code, "severity": each.severity, "figures": each.figures} for each in found]
            record |= {"warnings": [each.text for each in found], "findings": json.dumps(coded)}
            record |= {"finished_at": _now(), "settings": self.settings.to_json()}

    @contextmanager
    def publishing(self) -> Iterator[None]:
        """Write the tables of the block's stages once all have succeeded, and then their rows of `runs`."""
        version = {"spark_version": self.spark and self.spark.version}
        try:
            with job_errors(), self.kept, self._watching_inputs():
                if self.spark is not None:
                    from clvspark.store.scratch_spark import in_place_of_cache

                    self.kept.enter_context(in_place_of_cache(self.warehouse.backend, self.run_id))
                yield
                self.warehouse.publish([each | version for each in self._stages], self._check_inputs)
        except Exception as error:
            self._record_failure(error, version)
            raise
        finally:
            self._stages, self.base = [], None
            self._opened.clear()
            self.warehouse.discard()

    def _check_inputs(self) -> None:
        for opened in self._opened.values():
            opened.check_unchanged()

    @contextmanager
    def _watching_inputs(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            self._check_inputs()  # A file that is half rewritten causes all kinds of errors: name the real cause.
            raise

    def _record_failure(self, error: Exception, version: Record) -> None:
        message = without_passwords(str(error) or type(error).__name__)[:MAX_MESSAGE_LENGTH]
        earlier = f"Its tables were not published, as the run then failed: {message}"
        rows = [each | version | {"status": "failed", "message": earlier} for each in self._stages]
        try:
            if rows:
                self.warehouse.record([*rows[:-1], rows[-1] | {"message": message}])
        except ConnectionRefusedError:  # Python reaches the JVM through a socket.
            raise SetupError(
                "Spark's JVM ended in the middle of the run, most often for lack of memory. Its log says why. "
                "Raise spark.driver.memory if the heap was full, or lower it if the system killed the process."
            ) from error
        except Exception as second:  # The run's own error is the one to show.
            log.debug("The failure could not be recorded: %s", second)


def _now() -> dt.datetime:
    return dt.datetime.now(dt.timezone.utc)
