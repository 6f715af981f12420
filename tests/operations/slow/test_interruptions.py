"""Runs that are stopped between two writes, and the guard against other writers."""

import itertools

import pandas as pd
import pytest

from clvspark.config.output import OutputSettings
from clvspark.errors import StorageError
from clvspark.store.guard import GuardedWarehouse
from clvspark.store.store import Warehouse
from clvspark.store.tables.results import COHORT_FORECAST
from tests.operations.support import (
    LAST_DAY,
    assert_consistent,
    assert_same_scores,
    read,
    scores_on_pandas,
    stored_log,
)


class Killed(BaseException):
    """Like the death of the driver, this passes every `except Exception`."""


def stop_after(patch, writes):
    """Let that many real writes through, and stop the run as it begins the next."""
    begun = itertools.count()
    for name, method in {"replace": Warehouse.replace, "append": Warehouse.append}.items():

        def write(*arguments, real=method, **options):
            if next(begun) >= writes:
                raise Killed
            return real(*arguments, **options)

        patch.setattr(Warehouse, name, write)


def test_a_run_stopped_between_any_two_writes_shows_old_or_new_scores_and_is_finished_by_a_rerun(run, out):
    old, new, seen = read(out, "customer_clv"), scores_on_pandas(stored_log()), []
    settings = {"as_of": LAST_DAY}
    for stage in ("aggregate", "fit", "score"):
        # Each attempt is the rerun of the one before, and gets one write further. The last one finishes the stage.
        for writes in itertools.count(1):
            recorded, finished = len(read(out, "runs")), False
            with pytest.MonkeyPatch.context() as patch:
                stop_after(patch, writes)
                try:
                    finished = bool(run(stage, settings))
                except Killed:
                    assert len(read(out, "runs")) == recorded
            scores = read(out, "customer_clv")
            (run_id,) = set(scores["run_id"])
            if run_id == old["run_id"][0]:
                pd.testing.assert_frame_equal(scores, old)
            else:
                assert_same_scores(scores, new)
            seen.append((stage, finished, run_id == old["run_id"][0]))
            if finished:
                break
    assert {("aggregate", False, True), ("fit", False, True), ("score", False, False)} <= set(seen)
    assert_consistent(out)


def test_the_guard_allows_upkeep_and_remembers_versions_from_one_stage_to_the_next(spark, out):
    # The log behind a URI is asked through Spark, as one on an object store is.
    output = OutputSettings(path=out.as_uri())
    ours, theirs = GuardedWarehouse(spark, output, "ours"), Warehouse(spark, output, "theirs")
    with ours.guarded(lambda: None):
        ours.replace(COHORT_FORECAST, [{"cohort": "a"}])
        spark.sql(f"ALTER TABLE delta.`{out}/cohort_forecast` SET TBLPROPERTIES ('team' = 'finance')")
    theirs.replace(COHORT_FORECAST, [{"cohort": "b"}])
    with pytest.raises(StorageError, match="Another run changed"), ours.guarded(lambda: None):
        ours.read(COHORT_FORECAST)
