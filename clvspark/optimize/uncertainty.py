"""From the uncertainty of the coordinates to that of parameters and of any total computed from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np

from clvspark.numerics.jets import Array, Jet
from clvspark.optimize.convergence import FitResult, LikelihoodProfile
from clvspark.optimize.profile_likelihood import FURTHEST


def parameter_covariance(fit: FitResult, unit: float) -> Array:
    """The covariance of the published parameters, by the delta method. NaN where the data gives none."""
    params = fit.model.to_params([Jet.variable(c, i) for i, c in enumerate(fit.point)], unit)
    if fit.covariance is None or fit.unsure is None:
        return np.full((len(params), len(params)), np.nan)
    jacobian = np.array([[param.first.get(i, 0.0) for i in range(fit.model.size)] for param in params.values()])
    sure = np.where((jacobian[:, fit.unsure] != 0).any(axis=1), np.nan, 1.0)
    return jacobian @ fit.covariance @ jacobian.T * np.outer(sure, sure)


_STEEP = 1.0  # a standard error of a log beyond which it is not taken to be linear

TotalsAt = Callable[[Array], Array]  # from a point to some positive totals


@dataclass(frozen=True)
class LogInterval:
    """How far the logs of some totals may lie below and above their estimates."""

    below: Array
    above: Array

    def __add__(self, other: LogInterval) -> LogInterval:
        """For the product of two independent estimates."""
        return LogInterval(np.hypot(self.below, other.below), np.hypot(self.above, other.above))


def _steps(fit: FitResult) -> dict[int, Array]:
    """For each coordinate that is uncertain, the point a small step along it."""
    uncertain = () if fit.covariance is None else np.flatnonzero(np.diag(fit.covariance))
    steps = np.diag(np.where(fit.point + 1e-3 < fit.model.bounds[1], 1e-3, -1e-3))
    return {int(i): fit.point + steps[i] for i in uncertain}


def _within_reach(profile: LikelihoodProfile, z: float) -> Array:
    """Its points up to the first beyond `z`."""
    return profile.points[: 2 + np.flatnonzero(profile.roots <= min(z, FURTHEST))[-1]]


def points_needed(fit: FitResult, pooled: FitResult, z: float) -> Array:
    """Where `log_interval` will want the totals, but for a steep one, so that they can be computed all at once."""
    fits = [fit, pooled] if fit.prior is not None and pooled.profiles else [fit]
    points = [point for each in fits for point in (each.point, *_steps(each).values())]
    points += [point for each in fits for profile in each.profiles for point in _within_reach(profile, z)[1:]]
    return np.array([*points, *(() if fit.draws is None else fit.draws)])


def _log_slopes(fit: FitResult, totals: TotalsAt) -> Array:
    """The derivative of each total's log (columns) by each coordinate that is uncertain (rows)."""
    centre = np.log(totals(fit.point))
    slopes = np.zeros((fit.model.size, len(centre))) + (np.nan if fit.covariance is None else 0 * centre)
    for i, point in _steps(fit).items():
        slopes[i] = (np.log(totals(point)) - centre) / (point[i] - fit.point[i])
    return slopes


def _variance(slopes: Array, covariance: Array | None) -> Array:
    return slopes[0] if covariance is None else np.maximum(np.einsum("ik,ij,jk->k", slopes, covariance, slopes), 0.0)


@np.errstate(all="ignore")
def log_variance(fit: FitResult, totals: TotalsAt) -> Array:
    """By the delta method."""
    return _variance(_log_slopes(fit, totals), fit.covariance)


def _along_slopes(fit: FitResult, totals: TotalsAt, slopes: Array, z: float) -> LogInterval:
    """The delta method. A total near zero has a steep log, so it is computed at the ends of the interval instead."""
    deviation = np.sqrt(_variance(slopes, fit.covariance))
    below, above = z * deviation, z * deviation
    for k in np.flatnonzero(deviation > _STEEP):
        move = z * np.asarray(fit.covariance) @ slopes[:, k] / deviation[k]
        ends = [np.log(totals(np.clip(fit.point + side * move, *fit.model.bounds))[k]) for side in (-1, 0, 1)]
        below[k], above[k] = np.maximum(np.diff(ends), 0.0)
    return LogInterval(below, above)


def _along_profiles(fit: FitResult, totals: TotalsAt, slopes: Array, z: float) -> LogInterval:
    """The profile-likelihood interval: the extremes along each profile, with what room is left across it."""
    assert fit.covariance is not None
    reach, centre, moves = min(z, FURTHEST), np.log(totals(fit.point)), []
    for profile in fit.profiles:
        along = fit.covariance[profile.coordinate]
        across = _variance(slopes, fit.covariance - np.outer(along, along) / (along[profile.coordinate] or np.inf))
        count = len(points := _within_reach(profile, z))
        logs = np.array([centre, *(np.log(totals(point)) for point in points[1:])]) - centre
        fine = np.linspace(0, count - 1, 40 * count)
        roots, *logs_between = (np.interp(fine, np.arange(count), y) for y in (profile.roots[:count], *logs.T))
        middle = np.array(logs_between).T[roots <= reach]
        room = np.outer(reach**2 - roots[roots <= reach] ** 2, np.minimum(across, _STEEP**2))
        moves += [middle - np.sqrt(room), middle + np.sqrt(room)]
    return LogInterval(-np.vstack(moves).min(axis=0) * z / reach, np.vstack(moves).max(axis=0) * z / reach)


@np.errstate(all="ignore")
def log_interval(fit: FitResult, pooled: FitResult, totals: TotalsAt, z: float) -> tuple[LogInterval, Array]:
    """An interval of `z` standard errors, and the share of each total's prior variance that the fit's data removes.

    A partially pooled fit shares the weak directions of the `pooled` one, which its normal prior does not show.
    """
    slopes = _log_slopes(fit, totals)
    variance = _variance(slopes, fit.covariance)
    before = np.inf if fit.prior is None else _variance(slopes, np.linalg.inv(fit.prior.precision))
    interval = (_along_profiles if fit.profiles else _along_slopes)(fit, totals, slopes, z)
    if fit.prior is not None and pooled.profiles:
        common = _log_slopes(pooled, totals)
        shared, counted = _along_profiles(pooled, totals, common, z), z**2 * _variance(common, pooled.covariance)
        interval = shared + LogInterval(*(np.sqrt(np.maximum(side**2 - counted, 0)) for side in astuple(interval)))
    if fit.draws is not None:
        drawn = z * np.std([np.log(totals(draw)) for draw in fit.draws], axis=0, ddof=1)
        # Samples from a fit that sits at the end of a ridge stay there, so they can only widen its interval.
        weak = fit.profiles or pooled.profiles
        interval = LogInterval(*(np.maximum(side, drawn) if weak else drawn for side in astuple(interval)))
    return interval, np.clip(1 - variance / before, 0.0, 1.0)
