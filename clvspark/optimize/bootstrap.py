"""A bootstrap of customers that reweights the rows. All replicates of all cohorts share their passes."""

import zlib
from dataclasses import replace

import numpy as np

from clvspark.optimize.convergence import FitResult, FitsByCohort
from clvspark.optimize.data import Data
from clvspark.optimize.trust_region import Prior, TrustRegionSearch, advance


def _prior(fit: FitResult, label: str | None, replicate: int) -> Prior | None:
    """What the other cohorts say is uncertain too, so each replicate draws its prior's mean anew."""
    if fit.prior is None:
        return None
    noise = np.random.default_rng([replicate, zlib.crc32(str(label).encode())]).standard_normal(fit.model.size)
    return replace(fit.prior, mean=fit.prior.mean + np.linalg.solve(np.linalg.cholesky(fit.prior.precision).T, noise))


def bootstrap(data: Data, fits: FitsByCohort, replicates: int, seed: int) -> FitsByCohort:
    """The fits with `draws`. Replicates that find no maximum are left out, and counted in `checks`."""
    seeds = np.random.default_rng(seed).integers(0, 2**62, replicates).tolist()

    def refit(fit: FitResult, label: str | None, replicate: int) -> TrustRegionSearch:
        prior = _prior(fit, label, replicate)
        return TrustRegionSearch(fit.model, fit.point, label, prior, replicate, tolerance=1e-3, max_steps=50)

    usable = {label: fit for label, fit in fits.items() if fit.status != "failed"}
    searches = {label: [refit(fit, label, each) for each in seeds] for label, fit in usable.items()}
    advance(data, [search for group in searches.values() for search in group])
    result = dict(fits)
    for label, group in searches.items():
        draws = [search.finish()[0] for search in group if search.outcome in ("converged", "stalled")]
        checks = {**fits[label].checks, "bootstrap_failures": float(replicates - len(draws))}
        result[label] = replace(fits[label], draws=np.array(draws) if len(draws) > 1 else None, checks=checks)
    return result
