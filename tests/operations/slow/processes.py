"""Starting drivers and servers on loopback, and ending exactly those that were started."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pyspark

from clvspark.engines.launcher.jars import delta_jars
from clvspark.engines.launcher.java import find_java
from clvspark.engines.launcher.local_session import DELTA_CONF
from tests.operations.support import ROOT

LOOPBACK = "127.0.0.1"
SPARK_HOME = Path(pyspark.__file__).parent
QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
PATIENCE = 400  # seconds, only so that a fault cannot hang the suite


def environment(python=None, **more):
    """For another Python, which must not see the checkout, or else for this one and this checkout."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("SPARK_", "PYSPARK_", "PYTHON"))}
    kept |= {"PYSPARK_PYTHON": str(python)} if python else {"PYSPARK_PYTHON": sys.executable, "PYTHONPATH": str(ROOT)}
    return kept | {"SPARK_LOCAL_IP": LOOPBACK, "PYTHONUNBUFFERED": "1"} | more


def submit(master, conf=()):
    """The start of a spark-submit command with Delta Lake, sized for small data."""
    jars = ",".join(map(str, delta_jars(find_java(8), SPARK_HOME, pyspark.__version__, {})))
    conf = DELTA_CONF | {
        "spark.driver.host": LOOPBACK,
        "spark.driver.bindAddress": LOOPBACK,
        "spark.driver.extraJavaOptions": QUICK_JVM,
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": 2,
        "spark.databricks.delta.snapshotPartitions": 1,
        **dict(conf),
    }
    flags = [word for name, value in conf.items() for word in ("--conf", f"{name}={value}")]
    return [SPARK_HOME / "bin" / "spark-submit", "--master", master, "--jars", jars, *flags]


def free_port():
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]


class Process:
    """A command in a process group of its own, with its output in a file."""

    def __init__(self, command, log, env):
        self.log = log
        with log.open("wb") as output:
            options = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output, "start_new_session": True}
            self.popen = subprocess.Popen([*map(str, command)], cwd=log.parent, env=env, **options)

    @property
    def output(self):
        return self.log.read_text(errors="replace")

    def wait_until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not (found := condition()):
            assert self.popen.poll() is None and time.monotonic() < deadline, self.output[-5000:]
            time.sleep(0.02)
        return found

    def wait_for(self, words):
        self.wait_until(lambda: words in self.output)

    def finish(self):
        return self.popen.wait(PATIENCE)

    def kill(self):
        with suppress(ProcessLookupError):
            os.killpg(self.popen.pid, signal.SIGKILL)
        self.popen.wait()


@contextmanager
def started(command, log, env=None):
    process = Process(command, log, env or environment())
    try:
        yield process
    finally:
        process.kill()


def succeed(command, log, env=None):
    with started(command, log, env) as process:
        assert process.finish() == 0, process.output[-5000:]
        return process.output
