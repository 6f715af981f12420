"""Customers on a schedule among the others: a mixture of sBG subscribers, one group a period, and of shoppers.

A history's likelihood in a group is that of the group's model, times that of its first order, which often is a plan's
price. For subscribers it is also times the density of their gaps. Those are gamma-distributed about the period, with a
shape that varies between customers, so that one missed or extra payment does not make a subscriber a shopper. The
first gap may be a trial, or cut short by a billing day. The mixture is fitted to the sample by expectation and
maximisation.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from clvspark.calibration.rhythms import rhythms
from clvspark.customers.sample import PurchaseSample
from clvspark.models.objective import Model
from clvspark.models.registry import FAMILIES
from clvspark.models.rows import Rows
from clvspark.numerics.jets import Array
from clvspark.optimize.starts import fit_sample

SHOPPERS = "pareto_nbd"
_ROUNDS, _BINS = 12, 20
_TAIL = 1.5  # the shape of the distribution of the gaps' shape
_SPREADS = np.geomspace(0.4, 30, 20)  # of a gap, in days
_FEWEST, _LEAST_SHARE = 15, 0.01  # repeat customers that make a group, and their share of all such
_OFFER = 0.6  # A first payment under this share of the price is an offer, after which more customers leave.
_LATE_DAYS = 3


@dataclass(frozen=True)
class Group:
    """`share` is that of all customers, and `spread` that of a gap in days. `cut_short` is the share of first gaps
    that have any length up to a period.

    By bin of the first order, `first_orders` has the share of the group, and `prices` what they go on to pay.
    """

    family: str
    options: Mapping[str, Any]
    params: Mapping[str, float] | None = None
    share: float = 1.0
    spread: float = 1.0
    first_orders: Sequence[float] = (1.0,)
    prices: Sequence[float] = (0.0,)
    cut_short: float = 0.5

    @property
    def model(self) -> Any:
        return FAMILIES[self.family].with_options(self.options)

    def log_gap_density(self, rows: Rows, spread: float) -> Array:
        period, first = self.model.period_days / 7, rows["first_gap"]
        shape = (7 * period / spread) ** 2 / _TAIL

        def density(count: Array, total: Array, logs: Array) -> Array:
            deviance = np.maximum(total / period - count - logs + count * np.log(period), 0.0)
            scale = special.gammaln(_TAIL + count / 2) - special.gammaln(_TAIL) + count / 2 * np.log(shape / 2 / np.pi)
            return np.asarray(scale - (_TAIL + count / 2) * np.log1p(shape * deviance) - logs)

        count, total = np.maximum(rows["frequency"] - 1, 0), rows["recency"] - first
        logs, whole = (
            rows["log_gaps"] - np.log(np.where(first > 0, first, 1.0)),
            np.maximum(period + self._late(rows), 0.1),
        )
        usual = np.log1p(-self.cut_short) + density(count + 1, total + whole, logs + np.log(whole))
        short = np.where(first < period, np.log(self.cut_short / period) + density(count, total, logs), -np.inf)
        return np.where(rows["frequency"] > 0, np.logaddexp(usual, short), 0.0)

    def _late(self, rows: Rows) -> Array:
        """The weeks by which the first gap is longer than usual."""
        return np.asarray(rows["first_gap"] - (self.model.trial_days or self.model.period_days) / 7)

    def log_likelihood(self, rows: Rows) -> Array:
        assert self.params is not None
        model, (unique, position) = Model(self.model), histories(rows).distinct()
        logs = model.row_log_likelihood(model.from_params(self.params, 1.0), unique)[position]
        return logs if self.family == SHOPPERS else logs + self.log_gap_density(rows, self.spread)

    def refitted(self, rows: Rows, bins: Array, size: int, weight: Array) -> Group | None:
        """None if too few belong to it."""
        x, own = rows["frequency"], replace(histories(rows), weight=weight).take(weight > 1e-3).distinct()[0]
        if weight @ (x > 0) < max(_FEWEST, _LEAST_SHARE * np.sum(x > 0)):
            return None
        renewed, last = weight * (x > 0), np.nan_to_num(rows["last_order"])
        is_offer = renewed @ np.nan_to_num(rows["first"]) < _OFFER * (renewed @ last)
        (family,) = self.model.with_options({"conversion": 0.5 if is_offer else None}).variants(own)
        if (params := fit_sample(Model(family), own, self.params)) is None:
            return None
        counts = np.bincount(bins, weight, size) + 0.1
        group = Group(self.family, family.options, params, weight.mean(), 1.0, (counts / counts.sum()).tolist())
        if self.family == SHOPPERS:
            return group
        paid, payers = (np.bincount(bins, renewed * each, size) for each in (last, last > 0))
        # One gap alone may be a shopper's, so the share is taken from customers who went on to keep the schedule.
        known, short = weight * (x > 1), 7 * rows["first_gap"] < 0.9 * self.model.period_days
        cut_short = (known @ (short & (7 * np.abs(group._late(rows)) > _LATE_DAYS)) + 0.01) / (known.sum() + 1)
        prices = (paid + paid.sum() / max(payers.sum(), 1e-9)) / (payers + 1)
        group = replace(group, prices=prices.tolist(), cut_short=float(cut_short))
        return replace(group, spread=max(_SPREADS, key=lambda spread: weight @ group.log_gap_density(rows, spread)))


def histories(rows: Rows) -> Rows:
    """The columns that the groups' models read."""
    return Rows(
        {name: rows[name] for name in ("frequency", "recency", "age", "start") if name in rows.columns}, rows.weight
    )


