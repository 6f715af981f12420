"""Where the rows are. The optimiser sends a task to every block and gets back the sum of the results."""

import os
import zlib
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import special

from clvspark.models.objective import Model, Totals
from clvspark.models.rows import Rows
from clvspark.numerics.hashing import fingerprint, scramble
from clvspark.numerics.jets import Array
from clvspark.numerics.sums import merged

# Takes a cohort's label and one of its blocks. Results under the same key are merged with `+`.
Task = Callable[[str, Rows], dict[Any, Any]]

_GOLDEN_RATIO = (1 + 5**0.5) / 2
_SMALL_BLOCK, _BLOCKS_TOGETHER = 500, 128  # Up to so many rows, a block costs little more than one row does.


class Data(Protocol):
    def gather(self, task: Task) -> dict[Any, Any]:
        """Run the task on every block, in one pass, and merge the results."""


class DriverData:
    """Rows on the driver, by cohort."""

    def __init__(self, cohorts: Mapping[str, Rows]) -> None:
        self._blocks = [(label, block) for label, rows in cohorts.items() if len(rows) for block in rows.blocks()]
        # On less than full blocks, threads only wait for each other.
        self._threaded = any(len(rows) > len(next(rows.blocks())) for rows in cohorts.values() if len(rows))

    def gather(self, task: Task) -> dict[Any, Any]:
        if not self._threaded:
            return merged(task(*item) for item in self._blocks)
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
            return merged(pool.map(lambda item: task(*item), self._blocks))


@dataclass(frozen=True)
class Request:
    """Totals at a point, for one cohort or (None) for all. `replicate` seeds a bootstrap reweighting."""

    cohort: str | None
    point: Array
    replicate: int | None = None


def evaluate(model: Model, data: Data, requests: Sequence[Request]) -> list[Totals]:
    """Answer all requests in one pass over the rows."""
    by_cohort: dict[str | None, list[tuple[int, Request]]] = {None: []}
    for index, request in enumerate(requests):
        by_cohort.setdefault(request.cohort, []).append((index, request))

    can_wait = isinstance(data, DriverData) and model.takes_many_points

    def task(label: str, rows: Rows) -> dict[int | None, Any]:
        asked = [
            (i, r.point, _weights(label, rows, r.replicate)) for i, r in by_cohort[None] + by_cohort.get(label, [])
        ]
        if can_wait and len(rows) <= _SMALL_BLOCK:
            return {None: [(index, point, replace(rows, weight=weight)) for index, point, weight in asked]}
        return {index: model.totals(point, rows, weight) for index, point, weight in asked}

    totals = data.gather(task)
    waiting, results = totals.pop(None, []), [totals]
    for start in range(0, len(waiting), _BLOCKS_TOGETHER):
        indices, points, blocks = zip(*waiting[start : start + _BLOCKS_TOGETHER], strict=True)
        results += [dict([pair]) for pair in zip(indices, model.totals_of_each(np.array(points), blocks), strict=True)]
    totals = merged(results)
    return [totals.get(index) or Totals.zero(model.size) for index in range(len(requests))]


def uniforms(label: str, rows: Rows, seed: int, *, with_sums: bool = True) -> Array:
    """A number in (0, 1) for each row, fixed by its contents, so that partitioning cannot change it."""
    salt = scramble(np.array([zlib.crc32(label.encode()), seed], dtype=np.uint64) + np.uint64(1))
    bits = scramble(scramble(fingerprint(rows.keys(with_sums=with_sums)) ^ salt[0]) + salt[1])
    return ((bits >> np.uint64(12)).astype(float) + 0.5) / 2.0**52


def _weights(label: str, rows: Rows, replicate: int | None) -> Array:
    """A Poisson bootstrap: a row that stands for w customers is drawn Poisson(w) times."""
    if replicate is None:
        return rows.weight
    u, mean = uniforms(label, rows, replicate), rows.weight
    z = special.ndtri(u)
    counts = np.where(mean > 50, np.round(mean + z * np.sqrt(mean) + (z * z - 1) / 6), 0.0)
    index = np.flatnonzero(mean <= 50)
    chance = np.exp(-mean[index])
    left = u[index] - chance
    for count in range(1, 200):
        more = left > 0
        if not more.any():
            break
        index = index[more]
        counts[index] = count
        chance = chance[more] * mean[index] / count
        left = left[more] - chance
    return np.maximum(counts, 0.0)


def thinned(label: str, rows: Rows, share: float, seed: int = 0) -> Rows:
    """About that share of the customers, with weights raised so that totals estimate those of all.

    Thinning a sample again needs another seed, as the rows that it kept are those with small numbers.
    """
    if share >= 1:
        return rows
    chance = np.minimum(rows.weight * share, 1.0)
    # A common row can recur in many blocks. Its weights there differ, which keeps its copies from all being left out.
    shift = (np.rint(rows.weight) - 1) * _GOLDEN_RATIO % 1
    kept = np.flatnonzero((uniforms(label, rows, seed, with_sums=False) + shift) % 1 < chance)
    return replace(Rows.concat([rows.take(kept)]), weight=rows.weight[kept] / chance[kept])


def sample(data: Data, shares: Mapping[str, float]) -> dict[str, Rows]:
    """Bring a share of each cohort to the driver, in one pass."""
    parts = data.gather(lambda label, rows: {label: [thinned(label, rows, shares[label])]})
    return {label: Rows.concat(parts[label]) for label in sorted(parts)}
