"""The histogram model in the stages, on both engines."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable

import clvspark as clv
from clvspark.engines.delta_reader import select
from tests.conftest import engine_fixture

engine = engine_fixture(pytest.mark.slow)


def stored(folder, name):
    return pd.DataFrame(select(DeltaTable(str(folder / name))).to_pylist()).set_index("cohort")


def test_a_table_of_histograms_alone(engine, tmp_path, example):
    settings = {
        "input": {"path": example, "kind": "histograms"},
        "histograms": {"spike": True, "spend": {"50 and over": 2 * 76.12}},
        "value": {"margin": 0.42},
        "output": {"path": tmp_path},
    }
    run = engine.run(settings)
    # The independent maxima of test_tuscan.py. The setting doubles the second cohort's order value.
    models, values = stored(tmp_path, "cohort_models"), stored(tmp_path, "cohort_clv")
    assert models["log_likelihood"].to_dict() == pytest.approx(
        {"under 50": -17884.771, "50 and over": -14371.929}, abs=1e-3
    )
    assert values["new_customer_clv"].to_dict() == pytest.approx(
        {"under 50": 45.47, "50 and over": 2 * 87.77}, abs=0.01
    )
    low = values.loc["under 50"]
    assert low["new_customer_clv_with_first"] == pytest.approx(45.47 + 0.42 * 46.20, abs=5e-3)
    assert low["new_customer_clv_low"] < low["histogram_clv"] < low["new_customer_clv_high"]
    assert (low["customers"], low["as_of"], low["total_clv"]) == (4657, None, None)
    assert "45.47" in "".join(run.overview) and "50 and over: no heterogeneity" in run.warnings[0]


@pytest.mark.filterwarnings("ignore:1,500 customers first appear")
def test_histogram_models_beside_those_of_customers(engine, tmp_path):
    random = np.random.default_rng(2)
    born = np.repeat([0, 700], [1500, 200])  # The second cohort has completed one period.
    alive = np.minimum(300 * random.pareto(1.0, len(born)), 900 - born)
    buyer = np.repeat(np.arange(len(born)), random.poisson(random.gamma(1.0, 0.01, len(born)) * alive))
    day = np.append(born, born[buyer] + np.ceil(random.random(len(buyer)) * alive[buyer]))
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(day, unit="D")
    log = pd.DataFrame({"customer_id": np.append(np.arange(len(born)), buyer), "date": dates})
    log.to_csv(tmp_path / "log.csv", index=False)
    out = tmp_path / "out"
    settings = {
        "input": {"path": tmp_path / "log.csv", "amount": None},
        "as_of": "2022-06-19",
        "model": {"execution": "driver"},
        "histograms": {"fit": True, "period": "6 months", "spend": 20},
        "output": {"path": out},
    }
    run = engine.run(settings)

    # The same fit without Spark.
    local = clv.HistogramModel().fit(clv.histograms(log, "6 months", amount=None, as_of="2022-06-19"), "2020-01")
    models, values = stored(out, "cohort_models").query("component == 'histogram'"), stored(out, "cohort_clv")
    assert clv.FittedHistogramModel.from_json(models.loc["2020-01", "model_json"]).params == pytest.approx(local.params)
    assert models.loc["2020-01", ["as_of", "time_unit"]].tolist() == [dt.date(2022, 6, 19), "6 months"]
    assert values.loc["2020-01", "histogram_clv"] == pytest.approx(20 * local.det())
    young = values.loc["2021-12"]
    assert young["histogram_status"] == "failed" and np.isnan(young["histogram_det"]) and young["expected_alive"] > 0
    assert any("2021-12 failed: too few periods" in warning for warning in run.warnings)

    with pytest.raises(clv.StorageError, match="would replace those of its customers"):
        engine.run({**settings, "input": {"path": out / "cohort_histograms", "kind": "histograms"}})
    shared = {
        "input": {"path": out / "cohort_histograms", "kind": "histograms"},
        "output": {"path": tmp_path / "other"},
    }
    engine.run(shared, "aggregate")
    columns = ["period", "purchases", "customers", "period_days", "as_of"]
    copy, original = (stored(at, "cohort_histograms")[columns].sort_values(columns) for at in (tmp_path / "other", out))
    pd.testing.assert_frame_equal(copy, original)
