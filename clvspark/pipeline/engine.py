"""Which engine runs a command. `auto` is Spark wherever that can start, so that no job changes engine by itself."""

from __future__ import annotations

import logging
from importlib import metadata
from importlib.util import find_spec
from typing import TYPE_CHECKING

from clvspark.config import Settings
from clvspark.engines import machine, paths
from clvspark.engines.launcher.java import find_java
from clvspark.engines.launcher.session import get_session, has_session, require_delta, require_lasting_catalog
from clvspark.errors import InputError, SetupError

if TYPE_CHECKING:
    from clvspark.engines.protocol import Session

log = logging.getLogger("clvspark")

_GET_SPARK = "Spark needs Java 17 or later, and: pip install 'clvspark[spark]'"
_MEMORY_SHARE = 0.8


class TooLargeError(InputError):
    """The log does not fit in this machine's memory."""


def session_for(
    settings: Settings, spark: Session | None, input_bytes: int | None, reads_input: bool, warm: bool = False
) -> Session | None:
    """Say which engine runs and why, and give its session, or None for the local engine."""
    without_spark = _why_no_spark(settings) if settings.engine == "auto" and spark is None else None
    if settings.engine == "local" or without_spark:
        why = without_spark or "engine is set to local"
        if beyond := _beyond_this_machine(settings, reads_input):
            raise SetupError(
                f"{beyond} needs Spark, but {why}. {_GET_SPARK if without_spark else 'Use --engine spark.'}"
            )
        log.info("Engine: local, as %s.", why)
        return None
    why = "engine is set to spark" if settings.engine == "spark" else "a session is at hand"
    if settings.engine == "auto" and spark is None and not has_session():
        why = "it is installed. For a small log, --engine local is quicker"
    log.info("Engine: Spark, as %s.", why)
    if spark is None:
        metastore = bool(settings.output.schema or settings.input.table)
        spark = get_session(settings.spark, input_bytes=input_bytes, metastore=metastore, warm=warm)
    else:
        require_delta(spark)
    if settings.output.schema:
        require_lasting_catalog(spark, settings.output.schema)
    return spark


def require_room(settings: Settings) -> None:
    """Refuse a log that the local engine could not hold, before any of it is read."""
    from clvspark.io.sources_local import LocalInput

    needed, memory = LocalInput.of(settings.input).memory_needed(), machine.memory_bytes()
    if needed > _MEMORY_SHARE * memory:
        raise TooLargeError(
            f"{settings.input.path} is too large for the local engine, which would need about {needed / 1e9:,.1f} GB "
            f"of this machine's {memory / 1e9:,.1f} GB. Set engine to spark, which works through the disk. {_GET_SPARK}"
        )


def _why_no_spark(settings: Settings) -> str | None:
    if has_session() or "spark.remote" in settings.spark:
        return None
    if find_spec("pyspark") is None:
        return "PySpark is not installed"
    try:
        find_java(oldest=8 if metadata.version("pyspark").startswith("3.") else 17)
    except (SetupError, metadata.PackageNotFoundError) as error:
        # A PySpark that was not installed by pip brings its own ways of starting.
        return str(error).partition(". Install")[0] if isinstance(error, SetupError) else None
    return None


def _beyond_this_machine(settings: Settings, reads_input: bool) -> str | None:
    covariates = settings.covariates
    sources = [*[settings.input] * reads_input, covariates.static, *covariates.time_varying, *covariates.scenario]
    places = [settings.output.path, settings.report.path, *(each.path for each in sources if each)]
    named = [settings.output.schema, *(each.table for each in sources if each)]
    named += [place for place in places if place and paths.on_driver(paths.resolved(place)) is None]
    named += ["model.execution: distributed"] * (settings.model.execution == "distributed")
    return next(filter(None, named), None)
