"""How well the calibrated default forecasts real logs, and what each of its parts contributes.

python -m benchmarks.accuracy [LOG ...]

A log is a CSV file with `customer_id`, `date` and perhaps `amount`. CDNOW is always among them. Each is cut after a
half, two thirds and five sixths of its days, and the forecast is for the rest, up to 52 weeks.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from clvspark.calibration.learning import PARTS
from clvspark.calibration.model import calibrate
from clvspark.calibration.sample import PurchaseSample
from clvspark.estimators.fitter import Fitter
from clvspark.summary.steps import make_plan, parse_log
from clvspark.summary.summarize import log_settings

CUTS = (1 / 2, 2 / 3, 5 / 6)
PLAIN, DEFAULT = "pareto_nbd", "calibrated"
TOTALS, RATIOS = ["purchases", "revenue"], ["RMSE", "deviance", "order value"]


def whole_sample(log: pd.DataFrame) -> PurchaseSample:
    parsed = parse_log(log, log_settings(amount="amount" if "amount" in log else None))
    plan = make_plan(parsed, None, print)
    return PurchaseSample.of(parsed.sample(plan, parsed.histories(plan).summary(), 1.0), plan.window.as_of)


def methods(past: PurchaseSample, has_amounts: bool) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Each method's name and model, and what else its forecasts need."""
    fitter = Fitter(past.summary, "week", has_amounts, log_settings(), None)
    model = calibrate(fitter, past)
    yield PLAIN, fitter.purchases(PLAIN), {"spend": model.spend}
    yield DEFAULT, model, {}
    for part, found in (("season", model.calibration.season), ("follow_ups", model.calibration.follow_up_chance)):
        yield f"without {part}", calibrate(fitter, past, parts=set(PARTS) - {part}) if found else model, {}
    for part in ("activity", "order_value"):
        yield f"without {part}", replace(model, calibration=replace(model.calibration, **{part: None})), {}
    yield "without the floor", replace(model, minimum_churn=0.0), {}


def errors(scores: pd.DataFrame, cohorts: pd.DataFrame, made: np.ndarray, spent: np.ndarray) -> dict[str, float]:
    forecast = scores["expected_purchases"].to_numpy()
    by_cohort = pd.Series(made).groupby(scores["cohort"].to_numpy()).sum()[cohorts["cohort"]].to_numpy()
    found = {
        "purchases": forecast.sum() / made.sum() - 1,
        "RMSE": np.sqrt(np.mean((forecast - made) ** 2)),
        "deviance": special.kl_div(made, np.maximum(forecast, 1e-3)).mean(),
        "covered": np.mean((cohorts["purchases_low"] <= by_cohort) & (by_cohort <= cohorts["purchases_high"])),
    }
    if "expected_revenue" in scores:
        paid = (made > 0) & (spent > 0)
        ratio = spent[paid] / (made * scores["expected_order_value"].to_numpy())[paid]
        found["revenue"] = scores["expected_revenue"].sum() / spent.sum() - 1
        found["order value"] = np.average(ratio - np.log(ratio) - 1, weights=made[paid])
    return found


def trials(name: str, log: pd.DataFrame) -> Iterator[dict[str, Any]]:
    sample = whole_sample(log)
    for share in CUTS:
        past = sample.until(sample.as_of - round((1 - share) * sample.days))
        days = min(364, sample.as_of - past.as_of)
        outcomes, summary = sample.outcomes(past, days), past.summary
        for method, model, more in methods(past, "amount" in log):
            forecasts = (ask(summary, f"{days} days", **more) for ask in (model.predict, model.cohort_values))
            yield {"method": method, "log": name, "cut": share, **errors(*forecasts, *outcomes)}


def figures(cases: pd.DataFrame, by: str) -> pd.DataFrame:
    """The mean absolute errors of totals, the geometric means of the ratios to the plain model, and the coverage."""
    ratios = np.exp(np.log(cases[RATIOS]).groupby(by, sort=False).mean())
    means = cases[[*TOTALS, "covered"]].abs().groupby(by, sort=False).mean()
    return means[TOTALS].join(ratios).join(means["covered"]).round(3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("logs", nargs="*", type=Path, metavar="LOG")
    logs = {path.name.partition(".")[0]: pd.read_csv(path) for path in parser.parse_args().logs}
    cdnow = pd.read_csv(str(files("lifetimes") / "datasets" / "CDNOW_master.txt"), sep=r"\s+", dtype={"date": str})
    logs["cdnow"] = cdnow.rename(columns={"dollar_value": "amount"})
    warnings.simplefilter("ignore")
    cases = pd.DataFrame([row for name, log in logs.items() for row in trials(name, log)])
    cases = cases.set_index(["method", "log", "cut"])
    plain = cases.xs(PLAIN)[RATIOS].reindex(cases.index.droplevel("method"))
    cases[RATIOS] /= plain.to_numpy()
    print(figures(cases, "method").to_string(), end="\n\n")
    by_log = {method: figures(cases.xs(method), "log") for method in (DEFAULT, PLAIN)}
    print(by_log[DEFAULT].join(by_log[PLAIN][TOTALS], rsuffix=", plain").to_string())


if __name__ == "__main__":
    main()
