"""Engines other than Spark read every table that clvspark writes, and find what Spark finds."""

import datetime as dt
from importlib.resources import files

import duckdb
import pandas as pd
import polars
import pytest
from deltalake import DeltaTable

from clvspark import pipeline
from clvspark.config import load_settings
from clvspark.engines.delta_reader import select
from clvspark.store.tables.catalog import TABLES
from tests.operations.support import simulated_log, write_delta


def with_delta_rs(path):
    return select(DeltaTable(path)).to_pylist(maps_as_pydicts="strict")


def with_polars(path):
    return polars.read_delta(path).to_arrow().to_pylist(maps_as_pydicts="strict")


def with_duckdb(path):
    # The extension comes from its Python package, so DuckDB has nothing to download.
    extension = files("duckdb_extension_delta") / "extensions" / f"v{duckdb.__version__}" / "delta.duckdb_extension"
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
        database.load_extension(str(extension))
        found = database.execute("SELECT * FROM delta_scan(?)", [path]).to_arrow_table()
    return found.to_pylist(maps_as_pydicts="strict")


def comparable(value):
    """Text that is the same for equal values, NaN included, whatever the order of keys and the time zone."""
    if isinstance(value, dict):
        return repr(sorted((key, comparable(each)) for key, each in value.items()))
    return repr(value.timestamp() if isinstance(value, dt.datetime) else value)


@pytest.fixture(scope="module")
def tables(spark, tmp_path_factory):
    """Spark's rows of each table, by its folder. It takes three outputs, because some tables exclude others."""
    folder, log = tmp_path_factory.mktemp("readers"), simulated_log(300)
    # Cohorts are partitions, and these names must be escaped in a folder's name and again in Delta's log.
    log["shop"] = ["Köln 50%" if int(name[1:]) % 2 else "web/app" for name in log["customer_id"]]
    log["date"] = pd.to_datetime(log["date"]).dt.date
    log.loc[len(log) - 1, "customer_id"] = None
    write_delta(folder / "orders", log)
    months = pd.date_range("2023-01-01", "2026-12-01", freq="MS")
    pd.DataFrame({"date": months, "sale": months.month % 2}).to_csv(folder / "sales.csv", index=False)
    pd.DataFrame({"date": months[25:], "sale": 1}).to_csv(folder / "more.csv", index=False)

    def run(output, stages, changes=()):
        usual = {"input.path": folder / "orders", "output.path": folder / output, "cohorts.period": "year"}
        pipeline.run(load_settings(overrides=usual | {"cohorts.by": "shop"} | dict(changes)), spark, stages)

    # Scoring twice leaves removed files, which a reader must pass over.
    run("default", ["aggregate", "fit", "score", "score", "validate"], {"planning.acquisition_costs": 50})
    for as_of in ("2024-03-31", "2024-05-31"):  # The second run checks the forecasts of the first.
        run("renewals", ["aggregate", "fit", "score"], {"model.family": "sbg", "model.period": "month", "as_of": as_of})
    chosen = {"model.family": "auto", "model.purchase_covariates": ["sale"], "value.horizon": "1 year"}
    chosen |= {"covariates.time_varying": str(folder / "sales.csv"), "covariates.scenario": str(folder / "more.csv")}
    run("chosen", ["aggregate", "fit", "score"], chosen)
    paths = [log.parent for log in folder.glob("*/*/_delta_log")]
    return {
        path: [row.asDict(recursive=True) for row in spark.read.format("delta").load(str(path)).collect()]
        for path in paths
    }


def test_every_declared_table_is_among_them_with_rows(tables):
    """Only releases up to 0.2 wrote `customer_state`."""
    assert {path.name for path, rows in tables.items() if rows} == set(TABLES) - {"customer_state"}


@pytest.mark.parametrize("reader", [with_delta_rs, with_polars, with_duckdb])
def test_another_engine_finds_the_same_rows(tables, reader):
    for path, rows in tables.items():
        assert sorted(map(comparable, reader(str(path)))) == sorted(map(comparable, rows)), path
