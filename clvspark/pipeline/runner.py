"""Running stages in order. It imports an engine only once the settings are known to be usable."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from clvspark.config import Settings, load_settings
from clvspark.config.fields import build
from clvspark.engines import paths
from clvspark.engines.launcher.session import get_session, has_session, local_bytes
from clvspark.errors import ClvsparkError, SettingsError, SetupError
from clvspark.pipeline.engine import require_room, session_for
from clvspark.progress import shown_if_long

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from clvspark.pipeline.runs import Run

STAGES = ("aggregate", "fit", "score", "validate", "report")
MAIN_STAGES = ("aggregate", "fit", "score")
_OF_THE_LOG = {"aggregate", "validate"}
_READERS = ("report", "mlflow")


def run(
    settings: Settings | Mapping[str, Any] | str | os.PathLike[str],
    spark: SparkSession | None = None,
    stages: str | Sequence[str] = MAIN_STAGES,
) -> Run:
    """Run the job that `clvspark run` runs, or some of its stages: from a log to Delta tables.

    Parameters
    ----------
    settings : Settings, dict or path
        The settings, as nested dicts or as the path of a YAML file. They must name an input and an output.
    spark : SparkSession, optional
        A session with Delta Lake. By default it is the one that exists, or else a new one, which is left running.
        Where Spark cannot start, or with the setting `engine: local`, none is used.
    stages : str or list of str
        Any of "aggregate", "fit", "score", "validate" and "report", in the order in which they are to run. Their
        tables are written together, once all have succeeded.

    Returns
    -------
    Run
        It has the `run_id` that the rows carry, the `warnings` and the same as coded `findings`, the lines of the
        closing table in `overview`, and the output's place in `warehouse.root`.
    """
    settings = as_settings(settings)
    stages = [stages] if isinstance(stages, str) else list(stages)
    _check(settings, stages)
    reads_input = _reads_input(settings, stages)
    size = local_bytes(settings.input.path if reads_input else settings.output.path)
    had_session = spark is not None or has_session()
    spark = session_for(settings, spark, size, reads_input, warm="aggregate" in stages)
    if spark is None and reads_input and settings.input.path:
        require_room(settings)
    _check_apart(settings, stages, spark)

    from clvspark.pipeline.rehearsal import rehearse
    from clvspark.pipeline.runs import Run

    current = Run(spark, settings)
    rehearse(current, stages, had_session)
    current.warehouse.starts_afresh = set(MAIN_STAGES) <= set(stages)
    with shown_if_long():
        _run_stages(current, [*stages, "mlflow"] if settings.mlflow.experiment and "score" in stages else stages)
    return current


def _run_stages(current: Run, stages: Sequence[str]) -> None:
    """Stages that follow each other are published as one. The report and MLflow's record read what is published."""
    with current.alone():
        for reads, group in itertools.groupby(stages, lambda stage: stage if stage in _READERS else None):
            current.page = current.page if reads else None
            with current.publishing():
                for stage in group:
                    _stage_function(current.settings, stage)(current)


def as_settings(settings: Settings | Mapping[str, Any] | str | os.PathLike[str]) -> Settings:
    if isinstance(settings, Mapping):
        return build(Settings, settings)
    return settings if isinstance(settings, Settings) else load_settings(settings)


def register_function(
    settings: Settings | Mapping[str, Any] | str | os.PathLike[str],
    spark: SparkSession | None = None,
    name: str = "clv_scores",
) -> None:
    """Make the models behind the latest scores a SQL function, as a fitted model's `register_function` does.

    Parameters
    ----------
    settings : Settings, dict or path
        They name the output that holds the models, and give the `value` settings. With `as_of`, no later model is used.
    spark : SparkSession, optional
        By default it is the one that exists, or else a new one.
    name : str
        As in `SELECT customer_id, clv_scores(struct(*)).clv FROM customer_summary`.
    """
    settings = as_settings(settings)
    spark = spark or get_session(settings.spark, metastore=bool(settings.output.schema))

    from clvspark.pipeline.runs import Run
    from clvspark.pipeline.stored import stored_function

    stored_function(Run(spark, settings)).register(spark, name)


def add_report(done: Run) -> None:
    """Write the report of a finished run, if it has a place. The tables stand whatever becomes of the page."""
    if done.settings.report_file:
        try:
            _run_stages(done, ["report"])
        except ClvsparkError as error:
            done.warn("no_report", f"The tables are complete, but no report was written. {error}")


def _stage_function(settings: Settings, stage: str) -> Callable[[Run], None]:
    """Each is imported when it is needed, as Matplotlib and SciPy are slow to import."""
    of_histograms = settings.input.kind == "histograms" and stage not in ("validate", "mlflow")
    module = "histogram_input" if of_histograms else "tracking" if stage == "mlflow" else stage
    function: Callable[[Run], None] = getattr(import_module(f"clvspark.pipeline.{module}"), stage)
    return function


def _reads_input(settings: Settings, stages: Collection[str]) -> bool:
    return bool(_OF_THE_LOG & set(stages)) or ("fit" in stages and settings.model.family == "auto")


def _check(settings: Settings, stages: Sequence[str]) -> None:
    if unknown := [stage for stage in stages if stage not in STAGES]:
        raise SettingsError(f"{unknown[0]!r} is not a stage. The stages are: {', '.join(STAGES)}.")
    if _OF_THE_LOG & set(stages) and not (settings.input.path or settings.input.table):
        raise SettingsError("No input is named. Give --input PATH, or set input.path or input.table.")
    output = settings.output.path
    if not (output or settings.output.schema):
        raise SettingsError("No output is named. Give --output FOLDER, or set output.path or output.schema.")
    if output and os.path.isfile(output):
        raise SettingsError(f"The output {output} is a file. Name a folder: each table becomes a folder inside it.")
    if settings.mlflow.experiment and find_spec("mlflow") is None:
        raise SetupError("mlflow.experiment is set, but MLflow is not installed. Run: pip install 'clvspark[mlflow]'")
    _check_apart(settings, stages, None)


def _check_apart(settings: Settings, stages: Sequence[str], spark: SparkSession | None) -> None:
    """Only with a session is it known which URI a plain path is the same as."""
    if (output := settings.output.path) and settings.input.path and _reads_input(settings, stages):
        places = (paths.resolved(path, spark) for path in (settings.input.path, output))
        source, target = (paths.on_driver(place) or place for place in places)
        if f"{target}/".startswith(f"{source}/"):
            raise SettingsError(
                f"The output {output} is inside the input {settings.input.path}, so the next run would read it as "
                "transactions. Choose a folder outside the input."
            )
