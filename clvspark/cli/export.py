"""`clvspark export`: a result table as one file."""

import argparse
import logging
import os

from clvspark.errors import SettingsError, plural, some_of

_KINDS = (".csv", ".xlsx", ".parquet")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", nargs="?", metavar="CONFIG", help="the YAML settings file of the run")
    parser.add_argument("--output", metavar="PATH", help="the folder of the Delta tables")
    parser.add_argument("--table", default="customer_clv", metavar="NAME", help="which one (default: customer_clv)")
    parser.add_argument("--to", required=True, metavar="FILE", help=f"the file to write: {', '.join(_KINDS)}")
    parser.add_argument("--as-of", metavar="DATE", help="only the rows for this date (default: all)")
    purpose = "change a setting, such as output.schema=main.clv"
    parser.add_argument("--set", action="extend", nargs="+", default=[], metavar="KEY=VALUE", help=purpose)
    parser.set_defaults(input=None)


def execute(arguments: argparse.Namespace) -> None:
    from clvspark.cli.stages import sources
    from clvspark.config import load_settings
    from clvspark.engines import paths
    from clvspark.engines.launcher.session import get_session
    from clvspark.store.tables.catalog import TABLES

    settings = load_settings(*sources(arguments))
    if arguments.table not in TABLES:
        raise SettingsError(f"There is no table {arguments.table!r}. Give --table one of: {', '.join(sorted(TABLES))}.")
    if os.path.splitext(arguments.to)[1].lower() not in _KINDS:
        raise SettingsError(f"{arguments.to} does not say which kind of file to write. End it in {', '.join(_KINDS)}.")
    if not (settings.output.path or settings.output.schema):
        raise SettingsError("No output is named. Give --output FOLDER, or the settings file of the run.")
    if settings.input.path and paths.resolved(settings.input.path) == paths.resolved(arguments.to):
        raise SettingsError(f"{arguments.to} is the input, so it is left alone. Give --to another file.")
    spark = get_session(settings.spark, input_bytes=0, metastore=bool(settings.output.schema))

    from clvspark.store.export import export
    from clvspark.store.store import Warehouse

    frame = Warehouse(spark, settings.output, "export").read(TABLES[arguments.table])
    if arguments.as_of and settings.as_of and "as_of" in frame.columns:
        dates = [str(row[0]) for row in frame.select("as_of").distinct().orderBy("as_of", ascending=False).collect()]
        if str(settings.as_of) not in dates:
            raise SettingsError(f"{arguments.table} has no rows as of {settings.as_of}. It has: {some_of(dates)}.")
        frame = frame.where(frame["as_of"].eqNullSafe(settings.as_of))
    rows = export(frame, arguments.to, logging.getLogger("clvspark").warning)
    print(f"Wrote {plural(rows, 'row')} of {arguments.table} to {arguments.to}.")
