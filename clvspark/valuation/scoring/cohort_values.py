"""Cohort totals with their intervals, and the forecast by month, from one pass over the customers.

Totals are exact sums. How uncertain they are, relative to their size, is worked out on the driver from a small sample
of each cohort that favours frequent buyers.
"""

from __future__ import annotations

import datetime as dt
import itertools
import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from clvspark.customers.covariates import columns as names
from clvspark.customers.covariates.attach import map_customers
from clvspark.customers.covariates.encoding import EVERYONE
from clvspark.engines.frames_pandas import numbers
from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import SettingsError
from clvspark.models.posterior import PosteriorPredictive
from clvspark.models.rows import Rows
from clvspark.numerics.jets import Array
from clvspark.numerics.sums import merged
from clvspark.optimize.data import uniforms
from clvspark.optimize.uncertainty import LogInterval, log_interval
from clvspark.timeunits import YEAR_DAYS, Duration
from clvspark.valuation.fitting.trained import TrainedCohorts
from clvspark.valuation.scoring.lifecycle import Ranks
from clvspark.valuation.scoring.scorer import IDENTITY, ROWS_AT_A_TIME, CohortBatch, Scorer

MAX_FORECAST_MONTHS = 120
_SAMPLE = 300
_NO_MONTHS = np.zeros(0)
_SUMS = "_sums"
_BY_HORIZON = ("expected_purchases", "horizon_clv", "expected_revenue")
_LIFELONG = ("discounted_purchases", "clv", "new_clv")
_OF_A_COHORT = ("cohort", "new_customer", "own_share", "old_share", "model_source", "spend_source")


@dataclass(frozen=True)
class _PrioritySample:
    """The customers with the highest priority, size / uniform (Duffield, Lund and Thorup 2007). Samples merge."""

    priority: Array
    histories: Rows
    orders: Rows | None

    def top(self, count: int) -> _PrioritySample:
        index = np.argsort(-self.priority, kind="stable")[:count]
        orders = None if self.orders is None else self.orders.take(index)
        return _PrioritySample(self.priority[index], Rows.concat([self.histories.take(index)]), orders)

    def __add__(self, other: _PrioritySample) -> _PrioritySample:
        orders = None if self.orders is None or other.orders is None else Rows.concat([self.orders, other.orders])
        histories = Rows.concat([self.histories, other.histories])
        return _PrioritySample(np.append(self.priority, other.priority), histories, orders).top(_SAMPLE + 1)

    def weights(self) -> Array:
        if len(self.priority) <= _SAMPLE:
            return self.histories.weight
        return np.append(np.maximum(self.priority[-1] / _size(self.histories), self.histories.weight)[:-1], 0.0)


def _uncertain(scorer: Scorer) -> list[str]:
    """The totals that get an interval."""
    within = [name + end for end in scorer.value.horizons for name in _BY_HORIZON]
    return ["discounted_purchases", *within, "clv", "new_clv"]


def _size(histories: Rows) -> Array:
    return 1 + histories["frequency"]


def _sample(part: CohortBatch, batch: pd.DataFrame) -> _PrioritySample:
    ids = batch["customer_id"] if "customer_id" in batch else batch.index.to_series()
    ids = ids.to_numpy(np.int64) if ids.dtype.kind in "iu" else ids.to_numpy(object)
    # On a calendar's clock its last bits differ between machines, and each would then draw another sample.
    recency = numbers(batch, "recency") if hasattr(part.purchases.family, "calendar") else part.histories["recency"]
    keyed = Rows.of(key=pd.util.hash_array(ids, categorize=False) >> np.uint64(11), age=recency)
    priority = part.histories.weight * _size(part.histories) / uniforms(part.label, keyed, 0)
    return _PrioritySample(priority, part.histories, part.orders).top(_SAMPLE + 1)


def as_new(part: CohortBatch) -> CohortBatch:
    """The same customers at the moment of their first purchase."""
    orders = None if part.orders is None else part.orders.emptied("orders", "value")
    scorer = replace(part.scorer, purchases=part.scorer.purchases.for_new_customers(part.label))
    return CohortBatch(scorer, part.label, part.histories.emptied("frequency", "recency", "age"), orders)


def _new_values(part: CohortBatch, point: Array | None = None, spend_point: Array | None = None) -> Array:
    scorer, size = part.scorer, len(part.histories)
    if not scorer.has_lifetime:
        return np.full(size, np.nan)
    family = part.purchases.family
    if not (scorer.layout.static or scorer.layout.varying or family.reads_first_order or family.reads_dates):
        # All new customers are alike, but for the value of a first order.
        orders = part.orders if part.orders is None or "first" in part.orders.columns else part.orders.take([0])
        part = replace(part, histories=part.histories.take([0]), orders=orders)
    part = as_new(part)
    answers = part.ask(lambda posterior: {"lifetime": posterior.purchases(np.inf, scorer.discount)}, point)
    values = scorer.value.profit(part.order_moments(spend_point)[0]) * answers["lifetime"]
    return np.broadcast_to(np.where(np.isfinite(values), values, np.nan), size)


