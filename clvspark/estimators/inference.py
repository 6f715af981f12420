"""What a statistician asks of a fit: the table of estimates, and a test against a smaller model."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from clvspark.config import model as checks
from clvspark.config.fields import argument
from clvspark.errors import FitError
from clvspark.timeunits import weeks_in

if TYPE_CHECKING:
    from clvspark.estimators.fitted import FittedModel


@dataclass(frozen=True, repr=False)
class FitSummary:
    """`table` has a row for each parameter. `checks` say how near the optimum the search ended."""

    table: pd.DataFrame
    covariance: pd.DataFrame
    checks: dict[str, float]
    text: str

    def __repr__(self) -> str:
        return self.text


def _table(model: FittedModel, level: float) -> pd.DataFrame:
    fit, family = model.estimate, model.estimate.model.family
    table = pd.DataFrame({"estimate": model.params, "std_error": model.std_errors})
    estimate, error = table["estimate"], table["std_error"]
    # Zero is a meaningful value only for a coefficient. The others are positive, with intervals on the log scale.
    signed = ~table.index.isin(family.published_names) | table.index.isin(family.signed_names)
    table["z"] = (estimate / error).where(signed)
    table["p"] = 2 * special.ndtr(-table["z"].abs())
    reach = special.ndtri((1 + level) / 2) * error
    for name, sign in (("low", -1), ("high", 1)):
        with np.errstate(all="ignore"):
            table[name] = np.where(signed, estimate + sign * reach, estimate * np.exp(sign * reach / estimate))
    if fit.draws is not None:
        drawn = pd.DataFrame([fit.model.to_params(draw, weeks_in(model.time_unit)) for draw in fit.draws])
        table["low"], table["high"] = drawn.quantile((1 - level) / 2), drawn.quantile((1 + level) / 2)
    return table


def summarise(model: FittedModel, level: float) -> FitSummary:
    level, fit = argument("level", level, checks.level), model.estimate
    unit = f", in {model.time_unit}s" if model.component == "purchases" else ""
    lines = [f"{model.title}{unit}: {model.status}", *textwrap.wrap(fit.message, 100)]
    if model.status == "failed":
        return FitSummary(pd.DataFrame(), pd.DataFrame(), {}, "\n".join(lines))
    table = _table(model, level)
    if model.log_likelihood is not None:
        lines.append(
            f"{model.customers:,} customers, log-likelihood {model.log_likelihood:.3f}, "
            f"AIC {model.aic:.1f}, BIC {model.bic:.1f}"
        )
    lines += ["", table.dropna(axis=1, how="all").to_string(float_format="{:.5g}".format, na_rep=""), ""]
    lines += [
        f"{name.capitalize()}: {value:.4g}"
        for name, value in fit.model.family.derived(fit.model.baseline(fit.point)).items()
    ]
    lines += [f"Reference level of {f.name}: {f.reference}" for f in model.features if f.reference is not None]
    if fit.checks:
        method = "the curvature" if fit.draws is None else f"{len(fit.draws)} bootstrap samples"
        lines.append(f"{level:.0%} intervals from {method}.")
        lines.append(
            f"Optimum: {fit.checks['remaining_gain']:.1g} of log-likelihood left to gain at the last pass, "
            f"least curvature {fit.checks['least_curvature']:.3g} (above zero at a maximum)."
        )
    if any(term.penalty for term in fit.model.terms):
        lines.append("The estimates are penalised; the log-likelihood is without the penalty.")
    return FitSummary(table, model.covariance, dict(fit.checks), "\n".join(lines).rstrip())


@dataclass(frozen=True)
class LikelihoodRatioTest:
    statistic: float
    degrees_of_freedom: int
    p_value: float


def likelihood_ratio_test(first: FittedModel, second: FittedModel) -> LikelihoodRatioTest:
    """Whether the larger of two nested models, fitted to the same customers, is needed. The order does not matter.

    Where the smaller model is on the larger one's boundary, as Pareto/NBD is for GGom/NBD, the p-value is conservative.
    """
    small, large = sorted((first.usable().estimate, second.usable().estimate), key=lambda fit: fit.model.size)
    if small.log_likelihood is None or large.log_likelihood is None:
        raise FitError("A model with given parameters has no log-likelihood to test. Fit both models.")
    if any(fit.prior is not None or fit.model.penalties.any() for fit in (small, large)):
        raise FitError("A penalised or partially pooled fit is not a maximum of the likelihood. Test plain fits.")
    totals = [
        [fit.customers, *(fit.data_sums.get(name, 0.0) for name in ("events", "age", "value"))]
        for fit in (small, large)
    ]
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
