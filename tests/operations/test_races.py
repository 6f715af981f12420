"""Runs that are overtaken by another, or whose input changes under them, at a chosen moment."""

from contextlib import nullcontext

import pandas as pd
import pytest
from deltalake import DeltaTable

from clvspark.errors import InputError, StorageError
from clvspark.pipeline import score
from clvspark.pipeline.runs import Run
from tests.operations.support import assert_consistent, read, stored_log, versions


def before_writing(patch, action):
    """Do something, once, when a run has its scores and has yet to write them."""
    waiting = [action]
    patch.setattr(score, "remove_absent_customers", lambda *_: waiting and waiting.pop()())


def test_a_second_run_on_a_local_folder_stops_at_once(run, out, monkeypatch):
    before_writing(monkeypatch, lambda: run("score", {"value.margin": 0.5}))
    before = versions(out)
    with pytest.raises(StorageError, match="Another run is using"):
        run("score")
    assert versions(out) == before


def test_without_a_lock_an_overtaken_run_fails_and_leaves_the_tables_of_the_other(run, out, monkeypatch):
    old = read(out, "customer_clv")
    monkeypatch.setattr(Run, "alone", lambda _: nullcontext())  # as on an object store
    before_writing(monkeypatch, lambda: run("score", {"value.margin": 0.5}))
    with pytest.raises(StorageError, match="Another run changed .*run again"):
        run("score", {"value.margin": 0.25})

    assert read(out, "customer_clv")["clv"].tolist() == pytest.approx((old["clv"] / 2).tolist())
    assert_consistent(out)
    assert read(out, "runs")["status"].tolist()[-2:] == ["failed", "succeeded"]


def test_upkeep_during_a_run_does_not_disturb_it(run, out, monkeypatch):
    table = DeltaTable(out / "customer_clv")
    before_writing(monkeypatch, lambda: table.alter.set_table_properties({"team": "x"}, raise_if_not_exists=False))
    run("score")
    assert_consistent(out)


def test_covariates_rewritten_during_a_run_change_no_score(run, out, tmp_path, monkeypatch):
    ids = stored_log()["customer_id"].unique()
    table, path = pd.DataFrame({"customer_id": ids, "size": range(len(ids))}), tmp_path / "sizes.parquet"
    table.to_parquet(path)
    before_writing(monkeypatch, lambda: table.assign(size=1).to_parquet(path))
    before, settings = versions(out), {"covariates.static": path, "model.purchase_covariates": "size"}
    with pytest.raises(InputError, match="sizes.parquet changed while it was being read"):
        run(["fit", "score"], settings | {"model.family": "bg_nbd", "cohorts.pooling": "none"})
    assert versions(out) == before
