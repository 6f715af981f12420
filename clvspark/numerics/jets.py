"""Exact first and second derivatives, carried through NumPy arithmetic by the chain rule.

A model writes its log-likelihood once. Given plain arrays the formula returns values, and given jets it also
returns the analytic gradient and Hessian of every row. Derivatives that are zero are not stored, so a term that
depends on two of six variables costs what it would cost if it were differentiated by hand.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = Array | float  # one for each row, or one for all
Index = Array | slice
Number = Any  # a float, an array or a Jet


class Jet:
    """Values with their derivatives: `first[i]`, and `second[i, j]` for i <= j. Each part broadcasts to `value`."""

    __slots__ = ("value", "first", "second")
    __array_ufunc__ = None  # makes `array + jet` call `__radd__`

    def __init__(self, value: Any, first: dict[int, Any], second: dict[tuple[int, int], Any]) -> None:
        self.value, self.first, self.second = value, first, second

    @classmethod
    def variable(cls, value: Any, index: int) -> Jet:
        return cls(value, {index: 1.0}, {})

    def __add__(self, other: Number) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.first, self.second)
        return Jet(self.value + other.value, _merged(self.first, other.first), _merged(self.second, other.second))

    def __mul__(self, other: Number) -> Jet:
        if not isinstance(other, Jet):
            return linear(lambda part: _times(part, other), self)
        return chain(self.value * other.value, (self, other), (other.value, self.value), {(0, 1): 1.0})

    def __neg__(self) -> Jet:
        return self * -1.0

    def __sub__(self, other: Number) -> Jet:
        return self + -other

    def __rsub__(self, other: Number) -> Jet:
        return -self + other

    def __truediv__(self, other: Number) -> Jet:
        return self * (1.0 / other)

    def __rtruediv__(self, other: Number) -> Jet:
        inverse = 1.0 / self.value
        square = inverse * inverse
        return unary(self, inverse, -square, 2 * square * inverse) * other

    __radd__ = __add__
    __rmul__ = __mul__


def _times(a: Any, b: Any) -> Any:
    if isinstance(a, float) and a == 1.0:
        return b
    return a if isinstance(b, float) and b == 1.0 else a * b


def _add(parts: dict[Any, Any], key: Any, part: Any) -> None:
    parts[key] = parts[key] + part if key in parts else part


def _merged(a: dict[Any, Any], b: dict[Any, Any]) -> dict[Any, Any]:
    parts = dict(a)
    for key, part in b.items():
        _add(parts, key, part)
    return parts


def value(x: Number) -> Any:
    """The values without their derivatives."""
    return x.value if isinstance(x, Jet) else x


def chain(result: Any, inputs: Sequence[Number], slopes: Sequence[Any], bends: Mapping[tuple[int, int], Any]) -> Jet:
    """The jet of f(inputs), from f's value, its partial derivatives, and its second ones keyed by (a <= b)."""
    first: dict[int, Any] = {}
    second: dict[tuple[int, int], Any] = {}
    for x, slope in zip(inputs, slopes, strict=True):
        if isinstance(x, Jet):
            for i, part in x.first.items():
                _add(first, i, _times(slope, part))
            for pair, part in x.second.items():
                _add(second, pair, _times(slope, part))
    for (a, b), bend in bends.items():
        if isinstance(inputs[a], Jet) and isinstance(inputs[b], Jet):
            for i, left in inputs[a].first.items():
                scaled = _times(bend, left)
                for j, right in inputs[b].first.items():
                    if a != b or i <= j:
                        part = _times(scaled, right)
                        _add(second, (min(i, j), max(i, j)), 2 * part if a != b and i == j else part)
    return Jet(result, first, second)


def unary(x: Jet, result: Any, slope: Any, bend: Any) -> Jet:
    return chain(result, (x,), (slope,), {(0, 0): bend})


def linear(operation: Callable[[Any], Any], x: Number) -> Number:
    """Apply a linear operation, such as indexing or a running sum, to the values and to each derivative."""
    if not isinstance(x, Jet):
        return operation(x)
    done: dict[int, Any] = {}  # exp(variable) is its own derivative, so parts are often one array

    def once(part: Any) -> Any:
        if id(part) not in done:
            done[id(part)] = operation(part)
        return done[id(part)]

    return Jet(once(x.value), {i: once(p) for i, p in x.first.items()}, {k: once(p) for k, p in x.second.items()})


def take(x: Number, index: Index) -> Number:
    """Select rows. What is the same for all rows stays a scalar."""
    return linear(lambda part: part[index] if getattr(part, "ndim", 0) else part, x)


def combine(operation: Callable[..., Any], *xs: Number) -> Number:
    """Apply an operation that is linear in all its arguments at once, such as a choice or a concatenation."""
    jets = [x if isinstance(x, Jet) else Jet(x, {}, {}) for x in xs]
    result = operation(*(x.value for x in jets))
    if not any(isinstance(x, Jet) for x in xs):
        return result
    first = {i: operation(*(x.first.get(i, 0.0) for x in jets)) for i in {i for x in jets for i in x.first}}
    second = {k: operation(*(x.second.get(k, 0.0) for x in jets)) for k in {k for x in jets for k in x.second}}
    return Jet(result, first, second)


def where(condition: Any, a: Number, b: Number) -> Number:
    if np.all(condition):
        return a
    return combine(lambda p, q: np.where(condition, p, q), a, b) if np.any(condition) else b


def exp(x: Number) -> Number:
    result = np.exp(value(x))
    return unary(x, result, result, result) if isinstance(x, Jet) else result


def expm1(x: Number) -> Number:
    if not isinstance(x, Jet):
        return np.expm1(x)
    slope = np.exp(x.value)
    return unary(x, np.expm1(x.value), slope, slope)


def log(x: Number) -> Number:
    if not isinstance(x, Jet):
        return np.log(x)
    slope = 1.0 / x.value
    return unary(x, np.log(x.value), slope, -slope * slope)


def log1p(x: Number) -> Number:
    if not isinstance(x, Jet):
        return np.log1p(x)
    slope = 1.0 / (1.0 + x.value)
    return unary(x, np.log1p(x.value), slope, -slope * slope)


def sqrt(x: Number) -> Number:
    root = np.sqrt(value(x))
    return unary(x, root, 0.5 / root, -0.25 / (root * x.value)) if isinstance(x, Jet) else root


def logaddexp(a: Number, b: Number) -> Number:
    """log(exp(a) + exp(b)). One side may be minus infinity, provided that its derivatives are finite."""
    top = np.maximum(value(a), value(b))
    left, right = np.exp(value(a) - top), np.exp(value(b) - top)
    total = left + right
    result = top + np.log(total)
    if not isinstance(a, Jet) and not isinstance(b, Jet):
        return result
    left, right = left / total, right / total
    mixed = chain(result, (a, b), (left, right), {})
    slopes_a, slopes_b = (x.first if isinstance(x, Jet) else {} for x in (a, b))
    gaps = {i: slopes_a.get(i, 0.0) - slopes_b.get(i, 0.0) for i in mixed.first}
    variance = left * right
    for i, gap in gaps.items():
        scaled = variance * gap
        for j in gaps:
            if i <= j:
                _add(mixed.second, (i, j), scaled * gaps[j])
    return mixed
