"""Testing a fit against a smaller model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from clvspark.errors import FitError
from clvspark.valuation.fitted import FittedModel
from clvspark.valuation.forecasts import trained


@dataclass(frozen=True)
class LikelihoodRatioTest:
    """The result of `likelihood_ratio_test`.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood of the larger model.
    degrees_of_freedom : int
        How many more parameters it has.
    p_value : float
        The chance of so large a gain if the smaller model is true.
    """

    statistic: float
    degrees_of_freedom: int
    p_value: float


def likelihood_ratio_test(first: FittedModel, second: FittedModel) -> LikelihoodRatioTest:
    """Test whether the larger of two nested models is needed.

    Where the smaller model is on the larger one's boundary, as Pareto/NBD is for GGom/NBD, the p-value is conservative.

    Parameters
    ----------
    first, second : FittedModel
        Fits to the same customers, without penalties or partial pooling, in either order.

    Returns
    -------
    LikelihoodRatioTest
        Its `statistic`, `degrees_of_freedom` and `p_value`.

    Examples
    --------
    >>> import clvspark as clv
    >>> summary = clv.summarize(clv.simulate_orders(1000))
    >>> summary["odd"] = summary["customer_id"] % 2
    >>> plain, larger = clv.ParetoNBD().fit(summary), clv.ParetoNBD(purchase_covariates="odd").fit(summary)
    >>> test = clv.likelihood_ratio_test(plain, larger)
    >>> test.degrees_of_freedom, test.p_value < 0.01
    (1, False)
    """
    fits = [trained(each).pooled.usable() for each in (first, second)]
    small, large = sorted(fits, key=lambda fit: fit.model.size)
    if small.log_likelihood is None or large.log_likelihood is None:
        raise FitError("A model with given parameters has no log-likelihood to test. Fit both models.")
    if any(fit.prior is not None or fit.model.penalties.any() or fit.model.beliefs for fit in (small, large)):
        raise FitError("A penalised or partially pooled fit is not a maximum of the likelihood. Test plain fits.")
    sums = ("events", "age", "value", "repeats")
    totals = [[fit.customers, *(fit.data_sums.get(name, 0.0) for name in sums)] for fit in (small, large)]
    if not np.allclose(totals[0], totals[1], rtol=1e-9):
        raise FitError("The two models were fitted to different data. Fit both to the same summary.")
    simpler = large.model.family.simpler()
    # Each of the larger model's coefficients must be absent from the smaller one, or lie within one of its own.
    groups = [[set(term.names) for term in fit.model.terms] for fit in (small, large)]
    nested = all(own == set().union(*(other for other in groups[1] if other <= own)) for own in groups[0])
    freedom = large.model.size - small.model.size
    if small.model.family.name not in (large.model.family.name, simpler and simpler.name) or not nested or not freedom:
        raise FitError(f"Neither of {first!r} and {second!r} is a special case of the other. Compare their `aic`.")
    statistic = 2 * (large.log_likelihood - small.log_likelihood)
    if statistic < -0.01:
        raise FitError(
            "The larger model fits worse, so it missed its maximum. Fit it with `start=` the other's params."
        )
    statistic = max(statistic, 0.0)
    return LikelihoodRatioTest(statistic, freedom, float(special.chdtrc(freedom, statistic)))