def month_ends(as_of: dt.date, horizons: Mapping[str, Duration]) -> Array:
    """Days from `as_of` to the end of each calendar month up to the longest horizon, and to each horizon."""
    months = np.datetime64(as_of + dt.timedelta(days=1), "M") + np.arange(1, MAX_FORECAST_MONTHS + 1)
    ends = (months.astype("datetime64[D]") - np.datetime64(as_of)).astype(float) - 1
    return np.unique(np.minimum.outer(ends, [horizon.days for horizon in horizons.values()]))


def _first_orders(part: CohortBatch, batch: pd.DataFrame) -> Array:
    first = numbers(batch, "first_order_value") if "first_order_value" in batch else np.full(len(batch), np.nan)
    if part.spend is not None and part.orders is not None:
        first = part.spend.first_orders(part.orders, first)
    if names.SIGNED_UP in batch:  # their first order is among the purchases that are forecast
        first = first * (1 - numbers(batch, names.SIGNED_UP))
    return first


def mean_first_order(sums: Mapping[str, Any]) -> float:
    """Of a cohort, and 0 if refunds outweigh it. After a sign-up it is 0 too, as it is among the repeat purchases."""
    return float(np.maximum(sums["first_orders"] / sums["customers"], 0.0))


def _questions(part: CohortBatch, ends: Array, posterior: PosteriorPredictive) -> dict[str, Array]:
    """What the sums need beside the basic scores."""
    by_month = {f"month_{i}": posterior.purchases(end / 7) for i, end in enumerate(ends)}
    if part.scorer.with_lifecycle:
        spans = itertools.pairwise([0.0, *np.divide(ends, 7)])
        by_month |= {f"buyers_{i}": posterior.buyers(*span) for i, span in enumerate(spans)}
    horizons = part.scorer.value.horizons.items()
    return by_month | {"pairs" + end: posterior.purchase_pairs(horizon.weeks) for end, horizon in horizons}


def _sums(
    part: CohortBatch, batch: pd.DataFrame, ends: Array, scores: Mapping[str, Array]
) -> dict[tuple[str, str], Any]:
    horizons, (mean, square, product) = part.scorer.value.horizons, part.moments
    months = [f"month_{i}" for i in range(len(ends))]
    first = _first_orders(part, batch)

    def total(values: Any) -> float:
        return float((part.histories.weight * values).sum())

    sums: dict[str, Any] = {
        name: total(scores[name]) for name in ("p_alive", *_uncertain(part.scorer)) if name in scores
    }
    for end in horizons:
        purchases, revenue, pairs = (scores[name + end] for name in ("expected_purchases", "expected_revenue", "pairs"))
        sums["purchases_variance" + end] = total(purchases + pairs - purchases**2)
        with np.errstate(invalid="ignore"):  # the variance of spend is infinite for q up to 2
            sums["revenue_variance" + end] = total(purchases * square + pairs * product - revenue**2)
    sums |= {
        "customers": total(1.0),
        "new_clv": total(_new_values(part)),
        "first_orders": total(first),
        "first_orders_squared": total(first**2),
        "expected_revenue_squared": total(scores["expected_revenue"] ** 2),
        "monthly_expected_purchases": np.array([total(scores[name]) for name in months]),
        "monthly_expected_revenue": np.array([total(scores[name] * mean) for name in months]),
        "monthly_buyers": np.array([total(scores[name]) for name in scores if name.startswith("buyers_")]),
        "ranks": Ranks.of(scores[part.scorer.ranked]),
        "sample": _sample(part, batch),
    }
    return {(part.label, name): each for name, each in sums.items()}


def _intervals(part: CohortBatch, weight: Array) -> tuple[LogInterval, float]:
    """The intervals of the uncertain totals, and how much of the purchase forecast is the cohort's own."""
    scorer, answers, values = part.scorer, part.ask(part.basics), part.order_moments()[0]
    z = special.ndtri((1 + scorer.value.interval_level) / 2)

    def totals(scores: dict[str, Array], new: Array) -> Array:
        return np.array([weight @ (new if name == "new_clv" else scores[name]) for name in _uncertain(scorer)])

    def by_purchases(point: Array) -> Array:
        return totals(part.valued(part.ask(part.basics, point), values), _new_values(part, point))

    def by_spend(point: Array) -> Array:
        return totals(part.valued(answers, part.order_moments(point)[0]), _new_values(part, None, point))

    interval, own = log_interval(part.purchases, scorer.purchases.pooled, by_purchases, z)
    if part.spend is not None and scorer.spend is not None:
        interval += log_interval(part.spend, scorer.spend.pooled, by_spend, z)[0]
    if deviations := _model_errors(part, weight, answers):
        interval += LogInterval(z * np.array(deviations), z * np.array(deviations))
        lifelong = np.isin(_uncertain(scorer), _LIFELONG)
        interval += LogInterval(*(z * side * lifelong for side in part.purchases.family.lifetime_errors()))
    return interval, float(next(iter(own[np.isfinite(own)]), np.nan))


