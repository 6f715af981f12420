"""spark-submit in cluster mode on YARN, where the driver's disk vanishes and HDFS is the default file system."""

import shutil
from types import SimpleNamespace

import pytest
import yaml

from tests.operations.slow.hadoop import hdfs_and_yarn
from tests.operations.slow.processes import SPARK_HOME, closed_environment, submit, succeed, watched
from tests.operations.support import STORED, assert_consistent, assert_same_scores, read, scores_on_pandas, stored_log

CONF = {
    "spark.yarn.jars": f"local:{SPARK_HOME}/jars/*",  # Spares each run the upload of Spark itself.
    "spark.yarn.maxAppAttempts": 1,
    "spark.executor.instances": 1,
    "spark.executor.cores": 2,
}


@pytest.fixture(scope="module")
def hadoop(dependencies, tmp_path_factory):
    folder = tmp_path_factory.mktemp("hadoop")
    env = closed_environment(folder, dependencies / "python", HADOOP_CONF_DIR=str(folder), SPARK_HOME=str(SPARK_HOME))
    with hdfs_and_yarn(folder, env) as uri:
        yield SimpleNamespace(uri=uri, env=env, containers=folder / "containers")


@pytest.fixture
def dfs(hadoop, tmp_path):
    """`hdfs dfs`, run in the test's folder."""
    shell = [SPARK_HOME / "bin" / "spark-class", "org.apache.hadoop.fs.FsShell"]
    return lambda *words: succeed([*shell, *words], tmp_path / "dfs.log", hadoop.env)


@pytest.fixture
def run_on_yarn(hadoop, source, bare, tmp_path):
    """Submit `clvspark run` to a Python that has no clvspark. Gives what spark-submit and the driver printed."""
    package = shutil.make_archive(str(tmp_path / "clvspark"), "zip", source, "clvspark")
    command = [*submit("yarn", CONF), "--deploy-mode", "cluster", "--py-files", package, source / "jobs" / "run.py"]

    def run(*words, status=0):
        def driver():
            logs = sorted(hadoop.containers.glob("application_*/container_*_000001/stdout"))
            return logs[-1].read_text() if logs else ""

        try:
            return watched([*command, *words], tmp_path / "submit.log", hadoop.env, status), driver()
        finally:
            print(driver())  # For pytest to show if the test fails.

    return run


@pytest.mark.parametrize("form", ["uri", "plain"])
def test_input_settings_tables_and_report_on_hdfs(hadoop, dfs, run_on_yarn, tmp_path, form):
    home = f"/clvspark-test-{form}"
    named = hadoop.uri + home if form == "uri" else home
    settings = {
        "input": {"path": f"{named}/orders.csv"},
        "output": {"path": f"{named}/out"},
        "cohorts": {"period": "quarter"},
        "report": {"title": "Valued on YARN"},
    }
    (tmp_path / "sent").mkdir()
    (tmp_path / "sent" / "settings.yaml").write_text(yaml.safe_dump(settings))
    shutil.copy(STORED / "orders.csv", tmp_path / "sent")
    dfs("-put", "sent", home)

    submitter, _ = run_on_yarn(f"{named}/settings.yaml")

    assert "final status: SUCCEEDED" in submitter
    dfs("-get", f"{home}/out", "out")
    out = tmp_path / "out"
    assert_same_scores(read(out, "customer_clv"), scores_on_pandas(stored_log()))
    assert_consistent(out)
    assert "Valued on YARN" in (out / "report.html").read_text(encoding="utf-8")


def test_a_failure_shows_in_the_exit_status(hadoop, dfs, run_on_yarn, tmp_path):
    (tmp_path / "undated").mkdir()
    stored_log().assign(date="soon").to_csv(tmp_path / "undated" / "orders.csv", index=False)
    dfs("-put", "undated", "/undated")

    places = ["--input", f"{hadoop.uri}/undated", "--output", f"{hadoop.uri}/failed"]
    submitter, driver = run_on_yarn(*places, status=1)

    assert "final status: FAILED" in submitter
    dfs("-get", "/failed", "out")
    ((status, message),) = read(tmp_path / "out", "runs")[["status", "message"]].values
    assert status == "failed" and "unreadable date" in message
    assert f"clvspark: {message}" in driver and "Traceback" not in driver
