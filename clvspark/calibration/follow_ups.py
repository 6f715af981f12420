"""Orders that follow another within two days more often than chance allows, such as forgotten items.

The Pareto/NBD would take them for a high rate that then stops. So the excess is taken out of each history, the model
counts visits, and each visit is given back its share of such orders.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from clvspark.models.statistics import FOLLOW_UP_DAYS
from clvspark.numerics.jets import Array

_LEAST_EXCESS = 0.02
_RARE = 0.1  # the chance of a short gap, below which a customer shows an excess clearly


def _by_chance(history: Mapping[str, Any]) -> Array:
    """The chance that one of a customer's gaps is that short, at a rough estimate of their rate."""
    active_days = 7 * (history["recency"] + history["age"]) / 2 + 30
    return -np.expm1(-FOLLOW_UP_DAYS * (history["frequency"] + 1) / active_days)


def follow_up_chance(summary: pd.DataFrame) -> float:
    """The chance that a visit has a further order, beyond what chance explains. It is 0 unless it is clear."""
    rare = summary[_by_chance(summary) < _RARE]
    expected = (rare["frequency"] * _by_chance(rare)).sum()
    excess = rare["follow_ups"].sum() - expected
    chance = excess / max((rare["frequency"] + 1).sum() - excess, 1)
    return float(chance) if chance > _LEAST_EXCESS and excess > 4 * np.sqrt(expected + 1) else 0.0


def visits(history: Mapping[str, Any], chance: float) -> Array:
    """The repeat purchases without those that are likely follow-ups."""
    if not chance:
        return np.asarray(history["frequency"], float)
    x = history["frequency"]
    return np.asarray(x - np.rint(history["follow_ups"] * chance / (chance + _by_chance(history) * x / (x + 1))))
