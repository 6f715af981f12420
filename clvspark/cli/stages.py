"""`clvspark run`, and each stage alone."""

import argparse
import logging
import re
import shlex
import sys
from typing import Any

from clvspark.errors import without_passwords


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", nargs="?", metavar="CONFIG", help="a YAML settings file")
    parser.add_argument("--input", metavar="PATH", help="the transaction log: a file, folder, glob or Delta table")
    parser.add_argument("--output", metavar="PATH", help="the folder for the Delta tables")
    parser.add_argument("--as-of", metavar="DATE", help="the last day to use (default: the last date in the input)")
    add_engine(parser)
    purpose = "change a setting, such as value.margin=0.3"
    parser.add_argument("--set", action="extend", nargs="+", default=[], metavar="KEY=VALUE", help=purpose)


def add_engine(parser: argparse.ArgumentParser) -> None:
    purpose = "local needs no Java, and spark takes logs of any size (default: auto, which is Spark if it can start)"
    parser.add_argument("--engine", choices=("auto", "local", "spark"), help=purpose)


def execute(arguments: argparse.Namespace) -> None:
    from clvspark.config import load_settings
    from clvspark.pipeline.engine import TooLargeError
    from clvspark.pipeline.runner import MAIN_STAGES, add_report, run

    settings = load_settings(*sources(arguments))
    log, warnings = logging.getLogger("clvspark"), _Warnings()
    log.addHandler(warnings)
    try:
        done = run(settings, stages=MAIN_STAGES if arguments.command == "run" else arguments.command)
        if arguments.command == "run":
            add_report(done)
        if done.overview:
            print("\n" + "\n".join(done.overview) + "\n")
        print(f"The tables are in {without_passwords(done.warehouse.root)} (run {done.run_id}).", flush=True)
    except TooLargeError as error:
        command = re.sub(" --engine[ =]local", "", shlex.join(["clvspark", *arguments.words, "--engine", "spark"]))
        raise TooLargeError(f"{error}\nThe command is then: {command}") from None
    finally:  # A warning often explains the error that follows it.
        log.removeHandler(warnings)
        for message in warnings.messages:
            print(f"Warning: {message}", file=sys.stderr)


def sources(arguments: argparse.Namespace) -> tuple[str | None, list[Any]]:
    """The settings file and the overrides, of which the named flags come last and win."""
    config, overrides = arguments.config, list(arguments.set)
    # `--set` takes every word after it, which may end with the settings file.
    if config is None and len(overrides) > 1 and "=" not in overrides[-1]:
        config = overrides.pop()
    if arguments.input:
        overrides += [("input.path", arguments.input), ("input.table", None)]
    if arguments.output:
        overrides += [("output.path", arguments.output), ("output.schema", None)]
    if arguments.as_of:
        overrides.append(("as_of", arguments.as_of))
    if arguments.engine:
        overrides.append(("engine", arguments.engine))
    return config, overrides


class _Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "run_warning"):
            self.messages.append(record.getMessage())
