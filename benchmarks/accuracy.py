"""How well and how steadily the calibrated default values real logs, and what each of its parts contributes.

python -m benchmarks.accuracy [LOG ...]

A log is a CSV file whose first columns are the customer, the date and perhaps the amount. CDNOW is always among them.
For accuracy, each is cut after a half, two thirds and five sixths of its days, and the forecast is for the rest, up to
52 weeks. For steadiness, it is valued every 13 weeks from its 39th on.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from importlib.resources import files
from itertools import pairwise
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special

from clvspark.calibration import order_value, plain_fits, seasons
from clvspark.calibration.fitting import calibrate
from clvspark.calibration.learning import PARTS
from clvspark.customers.base import CustomerBase
from clvspark.customers.sample import PurchaseSample
from clvspark.customers.steps import make_plan, parse_log
from clvspark.customers.summarize import log_settings
from clvspark.findings import ignore
from clvspark.timeunits import date_of
from clvspark.valuation.fitter import Fitter

CUTS = (1 / 2, 2 / 3, 5 / 6)
QUARTER, MOST_QUARTERS = 91, 9
PLAIN, DEFAULT, LEFT_OUT = "pareto_nbd", "calibrated", "calibrated, constants from the other logs"
TOTALS, RATIOS = ["purchases", "revenue"], ["RMSE", "deviance", "order value"]
BY_COHORT = (PLAIN, DEFAULT, "without old_customers")  # The figures of cohorts take too long for the others.
REVISIONS = ["revision", "new customer"]
# The constants that were chosen by looking at real logs, each with values on either side of the one in use.
CONSTANTS: dict[tuple[Any, str], list[Any]] = {
    (plain_fits, "USUAL_SHAPE"): [0.3, 0.7],
    (plain_fits, "_SCALE"): [0.5],
    (seasons, "_DRIFTS"): [(0.0,), (0.0, 0.1, 0.2, 0.4)],
    (order_value, "_LEVEL_HALF_LIFE"): [90, 730],
}


def whole_sample(log: pd.DataFrame) -> PurchaseSample:
    parsed = parse_log(log, log_settings(amount="amount" if "amount" in log else None))
    plan = replace(make_plan(parsed, None, ignore), sample=True)
    return PurchaseSample.of(parsed.histories(plan).sample(1.0), plan.window.as_of)


def methods(past: PurchaseSample) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Each method's name and model, and what else its forecasts need."""
    fitter = Fitter(
        CustomerBase(past.summary, past, log_settings(), date_of(past.as_of), "week", True), log_settings(), None
    )
    model = calibrate(fitter)
    learned = model.calibration

    def again(patch: AbstractContextManager[Any], without: str = "") -> Any:
        with patch, mock.patch.object(fitter, "spend", lambda: model.spend):
            return calibrate(fitter, parts=set(PARTS) - {without, "old_customers"})  # That moves no total.

    yield PLAIN, fitter.purchases(PLAIN), {"spend": model.spend}
    yield DEFAULT, model, {}
    found = {"calendar": True, "dropout_shape": True, "closures": learned.closures}
    for part, is_found in (found | {"follow_ups": learned.follow_up_chance}).items():
        yield f"without {part}", again(nullcontext(), part) if is_found else model, {}
    for part in ("activity", "order_value", "old_customers"):
        yield f"without {part}", replace(model, calibration=replace(learned, **{part: None})), {}
    yield "without the floor", replace(model, minimum_churn=0.0), {}
    for (module, name), values in CONSTANTS.items():
        for value in values:
            yield f"{name.strip('_')} = {value}", again(mock.patch.object(module, name, value)), {}


def errors(scores: pd.DataFrame, made: np.ndarray, spent: np.ndarray) -> dict[str, float]:
    forecast = scores["expected_purchases"].to_numpy()
    paid = (made > 0) & (spent > 0)
    ratio = spent[paid] / (made * scores["expected_order_value"].to_numpy())[paid]
    return {
        "purchases": forecast.sum() / made.sum() - 1,
        "revenue": scores["expected_revenue"].sum() / spent.sum() - 1,
        "RMSE": np.sqrt(np.mean((forecast - made) ** 2)),
        "deviance": special.kl_div(made, np.maximum(forecast, 1e-3)).mean(),
        "order value": np.average(ratio - np.log(ratio) - 1, weights=made[paid]),
    }


def covered(scores: pd.DataFrame, cohorts: pd.DataFrame, made: np.ndarray) -> float:
    by_cohort = pd.Series(made).groupby(scores["cohort"].to_numpy()).sum()[cohorts["cohort"]].to_numpy()
    return float(np.mean((cohorts["purchases_low"] <= by_cohort) & (by_cohort <= cohorts["purchases_high"])))


def forecasts(sample: PurchaseSample) -> Iterator[dict[str, Any]]:
    for share in CUTS:
        past = sample.until(sample.as_of - round((1 - share) * sample.days))
        days = min(364, sample.as_of - past.as_of)
        made, spent = sample.outcomes(past, days)
        for method, model, more in methods(past):
            scores = model.predict(past.summary, f"{days} days", **more)
            row = {"method": method, "day": past.as_of, **errors(scores, made, spent)}
            if method in BY_COHORT:
                row["covered"] = covered(scores, model.cohort_values(past.summary, f"{days} days", **more), made)
            yield row


