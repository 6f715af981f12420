"""Settings files and overrides."""

import datetime as dt
import json
from pathlib import Path

import pytest

from clvspark.config import Settings, load_settings
from clvspark.errors import SettingsError

CONF = Path(__file__).parents[2] / "conf"


def load(tmp_path, text, *overrides, encoding="utf-8"):
    (tmp_path / "settings.yaml").write_text(text, encoding=encoding)
    return load_settings(tmp_path / "settings.yaml", overrides)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "windows-1252"])
def test_yaml_guesses_nothing(tmp_path, encoding):
    text = "input:\n  exclude_customers: [007, 1_000, 12:30]\ncohorts:\n  by: [no, région]\nas_of: 1997-09-30\n"
    settings = load(tmp_path, text, encoding=encoding)
    assert settings.input.exclude_customers == ("007", "1_000", "12:30")
    assert (settings.cohorts.by, settings.as_of) == (("no", "région"), dt.date(1997, 9, 30))


def test_overrides_win_and_need_no_quotes(tmp_path):
    overrides = ["value.margin=30%", "input.amount=null", "input.path=*.csv", "input.customer_id=Client #"]
    overrides += ["spark.driver.memory=4g", "spark.spark.ui.enabled=true", "output.replace_later=true"]
    settings = load(tmp_path, "value: {margin: 0.5, horizon: 2 years}\nspark: {spark.driver.memory: 1g}", *overrides)
    assert (settings.value.margin, str(settings.value.horizon), settings.output.replace_later) == (0.3, "2 years", True)
    assert (settings.input.amount, settings.input.path, settings.input.customer_id) == (None, "*.csv", "Client #")
    assert settings.spark == {"spark.driver.memory": "4g", "spark.ui.enabled": "true"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("value:\n  margin: 0.3\nvalue:\n  horizon: 1 year", "value is set twice, on lines 1 and 3"),
        ("cohorts:\n  perod: week", "Did you mean cohorts.period"),
        ("as_of: 1997-02-30\ntime_unit: fortnight", "2 faults"),
        ("input:\n\tpath: x", "not valid YAML at line 2"),
        ("customer_id,date\n1,2020-01-01", "goes after --input"),
        ("output: {path: a, schema: b}", "Keep one"),
        ("input: {amount: null}\ncohorts: {first_amount_breaks: 50}", "needs amounts"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    with pytest.raises(SettingsError, match=message):
        load(tmp_path, text)


def test_the_record_keeps_no_secret():
    settings = load_settings(overrides={"spark.hadoop.key": "hunter2", "input.path": "s3a://me:hunter2@bucket/log"})
    assert "hunter2" not in settings.to_json()
    assert json.loads(settings.to_json())["cohorts"]["min_age"] == "26 weeks"


def test_the_examples_load_and_state_the_true_defaults():
    for name in ("minimal", "segments", "catalog"):
        assert load_settings(CONF / f"{name}.yaml").input != Settings().input
    assert load_settings(CONF / "defaults.yaml") == Settings()
