"""Gamma-mixture terms, written in a mean and a dispersion (1 / shape) so that they stay exact as that vanishes.

Written with shapes, as in the papers, these are differences of huge numbers when customers are alike, and an
optimiser climbs the rounding noise. Every function takes plain numbers or jets.
"""

import numpy as np
from scipy import special

from clvspark.numerics import jets
from clvspark.numerics.jets import Array, Jet, Number, value

_STIRLING_FROM = 20.0  # the series below is exact to 1e-15 from here on


def log_mixture(dispersion: Number, exposure: Number, count: Array | float) -> Number:
    """-(1/dispersion + count) log(1 + dispersion exposure), which tends to -exposure as the dispersion vanishes.

    With dispersion 1/r and exposure r t/alpha this is the log of (alpha / (alpha + t))^(r + count).
    """
    k, u = value(dispersion), value(exposure)
    y = k * u
    log = np.log1p(y)
    result = -(1.0 / k + count) * log
    if not isinstance(dispersion, Jet) and not isinstance(exposure, Jet):
        return result
    q = 1.0 / (1.0 + y)
    uq = u * q
    ratio = (log - k * uq) / (k * k)
    square = uq * uq
    ratio_slope = (square - 2.0 * ratio) / k
    if np.min(k) < 1e-3:  # both quotients cancel when y is small
        small = y < 1e-3
        z, v = np.where(small, y, 0.0), np.where(small, u, 0.0)
        ratio = np.where(small, v * v * (1 / 2 + z * (-2 / 3 + z * (3 / 4 + z * (-4 / 5 + z * 5 / 6)))), ratio)
        ratio_slope = np.where(small, v**3 * (-2 / 3 + z * (3 / 2 + z * (-12 / 5 + z * 10 / 3))), ratio_slope)
    by_exposure = -(1.0 + count * k) * q
    bends = {(0, 0): ratio_slope + count * square, (0, 1): (uq - count * q) * q, (1, 1): by_exposure * q * -k}
    return jets.chain(result, (dispersion, exposure), (ratio - count * uq, by_exposure), bends)


def log_gamma(x: Number) -> Number:
    result = special.gammaln(value(x))
    return jets.unary(x, result, special.psi(x.value), special.zeta(2, x.value)) if isinstance(x, Jet) else result


def _stirling_series(inverse: Number) -> Number:
    square = inverse * inverse
    return inverse * (1 / 12 + square * (-1 / 360 + square * (1 / 1260 + square * (-1 / 1680 + square / 1188))))


def stirling_error(x: Array) -> Array:
    """log Gamma(x) less Stirling's approximation to it."""
    direct = special.gammaln(x) - (x - 0.5) * np.log(x) + x - 0.5 * np.log(2 * np.pi)
    return np.where(x < _STIRLING_FROM, direct, _stirling_series(1 / np.maximum(x, _STIRLING_FROM)))


def log_rising(dispersion: Number, count: Number) -> Number:
    """log of Gamma(r + count) / (Gamma(r) r^count) with r = 1/dispersion, or the sum of log(1 + j dispersion)."""
    narrow = value(dispersion) < 1 / _STIRLING_FROM
    direct = series = 0.0
    if not np.all(narrow):
        shape = 1.0 / dispersion
        direct = log_gamma(shape + count) - log_gamma(shape) + count * jets.log(dispersion)
    if np.any(narrow):
        grown = dispersion * count
        series = (count - 0.5) * jets.log1p(grown) - log_mixture(dispersion, count, 0.0) - count
        series = series + _stirling_series(dispersion / (1.0 + grown)) - _stirling_series(dispersion)
    return jets.where(narrow, series, direct)


def log_nbd_factor(rate: Number, dispersion: Number, count: Array) -> Number:
    """The part of the negative binomial probability of `count` purchases that does not depend on time."""
    return log_rising(dispersion, count) + count * jets.log(rate) - special.gammaln(count + 1)


def log_nbd_kernel(rate: Number, dispersion: Number, count: Array, time: Array) -> Number:
    """The rest of that probability."""
    return log_mixture(dispersion, rate * time, count) + special.xlogy(count, time)


def exprel(x: Number) -> Number:
    """(exp(x) - 1) / x for x >= 0."""
    z = value(x)
    result = special.exprel(z)
    if not isinstance(x, Jet):
        return result
    small = z < 1e-2
    safe, grown = np.where(small, 1.0, z), np.exp(z)
    series = 1 / 2 + z * (1 / 3 + z * (1 / 8 + z * (1 / 30 + z * (1 / 144 + z / 840))))
    slope = np.where(small, series, (grown - result) / safe)
    bend = np.where(small, 1 / 3 + z * (1 / 4 + z * (1 / 10 + z * (1 / 36 + z / 168))), (grown - 2 * slope) / safe)
    return jets.unary(x, result, slope, bend)


def log_stays(odds: Number, dispersion: Number, chances: Number) -> Number:
    """log E (1 - p)^chances = log B(a, b + chances) / B(a, b), with odds a / b and dispersion 1 / b.

    The ratio of gamma functions is symmetric in a and `chances`. It is exact when it steps by the smaller of the two.
    """
    a, few, many = odds / dispersion, 0.0, 0.0
    is_few = value(chances) <= np.maximum(value(a), 1e4)
    if np.any(is_few):
        few = log_rising(dispersion, chances) - log_rising(dispersion / (1.0 + odds), chances)
        few = few - chances * jets.log1p(odds)
    if not np.all(is_few):
        grown = dispersion * chances
        many = log_rising(dispersion, a) - log_rising(dispersion / (1.0 + grown), a) - a * jets.log1p(grown)
    return jets.where(is_few, few, many)
