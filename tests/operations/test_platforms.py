"""What managed platforms ask of the package, as far as that can be seen without one."""

import re

import pytest
import yaml

from clvspark import cli
from clvspark.cli import stages
from clvspark.config import load_settings
from clvspark.config.output import OutputSettings
from clvspark.store.delta_spark import SparkBackend
from clvspark.store.scratch_spark import scratch_copy
from tests.operations.support import ROOT


def test_the_bundle_calls_the_entry_point_with_settings_that_load(monkeypatch):
    bundle = yaml.safe_load((ROOT / "conf" / "databricks" / "databricks.yml").read_text())
    (job,) = bundle["resources"]["jobs"].values()
    (task,), (environment,) = job["tasks"], job["environments"]
    wheel = task["python_wheel_task"]
    assert f'{wheel["entry_point"]} = "{wheel["package_name"]}.cli:main"' in (ROOT / "pyproject.toml").read_text()
    assert task["environment_key"] == environment["environment_key"] and job["max_concurrent_runs"] == 1
    assert bundle["artifacts"]["clvspark"]["dynamic_version"] is True

    values = {f"var.{name}": variable["default"] for name, variable in bundle["variables"].items()}
    values["workspace.file_path"] = str(ROOT / "conf" / "databricks")
    loaded = []
    monkeypatch.setattr(stages, "execute", lambda arguments: loaded.append(load_settings(*stages.sources(arguments))))
    cli.main([re.sub(r"\$\{(.+?)\}", lambda found: values[found[1]], word) for word in wheel["parameters"]])
    assert (loaded[0].input.table, loaded[0].output.schema) == (values["var.orders"], values["var.schema"])


def test_the_package_uses_nothing_that_spark_connect_lacks():
    lacking = re.compile(r"\.sparkContext|\.rdd\b|\._j(vm|df|sc)\b|\.conf\.set\(|\.stop\(\)|(from|import) delta\b")
    files = list((ROOT / "clvspark").rglob("*.py"))
    # `paths` has another way to write a file over Spark Connect.
    assert [file.name for file in files if lacking.search(file.read_text(encoding="utf-8"))] == ["paths.py"]


@pytest.mark.parametrize("place", ["path", "schema"])
def test_a_scratch_table_is_computed_once_and_removed(spark, tmp_path, place):
    folder = tmp_path / "out [1]"
    output = OutputSettings(path=str(folder)) if place == "path" else OutputSettings(schema="scratch_test")

    def left():
        if place == "path":
            return list(folder.iterdir())
        return spark.sql("SHOW TABLES IN scratch_test").where("NOT isTemporary").collect()

    # The Java method gives another value each time that it is computed.
    frame = spark.range(3).selectExpr("id AS `a name, odd`", "reflect('java.util.UUID', 'randomUUID') AS once")
    with scratch_copy(SparkBackend(spark, output), "20240101T000000Z-1", frame) as stored:
        assert stored.columns == frame.columns and len(left()) == 1
        assert sorted(stored.collect()) == sorted(stored.collect()) and stored.count() == 3
    assert left() == []