def _model_errors(part: CohortBatch, weight: Array, answers: dict[str, Array]) -> list[float]:
    """The deviation of each uncertain total's log from the models not being true, if they allow for that."""
    purchases, spend = part.purchases.family, part.spend.family if part.spend else None
    if not purchases.model_error(0.0):
        return []
    # A lifetime lies about as many years ahead as it holds years' worth of today's purchases.
    year = part.ask(lambda posterior: {"year": posterior.purchases((YEAR_DAYS + purchases.closed_days()) / 7)})["year"]
    lifetime = weight @ answers["discounted_purchases"] / (weight @ year)
    years = dict.fromkeys(_LIFELONG, lifetime)
    for end, horizon in part.scorer.value.horizons.items():
        years |= {name + end: np.fmin(horizon.in_unit("year") / 2, lifetime) for name in _BY_HORIZON}
    return [
        np.hypot(purchases.model_error(years[name]), spend.model_error(years[name]))
        if spend and "purchases" not in name
        else purchases.model_error(years[name])
        for name in _uncertain(part.scorer)
    ]


def _alternatives(part: CohortBatch, weight: Array, total: float) -> dict[str, float]:
    """The total value under each other assumption that the family offers, from its ratio in the sample."""

    def worth(purchases: TrainedCohorts) -> float:
        own = replace(part, scorer=replace(part.scorer, purchases=purchases))
        return float(weight @ own.valued(own.ask(own.basics), own.order_moments()[0])["clv"])

    purchases, others = part.scorer.purchases, part.purchases.family.alternatives()
    scale = total and total / worth(purchases) if others else np.nan
    return {f"total_clv_{name}": scale * worth(purchases.with_family(family)) for name, family in others.items()}


@np.errstate(all="ignore")
def _row(scorer: Scorer, label: str, sums: dict[str, Any]) -> dict[str, Any]:
    sample, count, level = sums["sample"], sums["customers"], scorer.value.interval_level
    part = CohortBatch(scorer, label, sample.histories, sample.orders)
    interval, own = _intervals(part, sample.weights())
    below, above = (dict(zip(_uncertain(scorer), side, strict=True)) for side in (interval.below, interval.above))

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
        row |= _alternatives(part, sample.weights(), sums["clv"])
        row |= {f"total_clv_{name}": share * sums["clv"] for name, share in part.purchases.family.readings().items()}
    row |= part.purchases.family.assumptions()
    row["own_share"] = 0.0 if scorer.purchases.cohorts and part.purchases.source == "pooled" else own
    row |= {"interval_level": level, **{name: source for name, source in part.sources().items() if source}}
    row["horizon_days"] = scorer.value.horizon.days
    for end in filter(None, scorer.value.horizons):
        row |= outcome("purchases", end)
        if scorer.spend is not None:
            row |= outcome("revenue", end) | estimate("total_horizon_clv", "horizon_clv", end=end)
    return row | {name: np.nan for name, value in row.items() if isinstance(value, float) and not np.isfinite(value)}


def label_part(label: str, name: str) -> str:
    """Of a cohort's label, the period of acquisition or the value of a column that cohorts are split by."""
    period, *parts = label.split("|")
    values = dict(part.partition("=")[::2] for part in parts) | {"period": period}
    if name not in values:
        raise SettingsError(f"The cohort {label!r} is not split by {name!r}. Use one of: cohort, {', '.join(values)}.")
    return values[name]


