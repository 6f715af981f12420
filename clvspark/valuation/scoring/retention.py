"""How long subscribers stay, by the number of renewals that they have made."""

import numpy as np
import pandas as pd

from clvspark.errors import SettingsError
from clvspark.models.subscriptions import SBGFamily
from clvspark.numerics.jets import Array
from clvspark.valuation.scoring.scorer import CohortBatch


@np.errstate(all="ignore")
def retention(part: CohortBatch, weight: Array, periods: int) -> pd.DataFrame:
    """The columns of `cohort_retention`, for new customers who have these weights."""
    model, rows = part.purchases.for_layout(part.scorer.layout), part.histories
    if not isinstance(family := model.family, SBGFamily):
        raise SettingsError(f"In the {family.title} model nobody is seen to leave. For retention, fit SBG or BdW.")
    v, renewals = model.values(part.purchases.point, rows)[0], np.arange(periods + 1.0)
    if not any(np.ndim(each) for each in v.values()):  # Without covariates, all are alike.
        weight = np.ones(1)
    shape = len(weight), len(renewals)
    v = {name: np.broadcast_to(np.reshape(each, (-1, 1)), shape).ravel() for name, each in v.items()}
    v["renewals"] = np.broadcast_to(renewals, shape).ravel()
    left = weight[:, None] * family.reaches(v | {"renewals": 0.0}, v["renewals"]).reshape(shape)
    survival = left.sum(axis=0)

    def remaining(discount: float) -> Array:
        each = family.discounted_chances(v, left.size, np.inf, discount) * np.exp(-discount * family.length.weeks)
        mean = (left * each.reshape(shape)).sum(axis=0) / survival
        return np.where(np.isfinite(mean), mean, np.nan)

    columns = {"period": renewals.astype(int), "survival": survival}
    columns["retention"] = np.append(np.nan, survival[1:] / survival[:-1])
    return pd.DataFrame(columns).assign(
        remaining_periods=remaining(0.0), discounted_remaining_periods=remaining(part.scorer.discount)
    )
