"""What a purchase model expects of customers with given histories. A new customer is a history of age zero."""

from collections.abc import Callable
from typing import Any

import numpy as np

from clvspark.models.clocks import Clocks
from clvspark.models.continuous import ContinuousDropout
from clvspark.models.family import PurchaseFamily, Values
from clvspark.models.objective import Model
from clvspark.models.rows import Rows, hold_working_memory
from clvspark.numerics.hashing import distinct
from clvspark.numerics.jets import Array, take


class PosteriorPredictive:
    """Forecasts for one block of rows, up to `ahead` weeks after their ages. Horizons are in weeks.

    With `unseen`, forecasts begin that many weeks later, and nothing is known of the time between.
    """

    def __init__(self, model: Model, point: Array, rows: Rows, ahead: float, unseen: Any = 0.0) -> None:
        assert isinstance(model.family, PurchaseFamily)
        self.family: PurchaseFamily = model.family
        v, clocks = model.values(point, rows, ahead)
        mixture = self.family.alive(v, rows, clocks)
        clocks = clocks.later(rows["age"])
        if np.any(unseen):
            assert isinstance(self.family, ContinuousDropout)
            lived = clocks.reading("dropout", unseen)
            mixture = [(w * self.family.survival(v, clocks, unseen), self.family.aged(v, lived)) for w, v in mixture]
            clocks = clocks.later(unseen)
        # Recency only matters for being alive, so far fewer customers differ in what they do if they are.
        first, self._position = distinct(*clocks.keys(), *(part for _, own in mixture for part in own.values()))
        self._clocks = clocks.take(first)
        self._mixture = [(weight, {name: take(part, first) for name, part in own.items()}) for weight, own in mixture]
        self.p_alive: Array = np.clip(sum(weight for weight, _ in mixture), 0.0, 1.0)

    def _mix(self, forecast: Callable[[Values, Clocks], Array]) -> Array:
        clocks = self._clocks
        parts = [w * np.broadcast_to(forecast(v, clocks), clocks.size)[self._position] for w, v in self._mixture]
        return np.maximum(sum(parts), 0.0)  # a signed mixture can round to just below zero

    def _mix_counts(self, forecast: Callable[..., Array], horizon: Any, counts: Array, index: Array) -> Array:
        """A forecast that depends on a count of each row's own, for the rows in `index`."""
        first, position = distinct(self._position[index], counts, horizon)
        who = self._position[index[first]]
        total = np.zeros(len(index))
        for weight, v in self._mixture:
            own = {name: take(part, who) for name, part in v.items()}
            answers = forecast(own, self._clocks.take(who), take(horizon, first), counts[first])
            total += weight[index] * answers[position]
        return np.clip(total, 0.0, 1.0)

    def purchases(self, horizon: float, discount: float = 0.0) -> Array:
        """Expected purchases, discounted at a continuous weekly rate. Not finite where the sum diverges."""
        return self._mix(lambda v, clocks: self.family.expected(v, clocks, horizon, discount))

    def purchase_pairs(self, horizon: float) -> Array:
        return self._mix(lambda v, clocks: self.family.expected_pairs(v, clocks, horizon))

    def survival(self, horizon: float) -> Array:
        return np.minimum(self._mix(lambda v, clocks: self.family.survival(v, clocks, horizon)), self.p_alive)

    def p_purchase(self, horizon: float) -> Array:
        """The chance of at least one purchase."""
        chance = self._mix(lambda v, clocks: self.family.exceeds(v, clocks, horizon, np.zeros(clocks.size)))
        return np.minimum(chance, self.p_alive)

    def buyers(self, ends: Array, purchases: list[Array]) -> list[Array]:
        """The chance of buying between each two `ends`, given the expected `purchases` up to each.

        It is that of whoever is alive at the start buying evenly, which is close over a month or so.
        """
        dispersion = self._mix(lambda v, _: v.get("rate_dispersion", 0.0)) / np.maximum(self.p_alive, 1e-300) + 1e-9
        alive = [self.p_alive, *(self.survival(end) for end in ends[:-1])]
        within = np.maximum(np.diff(purchases, axis=0, prepend=0.0), 0.0)
        return [
            -chance * np.expm1(-np.log1p(dispersion * mean / np.maximum(chance, 1e-300)) / dispersion)
            for chance, mean in zip(alive, within, strict=False)
        ]

    def count_probability(self, horizon: Any, counts: Any) -> Array:
        everyone = np.arange(len(self.p_alive))
        counts = np.broadcast_to(np.asarray(counts, dtype=float), len(everyone))
        while_alive = self._mix_counts(self.family.count_probability, horizon, counts, everyone)
        return while_alive + (counts == 0) * (1 - self.p_alive)

    def count_quantile(self, horizon: float, level: float) -> Array:
        """The smallest k with P(N <= k) >= level, by doubling and then bisection."""
        low, high = np.full(len(self.p_alive), -1.0), np.full(len(self.p_alive), np.inf)
        while len(open_rows := np.flatnonzero(high - low > 1)):
            below, above = low[open_rows], high[open_rows]
            trial = np.where(np.isinf(above), 2 * below + 2, np.floor((below + above) / 2))
            short = self._mix_counts(self.family.exceeds, horizon, trial, open_rows) > 1 - level
            low[open_rows], high[open_rows] = np.where(short, trial, below), np.where(short, above, trial)
        return high


Questions = Callable[[PosteriorPredictive], dict[str, Array]]


@np.errstate(all="ignore")
def forecast(model: Model, point: Array, rows: Rows, ahead: float, questions: Questions) -> dict[str, Array]:
    """Answer `questions` for every row: once for each distinct history, a bounded block at a time."""
    hold_working_memory()
    unique, position = rows.distinct(with_sums=False)
    answers = [questions(PosteriorPredictive(model, point, block, ahead)) for block in unique.blocks(ahead)]
    return {name: np.concatenate([answer[name] for answer in answers])[position] for name in answers[0]}
