"""Starting drivers and servers on loopback, and ending exactly those that were started."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from ipaddress import ip_address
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


def free_ports(number):
    ports = set()
    while len(ports) < number:
        ports.add(free_port())
    return list(ports)


def family(pid):
    """A process and its descendants, including those that have left its group, as YARN's containers do."""
    listed = subprocess.check_output(["ps", "-e", "-o", "pid=,ppid="], text=True)
    pairs, found = [tuple(map(int, line.split())) for line in listed.splitlines()], [pid]
    for known in found:
        found += [child for child, parent in pairs if parent == known]
    return found


def assert_only_loopback():
    """No socket of the tests, or of anything they started, listens on or leads to another address.

    Gives the ports that they listen on, so that a caller can tell that its server was among those looked at.
    """
    listed = subprocess.check_output(["ss", "--no-header", "-tuanp"], text=True)
    ours, ports = set(family(os.getpid())), set()
    for line in listed.splitlines():
        if ours & set(map(int, re.findall(r"pid=(\d+)", line))):
            _, state, _, _, local, peer = line.split()[:6]
            host = (local if peer.endswith(":*") else peer).rpartition(":")[0].strip("[]").removeprefix("::ffff:")
            assert host != "*" and ip_address(host).is_loopback, line
            if state == "LISTEN":
                ports.add(int(local.rpartition(":")[2]))
    return ports


def closed_environment(folder, python=None, **more):
    """An environment whose JVMs ask no name server, and find this machine's own name on loopback.

    Hadoop turns addresses into names and back, which on many machines would end at the outside address.
    """
    (folder / "hosts").write_text(f"{LOOPBACK} localhost {socket.gethostname()}\n")
    options = f"{QUICK_JVM} -Djdk.net.hosts.file={folder / 'hosts'} -Djava.net.preferIPv4Stack=true"
    env = environment(python, JAVA_TOOL_OPTIONS=f"{options} -Daws.disableEc2Metadata=true")
    leads_elsewhere = re.compile(r"AWS_|HADOOP_|YARN_|HIVE_|.*_PROXY$", re.IGNORECASE)
    kept = {name: value for name, value in env.items() if not leads_elsewhere.match(name)}
    return kept | {"AWS_EC2_METADATA_DISABLED": "true"} | more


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

    def watch(self, until=lambda: False):
        """Like `finish`, with a look at all sockets every second. Gives None if `until` comes true first."""
        deadline = time.monotonic() + PATIENCE
        while self.popen.poll() is None and not until():
            assert time.monotonic() < deadline, self.output[-5000:]
            assert_only_loopback()
            time.sleep(1)
        return self.popen.returncode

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


def watched(command, log, env, status=0):
    """The output of a command that must end with this status, and keep to loopback meanwhile."""
    with started(command, log, env) as process:
        assert process.watch() == status, process.output[-5000:]
        return process.output


@contextmanager
def serving(command, log, env, port):
    """A server, from when it listens on the port. Whatever it has started ends with it."""
    with started(command, log, env) as process:
        try:
            assert process.watch(until=lambda: port in assert_only_loopback()) is None, process.output[-5000:]
            yield process
        finally:
            for pid in family(process.popen.pid) if process.popen.poll() is None else ():
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
