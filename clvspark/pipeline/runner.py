"""Running stages in order. Imports Spark only once the settings are known to be usable."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from clvspark.config import Settings, load_settings
from clvspark.config.fields import build
from clvspark.engines.launcher.session import get_session, local_bytes, require_delta
from clvspark.errors import ClvsparkError, SettingsError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from clvspark.pipeline.runs import Run

STAGES = ("aggregate", "fit", "score", "validate", "report")
MAIN_STAGES = ("aggregate", "fit", "score")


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
        A session with Delta Lake. By default it is the one that exists, or else a new one. It is left running.
    stages : str or list of str
        Any of "aggregate", "fit", "score", "validate" and "report", in the order in which they are to run.

    Returns
    -------
    Run
        It has the `run_id` that the rows carry, the `warnings`, the lines of the closing table in `overview`, and
        the output's place in `warehouse.root`.
    """
    if isinstance(settings, Mapping):
        settings = build(Settings, settings)
    elif not isinstance(settings, Settings):
        settings = load_settings(settings)
    stages = [stages] if isinstance(stages, str) else list(stages)
    _check(settings, stages)
    if spark is None:
        size = local_bytes(settings.input.path if {"aggregate", "validate"} & set(stages) else settings.output.path)
        metastore = bool(settings.output.schema or settings.input.table)
        spark = get_session(settings.spark, input_bytes=size, metastore=metastore, warm="aggregate" in stages)
    else:
        require_delta(spark)

    from clvspark.pipeline.runs import Run

    current, functions = Run(spark, settings), _stage_functions(settings, stages)
    for stage in stages:
        functions[stage](current)
    return current


def add_report(done: Run) -> None:
    """Write the report of a finished run, if it has a place. The tables stand whatever becomes of the page."""
    if done.settings.report_file:
        try:
            _stage_functions(done.settings, ["report"])["report"](done)
        except ClvsparkError as error:
            done.warn(f"The tables are complete, but no report was written. {error}")


def _stage_functions(settings: Settings, stages: Sequence[str]) -> dict[str, Callable[[Run], None]]:
    from clvspark.pipeline import aggregate, fit, histogram_input, score, validate

    histograms = settings.input.kind == "histograms"
    functions: dict[str, Callable[[Run], None]] = {
        "aggregate": histogram_input.aggregate if histograms else aggregate.aggregate,
        "fit": histogram_input.fit if histograms else fit.fit,
        "score": histogram_input.score if histograms else score.score,
        "validate": validate.validate,
    }
    if "report" in stages:  # It needs Matplotlib, which is slow to import.
        from clvspark.pipeline import report

        functions["report"] = report.report_histograms if histograms else report.report
    return functions


def _check(settings: Settings, stages: Sequence[str]) -> None:
    if unknown := [stage for stage in stages if stage not in STAGES]:
        raise SettingsError(f"{unknown[0]!r} is not a stage. The stages are: {', '.join(STAGES)}.")
    reads_input = {"aggregate", "validate"} & set(stages)
    if reads_input and not (settings.input.path or settings.input.table):
        raise SettingsError("No input is named. Give --input PATH, or set input.path or input.table.")
    output = settings.output.path
    if not (output or settings.output.schema):
        raise SettingsError("No output is named. Give --output FOLDER, or set output.path or output.schema.")
    if output and os.path.isfile(output):
        raise SettingsError(f"The output {output} is a file. Name a folder: each table becomes a folder inside it.")
    if output and settings.input.path and reads_input:
        source, target = (os.path.abspath(os.path.expanduser(path)) for path in (settings.input.path, output))
        if (target + os.sep).startswith(source + os.sep):
            raise SettingsError(
                f"The output {output} is inside the input {settings.input.path}, so the next run would read it as "
                "transactions. Choose a folder outside the input."
            )
