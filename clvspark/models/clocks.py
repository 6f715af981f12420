"""The purchase clock C(t) and the dropout clock M(t): time itself, or the integral of exp(effects of covariates)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from clvspark.numerics import jets
from clvspark.numerics.jets import Array, Floats, Number

PROCESSES = ("purchase", "dropout")


@dataclass(frozen=True)
class Pieces:
    """Stretches of time on which both clocks run evenly, with each clock's reading at the start, and its speed."""

    row: Array
    start: Array
    length: Array
    reading: dict[str, Number]
    speed: dict[str, Number]


@dataclass(frozen=True)
class Clocks:
    """Without time-varying covariates both clocks show the time since each of `size` customers' origin."""

    size: int
    steady = True

    def reading(self, process: str, time: Floats) -> Number:
        return time

    def pieces(self, lower: Floats, upper: Floats) -> Pieces:
        """Cut each customer's interval into pieces, at least one each."""
        lower, upper = np.broadcast_to(lower, self.size), np.broadcast_to(upper, self.size)
        readings, speeds = dict.fromkeys(PROCESSES, lower), dict.fromkeys(PROCESSES, 1.0)
        return Pieces(np.arange(self.size), lower, upper - lower, readings, speeds)

    def settled(self) -> Floats:
        """The time after which the speeds no longer change."""
        return 0.0

    def later(self, time: Floats) -> Clocks:
        """The same clocks, set to zero at `time`."""
        return self

    def take(self, index: Array) -> Clocks:
        return Clocks(len(index))

    def keys(self) -> list[Array]:
        """Columns that are equal for customers whose clocks are the same."""
        return [np.zeros(self.size)]


@dataclass(frozen=True)
class VaryingClocks(Clocks):
    """Customers follow a track each, or all the same one, from their own `origin`.

    The other arrays hold the steps of all tracks end to end: when each begins, its speeds and the readings so far.
    """

    origin: Array
    track: Array
    steps: int
    begins: Array
    speeds: dict[str, Number]
    readings: dict[str, Number]
    search_keys: Array
    span: tuple[float, float]
    steady = False

    @classmethod
    def build(cls, origin: Array, begins: Array, speeds: dict[str, Number]) -> VaryingClocks:
        """From the tracks' step times, shaped (tracks, steps), and the flattened speeds."""
        count, steps = begins.shape
        lengths = np.diff(begins, axis=1)

        def running_total(part: Floats) -> Array:
            totals = np.zeros(begins.shape)
            np.cumsum(np.broadcast_to(part, begins.size).reshape(count, steps)[:, :-1] * lengths, 1, out=totals[:, 1:])
            return totals.ravel()

        first, width = float(begins.min()), float(np.ptp(begins)) + 2
        keys = (begins - first + width * np.arange(count)[:, None]).ravel()
        track = np.arange(len(origin)) if count > 1 else np.zeros(len(origin), dtype=np.int64)
        readings = {process: jets.linear(running_total, speed) for process, speed in speeds.items()}
        return cls(len(origin), origin, track, steps, begins.ravel(), speeds, readings, keys, (first, width))

    def _step(self, time: Floats) -> Array:
        first, width = self.span
        keys = np.clip(self.origin + time - first, 0, width - 1) + width * self.track
        return np.maximum(np.searchsorted(self.search_keys, keys, side="right") - 1, self.track * self.steps)

    def _absolute(self, process: str, step: Array, moment: Array) -> Number:
        within = jets.take(self.speeds[process], step) * (moment - self.begins[step])
        return jets.take(self.readings[process], step) + within

    def reading(self, process: str, time: Floats) -> Number:
        if process not in self.speeds:
            return time
        at_origin = self._absolute(process, self._step(0.0), self.origin)
        return _not_negative(self._absolute(process, self._step(time), self.origin + time) - at_origin)

    def pieces(self, lower: Floats, upper: Floats) -> Pieces:
        lower, upper = np.broadcast_to(lower, self.size), np.broadcast_to(upper, self.size)
        first = self._step(lower)
        counts = self._step(upper) - first + 1
        row = np.repeat(np.arange(self.size), counts)
        ends = np.cumsum(counts)
        step = np.arange(len(row)) + (first - (ends - counts))[row]
        origin = self.origin[row]
        start = self.begins[step] - origin
        start[ends - counts] = lower
        end = np.append(start[1:], 0.0)
        end[ends - 1] = upper
        readings: dict[str, Number] = dict.fromkeys(PROCESSES, start)
        speeds: dict[str, Number] = dict.fromkeys(PROCESSES, 1.0)
        for process, speed in self.speeds.items():
            at_origin = jets.take(self._absolute(process, self._step(0.0), self.origin), row)
            readings[process] = _not_negative(self._absolute(process, step, origin + start) - at_origin)
            speeds[process] = jets.take(speed, step)
        return Pieces(row, start, np.maximum(end - start, 0.0), readings, speeds)

    def settled(self) -> Floats:
        return np.maximum(self.begins[(self.track + 1) * self.steps - 1] - self.origin, 0.0)

    def later(self, time: Floats) -> Clocks:
        return replace(self, origin=self.origin + time)

    def take(self, index: Array) -> Clocks:
        return replace(self, size=len(index), origin=self.origin[index], track=self.track[index])

    def keys(self) -> list[Array]:
        return [np.round(self.origin, 9), self.track]


def _not_negative(reading: Number) -> Number:
    """Rounding can leave a reading just below zero at the origin."""
    return reading - np.minimum(jets.value(reading), 0.0)
