"""The main job, installed as a user would install it, in a folder far from the checkout."""

import sys

import pytest

from tests.operations.slow.processes import environment, succeed
from tests.operations.support import STORED, assert_consistent, assert_same_scores, read, scores_on_pandas, stored_log


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_main_job_runs(origin, source, bare, tmp_path):
    if origin == "wheel":
        succeed([sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", ".", source], tmp_path / "build.log")
        address = next(tmp_path.glob("*.whl")).as_uri()
    else:
        address = f"git+file://localhost{source}"  # Older versions of pip want a host in every such URL.
    env = {name: value for name, value in environment(bare / "python").items() if name != "PYSPARK_PYTHON"}
    succeed([bare / "pip", "install", f"clvspark[spark] @ {address}"], tmp_path / "install.log", env)

    place = succeed([bare / "python", "-c", "import clvspark; print(clvspark.__file__)"], tmp_path / "where.log", env)
    assert place.startswith(str(bare.parent))
    arguments = ["run", "--input", STORED / "orders.csv", "--output", "out", "--set", "cohorts.period=quarter"]
    succeed([bare / "clvspark", *arguments], tmp_path / "run.log", env)
    assert_same_scores(read(tmp_path / "out", "customer_clv"), scores_on_pandas(stored_log()))
    assert_consistent(tmp_path / "out")


def test_the_main_job_runs_without_spark(source, bare, tmp_path):
    env = environment(bare / "python", JAVA_HOME="/nowhere")
    succeed([bare / "pip", "install", source], tmp_path / "install.log", env)
    arguments = ["run", "--input", STORED / "orders.csv", "--output", "out", "--set", "cohorts.period=quarter"]
    assert "Engine: local" in succeed([bare / "clvspark", *arguments], tmp_path / "run.log", env)
    assert_same_scores(read(tmp_path / "out", "customer_clv"), scores_on_pandas(stored_log()))