def revisions(sample: PurchaseSample) -> Iterator[dict[str, Any]]:
    """A sound value equals, on average, what the same customers pay in the next quarter plus their next value."""

    def valued(day: int) -> dict[str, tuple[pd.Series, Any]]:
        past, found = sample.until(day), {}
        for method, model, more in methods(past):
            cohorts = model.cohort_values(past.summary, **more).set_index("cohort") if method in BY_COHORT else None
            found[method] = model.predict(past.summary, **more)["clv"], cohorts
        return found

    days = range(sample.as_of - sample.days + 3 * QUARTER, sample.as_of + 1, QUARTER)[:MOST_QUARTERS]
    for day, (before, after) in zip(days, pairwise(map(valued, days)), strict=False):
        for method, (was, cohorts) in before.items():
            now, later_cohorts = after[method]
            paid = (sample.day > day) & (sample.day <= day + QUARTER) & np.isin(sample.customer, was.index)
            later = sample.amount[paid] @ 1.1 ** ((day - sample.day[paid]) / 365.25) + now[was.index].sum() / 1.1**0.25
            row = {"method": method, "day": day, "revision": np.log(later / was.sum())}
            if method in BY_COHORT:
                moved = np.log(later_cohorts["new_customer_clv"] / cohorts["new_customer_clv"])[cohorts.index].abs()
                row["new customer"] = np.average(moved, weights=cohorts["customers"])
            yield row


def trials(name: str, log: pd.DataFrame) -> pd.DataFrame:
    """One row for each method. Errors of totals are mean absolute ones, and ratios are to the plain model."""
    warnings.simplefilter("ignore")
    sample = whole_sample(log if "amount" in log else log.drop_duplicates().assign(amount=1.0))
    cases = pd.DataFrame(forecasts(sample)).set_index(["method", "day"])
    ratios = np.log(cases[RATIOS].div(cases.xs(PLAIN)[RATIOS], level="day"))
    steps = pd.DataFrame(revisions(sample), columns=["method", "day", *REVISIONS]).set_index(["method", "day"])
    parts = cases[[*TOTALS, "covered"]].abs(), ratios, steps.abs()
    found = pd.concat([each.groupby("method", sort=False).mean() for each in parts], axis=1)
    return found.drop(columns=[] if "amount" in log else ["revenue", "order value"]).assign(log=name)


def left_out(found: pd.DataFrame) -> pd.DataFrame:
    """Each log's figures under the constants that did best on the others, by revision and error of the totals."""
    tried = found[~found["method"].str.match(f"without|{PLAIN}")]
    rows = []
    for log, own in tried.groupby("log", sort=False):
        loss = tried[tried["log"] != log].groupby("method")[["revision", *TOTALS]].mean().sum(axis=1)
        best = loss.idxmin() if len(loss) else DEFAULT
        rows.append(own[own["method"] == best].assign(method=LEFT_OUT, chosen=best))
    return pd.concat(rows)


def figures(rows: pd.DataFrame, by: str) -> pd.DataFrame:
    means = rows.groupby(by, sort=False)[[*REVISIONS, *TOTALS, *RATIOS, "covered"]].mean()
    return means.assign(**np.exp(means[RATIOS])).round(3)


def read(path: Path) -> pd.DataFrame:
    log = pd.read_csv(path).iloc[:, :3]
    return log.set_axis(["customer_id", "date", "amount"][: log.shape[1]], axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("logs", nargs="*", type=Path, metavar="LOG")
    logs = {path.name.partition(".")[0]: read(path) for path in parser.parse_args().logs}
    cdnow = pd.read_csv(str(files("lifetimes") / "datasets" / "CDNOW_master.txt"), sep=r"\s+", dtype={"date": str})
    logs["cdnow"] = cdnow.rename(columns={"dollar_value": "amount"})
    with ProcessPoolExecutor() as pool:
        found = pd.concat(pool.map(trials, logs, logs.values())).reset_index()
    found = pd.concat([found, unseen := left_out(found).assign(**{"new customer": np.nan, "covered": np.nan})])
    print(figures(found, "method").to_string(), end="\n\n")
    by_log = figures(unseen, "log").drop(columns=["new customer", "covered"])
    by_log["covered"] = figures(found[found["method"] == DEFAULT], "log")["covered"]
    plain = figures(found[found["method"] == PLAIN], "log")[["revision", *TOTALS]]
    print(by_log.join(plain, rsuffix=", plain").join(unseen.set_index("log")["chosen"]).to_string(), end="\n\n")
    print("How much worse each log is without a part: the sum of its revision, errors and log ratios.")
    loss = found.set_index(["log", "method"])[["revision", *TOTALS, *RATIOS]].sum(axis=1).unstack()
    print((loss.filter(like="without").sub(loss[DEFAULT], axis=0)).T.round(3).to_string())


if __name__ == "__main__":
    main()
