"""Running stages in order. Imports Spark only once the settings are known to be usable."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

from clvspark.config import Settings, load_settings
from clvspark.config.fields import build
from clvspark.engines.launcher.session import get_session, local_bytes, require_delta
from clvspark.errors import SettingsError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from clvspark.pipeline.runs import Run

# Each is the function of that name in the module of that name in this package.
STAGES = ("aggregate", "fit", "score", "validate", "report")
MAIN_STAGES = ("aggregate", "fit", "score")


def run(
    settings: Settings | Mapping[str, Any] | str | os.PathLike[str],
    spark: SparkSession | None = None,
    stages: str | Sequence[str] = MAIN_STAGES,
) -> Run:
    """Run `stages` with settings given as `Settings`, as nested dicts or as the path of a YAML file.

    The result has `run_id`, `warnings`, the lines of the cohort table in `overview`, and the `warehouse`.
    The session is left running.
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

    current = Run(spark, settings)
    for stage in stages:
        module = "histogram_input" if settings.input.kind == "histograms" and stage in MAIN_STAGES else stage
        getattr(import_module(f"clvspark.pipeline.{module}"), stage)(current)
    return current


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
