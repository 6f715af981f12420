"""One pass that sizes the cohorts and measures the covariates, before anything is fitted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from clvspark.models.calendars import tracks
from clvspark.models.rows import Rows
from clvspark.numerics.jets import Array
from clvspark.optimize.data import Data


@dataclass(frozen=True)
class CohortMoments:
    """A cohort's size, and the moments of its covariates: static ones first, then time-varying ones over time."""

    rows: int
    customers: float
    mean: Array
    scatter: Array
    lowest: Array
    highest: Array

    def __add__(self, other: CohortMoments) -> CohortMoments:
        customers, gap = self.customers + other.customers, other.mean - self.mean
        return CohortMoments(
            self.rows + other.rows,
            customers,
            self.mean + gap * other.customers / customers,
            self.scatter + other.scatter + np.outer(gap, gap) * self.customers * other.customers / customers,
            np.minimum(self.lowest, other.lowest),
            np.maximum(self.highest, other.highest),
        )

    def centre_and_scale(self, column: int) -> tuple[float, float]:
        """The mean, or for a two-valued covariate its commoner value, and the largest distance from that."""
        low, mean, high = self.lowest[column], self.mean[column], self.highest[column]
        two_valued = self.scatter[column, column] / self.customers > (1 - 1e-9) * (mean - low) * (high - mean)
        centre = mean if not two_valued else high if mean - low > 0.501 * (high - low) else low
        return float(centre), float(max(high - centre, centre - low))

    def dependent(self, columns: list[int]) -> list[int]:
        """Columns of which some combination is constant, or none."""
        deviation = np.sqrt(np.diag(self.scatter)[columns])
        eigenvalues, vectors = np.linalg.eigh(self.scatter[np.ix_(columns, columns)] / np.outer(deviation, deviation))
        involved = (np.abs(vectors[:, 0]) > 1e-4) & (eigenvalues[0] < 1e-10)
        return [columns[i] for i in np.flatnonzero(involved)]


def _of_block(rows: Rows) -> CohortMoments:
    means = np.zeros((len(rows), 0)) if rows.static is None else rows.static
    lowest, highest, within = means.min(axis=0), means.max(axis=0), np.zeros((0, 0))
    if rows.calendar is not None:
        days, values = tracks(rows.calendar, rows.changes, *rows.span(0.0))
        length = np.maximum(rows["age"], 1 / 7)[:, None]
        passed = np.clip((days / 7 - rows["start"][:, None]) / length, 0.0, 1.0)
        passed[:, 0] = 0.0
        shares = np.diff(passed, axis=1, append=1.0)  # of each customer's time, in each step
        shares[shares < 1e-9] = 0.0
        over_time = np.einsum("ns,nsk->nk", shares, np.broadcast_to(values, (*shares.shape, values.shape[2])))
        exposure = rows.weight[:, None] * shares
        exposure = exposure.sum(axis=0) if len(values) == 1 else exposure.ravel()
        seen, exposure = values.reshape(len(exposure), -1)[exposure > 0], exposure[exposure > 0]
        centre = np.average(over_time, axis=0, weights=rows.weight)
        within = (seen - centre).T * exposure @ (seen - centre)
        means = np.hstack([means, over_time])
        lowest, highest = np.append(lowest, seen.min(axis=0)), np.append(highest, seen.max(axis=0))
    mean = rows.weight @ means / rows.weight.sum()
    scatter = (means - mean).T * rows.weight @ (means - mean)
    first_varying = len(mean) - len(within)
    scatter[first_varying:, first_varying:] = within
    return CohortMoments(len(rows), float(rows.weight.sum()), mean, scatter, lowest, highest)


def cohort_moments(data: Data) -> dict[str, CohortMoments]:
    return dict(sorted(data.gather(lambda label, rows: {label: _of_block(rows)}).items()))
