"""The command line, and the job scripts under the real spark-submit."""

import os
import subprocess
import sys
from pathlib import Path

import pyspark
import pytest
from deltalake import DeltaTable

from clvspark.cli import main
from clvspark.engines.delta_reader import select
from clvspark.engines.launcher.jars import delta_jars
from clvspark.engines.launcher.java import find_java
from clvspark.engines.launcher.local_session import DELTA_CONF

ROOT = Path(__file__).parents[2]
SPARK_HOME = Path(pyspark.__file__).parent
LOG = "customer_id,date,amount\n1,2020-01-01,5\n1,2020-01-08,7\n2,2020-01-02,9\n"


def call(command, folder):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SPARK_")}
    environment.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1", PYTHONPATH=str(ROOT))
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=280)


def submit(flags, script, folder):
    (folder / "log.csv").write_text(LOG)
    command = [SPARK_HOME / "bin" / "spark-submit", "--master", "local[1]", "--conf", "spark.ui.enabled=false"]
    command += ["--driver-java-options", "-XX:TieredStopAtLevel=1", *flags, ROOT / "jobs" / script]
    return call([*command, "--input", "log.csv", "--output", "out", "--set", "spark.master=nowhere"], folder)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run"], "No input is named"),
        (["fit"], "No output is named"),
        (["run", "--set", "value.annual_discount_rate=10"], "write 0.1"),
        (["run", "--set", "margin"], "expected KEY=VALUE"),
        (["run", "--set", "as_of=2020-01-01", "missing.yaml"], "no settings file missing.yaml"),
        (["run", "--input", "logs", "--output", "logs/out"], "inside the input"),
        (["simulate", "--customers", "0", "--output", "x"], "--customers: '0' is out of range"),
        (["simulate", "--customers", "9", "--output", "x", "--span", "1 week"], "longer than the span"),
    ],
)
def test_a_mistake_is_one_message(arguments, message, capsys):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 1 and message in line


def test_a_mistake_in_the_settings_does_not_wait_for_spark(tmp_path):
    code = "import sys, clvspark.cli\ntry: clvspark.cli.main(['run'])\nfinally: print('pyspark' in sys.modules)"
    assert call([sys.executable, "-c", code], tmp_path).stdout == "False\n"


@pytest.mark.jvm
@pytest.mark.slow
def test_a_session_of_our_own_is_quiet_and_leaves_no_litter(tmp_path):
    (tmp_path / "log.csv").write_text(LOG)
    done = call([sys.executable, "-m", "clvspark", "fit", "--output", "out", "--quiet"], tmp_path)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, done.stdout) == (1, "") and "Run `clvspark aggregate` first" in line
    assert sorted(path.name for path in tmp_path.iterdir()) == ["log.csv"]


@pytest.mark.jvm
def test_a_job_under_spark_submit(tmp_path):
    jars = delta_jars(find_java(8), SPARK_HOME, pyspark.__version__, {})
    conf = {**DELTA_CONF, "spark.databricks.delta.snapshotPartitions": 1, "spark.sql.shuffle.partitions": 1}
    flags = ["--jars", ",".join(map(str, jars)), *(word for k, v in conf.items() for word in ("--conf", f"{k}={v}"))]
    done = submit(flags, "aggregate.py", tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    summary = select(DeltaTable(str(tmp_path / "out" / "customer_summary")))
    assert sorted(summary["frequency"].to_pylist()) == [0, 1]


@pytest.mark.jvm
def test_spark_submit_without_delta_names_the_flags(tmp_path):
    done = submit([], "run.py", tmp_path)
    assert done.returncode == 1
    assert "--packages io.delta:delta-spark_" in done.stdout + done.stderr
    assert "Traceback" not in done.stdout + done.stderr
