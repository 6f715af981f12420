"""What a purchase model expects of customers with given histories. A new customer is a history of age zero."""

from collections.abc import Callable
from typing import Any

import numpy as np

from clvspark.errors import SettingsError
from clvspark.models.clocks import Clocks
from clvspark.models.continuous import ContinuousDropout
from clvspark.models.family import PurchaseFamily, Values
from clvspark.models.objective import Model
from clvspark.models.rows import Rows, hold_working_memory
from clvspark.numerics.hashing import distinct
from clvspark.numerics.jets import Array, Floats, take


class _Component:
    """One way of being alive: its `weight` in each row, and the distinct customers who stand for the rows."""

    def __init__(self, family: PurchaseFamily, weight: Array, v: Values, clocks: Clocks) -> None:
        # Recency only matters for being alive, so far fewer customers differ in what they do if they are.
        first, self.position = distinct(*clocks.keys(), *v.values())
        self.family, self.weight, self.clocks = family, weight, clocks.take(first)
        self.v = {name: take(part, first) for name, part in v.items()}
        self._expected: dict[tuple[float, float], Array] = {}

    def expected(self, horizon: float, discount: float = 0.0) -> Array:
        if (horizon, discount) not in self._expected:
            self._expected[horizon, discount] = self.family.expected(self.v, self.clocks, horizon, discount)
        return self._expected[horizon, discount]

    def buys(self, start: float, end: float) -> Array:
        """It is the chance of whoever is alive at the start buying evenly, which is close over a month or so."""
        alive = self.family.survival(self.v, self.clocks, start) if start else 1.0
        within = np.maximum(self.expected(end) - (self.expected(start) if start else 0.0), 0.0)
        return alive * self.family.buying_chance(self.v, within / np.maximum(alive, 1e-300), end - start)


class PosteriorPredictive:
    """Forecasts for one block of rows, up to `ahead` weeks after their ages. Horizons are in weeks.

    With `unseen`, forecasts begin that many weeks later, and nothing is known of the time between.
    """

    def __init__(self, model: Model, point: Array, rows: Rows, ahead: float, unseen: Any = 0.0) -> None:
        assert isinstance(family := model.family, PurchaseFamily)
        v, clocks = model.values(point, rows, ahead)
        mixture = family.components(v, rows, clocks)
        clocks = clocks.later(rows["age"])
        if np.any(unseen):
            if not all(isinstance(own, ContinuousDropout) for own, _, _ in mixture):
                raise SettingsError(
                    f"{mixture[-1][0].title} gives count probabilities from the first purchase only. Leave out `start`."
                )
            assert isinstance(family, ContinuousDropout)
            lived = clocks.reading("dropout", unseen)
            mixture = [(family, w * family.survival(v, clocks, unseen), family.aged(v, lived)) for _, w, v in mixture]
            clocks = clocks.later(unseen)
        self._mixture = [_Component(*each, clocks) for each in mixture]
        self._chances: dict[float, Array] = {}
        self.p_alive: Array = np.clip(sum(each.weight for each in self._mixture), 0.0, 1.0)

    def _mix(self, forecast: Callable[[_Component], Array]) -> Array:
        total = np.zeros(len(self.p_alive))
        for each in self._mixture:  # Whoever is surely gone has no purchases, even if the living have no end of them.
            answers = np.broadcast_to(forecast(each), each.clocks.size)[each.position]
            total += np.where(each.weight == 0, 0.0, each.weight * answers)
        return np.maximum(total, 0.0)  # a signed mixture can round to just below zero

    def _mix_counts(self, forecast: str, horizon: Floats, counts: Array, index: Array) -> Array:
        """The families' forecast of that name, which depends on a count of each row's own, for the rows in `index`."""
        total = np.zeros(len(index))
        for each in self._mixture:
            first, position = distinct(each.position[index], counts, horizon)
            who = each.position[index[first]]
            own = {name: take(part, who) for name, part in each.v.items()}
            answers = getattr(each.family, forecast)(own, each.clocks.take(who), take(horizon, first), counts[first])
            total += each.weight[index] * answers[position]
        return np.clip(total, 0.0, 1.0)

    def purchases(self, horizon: float, discount: float = 0.0) -> Array:
        """Expected purchases, discounted at a continuous weekly rate. Not finite where the sum diverges."""
        return self._mix(lambda each: each.expected(horizon, discount))

    def purchase_pairs(self, horizon: float) -> Array:
        return self._mix(lambda each: each.family.expected_pairs(each.v, each.clocks, horizon))

    def survival(self, horizon: float) -> Array:
        return np.minimum(self._mix(lambda each: each.family.survival(each.v, each.clocks, horizon)), self.p_alive)

    def p_purchase(self, horizon: float) -> Array:
        """The chance of at least one purchase."""
        if horizon not in self._chances:
            self._chances[horizon] = self.p_purchase_of(np.arange(len(self.p_alive)), horizon)
        return self._chances[horizon]

    def p_purchase_of(self, index: Array, horizon: float) -> Array:
        return np.minimum(self._mix_counts("exceeds", horizon, np.zeros(len(index)), index), self.p_alive[index])

    def buyers(self, start: float, end: float) -> Array:
        """The chance of a purchase between two times that are about a month apart."""
        return self._mix(lambda each: each.buys(start, end))

    def count_probability(self, horizon: Floats, counts: Floats) -> Array:
        everyone = np.arange(len(self.p_alive))
        counts = np.broadcast_to(np.asarray(counts, dtype=float), len(everyone))
        return self._mix_counts("count_probability", horizon, counts, everyone) + (counts == 0) * (1 - self.p_alive)

    def count_quantile(self, horizon: float, level: float) -> Array:
        """The smallest k with P(N <= k) >= level, by doubling and then bisection."""
        low, high = np.full(len(self.p_alive), -1.0), np.full(len(self.p_alive), np.inf)
        while len(open_rows := np.flatnonzero(high - low > 1)):
            below, above = low[open_rows], high[open_rows]
            trial = np.where(np.isinf(above), 2 * below + 2, np.floor((below + above) / 2))
            short = self._mix_counts("exceeds", horizon, trial, open_rows) > 1 - level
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
