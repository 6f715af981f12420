"""A correction of each customer's purchase rate for what the Pareto/NBD ignores: recent activity and regularity.

It is a Poisson regression with the model's forecast as offset, learned at earlier origins inside the log. It only moves
purchases between customers, and keeps their lifetime total. Some of those whom the model counts as gone come back, so a
learned share of them is counted as alive.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from clvspark.calibration import regression
from clvspark.models.statistics import HALF_LIFE_DAYS
from clvspark.numerics.jets import Array

FEWEST_PURCHASES = 100  # after an average origin
_PENALTY = 60.0
_STRENGTH = 0.8  # What held at earlier origins holds a little less now.
_MOST = 1.0  # of the log of a factor
_HEAVY = 0.2  # Counts vary more than Poisson's do, so heavy buyers get less weight.
_RETURNING = (0.0, 0.03, 0.1)


@dataclass(frozen=True)
class Standing:
    """Customers at an origin: their statistics, and what one plain model of them all makes of them."""

    history: Mapping[str, Any]
    p_alive: Array
    rate: Array  # a week, if alive

    def features(self) -> Array:
        history, rate = self.history, self.rate
        x, recency, age = (np.asarray(history[name], float) for name in ("frequency", "recency", "age"))
        columns = [np.log(np.maximum(self.p_alive, 0.02)), np.log(rate)]
        columns += [np.log1p(age - recency), np.log1p((age - recency) * rate)]
        for name, days in HALF_LIFE_DAYS.items():
            decay = 7 * np.log(2) / days
            made, expected = history[name] * np.exp(-decay * (age - recency)), -np.expm1(-decay * age) * rate / decay
            columns.append(np.log((made + 1) / (expected + 1)))
        # The log of the mean gap less the mean log gap is 0 for even gaps, and near Euler's constant for random ones.
        gaps = np.maximum(x, 1)
        uneven = np.log(np.maximum(recency, 1e-9) / gaps) - history["log_gaps"] / gaps
        regularity = np.where(x > 1, (np.euler_gamma * (1 - 1 / gaps) - uneven) * (x - 1) / (x + 2), 0.0)
        return np.column_stack([*columns, regularity])


def with_returning(p_alive: Array, returning: float) -> Array:
    return p_alive + returning * (1 - p_alive)


@dataclass(frozen=True)
class Activity:
    """The factor on a rate is `scale` times the exponential of a bounded, centred sum of the features."""

    coefficients: Sequence[float]
    centre: float
    scale: float
    returning: float

    def factors(self, standing: Standing) -> Array:
        """Factors come in steps of half a percent, so that like customers still share their integrals."""
        logs = np.clip(standing.features() @ self.coefficients - self.centre, -_MOST, _MOST)
        return self.scale * np.exp(np.round(logs * 200) / 200)

    @classmethod
    def learn(cls, lessons: Sequence[tuple[Standing, Array, Array]], now: Standing, if_alive: Array) -> Activity | None:
        """Each lesson has customers at an origin, their expected purchases if alive, and those that they made."""
        group = np.concatenate([np.full(len(made), i) for i, (_, _, made) in enumerate(lessons)])
        features = np.vstack([standing.features() for standing, _, _ in lessons])
        p_alive = np.concatenate([standing.p_alive for standing, _, _ in lessons])
        living, made = (np.concatenate([lesson[i] for lesson in lessons]) for i in (1, 2))
        if made.sum() < FEWEST_PURCHASES * len(lessons):
            return None
        plain = p_alive * living
        shares = plain / np.bincount(group, plain)[group]
        features = features - np.column_stack([np.bincount(group, shares * each) for each in features.T])[group]
        deviation = np.sqrt(plain @ features**2 / plain.sum()) + 1e-3
        weight = 1 / (1 + _HEAVY * plain) / len(lessons)

        def fitted(returning: float) -> tuple[float, Array]:
            offset = with_returning(p_alive, returning) * living + 1e-12
            coefficients = regression.poisson(features / deviation, made, offset, weight, group, _PENALTY) / deviation
            mean = offset * np.exp(features @ coefficients)
            return (weight * made) @ np.log(mean / np.bincount(group, weight * mean)[group]), coefficients

        fits = {returning: fitted(returning) for returning in _RETURNING}
        # A share above zero must earn its place, as a parameter does.
        returning = max(fits, key=lambda share: fits[share][0] - (1.0 if share else 0.0))
        coefficients, forecast = _STRENGTH * fits[returning][1], now.p_alive * if_alive
        centre = np.average(now.features() @ coefficients, weights=forecast)
        unscaled = cls(coefficients.tolist(), float(centre), 1.0, returning)
        corrected = with_returning(now.p_alive, returning) * if_alive * unscaled.factors(now)
        return replace(unscaled, scale=float(forecast.sum() / corrected.sum()))