@dataclass(frozen=True)
class CohortTotals:
    """`months` needs `ends`, from `month_ends`."""

    scorer: Scorer
    ends: Array
    sums: dict[str, dict[str, Any]]

    @classmethod
    def of(cls, scorer: Scorer, frame: Frame, ends: Array = _NO_MONTHS) -> CohortTotals:
        def sums(part: CohortBatch, batch: pd.DataFrame) -> dict[tuple[str, str], Any]:
            answers = part.ask(lambda posterior: part.basics(posterior) | _questions(part, ends, posterior))
            return _sums(part, batch, ends, part.valued(answers, part.moments[0]))

        def task(batch: pd.DataFrame) -> dict[tuple[str, str], Any]:
            return merged(sums(part, batch.iloc[index]) for index, part in scorer.parts(batch, ROWS_AT_A_TIME, True))

        return cls.gathered(scorer, ends, scorer.layout.gather(frame, task))

    @classmethod
    def gathered(cls, scorer: Scorer, ends: Array, found: Mapping[tuple[str, str], Any]) -> CohortTotals:
        sums: dict[str, dict[str, Any]] = {}
        for label, name in sorted(found):
            sums.setdefault(label, {})[name] = found[label, name]
        return cls(scorer, ends, sums)

    def values(self) -> pd.DataFrame:
        """The columns of `cohort_clv`, but for `as_of`."""
        return pd.DataFrame([_row(self.scorer, label, sums) for label, sums in self.sums.items()])

    def grouped(self, by: str | None = None) -> pd.DataFrame:
        """Sums of `values` by a part of the labels. Their errors go together, so the pooled model gives intervals."""
        groups: dict[str, list[dict[str, Any]]] = {}
        for label, sums in self.sums.items():
            groups.setdefault(label_part(label, by) if by else EVERYONE, []).append(sums)
        purchases, spend = self.scorer.purchases, self.scorer.spend
        pooled = replace(self.scorer, purchases=purchases.alone(), spend=spend and spend.alone())
        rows = replace(self, scorer=pooled, sums={name: merged(groups[name]) for name in sorted(groups)}).values()
        totals = rows[[name for name in rows if not name.startswith(_OF_A_COHORT)]]
        return pd.concat([rows["cohort"].rename(by), totals], axis=1) if by else totals

    def sum_of(self, name: str) -> np.float64:
        """One of the `sums`, over all cohorts."""
        return np.float64(sum(sums[name] for sums in self.sums.values()))

    def new_customers(self, label: str) -> tuple[CohortBatch, Array]:
        """A sample of the cohort as it was at acquisition, and weights that add up to 1."""
        sample = self.sums[label]["sample"]
        return as_new(
            CohortBatch(self.scorer, label, sample.histories, sample.orders)
        ), sample.weights() / sample.weights().sum()

    def months(self, as_of: dt.date, horizons: Mapping[str, Duration]) -> pd.DataFrame:
        """The columns of `cohort_forecast`. Those of each horizon are null for the days beyond it."""
        starts = np.append(0, self.ends[:-1]) + 1
        first, last = (np.datetime64(as_of) + np.ceil(days).astype(int) for days in (starts, self.ends))
        days = {"month": first.astype("M8[M]"), "first_day": first, "last_day": last}
        parts = []
        for label, sums in self.sums.items():
            columns = {"cohort": label} | {name: each.astype("M8[ns]") for name, each in days.items()}
            for end, horizon in horizons.items():
                for name in self.scorer.offered("expected_purchases", "expected_revenue"):
                    monthly = np.maximum(np.diff(sums[f"monthly_{name}"], prepend=0.0), 0.0)
                    columns[name + end] = np.where(self.ends <= horizon.days, monthly, np.nan)
            parts.append(pd.DataFrame(columns).assign(as_of=pd.Timestamp(as_of)))
        return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


@contextmanager
def scored(scorer: Scorer, frame: Frame, ends: Array = _NO_MONTHS) -> Iterator[tuple[Frame, CohortTotals]]:
    """All columns of `customer_clv` and their totals, from one pass. The rows are kept for the length of the block."""
    scorer, engine = replace(scorer, with_lifecycle=True), engine_of(frame)

    def task(batch: pd.DataFrame) -> dict[str, Array]:
        """The batch's sums ride on its first row."""
        sums, riding = [], np.full(len(batch), None)

        def score(part: CohortBatch, rows: pd.DataFrame) -> dict[str, Array]:
            scores = part.scores(lambda posterior: _questions(part, ends, posterior) | part.next_purchase(posterior))
            sums.append(_sums(part, rows, ends, scores))
            return scores | part.standing(scores, rows)

        columns = scorer(batch, score)
        riding[0] = pickle.dumps(merged(sums))
        return columns | {_SUMS: riding}

    with engine.cached(map_customers(frame, task, IDENTITY, scorer.columns | {_SUMS: "binary"})) as rows:
        riders = rows[engine.column(rows, _SUMS, "known") > 0][[_SUMS]]
        totals = CohortTotals.gathered(scorer, ends, engine.gather(riders, _unpacked))
        rows = scorer.with_horizon(rows[[name for name in rows.columns if name != _SUMS]])
        if ranks := merged({"": sums["ranks"]} for sums in totals.sums.values()).get(""):
            percentile = engine.mapped(rows["value_percentile"], ranks.percentile)
            rows = engine.with_columns(rows, {"value_percentile": percentile})
        yield rows, totals


def _unpacked(riders: pd.DataFrame) -> dict[tuple[str, str], Any]:
    return merged(map(pickle.loads, riders[_SUMS]))
