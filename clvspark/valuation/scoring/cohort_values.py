"""Cohort totals with their intervals, and the forecast by month, from one pass over the customers.

Totals are exact sums. Beside them goes a small sample of each cohort that favours frequent buyers, for the intervals.
"""

from __future__ import annotations

import datetime as dt
import itertools
import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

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
from clvspark.timeunits import Duration
from clvspark.valuation.scoring.intervals import cohort_rows, uncertain
from clvspark.valuation.scoring.lifecycle import Ranks
from clvspark.valuation.scoring.newcomers import as_new, lifetime, new_order_values, newcomers_differ
from clvspark.valuation.scoring.scorer import IDENTITY, MAX_FORECAST_MONTHS, CohortBatch, Scorer, ask_each

_SAMPLE = 300
_NO_MONTHS = np.zeros(0)
_SUMS = "_sums"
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


def _questions(scorer: Scorer, ends: Array, posterior: PosteriorPredictive) -> dict[str, Array]:
    """What the sums need beside the basic scores."""
    by_month = {f"month_{i}": posterior.purchases(end / 7) for i, end in enumerate(ends)}
    if scorer.with_lifecycle:
        spans = itertools.pairwise([0.0, *np.divide(ends, 7)])
        by_month |= {f"buyers_{i}": posterior.buyers(*span) for i, span in enumerate(spans)}
    horizons = scorer.value.horizons.items()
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
        name: total(scores[name]) for name in ("p_alive", *uncertain(part.scorer)) if name in scores
    }
    for end in horizons:
        purchases, revenue, pairs = (scores[name + end] for name in ("expected_purchases", "expected_revenue", "pairs"))
        sums["purchases_variance" + end] = total(purchases + pairs - purchases**2)
        with np.errstate(invalid="ignore"):  # the variance of spend is infinite for q up to 2
            sums["revenue_variance" + end] = total(purchases * square + pairs * product - revenue**2)
    sums |= {
        "customers": total(1.0),
        "first_orders": total(first),
        "first_orders_squared": total(first**2),
        "expected_revenue_squared": total(scores["expected_revenue"] ** 2),
        "monthly_expected_purchases": np.array([total(scores[name]) for name in months]),
        "monthly_expected_revenue": np.array([total(scores[name] * mean) for name in months]),
        "monthly_buyers": np.array([total(scores[name]) for name in scores if name.startswith("buyers_")]),
        "ranks": Ranks.of(scores[part.scorer.ranked]),
        "sample": _sample(part, batch),
    }
    if newcomers_differ(part):
        purchases = as_new(part).ask(partial(lifetime, part.scorer))["lifetime"]
        sums["new_clv"] = total(part.scorer.value.profit(new_order_values(part)) * purchases)
    else:  # What they will buy is then worked out once, for all cohorts together.
        sums["new_orders"] = total(new_order_values(part))
    return {(part.label, name): each for name, each in sums.items()}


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
        def task(batch: pd.DataFrame) -> dict[tuple[str, str], Any]:
            found = scorer.answered(
                batch, lambda each: scorer.basics(each) | _questions(scorer, ends, each), split=True
            )
            return merged(
                _sums(part, batch.iloc[index], ends, part.valued(answers, part.moments[0]))
                for index, part, answers in found
            )

        return cls.gathered(scorer, ends, scorer.layout.gather(frame, task))

    @classmethod
    def gathered(cls, scorer: Scorer, ends: Array, found: Mapping[tuple[str, str], Any]) -> CohortTotals:
        sums: dict[str, dict[str, Any]] = {}
        for label, name in sorted(found):
            sums.setdefault(label, {})[name] = found[label, name]
        alike = {label: own for label, own in sums.items() if "new_orders" in own}
        parts = (
            as_new(CohortBatch(scorer, label, own["sample"].histories.take([0]), None)) for label, own in alike.items()
        )
        answers = ask_each(((part, part.purchases.point[None]) for part in parts), partial(lifetime, scorer))
        for own, each in zip(alike.values(), answers, strict=True):
            own["new_clv"] = scorer.value.profit(own.pop("new_orders")) * each["lifetime"].item()
        return cls(scorer, ends, sums)

    def values(self) -> pd.DataFrame:
        """The columns of `cohort_clv`, but for `as_of`."""
        samples = [(label, sums["sample"]) for label, sums in self.sums.items()]
        parts = [CohortBatch(self.scorer, label, each.histories, each.orders) for label, each in samples]
        return cohort_rows(parts, [each.weights() for _, each in samples], list(self.sums.values()))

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

    def ranks(self) -> Ranks | None:
        """Of all customers, if there are any."""
        return merged({"": sums["ranks"]} for sums in self.sums.values()).get("")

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

        def finish(part: CohortBatch, rows: pd.DataFrame, scores: dict[str, Array]) -> dict[str, Array]:
            sums.append(_sums(part, rows, ends, scores))
            return part.standing(scores, rows)

        columns = scorer(batch, lambda each: _questions(scorer, ends, each) | scorer.next_purchase(each), finish)
        riding[0] = pickle.dumps(merged(sums))
        return columns | {_SUMS: riding}

    with engine.cached(map_customers(frame, task, IDENTITY, scorer.columns | {_SUMS: "binary"})) as rows:
        riders = rows[engine.column(rows, _SUMS, "known") > 0][[_SUMS]]
        totals = CohortTotals.gathered(scorer, ends, engine.gather(riders, _unpacked))
        rows = scorer.with_horizon(rows[[name for name in rows.columns if name != _SUMS]])
        if ranks := totals.ranks():
            percentile = engine.mapped(rows["value_percentile"], ranks.percentile)
            rows = engine.with_columns(rows, {"value_percentile": percentile})
        yield rows, totals


def _unpacked(riders: pd.DataFrame) -> dict[tuple[str, str], Any]:
    return merged(map(pickle.loads, riders[_SUMS]))
