"""Forecasts set against what happened: one pass over the customers, and the metrics that follow from its sums."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from clvspark.customers.covariates.encoding import EVERYONE, by_cohort
from clvspark.engines.frames_pandas import numbers
from clvspark.models.posterior import PosteriorPredictive
from clvspark.numerics.jets import Array
from clvspark.numerics.sums import Bins, log_keys
from clvspark.timeunits import UNIT_DAYS
from clvspark.valuation.scoring.scorer import Scorer

NAIVE = "naive"
FORECASTS = ("p_purchase", "expected_purchases", "expected_revenue")
CHANCE_BINS = 10
RECENCY_BINS = 10
# Customers are ranked by bins, so that nobody is sorted: 0.1% wide for everyone, and 3% wide within a cohort.
_FINE, _COARSE = 1024, 32


def forecasts(scorer: Scorer, batch: pd.DataFrame) -> dict[str, Array]:
    """`p_purchase`, `expected_purchases` and, with a spend model, `expected_revenue` within the scorer's horizon."""
    weeks = scorer.value.horizon.weeks

    def questions(posterior: PosteriorPredictive) -> dict[str, Array]:
        return {"p_purchase": posterior.p_purchase(weeks), "expected_purchases": posterior.purchases(weeks)}

    result: dict[str, np.ndarray] = {name: np.empty(len(batch)) for name in scorer.offered(*FORECASTS)}
    for index, part, answers in scorer.answered(batch, questions):
        # `valued` refuses whatever is not a number, which would otherwise spoil every sum in silence.
        answers |= dict.fromkeys(("horizon_purchases", "discounted_purchases"), answers["expected_purchases"])
        scores = part.valued(answers, part.order_moments()[0])
        for name, column in result.items():
            column[index] = scores[name]
    return result


def naive_forecasts(batch: pd.DataFrame, days: float, unit: str, money: bool) -> dict[str, Array]:
    """The past repeats: each customer goes on at their own rate so far, and at their own mean order value."""
    frequency, age = numbers(batch, "frequency"), numbers(batch, "age") * UNIT_DAYS[unit]
    purchases = days * np.divide(frequency, age, out=np.zeros(len(batch)), where=age > 0)
    result = {"p_purchase": -np.expm1(-purchases), "expected_purchases": purchases}
    if money:
        result["expected_revenue"] = purchases * np.maximum(np.nan_to_num(numbers(batch, "mean_order_value")), 0.0)
    return result


def _pairs(batch: pd.DataFrame, forecast: Mapping[str, Array]) -> Iterator[tuple[str, Array, Array]]:
    for kind in ("purchases", "revenue"):
        if f"expected_{kind}" in forecast:
            yield kind, forecast[f"expected_{kind}"], numbers(batch, f"actual_{kind}")


def sums(batch: pd.DataFrame, forecast: Mapping[str, Array], longest_age: float) -> dict[tuple[str, str], Any]:
    """Mergeable sums by cohort and name. `longest_age` sets the width of the bins of recency."""
    pairs, chance = list(_pairs(batch, forecast)), forecast["p_purchase"]
    _, expected, actual = pairs[0]
    bought = (actual > 0).astype(float)
    groups = {**dict(by_cohort(batch, True)), EVERYONE: np.arange(len(batch))}
    found: dict[tuple[str, str], Any] = {}
    for label, index in groups.items():
        for kind, predicted, made in pairs:
            error = predicted[index] - made[index]
            totals = [predicted[index].sum(), made[index].sum(), np.abs(error).sum(), error @ error]
            found[label, kind] = np.array(totals)
            ranks = log_keys(predicted[index], _FINE if label == EVERYONE else _COARSE)
            found[label, f"{kind}_ranks"] = Bins.of(ranks, made[index])
        p, outcome = chance[index], bought[index]
        found[label, "chance"] = Bins.of(np.minimum(p * CHANCE_BINS, CHANCE_BINS - 1), outcome, p, (p - outcome) ** 2)
    recency = np.minimum(np.ceil(numbers(batch, "recency") / longest_age * RECENCY_BINS), RECENCY_BINS)
    found[EVERYONE, "frequency"] = Bins.of(numbers(batch, "frequency"), actual, expected)
    found[EVERYONE, "recency"] = Bins.of(recency, actual, expected)
    return found


def metrics(found: Mapping[tuple[str, str], Any], label: str) -> dict[str, float]:
    """One cohort's metrics. A share of a total that is not above zero is NaN."""
    customers, buyers, expected_buyers, squares = found[label, "chance"].sums.T
    count = customers.sum()
    result = {
        "customers": count,
        "buyers_actual": buyers.sum(),
        "buyers_predicted": expected_buyers.sum(),
        "p_purchase_brier": squares.sum() / count,
        "p_purchase_calibration_error": np.abs(buyers - expected_buyers).sum() / count,
    }
    for kind in ("purchases", "revenue"):
        if (label, kind) in found:
            predicted, actual, absolute, squared = found[label, kind]
            whole = actual if actual > 0 else np.nan
            result |= {
                f"{kind}_predicted": predicted,
                f"{kind}_actual": actual,
                f"{kind}_bias": (predicted - actual) / whole,
                f"{kind}_mae": absolute / count,
                f"{kind}_rmse": np.sqrt(squared / count),
                f"{kind}_top_decile_share": found[label, f"{kind}_ranks"].in_top(0.1) / whole,
            }
    return {name: float(value) for name, value in result.items()}


def curves(found: Mapping[tuple[str, str], Any], longest_age: float) -> pd.DataFrame:
    """Customers, and their actual and expected totals, by predicted chance, by frequency and by recency."""
    scales = {"chance": 1 / CHANCE_BINS, "frequency": 1.0, "recency": longest_age / RECENCY_BINS}
    parts = []
    for curve, scale in scales.items():
        bins = found[EVERYONE, curve]
        columns = dict(zip(("customers", "actual", "expected"), bins.sums.T, strict=False))
        parts.append(pd.DataFrame({"curve": curve, "x": bins.keys * scale, **columns}))
    return pd.concat(parts, ignore_index=True)
