"""A cohort's customers as they were at the moment of their first purchase."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from clvspark.models.posterior import PosteriorPredictive
from clvspark.numerics.jets import Array
from clvspark.valuation.scoring.scorer import CohortBatch, Scorer


def as_new(part: CohortBatch) -> CohortBatch:
    orders = None if part.orders is None else part.orders.emptied("orders", "value")
    family = part.purchases.family.for_new_customers()
    part = part if family is part.purchases.family else part.under(family)
    return replace(part, histories=part.histories.emptied("frequency", "recency", "age"), orders=orders)


def newcomers_differ(part: CohortBatch) -> bool:
    """In what they will buy. Otherwise they are all alike, but for the value of a first order."""
    layout, family = part.scorer.layout, part.purchases.family
    return bool(layout.static or layout.varying or family.reads_first_order or family.reads_dates)


def lifetime(scorer: Scorer, posterior: PosteriorPredictive) -> dict[str, Array]:
    """All discounted purchases, or NaN where they have no finite sum."""
    purchases = posterior.purchases(np.inf, scorer.discount) if scorer.has_lifetime else posterior.p_alive * np.nan
    return {"lifetime": np.where(np.isfinite(purchases), purchases, np.nan)}


def new_order_values(part: CohortBatch, point: Array | None = None) -> Array:
    orders = None if part.orders is None else part.orders.emptied("orders", "value")
    return replace(part, orders=orders).order_moments(point)[0]


def mean_first_order(sums: Mapping[str, Any]) -> float:
    """Of a cohort, and 0 if refunds outweigh it. After a sign-up it is 0 too, as it is among the repeat purchases."""
    return float(np.maximum(sums["first_orders"] / sums["customers"], 0.0))
