"""The hierarchy of partial pooling: how cohorts resemble each other, and what that says about each one.

The model. The coordinates of cohort c, as offsets from the fit to all customers, are

    theta_c = A_c b + e_c,    b ~ N(0, diag(u sigma^2)),    e_c ~ N(0, D_c),    D_c = w_c diag(tau^2).         (1)

The latent effects b are a common mean, an effect for each segment and, for the coordinates that are levels, a trend and
the steps of a random walk over acquisition dates. A_c holds their loadings, and e_c is the cohort's own part. Own parts
and the walk's steps are Student-t, written as normals with the scales w and u (Lange, Little and Taylor 1989). So one
odd cohort, or one abrupt change, does not loosen the rest.

The data. A cohort's log-likelihood is replaced by a quadratic (the Laplace approximation; Kass and Steffey 1989). With
gradient g_c and curvature J_c at the point t_c, its natural parameters are the precision J_c and the shift h_c:

    l_c(theta) = h_c' theta - theta' J_c theta / 2,    h_c = g_c + J_c t_c.                                    (2)

The posterior. Integrating out e_c leaves the marginal precision and shift, and b is then normal:

    K_c = (I + J_c D_c)^-1 J_c,    k_c = (I + J_c D_c)^-1 h_c,                                                 (3)
    V = (diag(u sigma^2)^-1 + sum A_c' K_c A_c)^-1,    E b = V sum A_c' k_c.                                   (4)

The deviations sigma and tau maximise the marginal likelihood (empirical Bayes). For a normal effect z of prior variance
v, let signal = (E z)^2 / v and known = 1 - Var z / v. Then (MacKay 1992), with nu degrees of freedom,

    d log marginal likelihood / d log deviation = sum of (signal - known),                                     (5)
    new scale = (nu + scale * signal) / (nu + known).                                                          (6)

A gamma prior keeps the deviations off zero (Chung, Rabe-Hesketh, Dorie, Gelman and Liu 2013).

The result. Cohort c's prior is the posterior without its own data, which expectation propagation calls the cavity
distribution (Minka 2001). With m_c = A_c E b, S_c = A_c V A_c' and R_c = (I - S_c K_c)^-1, it is

    N(R_c (m_c - S_c k_c),  R_c S_c + D_c).                                                                    (7)
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from clvspark.models.objective import Model
from clvspark.numerics.jets import Array
from clvspark.optimize.trust_region import Prior

_MAX_KNOTS = 48
_MEAN_DEVIATION = 3.0  # of the common mean about the fit to all customers: only there to keep it finite
_TAIL_DEGREES = 4.0
_WIDEST = 1.5  # deviation of a cohort's prior
_FURTHEST = 2.0  # a quadratic summary is not trusted to point further than this

# Cohorts that differ in one way tend to differ in others, and most coordinates are too weakly measured to say so
# themselves. So a part's deviations are log-normal about one size d, which has the prior d^_LIFT exp(-d / scale) in
# log d. The first factor keeps it off zero.
_LIFT = 0.3
_OWN_SCALE, _SEGMENT_SCALE, _TREND_SCALE, _WALK_SCALE = 0.3, 1.0, 0.5, 0.3
_UNLIKE = 0.6  # the deviation of the logs of a part's deviations
_SHAPES = 0.5  # how much shapes and coefficients usually vary, relative to levels


@dataclass(frozen=True)
class Place:
    """Where a cohort stands among the others: when it was acquired (in any unit), and its segment."""

    time: float | None = None
    segment: str = ""


def _timeline(places: Sequence[Place]) -> Array:
    """Acquisition times scaled to [0, 1]. A cohort of older customers without a time comes just before the first."""
    known = np.unique([place.time for place in places if place.time is not None])
    if not len(known):
        return np.zeros(len(places))
    before = known[0] - (np.median(np.diff(known)) if len(known) > 1 else 1.0)
    times = np.array([before if place.time is None else place.time for place in places])
    return (times - times.min()) / (np.ptp(times) or 1.0)


class Hierarchy:
    """Holds the deviations between calls, so that each estimate starts from the last."""

    def __init__(self, model: Model, places: Sequence[Place], centre: Array) -> None:
        self._centre, size = centre, model.size
        times, segments = _timeline(places), sorted({place.segment for place in places})
        knots = np.unique(times)
        knots = np.quantile(knots, np.linspace(0, 1, _MAX_KNOTS)) if len(knots) > _MAX_KNOTS else knots
        ramps = np.clip((times[:, None] - knots[:-1]) / np.diff(knots), 0, 1) * np.sqrt(np.diff(knots))
        members = np.array([[place.segment == segment for segment in segments] for place in places], dtype=float)

        # Each shared effect is a block of latent variables that act on one coordinate and have one deviation.
        levels = [i for i, parameter in enumerate(model.family.parameters) if parameter.level] if len(knots) > 2 else []
        parts = {
            "mean": (np.ones((len(places), 1)), range(size), _MEAN_DEVIATION),
            "segment": (members, range(size) if len(segments) > 1 else (), _SEGMENT_SCALE),
            "trend": ((times - times.mean())[:, None], levels, _TREND_SCALE),
            "walk": (ramps - ramps.mean(axis=0), levels, _WALK_SCALE),
        }
        blocks = [(i, loadings, name, scale) for name, (loadings, on, scale) in parts.items() for i in on]
        is_level = [parameter.level for parameter in model.family.parameters] + [False] * len(model.terms)
        self._usual = np.where(is_level, 1.0, _SHAPES)
        self._parts = [
            (np.flatnonzero([block[2] == name for block in blocks]), self._usual[list(on)], scale)
            for name, (_, on, scale) in parts.items()
            if name != "mean" and len(on)
        ]
        widths = [block[1].shape[1] for block in blocks]
        self._block = np.repeat(np.arange(len(blocks)), widths)
        # For each coordinate, the latent variables that move it, and their loadings.
        coordinate, every = np.repeat([block[0] for block in blocks], widths), np.hstack([block[1] for block in blocks])
        self._acting = [np.flatnonzero(coordinate == i) for i in range(size)]
        self._loadings = [np.ascontiguousarray(every[:, on]) for on in self._acting]
        self._heavy = np.repeat([block[2] == "walk" for block in blocks], widths)
        deviations = [scale if name == "mean" else scale * self._usual[i] / 3 for i, _, name, scale in blocks]
        self._shared = np.array(deviations) ** 2
        self._shared_scale: Array = np.ones(len(self._block))
        self._own = (_OWN_SCALE * self._usual / 3) ** 2
        self._own_scale: Array = np.ones(len(places))

    def priors(self, points: Array, gradients: Array, curvatures: Array) -> list[Prior]:
        """For each cohort, what all the others say about its coordinates."""
        eigenvalues, vectors = np.linalg.eigh(curvatures)
        slopes = np.einsum("cij,ci->cj", vectors, gradients)
        # A young cohort's likelihood can be convex or nearly straight, which a normal summary cannot express.
        eigenvalues = np.maximum(eigenvalues, np.minimum(np.abs(slopes) / _FURTHEST, np.maximum(slopes**2, 1e-9)))
        precision = vectors * eigenvalues[:, None, :] @ vectors.transpose(0, 2, 1)
        shift = gradients + _apply(precision, points - self._centre)  # equation 2
        for _ in range(200):
            if self._learn(precision, shift) < 1e-3:
                break
        own, marginal_precision, marginal_shift, _, _, mean, covariance = self._posterior(precision, shift)
        # Equation 7.
        cavity = np.linalg.inv(np.eye(len(self._centre)) - covariance @ marginal_precision)
        means = _apply(cavity, mean - _apply(covariance, marginal_shift)) + self._centre
        covariances = cavity @ covariance + own[:, :, None] * np.eye(len(self._centre))
        variances, vectors = np.linalg.eigh((covariances + covariances.transpose(0, 2, 1)) / 2)
        # The upper limit stops a cohort whose best fit is at infinity from taking its prior along.
        precisions = vectors / np.clip(np.abs(variances), 1e-10, _WIDEST**2)[:, None, :] @ vectors.transpose(0, 2, 1)
        return [Prior(m, (p + p.T) / 2) for m, p in zip(means, precisions, strict=True)]

    def _posterior(self, precision: Array, shift: Array) -> tuple[Array, ...]:
        """Equations 3 and 4: D, K, k, the mean and variances of b, and each cohort's m and S."""
        size = len(self._centre)
        own = self._own_scale[:, None] * self._own
        damping = np.linalg.inv(np.eye(size) + precision * own[:, None, :])
        marginal_precision, marginal_shift = damping @ precision, _apply(damping, shift)
        loadings, acting = self._loadings, self._acting
        pairs = [(i, j, np.ix_(acting[i], acting[j])) for i in range(size) for j in range(i + 1)]
        information, pull = np.zeros((len(self._block),) * 2), np.zeros(len(self._block))
        for i, j, part in pairs:
            information[part] = information.T[part] = loadings[i].T @ (marginal_precision[:, i, j, None] * loadings[j])
        for on, each, shifts in zip(acting, loadings, marginal_shift.T, strict=True):
            pull[on] = shifts @ each
        latent_covariance = np.linalg.inv(information + np.diag(1 / (self._shared[self._block] * self._shared_scale)))
        latent, covariance = latent_covariance @ pull, np.empty_like(precision)
        for i, j, part in pairs:
            shared = np.einsum("ck,ck->c", loadings[i] @ latent_covariance[part], loadings[j])
            covariance[:, i, j] = covariance[:, j, i] = shared
        mean = np.column_stack([each @ latent[on] for each, on in zip(loadings, acting, strict=True)])
        return own, marginal_precision, marginal_shift, latent, np.diag(latent_covariance), mean, covariance

    def _learn(self, precision: Array, shift: Array) -> float:
        """One update of the deviations and of the heavy tails. Returns the largest change."""
        posterior = self._posterior(precision, shift)
        own, marginal_precision, marginal_shift, latent, latent_variance, mean, covariance = posterior
        # In units of its prior variance: each part's squared estimate, and the share of it that the data determines.
        own_signal = own * (marginal_shift - _apply(marginal_precision, mean)) ** 2
        explained = marginal_precision @ covariance @ marginal_precision
        own_known = own * np.einsum("cii->ci", marginal_precision - explained)
        variance = self._shared[self._block] * self._shared_scale
        signal, known = latent**2 / variance, 1 - latent_variance / variance

        own_factor = _factor(own_signal.sum(axis=0), own_known.sum(axis=0), self._own, self._usual, _OWN_SCALE)
        signals, knowns = np.bincount(self._block, signal), np.bincount(self._block, known)
        factor = np.ones(len(self._shared))
        for part, usual, scale in self._parts:
            factor[part] = _factor(signals[part], knowns[part], self._shared[part], usual, scale)
        own_scale = _student_scale(self._own_scale, own_signal.sum(axis=1), own_known.sum(axis=1))
        t_scale = np.where(self._heavy, _student_scale(self._shared_scale, signal, known), 1.0)
        changes = np.concatenate([own_factor, factor, own_scale / self._own_scale, t_scale / self._shared_scale])
        self._own, self._shared = self._own * own_factor, self._shared * factor
        self._own_scale, self._shared_scale = own_scale, t_scale
        return float(np.abs(np.log(changes)).max())


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.einsum("cij,cj->ci", matrices, vectors)


def _factor(signal: Array, known: Array, variance: Array, usual: Array, scale: float) -> Array:
    """What to multiply a part's variances by: a damped Newton step on equation 5, with the deviations' prior."""
    count, logs = len(usual), np.log(np.sqrt(variance) / usual)
    size, together = np.exp(logs.mean()) / scale, (np.eye(count) - 1 / count) / _UNLIKE**2
    slope = signal - known - together @ logs + (_LIFT - size) / count
    curvature = np.diag(signal + np.maximum(known, 0.0)) + together + (_LIFT + size) / count**2
    return np.exp(2 * np.clip(np.linalg.solve(curvature, slope), -0.7, 0.7))


def _student_scale(t_scale: Array, signal: Array, known: Array) -> Array:
    """Equation 6."""
    return (_TAIL_DEGREES + t_scale * signal) / (_TAIL_DEGREES + np.maximum(known, 0.0))
