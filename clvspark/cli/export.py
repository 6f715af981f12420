"""`clvspark export`: a result table as one file."""

import argparse
import logging
import os

from clvspark.cli.stages import add_engine, sources
from clvspark.errors import SettingsError, plural, some_of
from clvspark.findings import Findings

_KINDS = (".csv", ".xlsx", ".parquet")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", nargs="?", metavar="CONFIG", help="the YAML settings file of the run")
    parser.add_argument("--output", metavar="PATH", help="the folder of the Delta tables")
    parser.add_argument("--table", default="customer_clv", metavar="NAME", help="which one (default: customer_clv)")
    parser.add_argument("--to", required=True, metavar="FILE", help=f"the file to write: {', '.join(_KINDS)}")
    parser.add_argument("--as-of", metavar="DATE", help="only the rows for this date (default: all)")
    purpose = "change a setting, such as output.schema=main.clv"
    parser.add_argument("--set", action="extend", nargs="+", default=[], metavar="KEY=VALUE", help=purpose)
    add_engine(parser)
    parser.set_defaults(input=None)


def execute(arguments: argparse.Namespace) -> None:
    from clvspark.config import load_settings
    from clvspark.engines import paths
    from clvspark.pipeline.engine import session_for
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
    spark = session_for(settings, None, input_bytes=0, reads_input=False)

    from clvspark.store.export import export
    from clvspark.store.opening import backend_for
    from clvspark.store.snapshot import Snapshot

    warn = Findings(lambda code, text, *_: logging.getLogger("clvspark").warning("%s", text)).warn
    store, table, where = Snapshot(backend_for(settings.output, spark), warn), TABLES[arguments.table], {}
    if arguments.as_of and settings.as_of and "as_of" in store.columns(table):
        if settings.as_of not in (dates := store.dates(table)):
            named = some_of([str(day) for day in reversed(dates)])
            raise SettingsError(f"{arguments.table} has no rows as of {settings.as_of}. It has: {named}.")
        where["as_of"] = [settings.as_of]
    rows = export(store, table, where, arguments.to, spark, warn)
    print(f"Wrote {plural(rows, 'row')} of {arguments.table} to {arguments.to}.")
