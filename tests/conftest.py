"""Fixtures that all tests share."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pytest


@pytest.hookimpl(tryfirst=True)  # Before `-m` and xdist read the marks.
def pytest_collection_modifyitems(items):
    """Mark the tests that need a JVM, and keep them in order on one worker, where they share a session and fixtures."""
    for item in items:
        if "spark" in item.fixturenames or item.path.parent.match("operations/slow"):
            item.add_marker("jvm")
        if item.get_closest_marker("jvm"):
            item.add_marker(pytest.mark.xdist_group("jvm"))


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    """One small session with Delta. With SPARK_REMOTE set, it is a client of that Spark Connect server."""
    from clvspark.engines.launcher.session import get_session

    conf = {
        "spark.master": "local[2]",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.adaptive.enabled": "true",  # These two are as on a cluster.
        "spark.sql.constraintPropagation.enabled": "true",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("catalog")),
    }
    session = get_session({} if "SPARK_REMOTE" in os.environ else conf, input_bytes=0)
    yield session
    session.stop()


class Engine(NamedTuple):
    """`spark` is None for the local one."""

    name: str
    spark: Any

    def run(self, settings, stages=("aggregate", "fit", "score")):
        from clvspark.pipeline.runner import as_settings, run

        return run(replace(as_settings(settings), engine=self.name), self.spark, stages)


def engine_fixture(*marks):
    """A fixture that gives each engine in turn. On Spark a test has these marks too."""

    @pytest.fixture(params=["local", pytest.param("spark", marks=[pytest.mark.jvm, *marks])])
    def engine(request):
        return Engine(request.param, request.getfixturevalue("spark") if request.param == "spark" else None)

    return engine


engine = engine_fixture()


@pytest.fixture(scope="session")
def reference():
    """The folder of reference data. Once it is named, a file missing from it fails the test that reads it."""
    folder = os.environ.get("CLVSPARK_REFERENCE")
    if not folder:
        pytest.skip("CLVSPARK_REFERENCE does not name the folder of reference data")
    if not Path(folder).is_dir():
        pytest.fail(f"CLVSPARK_REFERENCE is {folder}, which is not a folder")
    return Path(folder).resolve()
