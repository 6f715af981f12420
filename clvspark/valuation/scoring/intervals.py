"""The rows of `cohort_clv`: each cohort's sums with their intervals.

How uncertain a sum is, relative to its size, is worked out from a small sample of the cohort.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from clvspark.models.posterior import PosteriorPredictive
from clvspark.numerics.jets import Array
from clvspark.optimize.uncertainty import LogInterval, log_interval, points_needed
from clvspark.timeunits import YEAR_DAYS
from clvspark.valuation.scoring.newcomers import as_new, lifetime, mean_first_order, new_order_values, newcomers_differ
from clvspark.valuation.scoring.scorer import CohortBatch, Scorer, ask_each

_BY_HORIZON = ("expected_purchases", "horizon_clv", "expected_revenue")
_LIFELONG = ("discounted_purchases", "clv", "new_clv")
Answers = dict[str, Array]


def uncertain(scorer: Scorer) -> list[str]:
    """The totals that get an interval."""
    within = [name + end for end in scorer.value.horizons for name in _BY_HORIZON]
    return ["discounted_purchases", *within, "clv", "new_clv"]


@np.errstate(all="ignore")
def cohort_rows(parts: Sequence[CohortBatch], weights: Sequence[Array], sums: Sequence[dict[str, Any]]) -> pd.DataFrame:
    """Each part is the sample of a cohort that has those weights and sums."""
    if not parts:
        return pd.DataFrame()
    scorer, family = parts[0].scorer, parts[0].purchases.family
    z = special.ndtri((1 + scorer.value.interval_level) / 2)
    points = [points_needed(part.purchases, scorer.purchases.pooled, z) for part in parts]

    def questions(posterior: PosteriorPredictive) -> Answers:
        year = {"year": posterior.purchases((YEAR_DAYS + family.closed_days()) / 7)} if family.model_error(0.0) else {}
        return scorer.basics(posterior) | year

    answers = ask_each(zip(parts, points, strict=True), questions)
    new = ask_each(zip(map(_newcomers, parts), points, strict=True), partial(lifetime, scorer))
    others = {name: _under_alternative(parts, name) for name in (family.alternatives() if scorer.spend else ())}
    rows = []
    for part, weight, own_sums, at, found, of_new in zip(parts, weights, sums, points, answers, new, strict=True):
        centre, value = {name: each[0] for name, each in (found | of_new).items()}, weight * part.moments[0]
        ratios = {name: value @ next(each) / (value @ centre["discounted_purchases"]) for name, each in others.items()}
        ratios |= part.purchases.family.readings()
        rows.append(_row(part, own_sums, *_interval(part, weight, at, found | of_new, z), ratios))
    return pd.DataFrame(rows)


def _newcomers(part: CohortBatch) -> CohortBatch:
    return as_new(part if newcomers_differ(part) else replace(part, histories=part.histories.take([0])))


def _under_alternative(parts: Sequence[CohortBatch], name: str) -> Iterator[Array]:
    """Each part's lifetime purchases under another assumption that the family offers."""
    requests = ((part.under(part.purchases.family.alternatives()[name]), part.purchases.point[None]) for part in parts)
    return (each["lifetime"][0] for each in ask_each(requests, partial(lifetime, parts[0].scorer)))


def _interval(part: CohortBatch, weight: Array, points: Array, answers: Answers, z: float) -> tuple[LogInterval, float]:
    """That of the uncertain totals, and how much of the purchase forecast is the cohort's own.

    The answers have a row for each of the points, of which the first is the estimate.
    """
    scorer, centre = part.scorer, {name: each[0] for name, each in answers.items()}
    values, new_values = part.moments[0], new_order_values(part)

    def totals(answers: Answers, values: Array, new_values: Array) -> Array:
        scores = part.valued({name: each for name, each in answers.items() if name != "lifetime"}, values)
        scores["new_clv"] = scorer.value.profit(new_values) * answers["lifetime"]
        return np.array([scores[name] @ weight for name in uncertain(scorer)]).T

    known = dict(zip((point.tobytes() for point in points), totals(answers, values, new_values), strict=True))

    def by_purchases(point: Array) -> Array:
        if point.tobytes() in known:
            return known[point.tobytes()]
        found = part.ask(scorer.basics, point) | _newcomers(part).ask(partial(lifetime, scorer), point)
        return totals(found, values, new_values)

    def by_spend(point: Array) -> Array:
        if part.spend is None or point is part.spend.point:
            return known[points[0].tobytes()]
        return totals(centre, part.order_moments(point)[0], new_order_values(part, point))

    interval, own = log_interval(part.purchases, scorer.purchases.pooled, by_purchases, z)
    if part.spend is not None and scorer.spend is not None:
        interval += log_interval(part.spend, scorer.spend.pooled, by_spend, z)[0]
    if deviations := _model_errors(part, weight, centre):
        interval += LogInterval(z * np.array(deviations), z * np.array(deviations))
        lifelong = np.isin(uncertain(scorer), _LIFELONG)
        interval += LogInterval(*(z * side * lifelong for side in part.purchases.family.lifetime_errors()))
    return interval, float(next(iter(own[np.isfinite(own)]), np.nan))


