"""Many one-dimensional integrals at once, in logs, with their derivatives.

Every integrand here is positive and has at most one peak, so nothing cancels. Intervals are cut into panels that
grow geometrically, and a panel is halved until its Legendre coefficients have died out. The Lobatto rule includes
both ends of a panel, so a steep edge cannot hide between panels. Derivatives are moments over the same nodes.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from clvspark.numerics import jets
from clvspark.numerics.jets import Array, Floats, Jet, Number

LogIntegrand = Callable[..., Number]

_TOLERANCE = 1e-11
_NEGLIGIBLE = 1e-16
_GROWTH = np.log(2.2)
_MAX_HALVINGS = 60
# Intervals at a time, so that the nodes stay in the processor's cache. Short ones have few nodes, and with too few of
# those in each array, threads spend their time waiting for each other.
_CHUNK, _SHORT_CHUNK = 6144, 32_768


def _gauss(order: int) -> tuple[Array, Array]:
    nodes, weights = legendre.leggauss(order)
    return (nodes[:, None] + 1) / 2, weights[:, None] / 2


def _lobatto(order: int) -> tuple[Array, Array, Array]:
    last = legendre.Legendre.basis(order - 1)
    nodes = np.concatenate([[-1.0], np.sort(last.deriv().roots().real), [1.0]])
    weights = 1 / (order * (order - 1) * last(nodes) ** 2)
    return (nodes[:, None] + 1) / 2, weights[:, None], np.linalg.inv(legendre.legvander(nodes, order - 1))[-2:]


_NODES, _WEIGHTS, _TAIL = _lobatto(10)
# For intervals this short, in units of the integrand's scale, a small rule is exact to about 1e-10 unchecked.
_SHORT_RULES = ((0.12, _gauss(3)), (0.55, _gauss(5)))
# So are these for a product of powers, in the log of the distance from its nearest pole: up to so long an interval in
# that log, and so great a change in the log of the integrand.
_POWER_RULES = ((2.5, 6.0, _gauss(8)), (4.0, 16.0, _gauss(12)))
_FEWEST = 200  # intervals that repay a rule of their own


@dataclass(frozen=True)
class Panels:
    """Quadrature nodes, a column for each panel: the interval it belongs to, and the integrand's logs there."""

    interval: Array
    nodes: Array
    weights: Array
    logs: Array | None = None


def log_integral(
    integrand: LogIntegrand,
    args: Sequence[Number],
    lower: Floats,
    upper: Floats,
    scale: Floats,
    *,
    owner: Array | None = None,
    smooth: bool = False,
    powers: tuple[Array, Array] | None = None,
) -> Number:
    """log of the integral of exp(integrand(t, *args)) over each interval; minus infinity for an empty one.

    `args` hold one entry for each interval, or one for all. `scale` is roughly the distance from `lower` over which
    the integrand changes. `smooth` promises more: nowhere does the integrand's log change by more than 1 over that
    distance, and no singularity is nearer. With `owner` (0, 0, 1, 2, 2, ...), an owner's intervals are added up.
    `powers` is for a product of falling powers: how far below `lower` the nearest pole is, and the integrand's steepest
    slope against the distance from that pole, in logs.
    """
    shaped = np.broadcast_arrays(*map(np.atleast_1d, (lower, upper, scale)), *map(jets.value, args))
    lower, upper, scale = shaped[:3]
    owner = np.arange(len(lower)) if owner is None else owner
    if not len(owner):
        return np.zeros(0)
    mostly_short = smooth and np.mean(upper - lower <= _SHORT_RULES[-1][0] * scale) > 0.9
    cuts = np.unique(np.searchsorted(owner, owner[:: _SHORT_CHUNK if mostly_short else _CHUNK])).tolist() + [len(owner)]
    results = []
    for part in map(slice, cuts[:-1], cuts[1:]):
        own, own_args = owner[part] - owner[part.start], [jets.take(arg, part) for arg in args]
        start, length = lower[part], upper[part] - lower[part]
        left = length > 0
        groups: list[Panels] = []
        if smooth:
            groups += _short_panels(start, length, scale[part], left)
        if powers:
            groups += _power_panels(start, length, powers[0][part], powers[1][part], left)
        if left.any():
            end = np.where(left, upper[part], start)
            groups.append(adapted_panels(integrand, own_args, start, end, scale[part], own))
        results.append(_log_sum(integrand, own_args, groups, own))
    if len(results) == 1:
        return results[0]
    sizes = [len(jets.value(result)) for result in results]
    return jets.combine(lambda *parts: np.concatenate(list(map(np.broadcast_to, parts, sizes))), *results)


def _short_panels(lower: Array, length: Array, scale: Array, left: Array) -> Iterator[Panels]:
    """Those of the intervals that are `left`, and then no longer are."""
    for reach, (nodes, weights) in _SHORT_RULES:
        if len(short := np.flatnonzero(left & (length <= reach * scale))) > _FEWEST:
            left[short] = False
            yield Panels(short, lower[short] + nodes * length[short], weights * length[short])


