"""spark-submit on a standalone cluster of a master and two workers, whose Python has no clvspark."""

import os
import re
import shutil
import signal
import subprocess
from contextlib import ExitStack

import pytest

from tests.operations.slow.processes import (
    LOOPBACK,
    QUICK_JVM,
    SPARK_HOME,
    environment,
    free_port,
    started,
    submit,
)
from tests.operations.support import assert_consistent, assert_same_scores, read, scores_on_pandas, simulated_log

PASS = re.compile(r"Starting job: collect at \S*batches_spark\.py")
TASK = re.compile(r"Starting task .*executor (\d+)")


@pytest.fixture
def cluster(bare, tmp_path):
    """The master's address, and the workers."""
    port = free_port()
    env = environment(bare / "python", SPARK_DAEMON_JAVA_OPTS=f"{QUICK_JVM} -Dspark.master.rest.enabled=false")
    env |= {"SPARK_HOME": str(SPARK_HOME), "SPARK_LOCAL_DIRS": str(tmp_path)}
    with ExitStack() as stack:

        def daemon(kind, name, *words):
            command = [SPARK_HOME / "bin" / "spark-class", f"org.apache.spark.deploy.{kind}", "--host", LOOPBACK]
            return stack.enter_context(started([*command, "--webui-port", 0, *words], tmp_path / f"{name}.log", env))

        daemon("master.Master", "master", "--port", port).wait_for("ALIVE")
        address, size = f"spark://{LOOPBACK}:{port}", ["--cores", 1, "--memory", "1g"]
        workers = [daemon("worker.Worker", name, *size, "--work-dir", tmp_path / name, address) for name in "ab"]
        for worker in workers:
            worker.wait_for("Successfully registered")
        yield address, workers


def executors(workers):
    """The process of each executor that these workers have started, by Spark's number for it."""
    parents = ",".join(str(worker.popen.pid) for worker in workers)
    listed = subprocess.check_output(["ps", "-ww", "-o", "pid=,args=", "--ppid", parents], text=True)
    return {number: int(pid) for pid, number in re.findall(r"^\s*(\d+) .*--executor-id (\d+)", listed, re.MULTILINE)}


def test_an_executor_killed_in_a_distributed_fit_changes_no_score(cluster, source, bare, tmp_path):
    address, workers = cluster
    # More distinct histories than the driver samples, so that the fit has to take steps on the executors.
    log = simulated_log(12_000)
    log.to_parquet(tmp_path / "log.parquet")
    package = shutil.make_archive(str(tmp_path / "clvspark"), "zip", source, "clvspark")
    conf = {"spark.executor.extraJavaOptions": QUICK_JVM, "spark.log.level": "INFO"}
    command = [*submit(address, conf), "--py-files", package, source / "jobs" / "run.py"]
    command += ["--input", "log.parquet", "--output", "out"]
    command += ["--set", "cohorts.period=quarter", "model.execution=distributed"]

    with started(command, tmp_path / "driver.log", environment(bare / "python")) as driver:
        driver.wait_for("Fitting Pareto/NBD")
        running = executors(workers)

        def task_of_a_step():
            # Up to three passes come before the steps, to survey, profile and sample the rows.
            passes = PASS.split(driver.output.partition("Fitting Pareto/NBD")[2])
            return len(passes) > 4 and TASK.search(passes[4])

        victim = driver.wait_until(task_of_a_step)[1]
        os.kill(running[victim], signal.SIGKILL)
        assert driver.finish() == 0, driver.output[-5000:]

    fit = driver.output.partition("Fitting Pareto/NBD")[2].partition("Fitting Gamma-Gamma")[0]
    assert len(running) == 2 and PASS.search(fit.partition(f"Lost executor {victim} ")[2])
    assert_same_scores(read(tmp_path / "out", "customer_clv"), scores_on_pandas(log))
    assert_consistent(tmp_path / "out")
