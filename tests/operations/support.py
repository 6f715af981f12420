"""Small logs, and ways to look at an output without Spark."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from deltalake import DeltaTable, write_deltalake

import clvspark as clv
from clvspark.engines import delta_reader
from clvspark.store.backend import FIRST_NOTE_PROPERTY
from clvspark.store.tables.catalog import TABLES

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "fixtures" / "format_1"
STORED_AS_OF, LAST_DAY = "2024-09-30", "2024-12-31"
SCORES = ["p_alive", "expected_purchases", "expected_order_value", "horizon_clv", "clv"]


def simulated_log(customers, seed=1):
    """Pareto/NBD customers who arrive in the first half of 2023, with Gamma-Gamma orders."""
    rng, start = np.random.default_rng(seed), np.datetime64("2023-01-01")
    first, end = rng.integers(0, 181, customers), (np.datetime64(LAST_DAY) - start).astype(int)
    active = np.minimum(rng.exponential(size=customers) / rng.gamma(0.8, 1 / 300, customers), end - first)
    repeats = rng.poisson(rng.gamma(1.2, 1 / 50, customers) * active)
    who = np.concatenate([np.arange(customers), np.repeat(np.arange(customers), repeats)])
    days = first[who] + (np.arange(len(who)) >= customers) * np.ceil(rng.random(len(who)) * active[who]).astype(int)
    amounts = rng.gamma(6.25, (15.4 / rng.gamma(3.74, 1, customers))[who]).round(2)
    log = pd.DataFrame({"customer_id": [f"c{i:05}" for i in who], "date": (start + days).astype(str)})
    return log.assign(amount=amounts).sort_values(["date", "customer_id"], ignore_index=True)


def stored_log():
    return pd.read_csv(STORED / "orders.csv", dtype={"date": str})


def write_delta(path, rows, **options):
    """The package takes a pandas frame only from pandas 2.2 on."""
    rows = pa.Table.from_pandas(rows, preserve_index=False) if isinstance(rows, pd.DataFrame) else rows
    write_deltalake(path, rows, **options)


def read(folder, name):
    """A table as another Delta reader sees it."""
    table = delta_reader.select(DeltaTable(str(folder / name))).to_pandas()
    keys = [
        key
        for key in ("as_of", "customer_id", "cohort", "component", "month", "measure", "forecast_as_of")
        if key in table
    ]
    return table.sort_values("started_at" if name == "runs" else keys, ignore_index=True)


def versions(folder):
    """The version of each table but `runs`."""
    logs = (log for log in folder.glob("*/_delta_log") if log.parent.name != "runs")
    return {log.parent.name: DeltaTable(str(log.parent)).version() for log in logs}


def assert_plain_delta(folder, format_version=None):
    """Every table opens in a plain Delta reader and states its format version, by default the one declared today."""
    logs = list(folder.glob("*/_delta_log"))
    assert logs
    for log in logs:
        name, table = log.parent.name, DeltaTable(str(log.parent))
        assert (table.protocol().min_reader_version, table.protocol().min_writer_version) == (1, 2), name
        expected = format_version or TABLES[name].format_version
        assert table.metadata().configuration["clvspark.format_version"] == str(expected), name
        assert set(delta_reader.select(table)["format_version"].to_pylist()) <= {expected}, name


def assert_same_tables(one, other, rtol=1e-4, but=()):
    """Two outputs agree in their tables, schemas, comments and properties, and in their values but for the ids."""
    assert versions(one).keys() == versions(other).keys()
    for name in sorted({*versions(one), "runs"} - set(but)):
        tables = [DeltaTable(str(folder / name)) for folder in (one, other)]
        ours, theirs = (
            (t.schema().to_json(), t.metadata().description, t.metadata().partition_columns) for t in tables
        )
        assert ours == theirs, name
        ours, theirs = (table.metadata().configuration | {FIRST_NOTE_PROPERTY: ""} for table in tables)
        assert ours == theirs, name
        ours, theirs = (_comparable(delta_reader.select(table).to_pandas()) for table in tables)
        pd.testing.assert_frame_equal(ours, theirs, rtol=rtol, atol=1e-6, obj=name)


def _comparable(rows):
    own = ["run_id", "started_at", "finished_at", "settings", "spark_version", "table_versions", "model_json", "raw"]
    rows = rows.drop(columns=[*own, "warnings", "input_version"], errors="ignore")
    for name in sorted({"params", "std_errors"} & set(rows)):
        rows = rows.join(pd.DataFrame([dict(each or ()) for each in rows.pop(name)]).sort_index(axis=1), rsuffix=name)
    rows = rows.assign(**{name: rows[name].map(list).map(str) for name in rows if name == "repeat_purchase_dates"})
    keys = [name for name in rows if rows[name].dtype.kind != "f"] + [
        name for name in ("x", "horizon_days") if name in rows
    ]
    return rows.sort_values(keys, ignore_index=True, key=lambda values: values.map(str))


def scores_on_pandas(log):
    """What a run with quarterly cohorts must give, worked out with no Spark and no table."""
    scores = clv.estimate(log, as_of=LAST_DAY, cohort_period="quarter").customers
    return scores.sort_values("customer_id", ignore_index=True)


def assert_same_scores(found, expected, rtol=1e-4):
    """The default tolerance is for two fits, which each stop within 1e-5 of the highest log-likelihood."""
    assert found[["customer_id", "cohort"]].values.tolist() == expected[["customer_id", "cohort"]].values.tolist()
    np.testing.assert_allclose(found[SCORES], expected[SCORES], rtol=rtol, equal_nan=False)


def assert_consistent(folder):
    """The latest scores are of one finished run, and the cohorts' totals are their sums."""
    scores, cohorts, runs = (read(folder, name) for name in ("customer_clv", "cohort_clv", "runs"))
    (run_id,) = set(scores["run_id"])
    latest = cohorts[cohorts["as_of"] == scores["as_of"][0]]
    assert set(latest["run_id"]) == {run_id}
    np.testing.assert_allclose(latest["total_clv"], scores.groupby("cohort")["clv"].sum())
    assert runs.query("run_id == @run_id and stage == 'score'")["status"].tolist() == ["succeeded"]
