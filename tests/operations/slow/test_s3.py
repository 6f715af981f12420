"""spark-submit with everything behind `s3a://`, on a server that can go away."""

import itertools
import re
import time
import uuid

import pandas as pd
import pytest
import yaml

from tests.operations.slow.hadoop import VERSION, class_path
from tests.operations.slow.processes import closed_environment, started, submit, watched
from tests.operations.slow.s3 import KEY, REGION, SECRET, Bucket
from tests.operations.support import (
    LAST_DAY,
    ROOT,
    assert_consistent,
    assert_same_scores,
    read,
    scores_on_pandas,
    simulated_log,
    versions,
    write_delta,
)

LOG = simulated_log(300)
IMPATIENT = {"retry.limit": 1, "attempts.maximum": 1}


@pytest.fixture
def bucket(monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    bucket = Bucket(f"clv-{uuid.uuid4().hex[:8]}")
    yield bucket
    bucket.go_away()


@pytest.fixture
def job(bucket, tmp_path):
    """The command, log and environment that submit one of the jobs, with further settings for S3A."""
    numbers = itertools.count(1)

    def job(name, *words, s3a=()):
        s3a = {
            "endpoint": bucket.endpoint,
            "endpoint.region": REGION,
            "path.style.access": "true",
            "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
            "access.key": KEY,
            "secret.key": SECRET,
            "buffer.dir": tmp_path / "buffer",
            **dict(s3a),
        }
        conf = {f"spark.hadoop.fs.s3a.{key}": value for key, value in s3a.items()}
        # With --jars, each run would copy the 600 MB of Amazon's SDK.
        conf["spark.driver.extraClassPath"] = class_path(f"org.apache.hadoop:hadoop-aws:{VERSION}")
        command = [*submit("local[2]", conf), ROOT / "jobs" / f"{name}.py", *words]
        return command, tmp_path / f"{next(numbers)}-{name}.log", closed_environment(tmp_path)

    return job


@pytest.fixture
def add_orders(bucket, tmp_path):
    """Append to the Delta table `orders` in the bucket."""

    def add(log):
        typed = log.assign(date=pd.to_datetime(log["date"]).dt.date).reset_index(drop=True)
        write_delta(tmp_path / "sent" / "orders", typed, mode="append")
        bucket.put(tmp_path / "sent")

    return add


def places(bucket):
    return ["--input", f"{bucket.uri}/orders", "--output", f"{bucket.uri}/out", "--set", "cohorts.period=quarter"]


def assert_scored(out):
    assert_same_scores(read(out, "customer_clv"), scores_on_pandas(LOG))
    assert_consistent(out)


def test_input_settings_tables_and_report_in_a_bucket(bucket, job, tmp_path):
    settings = {
        "input": {"path": f"{bucket.uri}/orders.csv"},
        "output": {"path": f"{bucket.uri}/out"},
        "cohorts": {"period": "quarter"},
        "report": {"title": "Valued in a bucket"},
    }
    (tmp_path / "sent").mkdir()
    (tmp_path / "sent" / "settings.yaml").write_text(yaml.safe_dump(settings))
    LOG.to_csv(tmp_path / "sent" / "orders.csv", index=False)
    bucket.put(tmp_path / "sent")

    watched(*job("run", f"{bucket.uri}/settings.yaml"))
    watched(*job("report", f"{bucket.uri}/settings.yaml", "--set", f"report.path={bucket.uri}/pages/value.html"))

    got = bucket.get(tmp_path / "got")
    assert_scored(got / "out")
    for page in ("out/report.html", "pages/value.html"):
        assert "Valued in a bucket" in (got / page).read_text(encoding="utf-8")


def test_a_second_night(bucket, job, add_orders, tmp_path):
    late = LOG["date"] > "2024-11-30"
    add_orders(LOG[~late])
    watched(*job("aggregate", *places(bucket), "--as-of", "2024-11-30"))
    add_orders(LOG[late])
    watched(*job("run", *places(bucket), "--as-of", LAST_DAY))

    assert_scored(bucket.get(tmp_path / "got") / "out")


def test_the_server_goes_away_while_the_scores_are_written(bucket, job, add_orders, tmp_path):
    add_orders(LOG)
    scores = r"PUT \S+/out/customer_clv/cohort\S+\.parquet"

    # For a moment, which S3A's own retries bridge.
    bucket.go_away_at(scores)
    with started(*job("run", *places(bucket), s3a={"retry.limit": 20})) as driver:
        driver.wait_until(bucket.gone.is_set)
        time.sleep(5)
        bucket.come_back()
        assert driver.watch() == 0, driver.output[-5000:]
    before = bucket.get(tmp_path / "before") / "out"
    assert_scored(before)

    # For longer than the run waits.
    halved = ["score", *places(bucket), "value.margin=0.5"]
    bucket.go_away_at(scores)
    watched(*job(*halved, s3a=IMPATIENT), status=1)
    assert bucket.gone.is_set()
    bucket.come_back()
    assert versions(bucket.get(tmp_path / "between") / "out") == versions(before)

    watched(*job(*halved))
    after = bucket.get(tmp_path / "after") / "out"
    assert read(after, "customer_clv")["clv"].tolist() == pytest.approx(list(read(before, "customer_clv")["clv"] / 2))
    assert_consistent(after)


def test_an_outage_while_the_input_is_read_is_not_taken_for_damage(bucket, job, add_orders):
    add_orders(LOG)
    bucket.go_away_at(r"GET \S+/orders/part-\S+\.parquet")
    output = watched(*job("run", *places(bucket), s3a=IMPATIENT), status=1)

    assert bucket.gone.is_set()
    (said,) = [line for line in output.splitlines() if line.startswith("clvspark: ")]
    assert "Connection refused" in said and "damaged" not in said
    assert re.search("retry|again", said, re.IGNORECASE) and SECRET not in output
