"""The families through which a log with schedules is fitted and scored."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from clvspark.calibration.families import (
    PURCHASE_ERROR,
    CalibratedFamily,
    CalibratedSpendFamily,
    VisitFamily,
    error_growth,
)
from clvspark.calibration.schedules import SHOPPERS, Schedules, histories
from clvspark.models.bg_bb import BGBBFamily
from clvspark.models.clocks import Clocks
from clvspark.models.family import Family, PurchaseFamily, Values
from clvspark.models.rows import Rows
from clvspark.models.statistics import ACTIVITY, FIRST_GAP
from clvspark.models.subscriptions import SBGFamily
from clvspark.numerics.jets import Array

_HISTORY = ("frequency", "recency", "age")


@dataclass(frozen=True)
class _AmongGroups(PurchaseFamily):
    """The model of the first group. When it is fitted, each customer counts by their chance of being in that group.

    When it scores, its rows gain each group's chance. What a history adds to a column is kept apart from it, as a
    statistic, so that the same rows can stand for new customers.
    """

    schedules: Schedules = field(kw_only=True)
    fitting: bool = field(default=False, kw_only=True)
    statistics = (*ACTIVITY, FIRST_GAP)
    reads_first_order = reads_dates = True

    def prepared(self, rows: Rows) -> Rows:
        prior, posterior = (np.round(each, 3) for each in self.schedules.membership(rows))
        seen = super().prepared(rows)
        statistics = {name: linear for name, linear in seen.statistics.items() if name not in rows.statistics}
        columns = {name: each for name, each in seen.columns.items() if name not in ("first", *rows.statistics)}
        if self.fitting:
            return replace(seen, columns=columns, statistics=statistics, weight=seen.weight * posterior[0])
        added = {f"{name}_from_history": rows[name] - seen[name] for name in _HISTORY}
        paying = np.array([each.family != SHOPPERS for each in self.schedules.groups])
        shares = {f"group_{i}": pair for i, pair in enumerate(zip(prior, posterior, strict=True))}
        for name, (before, after) in (shares | {"subscriber": (paying @ prior, paying @ posterior)}).items():
            columns[name], added[f"{name}_from_history"] = before, after - before
        bins, plans = self.schedules.bins(rows), np.flatnonzero(paying).tolist()
        prices = [np.take(self.schedules.groups[i].prices, bins) for i in plans]
        columns["price"] = np.round(np.average(prices, axis=0, weights=posterior[plans] + 1e-9), 6)
        return replace(seen, columns=columns | added, statistics=statistics | dict.fromkeys(added, False))

    def components(self, v: Values, rows: Rows, clocks: Clocks) -> list[tuple[PurchaseFamily, Array, Values]]:
        own = {name: np.maximum(rows[name] + rows[f"{name}_from_history"], 0.0) for name in _HISTORY}
        plain, found = histories(replace(rows, columns=rows.columns | own)), []
        for i, group in enumerate(self.schedules.groups):
            share, family = rows[f"group_{i}"] + rows[f"group_{i}_from_history"], group.model
            parts = family.components(family.from_params(group.params, 1.0), plain, clocks) if i else None
            found += [(who, share * w, values) for who, w, values in parts or super().components(v, rows, clocks)]
        return found

    def model_error(self, years: float) -> float:
        return float(np.hypot(PURCHASE_ERROR * error_growth(years), getattr(self, "unseen_error", 0.0)))


@dataclass(frozen=True)
class _Visits(_AmongGroups, VisitFamily):
    pass


@dataclass(frozen=True)
class _Shoppers(_AmongGroups, CalibratedFamily):
    pass


@dataclass(frozen=True)
class _Subscribers(_AmongGroups, SBGFamily):
    pass


@dataclass(frozen=True)
class _PeriodicBuyers(BGBBFamily):
    model_error = _AmongGroups.model_error


def among(family: Any, schedules: Schedules | None, fitting: bool = False) -> Family:
    """The family of the first group, aware of the others."""
    if schedules is None:
        return family
    own = {each.name: getattr(family, each.name) for each in fields(family)}
    if isinstance(family, BGBBFamily):
        return _PeriodicBuyers(**own)
    kinds: dict[type, Any] = {VisitFamily: _Visits, CalibratedFamily: _Shoppers, SBGFamily: _Subscribers}
    return kinds[type(family)](**own, schedules=schedules, fitting=fitting)


@dataclass(frozen=True)
class PricedSpendFamily(CalibratedSpendFamily):
    """A subscriber goes on paying what they last paid, or else what those with such a first order pay."""

    kept: float = 1.0  # the share of a payment that is not refunded
    borrowed = ("subscriber", "subscriber_from_history", "price")

    def moments(self, v: Values, rows: Rows) -> tuple[Array, Array, Array]:
        mean, square, product = super().moments(v, rows)
        if "price" not in rows.columns:
            return mean, square, product
        huge = rows["last_order"] > 5 * np.maximum(rows["price"], self.order_value.limit)
        price = self.kept * np.where((rows["last_order"] > 0) & ~huge, rows["last_order"], rows["price"])
        price = np.where(price > 0, price, mean)
        share = np.clip(rows["subscriber"] + rows["subscriber_from_history"], 0.0, 1.0)
        return (
            mean + share * (price - mean),
            square + share * (price**2 - square),
            product + share * (price**2 - product),
        )
