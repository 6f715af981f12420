"""The value of a customer's future orders.

It starts from the mean of all their orders, the first included, with one more order of the usual value, and with
the largest bounded. A very large mean counts only as far as it has lasted. A gamma regression, learned at earlier
origins inside the log, then says how far that mean and the recent orders carry over, and sets the level at which
forecasts matched what was spent.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from clvspark.calibration import regression
from clvspark.customers.sample import PurchaseSample
from clvspark.models.statistics import ORDER_VALUES
from clvspark.numerics.jets import Array
from clvspark.timeunits import YEAR_DAYS

FEWEST_BUYERS = 20  # after an average origin
HUGE = 10  # times what it counts for: an order that is more likely a mistake than a sale
_USUAL_SHARE = 0.995  # of all orders lie below the `limit`
_OWN_MULTIPLE = 3.0  # An order above the limit still counts up to this multiple of the customer's other orders.
_OUTLIER = 8.0  # times its forecast: what is learned from takes a mean order to be no larger
_PRIOR, _PENALTY = np.array([0.0, 1.0, 0.0]), np.array([1e-6, 5.0, 5.0])
_TOKEN_ORDER = 5.0  # Where later orders are this many times the first, it was a trial and says nothing.
_USUAL_ORDERS = 1.0
_FEWEST_ABOVE = 5  # customers whose mean order lies above the `ceiling`, however few there are
_ESTABLISHED = 0.4  # the share of a steady buyer's spend that no longer counts as recent, after some seven months
_LAST_MULTIPLE = 20.0  # A mean order that is so many times the last one was a burst, and it is over.
_LEVEL_HALF_LIFE = 240  # days. A shorter one would follow the season.


def all_orders(summary: pd.DataFrame) -> dict[str, Array]:
    """A summary's order values, as a spend family's rows have them."""
    names = {"orders": "frequency", "first": "first_order_value"} | {each.name: each.name for each in ORDER_VALUES}
    columns = {name: summary[column].to_numpy(float) for name, column in names.items()}
    return columns | {"value": np.fmax(summary["mean_order_value"].to_numpy(float), 0.0)}


@dataclass(frozen=True)
class OrderValue:
    """`usual` is the mean order of late, and `limit` a large one. `variation` is an order's about its forecast.

    A customer's mean counts `usual_orders` of the usual value beside their own. Their first order is multiplied by
    `first_scale`, as a welcome discount or a starter kit makes it unlike later ones. With None it says nothing.
    A mean above the `ceiling` has to be shown over months.
    """

    usual: float
    limit: float
    coefficients: Sequence[float] = (0.0, 1.0, 0.0)
    variation: float = 1.0
    usual_orders: float = 2.0
    first_scale: float | None = 1.0
    ceiling: float | None = None

    def cap(self, count: Array, total: Array, largest: Array) -> Array:
        """The most that a customer's largest order counts for."""
        return np.maximum(self.limit, _OWN_MULTIPLE * (total - largest) / np.maximum(count - 1, 1))

    def shown(self, rows: Mapping[str, Any], mean: Array) -> Array:
        """How much of each mean order counts. A burst of large orders says little, and months of them say much."""
        if self.ceiling is None:
            return mean
        established = 1 - rows["weighted_spend"] / np.maximum(rows["orders"] * rows["value"], 1e-300)
        trust = np.clip(established / _ESTABLISHED, 0.0, 1.0) ** 2
        excess = np.maximum(np.minimum(mean, _LAST_MULTIPLE * rows["last_order"]) / self.ceiling, 1.0)
        return np.minimum(mean, self.ceiling * excess**trust)

    def typical_first(self, rows: Mapping[str, Any]) -> Array:
        """Each first order as a guide to those of future customers: a huge one, or a huge refund, is bounded."""
        first = rows["first"]
        cap = self.cap(rows["orders"] + 1, first + rows["orders"] * rows["value"], first)
        if self.ceiling is not None:
            cap = np.minimum(cap, np.maximum(self.limit, _OWN_MULTIPLE * self.shown(rows, rows["value"])))
        cap = cap / min(self.first_scale or 1.0, 1.0)
        return np.where(np.abs(first) > HUGE * cap, np.sign(first) * cap, first)

    def _own_mean(self, rows: Mapping[str, Any]) -> tuple[Array, Array]:
        """With the usual orders beside the customer's, and their total with the largest bounded."""
        first = np.maximum(np.nan_to_num(rows["first"] * (self.first_scale or np.nan), nan=self.usual), 0.0)
        count, repeats = rows["orders"] + 1, rows["orders"] * rows["value"]
        total, largest = first + repeats, np.maximum(first, np.minimum(rows["largest_order"], repeats))
        bounded = total - largest + np.minimum(largest, self.cap(count, total, largest))
        return (bounded + self.usual_orders * self.usual) / (count + self.usual_orders), bounded

    def is_burst(self, rows: Mapping[str, Any]) -> Array:
        """Whether several large orders count for much less than they were."""
        own = self._own_mean(rows)[0]
        return own > _OWN_MULTIPLE * np.maximum(self.shown(rows, own), self.limit)

    def _features(self, rows: Mapping[str, Any]) -> Array:
        own, bounded = self._own_mean(rows)
        mean = self.shown(rows, own)
        recent = (rows["weighted_spend"] + 2 * mean) / ((rows["weighted_purchases"] + 2) * mean)
        # Where large orders are bounded or were refunded, they must not come back in as recent ones.
        is_lowered = (rows["largest_order"] > bounded) | (mean < own * (1 - 1e-9))  # by more than rounding
        recent = np.where(is_lowered, np.minimum(recent, 1.0), recent)
        return np.column_stack([np.ones(len(mean)), np.log(mean / self.usual), np.clip(np.log(recent), -0.7, 0.7)])

    def expected(self, rows: Mapping[str, Any]) -> Array:
        return self.usual * np.exp(self._features(rows) @ self.coefficients)

    @classmethod
    def untrained(cls, sample: PurchaseSample, first_scale: float | None) -> OrderValue | None:
        """The customers' bounded means alone. None if nothing was paid."""
        bought = sample.purchases
        amount = bought.amount * np.where(sample.repeats, 1.0, first_scale or np.nan)
        known = ~np.isnan(amount)
        amount, day = amount[known], bought.day[known]
        if not (paid := amount[amount > 0]).size:
            return None
        limit = float(np.quantile(paid, _USUAL_SHARE, method="lower"))
        usual = float(np.average(np.minimum(amount, limit), weights=2.0 ** ((day - day.max()) / _LEVEL_HALF_LIFE)))
        means = np.sort(pd.Series(amount).groupby(bought.customer[known]).mean())
        ceiling = max(float(means[max(min(int(_USUAL_SHARE * len(means)), len(means) - _FEWEST_ABOVE) - 1, 0)]), usual)
        if usual <= 0:
            return None
        return cls(usual, limit, usual_orders=_USUAL_ORDERS, first_scale=first_scale, ceiling=ceiling)

    def trained(self, sample: PurchaseSample) -> OrderValue | None:
        """The same with the regression. None if there is too little to learn from."""
        pasts, days = sample.lessons
        lessons, values, counts = [], [np.zeros(0)], [np.zeros(0)]
        for past in pasts:
            if (then := self.untrained(past, self.first_scale)) is not None:
                made, spent = sample.outcomes(past, days)
                lessons.append((then, all_orders(past.summary[made > 0])))
                values.append(np.maximum(spent[made > 0], 0.0) / made[made > 0] / then.usual)
                counts.append(made[made > 0])
        paid, count = np.concatenate(values), np.concatenate(counts)
        if np.count_nonzero(paid) < FEWEST_BUYERS * len(pasts):
            return None
        x = np.vstack([then._features(rows) for then, rows in lessons])
        coefficients = regression.gamma(x, paid, count / len(pasts), _PRIOR, _PENALTY, _OUTLIER)
        fitted = np.exp(x @ coefficients)
        ratio = np.minimum(paid / fitted, _OUTLIER)
        level = np.average(ratio, weights=count * fitted)
        coefficients[0] += np.log(level)
        variation = float(np.sqrt(np.mean(count * (ratio / level - 1) ** 2)))
        return replace(self, coefficients=coefficients.tolist(), variation=variation)


