"""Validation, the choice of a family and the report, on Spark and Delta. They share one run."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable

import clvspark as clv
from clvspark.cli import main
from clvspark.engines.delta_reader import select
from clvspark.pipeline import run
from tests.operations.support import assert_plain_delta
from tests.validation.logs import PARETO, SPEND, simulated

PRODUCTION = ("customer_summary", "cohort_histograms", "cohort_models", "customer_clv", "cohort_clv", "model_choice")
LOG = simulated(600, 730)
LOG.loc[5::40, "amount"] *= -1


def stored(folder, name):
    return select(DeltaTable(str(folder / "out" / name))).to_pandas()


@pytest.fixture(scope="module")
def folder(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("validated")
    LOG.assign(date=LOG["date"].dt.date).to_parquet(folder / "log.parquet")
    settings = {
        "input": {"path": str(folder / "log.parquet")},
        "output": {"path": str(folder / "out")},
        "cohorts": {"period": "year"},
        "model": {"family": "auto"},
        "value": {"margin": 0.25},
    }
    run(settings, spark)
    return folder


@pytest.fixture(scope="module")
def on_pandas():
    return clv.validate(LOG, model="auto", cohort_period="year")


@pytest.mark.slow
def test_auto_stores_the_same_metrics_as_pandas_and_refits_the_winner_on_all_data(folder, on_pandas):
    keys = ["cohort", "family", "metric"]
    metrics = stored(folder, "validation_metrics").set_index(keys)["value"].sort_index()
    pd.testing.assert_series_equal(metrics, on_pandas.metrics.set_index(keys)["value"].sort_index(), rtol=1e-4)
    choice = stored(folder, "model_choice").set_index("family")
    assert len(choice) == 5
    assert choice.index[choice["chosen"]].tolist() == [on_pandas.best]
    assert choice.loc[on_pandas.best, "reason"] == on_pandas.reason
    pooled = stored(folder, "cohort_models").query("component == 'purchases' and cohort == 'pooled'").iloc[0]
    assert (pooled["family"], pooled["customers"]) == (on_pandas.best, len(clv.summarize(LOG)))

    ours, theirs = (
        rows.set_index("customer_id").sort_index()
        for rows in (stored(folder, "customer_validation"), on_pandas.predictions())
    )
    pd.testing.assert_frame_equal(ours[theirs.columns], theirs, rtol=1e-4, check_dtype=False, check_index_type=False)
    keys, columns = ["family", "curve", "x"], ["actual", "expected"]
    curves = stored(folder, "validation_curves").sort_values(keys)
    np.testing.assert_allclose(curves[columns], on_pandas.all_curves().sort_values(keys)[columns], rtol=1e-4)


@pytest.mark.slow
def test_every_new_table_opens_in_a_plain_delta_reader(folder):
    assert_plain_delta(folder / "out")


@pytest.mark.slow
def test_the_report_needs_only_the_tables_and_states_the_terms_of_the_scores(folder, on_pandas, capsys):
    from clvspark.page.markup import rounded

    main(["report", "--output", str(folder / "out")])
    path = folder / "out" / "report.html"
    page = path.read_text(encoding="utf-8")
    assert str(path) in capsys.readouterr().out
    assert f"bring {rounded(stored(folder, 'cohort_clv')['total_clv'].sum())} of profit, at a margin of 25%" in page
    assert f"Customers made {on_pandas.table().loc['purchases_actual', 'naive']:,.0f}." in page
    assert "It was chosen on the held-out data" in page
    assert "secret-" not in page


@pytest.mark.slow
def test_validating_leaves_the_production_tables_alone(folder, capsys):
    def versions():
        return [DeltaTable(str(folder / "out" / name)).version() for name in PRODUCTION]

    before = versions()
    settings = ["validation.holdout=2016-06-30", "input.amount=null", "cohorts.period=none"]
    main(["validate", "--input", str(folder / "log.parquet"), "--output", str(folder / "out"), "--set", *settings])
    assert versions() == before
    assert "purchases_mae" in capsys.readouterr().out
    metrics = stored(folder, "validation_metrics")
    assert set(metrics["family"]) == {"calibrated", "pareto_nbd", "naive"}
    assert set(metrics["cutoff"].astype(str)) == {"2016-06-30"}


@pytest.mark.slow
def test_the_python_api_gives_on_spark_what_it_gives_on_pandas(spark, folder):
    log = spark.read.parquet(str(folder / "log.parquet"))
    ours, theirs = (clv.validate(each, model=PARETO, spend=SPEND, cohort_period=None) for each in (log, LOG))
    pd.testing.assert_frame_equal(ours.metrics, theirs.metrics)
    timings = [clv.plots.timings(each.holdout.later, ["secret-1", "secret-2"]).data for each in (ours, theirs)]
    pd.testing.assert_frame_equal(*timings)


def test_every_metric_is_documented(on_pandas):
    page = (Path(__file__).parents[2] / "docs" / "validation.md").read_text(encoding="utf-8")
    assert set(on_pandas.metrics["metric"]) <= set(re.findall(r"`(\w+)`", page))