def _model_errors(part: CohortBatch, weight: Array, answers: dict[str, Array]) -> list[float]:
    """The deviation of each uncertain total's log from the models not being true, if they allow for that."""
    purchases, spend = part.purchases.family, part.spend.family if part.spend else None
    if not purchases.model_error(0.0):
        return []
    # A lifetime lies about as many years ahead as it holds years' worth of today's purchases.
    ahead = weight @ answers["discounted_purchases"] / (weight @ answers["year"])
    years = dict.fromkeys(_LIFELONG, ahead)
    for end, horizon in part.scorer.value.horizons.items():
        years |= {name + end: np.fmin(horizon.in_unit("year") / 2, ahead) for name in _BY_HORIZON}
    return [
        np.hypot(purchases.model_error(years[name]), spend.model_error(years[name]))
        if spend and "purchases" not in name
        else purchases.model_error(years[name])
        for name in uncertain(part.scorer)
    ]


def _row(
    part: CohortBatch, sums: dict[str, Any], interval: LogInterval, own: float, ratios: Mapping[str, float]
) -> dict[str, Any]:
    scorer, label, count, level = part.scorer, part.label, sums["customers"], part.scorer.value.interval_level
    below, above = (dict(zip(uncertain(scorer), side, strict=True)) for side in (interval.below, interval.above))

    def estimate(name: str, of: str, divisor: float = 1.0, end: str = "") -> dict[str, float]:
        value = sums[of + end] / divisor
        low, high = value * np.exp(-below[of + end]), value * np.exp(above[of + end])
        return {name + end: value, f"{name}_low{end}": low, f"{name}_high{end}": high}

    def outcome(name: str, end: str = "") -> dict[str, float]:
        """A gamma distribution with the variance of chance and of the parameters together."""
        expected = f"expected_{name}{end}"
        mean, sides = sums[expected], np.nan_to_num([below[expected], above[expected]])
        variance = sums[f"{name}_variance{end}"] + mean**2 * np.expm1((sides / special.ndtri((1 + level) / 2)) ** 2)
        low, high = special.gammaincinv(mean**2 / variance, [(1 - level) / 2, (1 + level) / 2]) * variance / mean
        if (
            name == "revenue"
            and part.purchases.family.model_error(0.0)
            and not outcome("purchases", end)["purchases_low" + end]
        ):
            low = 0.0  # A small cohort may well buy nothing, which no gamma distribution allows.
        whole = (np.round(low), np.round(high)) if name == "purchases" else (low, high)
        return {expected: mean, f"{name}_low{end}": whole[0], f"{name}_high{end}": whole[1]}

    row = {"cohort": label, "customers": round(count), "expected_alive": sums["p_alive"], **outcome("purchases")}
    row |= estimate("discounted_purchases", "discounted_purchases")
    if scorer.spend is not None:
        row |= outcome("revenue") | estimate("total_horizon_clv", "horizon_clv") | estimate("total_clv", "clv")
        row |= estimate("mean_clv", "clv", count) | estimate("new_customer_clv", "new_clv", count)
        row["new_customer_clv_with_first"] = row["new_customer_clv"] + scorer.value.profit(mean_first_order(sums))
        row |= {f"total_clv_{name}": sums["clv"] and ratio * sums["clv"] for name, ratio in ratios.items()}
    row |= part.purchases.family.assumptions()
    row["own_share"] = 0.0 if scorer.purchases.cohorts and part.purchases.source == "pooled" else own
    row |= {"interval_level": level, **{name: source for name, source in part.sources().items() if source}}
    row["horizon_days"] = scorer.value.horizon.days
    for end in filter(None, scorer.value.horizons):
        row |= outcome("purchases", end)
        if scorer.spend is not None:
            row |= outcome("revenue", end) | estimate("total_horizon_clv", "horizon_clv", end=end)
    return row | {name: np.nan for name, value in row.items() if isinstance(value, float) and not np.isfinite(value)}