def first_order_scale(summary: pd.DataFrame) -> float | None:
    """The same customers' later orders over their first, without the largest of either."""
    if (returned := summary[summary["mean_order_value"] > 0]).empty:
        return 1.0
    orders = returned[["mean_order_value", "first_order_value"]].to_numpy(float)
    later, first = np.clip(orders, 0.0, np.quantile(orders, _USUAL_SHARE, axis=0, method="lower").clip(0)).sum(axis=0)
    return float(later / first) if later < _TOKEN_ORDER * first else None


def yearly_drift(sample: PurchaseSample) -> float:
    """How fast the same customers' orders have grown, as a share a year. It is 0 unless it is clear and matters."""
    bought = sample.purchases
    paid = (bought.amount > 0) & sample.repeats
    who, years, logs = bought.customer[paid], bought.day[paid] / YEAR_DAYS, np.log(bought.amount[paid])
    counts = np.maximum(np.bincount(who), 1)
    years, logs = (values - (np.bincount(who, values) / counts)[who] for values in (years, logs))
    if sample.days < YEAR_DAYS or not years @ years:  # In a shorter log it may be the season.
        return 0.0
    slope = years @ logs / (years @ years)
    error = np.sqrt((np.bincount(who, years * (logs - slope * years)) ** 2).sum()) / (years @ years)
    return float(np.expm1(slope)) if abs(slope) > max(0.1, 4 * error) and len(who) > 500 else 0.0
