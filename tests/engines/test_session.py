"""Finding, checking and sizing a Spark session."""

import os
from pathlib import Path

import pytest

from clvspark.engines.caching_spark import cached
from clvspark.engines.launcher.jars import delta_coordinate, delta_jars
from clvspark.engines.launcher.java import find_java
from clvspark.engines.launcher.local_session import local_conf
from clvspark.engines.launcher.session import get_session, local_bytes
from clvspark.errors import SetupError


def test_the_session_that_exists_is_used_unchanged(spark):
    before = spark.conf.get("spark.sql.shuffle.partitions")
    assert get_session({"spark.sql.shuffle.partitions": "77"}).conf.get("spark.sql.shuffle.partitions") == before


def test_kept_frees_only_what_it_cached(spark):
    frame = spark.range(5)
    with cached(frame) as outer:
        with cached(outer) as inner:
            assert inner.count() == 5
        assert frame.storageLevel.useMemory
    assert not frame.storageLevel.useMemory


def test_a_local_session_is_on_loopback_and_sized_to_the_input():
    small, large = local_conf({}, 10**6), local_conf({"spark.driver.memory": "3g"}, 10**10)
    assert small["spark.driver.bindAddress"] == "127.0.0.1" and large["spark.driver.memory"] == "3g"
    assert int(small["spark.sql.shuffle.partitions"]) <= 4 < 100 < int(large["spark.sql.shuffle.partitions"])
    assert "spark.driver.bindAddress" not in local_conf({"spark.master": "yarn"}, None)


def test_the_size_of_a_folder_a_glob_and_a_remote_path(tmp_path):
    (tmp_path / "a.csv").write_text("123")
    (tmp_path / "b.txt").write_text("45")
    assert [local_bytes(path) for path in (str(tmp_path), f"{tmp_path}/*.csv", "s3a://bucket/log")] == [5, 3, None]


@pytest.mark.skipif(os.name == "nt", reason="uses a shell script as an old Java")
def test_a_missing_or_old_java_is_one_line(tmp_path, monkeypatch):
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    with pytest.raises(SetupError, match="^JAVA_HOME is .* Install Java 17[^\n]*$"):
        find_java()
    java = tmp_path / "bin" / "java"
    java.parent.mkdir()
    java.write_text("#!/bin/sh\necho 'openjdk version \"1.8.0_392\"' >&2\n")
    java.chmod(0o755)
    with pytest.raises(SetupError, match="is Java 8, too old"):
        find_java()


@pytest.mark.jvm
def test_jars_come_once_from_the_users_mirror(tmp_path, monkeypatch):
    import pyspark

    monkeypatch.setenv("CLVSPARK_CACHE", str(tmp_path / "cache"))
    group, name, version = delta_coordinate(pyspark.__version__).split(":")
    conf = {"spark.jars.repositories": (tmp_path / "mirror").as_uri()}
    arguments = (find_java(8), Path(pyspark.__file__).parent, pyspark.__version__)
    with pytest.raises(SetupError, match="Could not fetch .* mirror"):
        delta_jars(*arguments, conf)

    jar = tmp_path.joinpath("mirror", *group.split("."), name, version, f"{name}-{version}.jar")
    jar.parent.mkdir(parents=True)
    jar.write_text("from the mirror")
    assert [found.read_text() for found in delta_jars(*arguments, conf)] == ["from the mirror"]
    jar.unlink()
    assert [found.name for found in delta_jars(*arguments, conf)] == [jar.name]
    assert delta_jars(*arguments, {"spark.jars": "/opt/delta-spark.jar"}) == []
