"""`clvspark simulate`."""

import argparse
import logging
from dataclasses import fields

from clvspark.config.fields import argument
from clvspark.errors import SettingsError
from clvspark.simulation.settings import Simulation

_HELP = {
    "customers": "how many customers",
    "seed": "the same seed gives the same log",
    "r": "shape of the purchase rates",
    "alpha": "purchases come at a mean rate of r / alpha a week",
    "s": "shape of the dropout rates",
    "beta": "customers leave at a mean rate of s / beta a week",
    "p": "shape of a customer's order values",
    "q": "shape of the differences in spend between customers",
    "gamma": "the mean order value is p * gamma / (q - 1)",
    "acquisition": "customers arrive evenly over this time from the log's start",
    "span": "the length of the log",
    "end": "the log's last day",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", required=True, metavar="PATH", help="a new folder for the log")
    defaults = vars(Simulation())
    for name, purpose in _HELP.items():
        required = name == "customers"
        default = "" if required else f" (default: {defaults[name]})"
        parser.add_argument(f"--{name}", required=required, help=purpose + default)
    parser.add_argument("--format", choices=("delta", "parquet", "csv"), default="delta", help="(default: delta)")


def execute(arguments: argparse.Namespace) -> None:
    from clvspark.engines.launcher.session import get_session

    checks = {field.name: field.metadata["check"] for field in fields(Simulation)}
    given = {name: value for name, value in vars(arguments).items() if name in checks and value}
    simulation = Simulation(**{name: argument(f"--{name}", value, checks[name]) for name, value in given.items()})
    if faults := simulation.conflicts():
        raise SettingsError(faults[0])
    rows = simulation.expected_rows()
    spark = get_session(input_bytes=int(10 * rows))

    from clvspark.simulation.customers import simulate
    from clvspark.simulation.writing import write_log

    logging.getLogger("clvspark").info("Simulating about %s transactions", f"{rows:,.0f}")
    where = write_log(simulate(spark, simulation), arguments.output, arguments.format)
    print(f"Wrote the transactions of {simulation.customers:,} customers, up to {simulation.end}, to {where}.")
