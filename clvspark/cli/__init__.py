"""The `clvspark` command. A command imports what it needs when it runs, so that starting is quick."""

from __future__ import annotations

import argparse
import io
import logging
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from clvspark import __version__
from clvspark.cli import export, histogram, inspect, simulate, stages, survivors
from clvspark.errors import ClvsparkError


def main(argv: Sequence[str] | None = None) -> None:
    """Run the `clvspark` command. It raises only on failure: a Databricks wheel task fails on any SystemExit.

    Parameters
    ----------
    argv : list of str, optional
        The arguments, such as ["run", "--input", "orders.csv"]. By default they are those of the process.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A scheduler's locale is often ASCII, and labels need not be.
            stream.reconfigure(errors="backslashreplace")
    arguments = _parser().parse_args(words := list(sys.argv[1:] if argv is None else argv))
    arguments.words = words
    try:
        with _progress(arguments.quiet or arguments.command == "inspect"):
            commands = {"histogram": histogram, "simulate": simulate, "inspect": inspect, "export": export}
            commands["survivors"] = survivors
            commands.get(arguments.command, stages).execute(arguments)
    except ClvsparkError as error:
        if arguments.debug:
            raise
        from clvspark.errors import without_passwords

        print(f"clvspark: {without_passwords(str(error))}", file=sys.stderr)
        raise SystemExit(1) from None
    except KeyboardInterrupt:
        print("clvspark: interrupted. The last complete run stands; run again to finish.", file=sys.stderr)
        raise SystemExit(130) from None
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(141) from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="clvspark",
        description="Customer lifetime value from transaction logs, on Spark and Delta Lake.",
        epilog="Start with: clvspark run --input orders.csv --output out",
    )
    parser.add_argument("--version", action="version", version=f"clvspark {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")

    inspect.add_arguments(add("inspect", "show how a file of orders would be read, without Spark"))
    stages.add_arguments(add("run", "aggregate, fit, score and write the report"))
    stages.add_arguments(add("aggregate", "summarise transactions by customer and cohort"))
    stages.add_arguments(add("fit", "fit models to the stored summary"))
    stages.add_arguments(add("score", "value each customer with the stored models"))
    stages.add_arguments(add("validate", "fit up to a cut-off and compare the forecasts with what followed"))
    stages.add_arguments(add("report", "write the HTML report from the stored tables"))
    export.add_arguments(add("export", "write a result table as CSV, Excel or Parquet"))
    histogram.add_arguments(add("histogram", "value cohorts from counts of customers alone, without Spark"))
    survivors.add_arguments(add("survivors", "project retention from a table of subscribers left, without Spark"))
    simulate.add_arguments(add("simulate", "write a simulated transaction log of any size"))
    for command in commands.choices.values():
        command.add_argument("--quiet", action="store_true", help="show no progress")
        command.add_argument("--debug", action="store_true", help="show the stack trace of an error")
    return parser


class _Progress(logging.Formatter):
    def __init__(self) -> None:
        super().__init__()
        self._started = time.time()

    def format(self, record: logging.LogRecord) -> str:
        kind = "Warning: " if record.levelno >= logging.WARNING else ""
        return f"[{record.created - self._started:4.0f}s] {kind}{record.getMessage()}"


@contextmanager
def _progress(quiet: bool) -> Iterator[None]:
    """Show progress on standard error, which leaves standard output to the results."""
    log, handler = logging.getLogger("clvspark"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Progress())
    # A run's warnings are printed once, at its end, where they are not scrolled away.
    handler.addFilter(lambda record: not hasattr(record, "run_warning"))
    level, propagate = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate
