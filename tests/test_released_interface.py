"""Programs written against a release keep working. A later release may add to its interface, and take nothing away."""

import inspect
import json
from pathlib import Path

import pytest

from tests.fixtures import interface

RELEASES = {
    path.parent.name: json.loads(path.read_text())
    for path in (Path(__file__).parent / "fixtures").glob("release_*/interface.json")
}
every_release = pytest.mark.parametrize("released", RELEASES.values(), ids=RELEASES)

# Release 0.1 took these through `**options`, so its signatures do not show them.
VALUE = ["more_horizons", "annual_discount_rate", "margin", "alive_after", "interval_level", "prediction_intervals"]
FORECAST = ["spend", "covariates", "time_unit", "weights", *VALUE]
FIT = ["execution", "start", "tolerance", "max_steps", "bootstrap", "seed"]
SUMMARY = [
    text.partition("=")[0]
    for text in RELEASES["release_0_1"]["names"]["clvspark.summarize"][2:]
    if not text.startswith("purchase_dates")
]
HIDDEN_KEYWORDS = {
    **dict.fromkeys(("predict", "cohort_values", "forecast", "new_customer"), FORECAST),
    "scenario": [name for name in FORECAST if name != "covariates"],
    **dict.fromkeys(("fit", "fit_cohorts"), FIT),
    **dict.fromkeys(("clvspark.histograms", "clvspark.validate"), SUMMARY),
    "clvspark.write_report": ["horizon", *VALUE],
}


def assert_takes_the_same_calls(name, function, then):
    now = interface.signature(function)
    if then and then[-1].startswith("**"):
        inspect.signature(function).bind_partial(**dict.fromkeys(HIDDEN_KEYWORDS[name]))
        then = then[:-1]
    by_position = then[: then.index("*")] if "*" in then else then
    assert now[: len(by_position)] == by_position, name
    assert set(then) - {"*"} <= set(now), name
    assert [text for text in now if text not in then and "=" not in text and "*" not in text] == [], name


@every_release
def test_functions_and_classes(released):
    for name, then in released["names"].items():
        found = interface.resolve(name)
        if then is not None:
            assert_takes_the_same_calls(name, found, then)


@every_release
def test_members_of_what_users_hold(released):
    for kind, members in released["members"].items():
        for name, then in members.items():
            found = getattr(interface.examples()[kind], name)
            if then is not None:
                assert_takes_the_same_calls(name, found, then)


@every_release
def test_settings_and_their_defaults(released):
    now = interface.settings()
    # The one default that has changed. A run on an older output says so, and how to keep the old one.
    assert {name for name, default in released["settings"].items() if now[name] != default} <= {"model.family"}


@every_release
@pytest.mark.parametrize("section", ["flags", "tables"])
def test_flags_and_table_columns(released, section):
    now = getattr(interface, section)()
    for name, entries in released[section].items():
        assert entries.items() <= now[name].items(), name
