"""A run is published as a whole: wherever it is killed, every reader of clvspark's sees one complete run."""

import itertools
import shutil
import subprocess
import sys
from contextlib import nullcontext

import pandas as pd
import pytest
from deltalake import DeltaTable

from clvspark import cli
from clvspark.config.output import OutputSettings
from clvspark.errors import CheckError, InputError, StorageError
from clvspark.store import draft
from clvspark.store.lock import locked
from clvspark.store.opening import backend_for
from tests.operations.support import LAST_DAY, STORED, STORED_AS_OF, assert_consistent, read, stored_log, versions

STAGES = ("aggregate", "fit", "score")
PLAIN = {"model.family": "bg_nbd", "cohorts.pooling": "complete", "value.horizon": "6 days"}
EARLIER, LATER = PLAIN | {"as_of": STORED_AS_OF}, PLAIN | {"as_of": LAST_DAY}


class Killed(BaseException):
    """Like the death of the driver, this passes every `except Exception`."""


def killed(engine, run, writes, stages=STAGES, settings=LATER):
    """Let that many real commits through, and stop the run as it begins the next. False if it needed no more."""
    kind, begun = type(backend_for(OutputSettings(path="/"), engine.spark)), itertools.count()

    def stopping(real):
        def commit(*arguments):
            if next(begun) >= writes:
                raise Killed
            return real(*arguments)

        return commit

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(draft, "_WRITERS", 1)
        for name in ("write", "restore"):
            patch.setattr(kind, name, stopping(getattr(kind, name)))
        try:
            run(stages, settings)
        except Killed:
            return True
    return False


def exported(out, table, engine="local"):
    cli.main(
        ["export", "--engine", engine, "--output", str(out), "--table", table, "--to", str(out.parent / "x.parquet")]
    )
    return pd.read_parquet(out.parent / "x.parquet")


def test_after_a_kill_at_any_commit_export_and_the_report_see_the_run_before(engine, run, out):
    first = run(STAGES, EARLIER)
    before = {name: exported(out, name) for name in versions(out)}
    # Each attempt is the rerun of the one before, and gets further. Spark's are slow, and take longer strides.
    for writes in itertools.count(0, 6 if engine.spark else 1):
        if not killed(engine, run, writes):
            break
        for name, rows in before.items():
            pd.testing.assert_frame_equal(exported(out, name), rows, obj=f"{name} after {writes} commits")
        if writes % 6 == 0:
            run("report", EARLIER)
            assert first.run_id in (out / "report.html").read_text(encoding="utf-8")
    assert writes > 10
    assert_consistent(out)
    finished = set(read(out, "runs").query("status == 'succeeded'")["run_id"])
    assert all(set(read(out, name)["run_id"]) <= finished for name in versions(out))


def test_a_stage_alone_after_a_kill_continues_from_the_complete_run_and_undoes_the_rest(engine, run, out):
    first = run(STAGES, EARLIER)
    assert killed(engine, run, 9)
    assert first.run_id not in set(read(out, "customer_summary")["run_id"])
    assert str(exported(out, "cohort_models", engine.name)["as_of"].max()) == STORED_AS_OF
    done = run("score", PLAIN)
    assert "unfinished_run" in [each.code for each in done.findings]
    assert set(read(out, "customer_summary")["run_id"]) == {first.run_id}
    assert all(LAST_DAY not in set(read(out, name)["as_of"].astype(str)) for name in ("cohort_models", "cohort_clv"))
    assert_consistent(out)
    assert run("score", PLAIN).warnings == []


def test_a_first_run_that_was_killed_has_left_nothing_to_read(engine, run, out, capsys):
    shutil.rmtree(out)
    assert killed(engine, run, 9)
    with pytest.raises(StorageError, match="no table .*customer_summary"):
        run("score", PLAIN)
    run(STAGES, EARLIER)
    assert set(read(out, "cohort_models")["as_of"].astype(str)) == {STORED_AS_OF}


def test_an_old_version_that_is_gone_stops_readers_but_not_a_whole_run(engine, run, out):
    run(STAGES, EARLIER)
    assert killed(engine, run, 9)
    DeltaTable(out / "customer_summary").vacuum(0, dry_run=False, enforce_retention_duration=False)
    with pytest.raises(StorageError, match="did not finish, and version .* is gone.*Run `clvspark run`"):
        run("report", PLAIN)
    run(STAGES, LATER)
    assert_consistent(out)


def test_the_owner_may_restore_optimise_vacuum_and_delete_the_records_of_runs(engine, run, out):
    first = run(STAGES, EARLIER)
    scores = DeltaTable(out / "customer_clv").version()
    second = run("score", PLAIN | {"value.margin": 0.5})
    named = dict(read(out, "runs")["table_versions"].iloc[-1])
    assert named.items() <= versions(out).items() and {"customer_clv", "base_clv"} <= named.keys()

    DeltaTable(out / "runs").delete(f"run_id = '{second.run_id}'")
    DeltaTable(out / "cohort_clv").optimize.compact()
    DeltaTable(out / "cohort_clv").vacuum(0, dry_run=False, enforce_retention_duration=False)
    assert second.run_id in set(exported(out, "cohort_clv", engine.name)["run_id"])
    DeltaTable(out / "customer_clv").restore(scores)
    assert set(exported(out, "customer_clv", engine.name)["run_id"]) == {first.run_id}


def test_a_run_that_a_check_stops_changes_no_table_but_runs(run, out):
    before = versions(out)
    with pytest.raises(CheckError, match="sum of clv would move"):
        run(STAGES, LATER | {"checks.max_value_change": "20%", "value.margin": 0.01})
    assert versions(out) == before
    last = read(out, "runs").tail(3)
    assert last["stage"].tolist() == list(STAGES) and set(last["status"]) == {"failed"}


def test_a_second_process_is_kept_out_of_a_folder_until_the_first_ends(out):
    command = [sys.executable, "-m", "clvspark", "aggregate", "--engine", "local", "--output", out]
    command += ["--input", STORED / "orders.csv"]
    before = len(read(out, "runs"))
    with locked(str(out)):
        refused = subprocess.run(command, capture_output=True, text=True)
    assert refused.returncode == 1 and "Another run is using" in refused.stderr and len(read(out, "runs")) == before
    assert subprocess.run(command, capture_output=True).returncode == 0


@pytest.mark.parametrize("limit", [0.5, 0])
def test_the_rejected_rows_after_a_kill_are_those_of_the_new_run(engine, run, out, tmp_path, limit):
    def aggregate(amount, limit):
        log = stored_log().astype({"amount": str})
        log.loc[0, "amount"] = amount
        log.to_csv(tmp_path / "log.csv", index=False)
        run("aggregate", LATER | {"input.path": tmp_path / "log.csv", "input.max_rejected_share": limit})

    aggregate("old fault", 0.5)
    assert killed(engine, run, 3, "aggregate") and read(out, "rejected_transactions").empty
    with nullcontext() if limit else pytest.raises(InputError, match="max_rejected_share"):
        aggregate("new fault", limit)
    assert "new fault" in exported(out, "rejected_transactions")["raw"].item()
    if limit:
        named = dict(read(out, "runs")["table_versions"].iloc[-1])
        assert named["rejected_transactions"] == versions(out)["rejected_transactions"]