@dataclass(frozen=True)
class Schedules:
    """The first of the `groups` is the one that is fitted by cohort. `edges` cut the first orders into bins.

    `kept` is the share of subscribers' payments that is not refunded.
    """

    groups: Sequence[Group]
    edges: Sequence[float] = ()
    kept: float = 1.0

    @property
    def has_shoppers(self) -> bool:
        return self.groups[0].family == SHOPPERS

    def bins(self, rows: Rows) -> Array:
        """An amount that is an edge, as a common price is, has a bin of its own."""
        first = np.round(rows["first"], 6)
        return np.searchsorted(self.edges, first, "left") + np.searchsorted(self.edges, first, "right")

    def membership(self, rows: Rows) -> tuple[Array, Array]:
        """The chance of each group (rows) for each customer (columns): given the first order, and given all."""
        if len(self.groups) == 1:
            return np.ones((1, len(rows))), np.ones((1, len(rows)))
        bins, known = self.bins(rows), np.isfinite(rows["first"])
        prior = np.log([each.share * np.where(known, np.take(each.first_orders, bins), 1.0) for each in self.groups])
        evidence = np.array([each.log_likelihood(rows) for each in self.groups])
        return special.softmax(prior, axis=0), special.softmax(prior + evidence, axis=0)

    def describe(self) -> str:
        first = self.groups[0]
        if first.family == "bg_bb":
            return (
                f"The log's purchases come at most once in {first.options['period']}, or are dated by that period. So "
                "customers are valued as periodic buyers, by the BG/BB model."
            )
        plans = [each for each in self.groups if each.family != SHOPPERS]
        trials = [f"{days:g}" for each in plans if (days := each.options.get("trial_days"))]
        shares = [f"about {each.share:.0%} of the customers pay every {each.options['period']}" for each in plans]
        found = " and ".join(shares) if len(self.groups) > 1 else f"customers pay every {first.options['period']}"
        found += f", after a trial of {' or '.join(dict.fromkeys(trials))} days" if trials else ""
        others = ", and the others as shoppers" if self.has_shoppers else ""
        said = f"Purchases follow a schedule: {found}. They are valued as subscribers, by the sBG model{others}."
        return said.replace("every 1 ", "every ")

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Schedules:
        return cls([Group(**each) for each in stored["groups"]], stored["edges"], stored["kept"])


def sample_rows(sample: PurchaseSample) -> Rows:
    names = {name: name for name in ("frequency", "recency", "age", "log_gaps", "first_gap", "last_order")}
    names["first"] = "first_order_value"
    summary = sample.summary
    return Rows.of(
        **{name: summary[column].to_numpy(float) for name, column in names.items()}, start=summary["first_day"] / 7
    )


@np.errstate(all="ignore")
def find_schedules(sample: PurchaseSample) -> Schedules | None:
    if not (found := rhythms(sample)):
        return None
    if found[0].skips:
        return Schedules([Group("bg_bb", {"period": found[0].period})])
    rows, groups = (
        sample_rows(sample),
        [Group(SHOPPERS, {}), *(Group("sbg", {"period": each.period}) for each in found)],
    )
    first = np.round(rows["first"][np.isfinite(rows["first"])], 6)
    edges = np.unique(np.quantile(first, np.arange(1, _BINS) / _BINS, method="lower")).tolist() if len(first) else []
    schedules, weights = Schedules(groups, edges), _first_guess(rows, groups[1:])
    for _ in range(_ROUNDS):
        bins, size = schedules.bins(rows), 2 * len(edges) + 1
        refitted = [
            each.refitted(rows, bins, size, weight) for each, weight in zip(schedules.groups, weights, strict=True)
        ]
        schedules = replace(schedules, groups=[each for each in refitted if each])
        if all(each.family == SHOPPERS for each in schedules.groups):
            return None
        before, weights = weights, schedules.membership(rows)[1]
        if before.shape == weights.shape and np.abs(before - weights).mean() < 1e-4:
            break
    subscriber = np.zeros(len(sample.cohorts))
    subscriber[sample.summary.index] = 1 - weights[0] * schedules.has_shoppers
    amounts = np.nan_to_num(subscriber[sample.customer] * sample.amount)
    return replace(schedules, kept=float(amounts.sum() / paid) if (paid := amounts[~sample.refund].sum()) else 1.0)


@np.errstate(all="ignore")
def shoppers(sample: PurchaseSample, schedules: Schedules) -> PurchaseSample:
    """A seeded draw of the sample's customers, each with their chance of being a shopper."""
    chance = np.zeros(len(sample.cohorts))
    chance[sample.summary.index] = schedules.membership(sample_rows(sample))[1][0]
    return sample.only(np.random.default_rng(0).random(len(chance)) < chance)


def _first_guess(rows: Rows, plans: Sequence[Group]) -> Array:
    """Repeat customers belong to the plan that their gaps are near, and the others are shared out as those are."""
    x = rows["frequency"]
    as_shopper = x * (np.log(x / rows["recency"]) - 1)
    densities = [as_shopper, *(each.log_gap_density(rows, 0.05 * each.model.period_days) for each in plans)]
    weights = (np.argmax(densities, axis=0) == np.arange(len(densities))[:, None]).astype(float)
    return np.where(x > 0, weights, weights[:, x > 0].mean(axis=1, keepdims=True))
