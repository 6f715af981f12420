"""`clvspark inspect`: how a file would be read, without Spark."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a transaction log: CSV, Excel, JSON or Parquet")
    parser.add_argument("config", nargs="?", metavar="CONFIG", help="a YAML settings file to try on it")
    purpose = "try a setting, such as input.guests=skip"
    parser.add_argument("--set", action="extend", nargs="+", default=[], metavar="KEY=VALUE", help=purpose)
    parser.add_argument("--all", action="store_true", help="read a large file to its end, and not only its start")


def execute(arguments: argparse.Namespace) -> None:
    from clvspark.config import load_settings
    from clvspark.customers.inspection import inspect

    settings = load_settings(arguments.config, [*arguments.set, ("input.path", arguments.file), ("input.table", None)])
    for paragraph in inspect(settings, arguments.all):
        print(paragraph, end="\n\n", flush=True)
