"""Every setting acts or is reported, and none changes what stored results mean in silence."""

import shutil
import threading
import warnings

import numpy as np
import pandas as pd
import pytest

import clvspark as clv
from clvspark import pipeline, progress
from clvspark.config import load_settings
from clvspark.config.effects import DECLARED
from tests.operations.support import _comparable, read, simulated_log, versions

# A value that makes a difference to `log` below wherever it can. A new setting needs one here.
CHANGES = {
    "as_of": "2024-11-30",
    "as_of_time": "12:00",
    "time_unit": "day",
    "spark": {"spark.ui.enabled": False},
    "input": {
        "path": "shorter.csv",
        "format": "json",
        "delimiter": "bar",
        "encoding": "utf-16",
        "sheet": "Orders",
        "decimal_mark": "comma",
        "date_format": "yyyy-dd-MM",
        "header": False,
        "kind": "histograms",
        "preset": "square",
        "customer_id": "other_id",
        "date": "joined",
        "amount": "part",
        "quantity": "part",
        "signup_date": "joined",
        "first_purchase_date": "joined",
        "order_id": "bill",
        "line_amounts": True,
        "refunded": "part",
        "subtract": "part",
        "minor_units": True,
        "currency": "side",
        "refunds": "ignore",
        "exchange_rates": {"EUR": 2},
        "keep": {"side": "a"},
        "drop": {"part": 1},
        "refund_rows": {"part": 1},
        "reversal_rows": {"part": 1},
        "resent_orders": "drop",
        "fill_down": True,
        "fallback_id": "other_id",
        "guests": "skip",
        "guest_ids": "c00001@x.com",
        "ignore_email_case": False,
        "timezone": "America/New_York",
        "times": "as_written",
        "max_rejected_share": 0,
        "exclude_customers": "c00001@x.com",
        "start": "2023-02-01",
        "closed": "2024-05-01 to 2024-05-31",
        "earliest_date": "2023-02-01",
        "latest_date": "2024-12-01",
        "price_index": "prices.csv",
        "incremental": False,
    },
    "cohorts": {
        "period": "year",
        "first_amount_breaks": 30,
        "by": "side",
        "merge_before": "2023-02-01",
        "pooling": "none",
        "min_customers": 10,
        "min_age": "5 years",
    },
    "histograms": {"period": "6 months", "min_cell_count": 5, "fit": True, "spike": True, "spend": 20},
    "covariates": {
        "static": "static.csv",
        "time_varying": "prices.csv",
        "known_until": "2030-01-01",
        "categorical": "side",
        "seasons": {"winter": "December"},
        "scenario": "prices.csv",
    },
    "model": {
        "family": "bg_nbd",
        "purchase_covariates": "cohort",
        "dropout_covariates": "cohort",
        "spend_covariates": "cohort",
        "equal_covariates": "cohort",
        "correlation": True,
        "execution": "distributed",
        "purchase_penalty": 1,
        "dropout_penalty": 1,
        "spend_penalty": 1,
        "spend_includes_first": True,
        "k": 2,
        "start": {"r": 9},
        "tolerance": 1,
        "max_steps": 1,
        "bootstrap": 20,
        "seed": 1,
        "period": "1 month",
        "prior": {"r": [2, 3]},
    },
    "value": {
        "horizon": "26 weeks",
        "more_horizons": "4 weeks",
        "annual_discount_rate": 0.2,
        "margin": 0.5,
        "alive_after": "1 year",
        "interval_level": 0.8,
        "prediction_intervals": True,
        "minimum_churn": 0.4,
        "purchase_counts": 2,
    },
    "validation": {"holdout": "13 weeks"},
    "planning": {"acquisition_costs": 5, "new_customers": 77},
    "output": {"cohorts": "2023-Q1"},
}
CHANGES = {
    f"{name}.{key}".rstrip("."): value
    for name, values in CHANGES.items()
    for key, value in (values if isinstance(values, dict) and name != "spark" else {"": values}).items()
}
# These say where to work or when to stop, and have tests of their own.
ELSEWHERE = (
    "engine",
    "input.table",
    "output.path",
    "output.schema",
    "output.replace_later",
    "report.",
    "checks.",
    "mlflow.",
)
# A change of these leaves what is stored fit to use. Any other is taken not to.
HARMLESS = {
    *("input.path", "input.table", "input.format", "input.delimiter", "input.encoding", "input.header", "as_of_time"),
    *("input.max_rejected_share", "input.latest_date", "input.incremental", "model.execution", "model.bootstrap"),
    *("model.seed", "histograms.min_cell_count", "histograms.fit", "histograms.spike", "covariates.static"),
    *("covariates.time_varying", "covariates.known_until", "covariates.scenario"),
}
USUAL = {"engine": "local", "input.path": "log.csv", "cohorts.period": "quarter", "input.max_rejected_share": 0.5}
RUNS = {"default": {}, "plain": {"model.family": "pareto_nbd", "input.amount": None}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The inputs, and an output for each of the `RUNS`."""
    log, folder = simulated_log(150), tmp_path_factory.mktemp("effects")
    place, number = np.arange(len(log)), log["customer_id"].str[1:].astype(int)
    ids = (log["customer_id"] + "@x.com").mask(place == 300, log["customer_id"].str.upper() + "@x.com")
    log = log.assign(customer_id=ids, other_id=(number // 2).astype(str), side=np.where(number % 2, "a", "b"))
    log = log.assign(
        part=place % 9, bill=place // 2, joined=log.groupby(number)["date"].transform("min").str[:8] + "01"
    )
    log = log.assign(amount=log["amount"].mask(place == 400, -1), date=log["date"] + "T23:00:00-05:00")
    log.loc[350, ["customer_id", "date"]] = log.loc[360, "customer_id"] = None
    log.to_csv(folder / "log.csv", index=False)
    log[:-20].to_csv(folder / "shorter.csv", index=False)
    (folder / "prices.csv").write_text("date,index\n2023-01-01,1\n2024-01-01,2\n2026-01-01,2\n")
    (folder / "static.csv").write_text("customer_id,size\nc00001@x.com,1\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for name, given in RUNS.items():
            pipeline.run(load_settings(overrides=USUAL | given | {"output.path": name}))
    return folder


@pytest.fixture
def run(folder, tmp_path, monkeypatch):
    """Its findings by code, or None if the command was refused."""
    monkeypatch.chdir(folder)

    def run(changes, stages=("aggregate", "fit", "score"), onto=None):
        shutil.rmtree(tmp_path / "out", ignore_errors=True)
        if onto:
            shutil.copytree(folder / onto, tmp_path / "out")
        try:
            done = pipeline.run(
                load_settings(overrides=USUAL | changes | {"output.path": tmp_path / "out"}), None, stages
            )
        except clv.ClvsparkError:
            return None
        return lambda code: " ".join(each.text for each in done.findings if each.code == code)

    return run


def test_no_setting_is_forgotten():
    assert {each.name for each in DECLARED if not each.name.startswith(ELSEWHERE)} == set(CHANGES)
    assert {each.name for each in DECLARED if not each.invalidates} == HARMLESS


def results(out):
    tables = {name: _comparable(read(out, name)) for name in versions(out)}
    return {name: rows.to_csv(float_format="%.9g") for name, rows in tables.items()}


@pytest.mark.slow
@pytest.mark.parametrize("usual", RUNS)
@pytest.mark.parametrize("name", CHANGES)
def test_a_setting_acts_or_the_run_says_that_it_does_not(run, folder, tmp_path, name, usual):
    found = run(RUNS[usual] | {name: CHANGES[name]})
    said = found and found("no_effect")
    is_reported = bool(said) and (name in said or name == "covariates.seasons")
    if found:
        ours, theirs = results(tmp_path / "out"), results(folder / usual)
        assert ours["customer_clv"] == theirs["customer_clv"] if is_reported else ours != theirs


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting", [each for each in DECLARED if each.name in CHANGES and each.stage != "run"], ids=lambda each: each.name
)
def test_stored_results_that_were_made_otherwise_are_reported(run, setting):
    change = {setting.name: CHANGES[setting.name]}
    attempts = [("no_effect", "report" if setting.stage == "score" else "score", {})]
    if setting.invalidates and setting.stage == "aggregate":
        attempts.append(("stale_model", ["aggregate", "score"], {}))
    if setting.invalidates and setting.stage == "score":
        attempts.append(("mixed_terms", "score", {"output.cohorts": "2023-Q1"}))
    for code, stages, further in attempts:
        found = run(change | further, stages, onto="default")
        assert found is None or setting.name in found(code)


def test_the_same_settings_in_every_stage_raise_no_word(run):
    for stages in (["aggregate", "score"], "fit", "score", "report"):
        found = run({}, stages, onto="default")
        assert not any(map(found, ("no_effect", "stale_model", "mixed_terms")))


def test_the_cases_that_were_silent(run):
    assert "input.keep was {}" in run({"input.keep": {"side": "a"}}, ["aggregate", "score"], "default")("stale_model")
    assert "model.family is bg_nbd" in run({"model.family": "bg_nbd"}, "score", "default")("no_effect")
    one = {"output.cohorts": "2023-Q1", "value.minimum_churn": 0.3}
    assert "value.minimum_churn is 0.3" in run(one, "score", "default")("mixed_terms")


ORDERS = clv.simulate_orders(300, seed=3)
SUMMARY = clv.summarize(ORDERS, cohort_period="year")
TABLE = SUMMARY[["customer_id"]].assign(size=1)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: clv.estimate(ORDERS, family="bg_nbd", minimum_churn=0.3), "minimum_churn"),
        (lambda: clv.estimate(ORDERS, covariates=TABLE), "covariates.static"),
        (lambda: clv.estimate(ORDERS, seasons={"winter": "December"}), "'winter'"),
        (lambda: clv.Calibrated(purchase_penalty=1).fit(ORDERS), "purchase_penalty"),
        (lambda: clv.summarize(ORDERS, date_format="day-first"), "date_format"),
        (lambda: clv.summarize(ORDERS, delimiter=";"), "delimiter"),
        (lambda: clv.BGNBD(dropout_penalty=1).fit(SUMMARY), "dropout_penalty"),
        (lambda: clv.BGNBD().fit(SUMMARY, seed=2), "seed"),
        (lambda: clv.BGNBD().fit(SUMMARY, covariates=TABLE), "covariates.static"),
        (lambda: clv.BGNBD().fit_cohorts(SUMMARY, min_customers=5), "min_customers"),
        (lambda: clv.BGNBD().fit(SUMMARY).predict(SUMMARY, margin=0.3), "margin"),
        (lambda: clv.BGNBD().fit(SUMMARY).totals(SUMMARY, purchase_counts=[1]), "purchase_counts"),
    ],
)
def test_an_argument_with_no_effect_is_reported(call, name):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        call()
    (found,) = (each for each in said if "has no effect" in str(each.message))
    assert f"{name} has no effect" in str(found.message) and found.filename == __file__


def test_a_request_that_makes_no_sense_is_refused_before_any_work(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(folder)
    for stages, changes, message in (
        ("score", {}, "no table .*customer_summary"),
        (["aggregate", "fit"], {"model.purchase_covariates": "sise", "covariates.static": "static.csv"}, "'size'"),
        (["aggregate", "fit"], {"covariates.static": "absent.csv"}, "no file"),
        (["aggregate", "fit"], {"model.equal_covariates": "cohort"}, "List it in both"),
    ):
        with pytest.raises(clv.ClvsparkError, match=message):
            pipeline.run(load_settings(overrides=USUAL | changes | {"output.path": tmp_path / "out"}), None, stages)
        assert not (tmp_path / "out").exists()
    with pytest.raises(clv.SettingsError, match="as_of is 2204-12-30, but the log ends on 2024-12"):
        clv.estimate(ORDERS, as_of="2204-12-30")
    with pytest.raises(clv.SettingsError, match="splits 300 customers into 300 groups"):
        clv.estimate(ORDERS.assign(name=ORDERS["customer_id"]), by="name")


def test_long_work_shows_its_step_in_python(monkeypatch, capsys):
    """The work lasts until it has been shown."""
    shown = threading.Event()
    monkeypatch.setattr(progress, "PATIENCE", 0.01)
    monkeypatch.setattr(progress, "print", lambda text, **_: "Fitting" in text and shown.set(), raising=False)
    with progress.shown_if_long():
        progress.step("Fitting")
        assert shown.wait(60)
    monkeypatch.undo()
    clv.summarize(pd.DataFrame(ORDERS))
    assert capsys.readouterr().err == ""
