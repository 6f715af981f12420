"""What earlier releases stored must open and give the numbers it gave then. What later ones store is refused."""

import datetime as dt
import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import clvspark as clv
from clvspark.config.output import OutputSettings
from clvspark.store.backend import Write
from clvspark.store.opening import backend_for
from clvspark.store.tables import aggregates
from clvspark.store.tables.catalog import TABLES
from tests.conftest import engine_fixture
from tests.operations.support import SCORES, STORED, assert_plain_delta, assert_same_scores, read, versions

MODELS = STORED / "models"
engine = engine_fixture(pytest.mark.slow)


@pytest.fixture(params=sorted(STORED.parent.glob("release_*/stored.zip")), ids=lambda path: path.parent.name)
def release(request, tmp_path):
    """What `tests.fixtures.make` wrote at a release."""
    shutil.unpack_archive(request.param, tmp_path / "release")
    return tmp_path / "release"


def test_stored_models_of_every_family_give_their_stored_scores():
    customers = pd.read_csv(MODELS / "customers.csv", parse_dates=["as_of"])
    days = customers["repeat_purchase_dates"].fillna("").str.split()
    customers["repeat_purchase_dates"] = [[dt.date.fromisoformat(day) for day in own] for own in days]
    spend = clv.FittedModel.from_json((MODELS / "spend.json").read_text())
    stored = pd.read_csv(MODELS / "scores.csv")
    assert set(stored["model"]) == {path.stem for path in MODELS.glob("*.json")} - {"spend"}
    for name, expected in stored.groupby("model"):
        text = (MODELS / f"{name}.json").read_text()
        model = clv.FittedModel.from_json(text)
        assert model.params == pytest.approx(json.loads(text)["params"], rel=1e-12)
        np.testing.assert_allclose(model.predict(customers, spend=spend)[SCORES], expected[SCORES], rtol=1e-7)


def test_every_stored_table_opens_in_a_plain_delta_reader(out):
    folders = sorted(out.iterdir())
    assert len(folders) == 15 and {folder.name for folder in folders} <= set(TABLES)
    assert_plain_delta(out, format_version=1)


def test_a_model_of_a_newer_format_is_refused(out):
    stored = read(out, "cohort_models").groupby("component")["model_json"].last()
    for reader, text, key in (
        (clv.FittedModel, stored["purchases"], "format_version"),
        (clv.FittedHistogramModel, stored["histogram"], "version"),
    ):
        assert reader.from_json(text).params == pytest.approx(json.loads(text)["params"])
        with pytest.raises(clv.StorageError, match="format version 99.*Upgrade clvspark"):
            reader.from_json(json.dumps(json.loads(text) | {key: 99}))


def test_rescoring_the_stored_output_and_refusing_a_newer_one(run, out):
    before = {name: read(out, name) for name in ("customer_clv", "cohort_clv", "cohort_forecast")}
    done = run("score", {"histograms.fit": True})
    assert set(read(out, "customer_clv")["run_id"]) == {done.run_id}
    assert_same_scores(read(out, "customer_clv"), before["customer_clv"], rtol=1e-7)
    for name in ("cohort_clv", "cohort_forecast"):
        old = before[name].drop(columns=["run_id", "format_version"])
        pd.testing.assert_frame_equal(read(out, name)[list(old)], old, rtol=1e-5)

    newer = replace(aggregates.CUSTOMER_SUMMARY, format_version=99)
    rows = read(out, "customer_summary").drop(columns="format_version")
    backend_for(OutputSettings(path=str(out)), None).write(Write(newer, rows), "later", "")
    untouched = versions(out)
    with pytest.raises(clv.StorageError, match="customer_summary has format version 99.*Upgrade clvspark"):
        run("score")
    assert versions(out) == untouched


def test_the_models_of_a_release_give_its_scores(release):
    folders = sorted((release / "models").iterdir())
    assert len(folders) >= 9
    for folder in folders:
        kind = next(
            kind for kind in (clv.CalibratedModel, clv.CohortFits) if (folder / f"{kind.__name__}.json").exists()
        )
        spend = clv.CohortFits.load(folder / "spend.json") if kind is clv.CohortFits else None
        scores = kind.load(folder / f"{kind.__name__}.json").predict(
            pd.read_parquet(folder / "summary.parquet"), spend=spend
        )
        expected = pd.read_csv(folder / "scores.csv")
        np.testing.assert_allclose(scores[SCORES], expected[SCORES], rtol=1e-7, err_msg=folder.name)


def test_every_table_has_a_stored_example(out, release):
    for business in (release / "tables").iterdir():
        assert_plain_delta(business, format_version=1)
    assert {folder.name for folder in (*out.iterdir(), *release.glob("tables/*/*"))} == set(TABLES)


@pytest.mark.parametrize("business", ["shop", "subscriptions"])
def test_scoring_the_tables_of_a_release_gives_its_values_and_plans(engine, release, business):
    folder = release / "tables" / business
    names = [name for name in TABLES if TABLES[name].written_by == "score" and (folder / name).exists()]
    before = {name: read(folder, name).drop(columns=["run_id", "format_version"]) for name in names}
    done = engine.run({"output": {"path": str(folder)}, "planning": {"acquisition_costs": 30}}, "score")
    assert set(read(folder, "cohort_payback")["run_id"]) == {done.run_id}
    for name, old in before.items():
        pd.testing.assert_frame_equal(read(folder, name)[list(old)], old, rtol=1e-5, obj=name)


def test_the_first_fit_on_an_output_of_another_calibration_says_so(engine, tmp_path):
    shutil.unpack_archive(STORED.parent / "release_0_2" / "stored.zip", tmp_path)
    settings = {"output": {"path": str(tmp_path / "tables" / "shop")}}
    for is_first in (True, False):
        done = engine.run(settings, "fit")
        assert any("The method has changed" in each for each in done.warnings) == is_first


def test_a_run_empties_the_state_of_incremental_runs(engine, release, tmp_path):
    folder, log = release / "tables" / "shop", tmp_path / "log.parquet"
    before = read(folder, "customer_state")
    clv.simulate_orders(200).assign(date=lambda log: log["date"].dt.date).to_parquet(log)
    settings = {"input": {"path": str(log), "incremental": True}, "output": {"path": str(folder)}}
    engine.run(settings | {"as_of": "2027-01-01"}, "aggregate")
    after = read(folder, "customer_state")
    assert len(before) and after.empty and list(after) == list(before)