def _power_panels(lower: Array, length: Array, pole: Array, slope: Array, left: Array) -> Iterator[Panels]:
    span = np.log1p(length / pole)
    for longest, change, (nodes, weights) in _POWER_RULES:
        if len(mild := np.flatnonzero(left & (span <= longest) & (slope * span <= change))) > _FEWEST:
            left[mild] = False
            beyond = pole[mild] * np.expm1(nodes * span[mild])
            yield Panels(mild, lower[mild] + beyond, weights * span[mild] * (pole[mild] + beyond))


def adapted_panels(
    integrand: LogIntegrand, args: Sequence[Number], lower: Array, upper: Array, scale: Array, owner: Array
) -> Panels:
    """Panels on which the Lobatto rule is accurate, less those that add nothing to their owner's total."""
    plain = [jets.value(arg) for arg in args]
    size = int(owner[-1]) + 1
    length = np.maximum(upper - lower, 0.0)
    reach = np.clip(np.nan_to_num(np.log1p(length / scale)), 1e-3, 60.0)
    counts = np.where(length > 0, np.ceil(reach / _GROWTH), 0).astype(np.int64)
    interval = np.repeat(np.arange(len(counts)), counts)
    position = np.arange(len(interval)) - np.repeat(np.cumsum(counts) - counts, counts)
    step, unit = reach[interval] / counts[interval], (length / np.expm1(reach))[interval]
    start = lower[interval] + unit * np.expm1(position * step)
    width = unit * np.exp(position * step) * np.expm1(step)

    def assess(interval: Array, start: Array, width: Array) -> list[Array]:
        logs = integrand(start + _NODES * width, *(jets.take(arg, interval) for arg in plain))
        top = np.maximum(logs.max(axis=0), -1e300)
        heights = np.exp(logs - top)
        error = np.abs(np.einsum("ki,ij->kj", _TAIL, heights)).sum(axis=0) ** 2.2
        return [interval, start, width, logs, top, width * np.einsum("i,ij->j", _WEIGHTS[:, 0], heights), width * error]

    state = assess(interval, start, width)
    for _ in range(_MAX_HALVINGS):
        interval, start, width, logs, top, mass, error = state
        own = owner[interval]
        factor = np.exp(top - _maximum_by(own, top, size)[own])
        total = np.bincount(own, mass * factor, size)[own]
        rough = error * factor > _TOLERANCE * total
        if not rough.any():
            keep = ~(mass * factor < _NEGLIGIBLE * total)
            return Panels(interval[keep], start[keep] + _NODES * width[keep], _WEIGHTS * width[keep], logs[:, keep])
        half = width[rough] / 2
        halves = assess(np.tile(interval[rough], 2), np.append(start[rough], start[rough] + half), np.tile(half, 2))
        state = [np.concatenate([old[..., ~rough], new], axis=-1) for old, new in zip(state, halves, strict=True)]
    # An integral that never settles is reported as not finite, and never as a number.
    return Panels(interval, start + _NODES * width, _WEIGHTS * width, np.where(rough, np.nan, logs))


def _maximum_by(owner: Array, values: Array, size: int) -> Array:
    top = np.full(size, -1e300)
    np.maximum.at(top, owner, values)
    return top


def _log_sum(integrand: LogIntegrand, args: list[Number], groups: list[Panels], owner: Array) -> Number:
    size = int(owner[-1]) + 1
    differentiate = any(isinstance(arg, Jet) for arg in args)
    terms = [
        integrand(group.nodes, *(jets.take(arg, group.interval) for arg in args))
        if differentiate or group.logs is None
        else group.logs
        for group in groups
    ]
    logs = [jets.value(term) if group.logs is None else group.logs for group, term in zip(groups, terms, strict=True)]
    top = np.full(size, -1e300)
    for group, log in zip(groups, logs, strict=True):
        top = np.maximum(top, _maximum_by(owner[group.interval], log.max(axis=0), size))
    sums: dict[Any, Array] = {None: np.zeros(size)}
    for group, term, log in zip(groups, terms, logs, strict=True):
        own = owner[group.interval]
        for key, moment in _moments(group.weights * np.exp(log - top[own]), term).items():
            sums[key] = sums.get(key, 0.0) + np.bincount(own, moment, size)
    total = sums.pop(None)
    result = top + np.log(total)
    if not differentiate:
        return result
    inverse = 1 / np.where(total > 0, total, np.inf)
    first = {key: moment * inverse for key, moment in sums.items() if isinstance(key, int)}
    second = {key: m * inverse - first[key[0]] * first[key[1]] for key, m in sums.items() if isinstance(key, tuple)}
    return Jet(result, first, second)


def _moments(mass: Array, term: Number) -> dict[Any, Array]:
    """For each panel, the integral of the integrand (key None) and of its first and second derivatives."""
    moments: dict[Any, Array] = {None: mass.sum(axis=0)}
    if not isinstance(term, Jet):
        return moments

    def weighted(weight: Array, plain_sum: Array, part: Floats) -> Array:
        return np.einsum("ij,ij->j", weight, part) if np.ndim(part) == 2 else plain_sum * part

    for i, slope in term.first.items():
        tilted = mass * slope
        moments[i] = tilted.sum(axis=0)
        for j, other in term.first.items():
            if i <= j:
                moments[i, j] = weighted(tilted, moments[i], other)
    for pair, bend in term.second.items():
        moments[pair] = moments[pair] + weighted(mass, moments[None], bend)
    return moments
