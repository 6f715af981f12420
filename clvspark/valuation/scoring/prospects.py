"""Customers who have not been acquired yet. To the models, each is a history of age zero."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clvspark.config import fields
from clvspark.config.model import ValueSettings
from clvspark.customers.covariates.attach import Covariates
from clvspark.customers.covariates.encoding import EVERYONE
from clvspark.errors import SettingsError
from clvspark.models.posterior import PosteriorPredictive
from clvspark.models.registry import statistics_of
from clvspark.models.statistics import CALIBRATION
from clvspark.numerics.jets import Array
from clvspark.timeunits import Duration, weeks_in
from clvspark.valuation.fitting.trained import TrainedModel
from clvspark.valuation.scoring.scorer import CohortBatch


def covariates(given: object, values: Mapping[str, Any], seasons: Mapping[str, Any]) -> Covariates:
    """The time-varying covariates among those given. Static ones come from `values`, as no table knows a prospect."""
    _, shared, own = Covariates.of(given).tables()
    if own is not None:
        raise SettingsError("A prospect has no rows among customers' own covariates. Pass a calendar without ids.")
    if both := [name for name in values if name in seasons or (shared is not None and shared.has(name))]:
        raise SettingsError(f"{both[0]!r} varies over time, so its calendar decides it. Leave it out of the values.")
    return replace(Covariates.of(given), static=None)


def summary(models: Sequence[TrainedModel], values: Mapping[str, Any], acquired: Any) -> pd.DataFrame:
    model = models[0]
    history = {"frequency": 0, "recency": 0.0, "age": 0.0, "mean_order_value": 0.0, "time_unit": model.time_unit}
    history |= {each.name: 0.0 for each in (*statistics_of(model.family for model in models), *CALIBRATION)}
    # As after a sign-up, no order is known yet, not even the first.
    row = {"customer_id": "new", "cohort": EVERYONE, "first_order_value": np.nan, **values, **history}
    row["signup_date"] = pd.Timestamp(0)
    if acquired is not None:
        day = pd.Timestamp(fields.argument("acquired", acquired, fields.date))
        row["as_of"] = day - pd.Timedelta(days=int(model.time_unit == "hour"))  # hours run to the end of `as_of`
    elif any(term.varying for term in model.model.terms) or model.seasons:
        raise SettingsError("With time-varying covariates the forecast depends on the date. Pass it as `acquired`.")
    return pd.DataFrame([row])


def with_first_purchase(scores: Mapping[str, Array], value: ValueSettings, counted: bool) -> pd.Series:
    """The first purchase is certain, is not discounted, and is worth what any order is expected to be.

    Where sign-up dates start the clock, it is `counted` already.
    """
    result = {name: column[0] for name, column in scores.items() if column.dtype != object}
    order = result.get("expected_order_value", np.nan)
    firsts = {"expected_purchases": 1.0, "discounted_purchases": 1.0, "expected_revenue": order}
    firsts |= dict.fromkeys(("horizon_clv", "clv"), value.profit(order))
    for end, (name, first) in itertools.product(value.horizons, firsts.items()):
        if name + end in result:
            result[f"{name}_with_first{end}"] = result[name + end] + (0.0 if counted else first)
    return pd.Series(result)


def _weeks(name: str, times: ArrayLike, unit: str) -> Array:
    times = np.asarray(0.0 if times is None else times)
    if times.dtype.kind in "UOm":
        written = times.flat if times.dtype.kind == "m" else times.ravel().tolist()
        return np.reshape([fields.argument(name, time, Duration.parse).weeks for time in written], times.shape)
    if not (np.isfinite(times) & (times >= 0)).all():
        raise SettingsError(f"{name} must be finite and not negative, but it is {times}. Correct it.")
    return times * weeks_in(unit)


def count_arguments(counts: ArrayLike, horizon: Any, start: Any, unit: str) -> tuple[Array, ...]:
    counts = np.asarray(counts)
    if counts.dtype.kind not in "iuf" or not (np.isfinite(counts) & (counts >= 0) & (counts == np.floor(counts))).all():
        raise SettingsError(f"counts must be whole numbers, 0 or more, but it is {counts}. Correct it.")
    arrays = counts.astype(float), _weeks("horizon", horizon, unit), _weeks("start", start, unit)
    try:
        return tuple(np.broadcast_arrays(*arrays))
    except ValueError:
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise SettingsError(f"counts, horizon and start have the shapes {shapes}. Give them equal lengths.") from None


@np.errstate(all="ignore")
def count_probabilities(part: CohortBatch, counts: Array, lengths: Array, starts: Array) -> Array:
    model = part.purchases.for_layout(part.scorer.layout)
    if not counts.size:
        return np.zeros(counts.shape)
    rows = part.histories.take(np.zeros(counts.size, dtype=np.int64))
    ahead = float((lengths + starts).max())
    posterior = PosteriorPredictive(model, part.purchases.point, rows, ahead, unseen=starts.ravel())
    return posterior.count_probability(lengths.ravel(), counts.ravel()).reshape(counts.shape)
