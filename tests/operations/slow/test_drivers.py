"""Real drivers in processes of their own: one that is killed, and two that run at once."""

import os
import signal
import sys

import pandas as pd
import pytest

from tests.operations.slow.processes import environment, family, started, succeed
from tests.operations.support import STORED, assert_consistent, read


def command(name, out, *settings):
    places = ["--input", STORED / "orders.csv", "--output", out]
    return [sys.executable, "-m", "clvspark", name, *places, "--set", "cohorts.period=quarter", *settings]


def test_a_driver_killed_while_it_writes_the_scores(out, tmp_path):
    def files():
        return set((out / "customer_clv").glob("cohort=*/*.parquet"))

    old, old_files, recorded = read(out, "customer_clv"), files(), len(read(out, "runs"))
    halved = command("score", out, "value.margin=0.5")
    with started(halved, tmp_path / "killed.log") as driver:
        driver.wait_until(lambda: files() - old_files)
        driver.kill()
    assert driver.popen.returncode == -signal.SIGKILL and len(read(out, "runs")) == recorded
    found = read(out, "customer_clv")
    if set(found["run_id"]) == set(old["run_id"]):
        pd.testing.assert_frame_equal(found, old)
    else:  # The commit was quicker than the signal.
        assert found["clv"].tolist() == pytest.approx((old["clv"] / 2).tolist())

    succeed(halved, tmp_path / "rerun.log")
    assert read(out, "customer_clv")["clv"].tolist() == pytest.approx((old["clv"] / 2).tolist())
    assert_consistent(out)


def test_a_jvm_that_dies_is_not_taken_for_a_fault_of_the_storage(tmp_path):
    with started(command("aggregate", tmp_path / "new"), tmp_path / "run.log") as driver:
        driver.wait_for("Summarising")
        os.kill(family(driver.popen.pid)[1], signal.SIGKILL)
        assert driver.finish() != 0
    assert "JVM ended" in driver.output and "storage" not in driver.output and "Traceback" not in driver.output


def test_two_runs_at_once(out, tmp_path):
    dates = ("2024-11-30", "2024-12-31")
    with (
        started(command("run", out, f"as_of={dates[0]}"), tmp_path / "first.log") as first,
        started(command("run", out, f"as_of={dates[1]}"), tmp_path / "second.log") as second,
    ):
        codes = [first.finish(), second.finish()]
    for driver, code in zip((first, second), codes, strict=True):
        said = [line for line in driver.output.splitlines() if line.startswith("clvspark: ")]
        assert "Traceback" not in driver.output and len(said) == code, driver.output
        assert all("Another run" in line or "this run is for the earlier" in line for line in said), said
    assert len(set(read(out, "customer_clv")["run_id"])) == 1

    if codes[1]:
        succeed(command("run", out, f"as_of={dates[1]}"), tmp_path / "rerun.log")
    assert_consistent(out)
    for name in ("customer_summary", "cohort_histograms", "customer_clv"):
        assert set(map(str, read(out, name)["as_of"])) == {dates[1]}


def test_a_run_whose_threads_are_not_pinned(tmp_path):
    """MLflow's autologging asks for that."""
    command = [sys.executable, "-m", "clvspark", "run", "--input", STORED / "orders.csv", "--output", "out"]
    succeed([*command, "--engine", "spark"], tmp_path / "run.log", environment(PYSPARK_PIN_THREAD="false"))
    assert_consistent(tmp_path / "out")
