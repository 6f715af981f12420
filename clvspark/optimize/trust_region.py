"""A trust-region Newton search that is fed totals, and does not know where they came from."""

import time
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from clvspark import progress
from clvspark.errors import plural
from clvspark.models.objective import Model, Totals
from clvspark.numerics.jets import Array
from clvspark.optimize.data import Data, Request, evaluate
from clvspark.optimize.steps import best_step, feasible, gain

# Towards a maximum at infinity each step is long and gains a fixed share of what is left. Stop when that is this small.
_FLAT_GAIN = 1e-4
_LONG_STEP = 0.3
_SHORT_STEP = 1e-3
_STALL_STEPS = 12
_SLOW_PASS = 2.0  # seconds; longer passes are worth a line of progress


@dataclass(frozen=True)
class Prior:
    """A normal prior on the coordinates."""

    mean: Array
    precision: Array


@dataclass(eq=False)
class TrustRegionSearch:
    """One search. While `trial` is not None, evaluate the totals there and `receive` them.

    `outcome` ends as "converged", "stalled" (a ridge with nothing left to gain), "exhausted" or "broken".
    """

    model: Model
    point: Array  # the start, and from then on the best point so far
    cohort: str | None = None
    prior: Prior | None = None
    replicate: int | None = None
    tolerance: float = 1e-5
    max_steps: int = 200

    def __post_init__(self) -> None:
        self.point = feasible(self.model, np.array(self.point, dtype=float))
        self.trial: Array | None = self.point
        self.totals = Totals.zero(self.model.size)
        self.outcome = "broken"
        self.steps = 0
        self.remaining = np.inf  # the gain that the quadratic model still promises
        self.full_step: Array = np.zeros(self.model.size)
        self._radius = 1.0
        self._history: list[float] = []
        self._penalties: dict[bytes, tuple[float, Array, Array]] = {}

    def _penalty(self, point: Array) -> tuple[float, Array, Array]:
        """A step asks for that of the same two points many times, which for a small cohort is most of its cost."""
        if (key := point.tobytes()) not in self._penalties:
            kept = {known: each for known, each in self._penalties.items() if known == self.point.tobytes()}
            self._penalties = kept | {key: self.model.penalty(point)}
        return self._penalties[key]

    def objective_at(self, point: Array, log_likelihood: float) -> float:
        """The log-likelihood less the penalty and plus the log prior."""
        objective = log_likelihood - self._penalty(point)[0]
        if self.prior is not None:
            objective -= (point - self.prior.mean) @ self.prior.precision @ (point - self.prior.mean) / 2
        return float(objective)

    def quadratic_model(self, point: Array, totals: Totals) -> tuple[float, Array, Array]:
        """The objective, with its gradient and curvature."""
        _, slope, bend = self._penalty(point)
        gradient, curvature = totals.gradient - slope, totals.curvature + bend
        if self.prior is not None:
            gradient = gradient - self.prior.precision @ (point - self.prior.mean)
            curvature = curvature + self.prior.precision
        return self.objective_at(point, totals.log_likelihood), gradient, curvature

    @property
    def objective(self) -> float:
        return self.quadratic_model(self.point, self.totals)[0] if self._history else -np.inf

    def receive(self, totals: Totals) -> None:
        """Move to the trial point if it is better, and choose the next one."""
        self.record(totals)
        self.propose()

    def record(self, totals: Totals) -> None:
        assert self.trial is not None
        self.steps += 1
        if not self._history:
            self.totals = totals
            self._history += [] if totals.broken else [totals.log_likelihood]
            return
        objective, gradient, curvature = self.quadratic_model(self.point, self.totals)
        step = self.trial - self.point
        noise = 1e-12 * (abs(objective) + self.totals.weight)
        gained = -np.inf if totals.broken else self.quadratic_model(self.trial, totals)[0] - objective
        ratio = (gained + noise) / (max(gain(gradient, curvature, step), 0.0) + noise)
        length = float(np.linalg.norm(step))
        if ratio < 0.25:
            self._radius = min(length, self._radius) / 4
        elif ratio > 0.7:
            self._radius = min(max(self._radius, 2.5 * length), 10.0)
        if ratio > 0:
            self.point, self.totals = self.trial, totals
        self._history.append(self._history[-1] + max(gained, 0.0))

    def propose(self) -> None:
        self.trial = None
        if not self._history:
            return
        _, gradient, curvature = self.quadratic_model(self.point, self.totals)
        self.full_step = best_step(self.model, self.point, gradient, curvature, max(self._radius, 1.0))
        self.remaining, stride = gain(gradient, curvature, self.full_step), np.abs(self.full_step).max()
        enough = max(self.tolerance, _FLAT_GAIN if stride > _LONG_STEP else 0.0)
        if stride < _SHORT_STEP and self.prior is None and len(self._history) > 1:
            # `finish` takes this step. As Newton's method speeds up, it leaves a smaller share than the last one did.
            enough = max(enough, np.sqrt(self.tolerance * (self._history[-1] - self._history[-2])))
        recent = self._history[-1] - self._history[-_STALL_STEPS] if len(self._history) > _STALL_STEPS else np.inf
        if 0 <= self.remaining + 1e-12 < enough + 1e-12:
            self.outcome = "converged"
        elif recent < 10 * max(_FLAT_GAIN, self.tolerance) and self.remaining < 0.1:
            self.outcome = "stalled"
        elif self.steps >= self.max_steps or self._radius < 1e-12:
            self.outcome = "exhausted"
        else:
            step = self.full_step
            if self._radius < 1:
                step = best_step(self.model, self.point, gradient, curvature, self._radius)
            self.trial = self._snapped(self.point + step)

    def _snapped(self, point: Array) -> Array:
        lower, upper = self.model.bounds
        return np.where(point <= lower + 1e-14, lower, np.where(point >= upper - 1e-14, upper, point))

    def finish(self) -> tuple[Array, float]:
        """The best point and its log-likelihood, after a last short step that is too safe to need a pass."""
        if self.outcome != "converged":
            return self.point, self.totals.log_likelihood
        step = best_step(self.model, self.point, *self.quadratic_model(self.point, self.totals)[1:], 0.02)
        gained = gain(self.totals.gradient, self.totals.curvature, step)
        return self._snapped(self.point + step), self.totals.log_likelihood + gained


def evaluate_trials(data: Data, searches: Iterable[TrustRegionSearch]) -> list[tuple[TrustRegionSearch, Totals]]:
    """The totals at the trial point of each unfinished search, from one pass."""
    active = [search for search in searches if search.trial is not None]
    requests = [Request(c.cohort, c.trial, c.replicate) for c in active if c.trial is not None]
    if not active:
        return []
    started = time.monotonic()
    totals = evaluate(active[0].model, data, requests)
    if time.monotonic() - started > _SLOW_PASS:
        number = 1 + max(search.steps for search in active)
        progress.step(
            f"{active[0].model.family.title}: pass {number} over the rows is done, for {plural(len(active), 'fit')}"
        )
    return list(zip(active, totals, strict=True))


def advance(data: Data, searches: Iterable[TrustRegionSearch]) -> None:
    """Run searches of one model to their ends, all in the same passes."""
    searches = list(searches)
    while results := evaluate_trials(data, searches):
        for search, totals in results:
            search.receive(totals)
