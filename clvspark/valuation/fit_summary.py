"""A fit's table of estimates."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from clvspark.config import model as checks
from clvspark.config.fields import argument
from clvspark.timeunits import weeks_in
from clvspark.valuation.fitting.trained import TrainedModel


@dataclass(frozen=True, repr=False)
class FitSummary:
    """A fit's estimates and the checks of its optimum. Printing it shows `text`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each parameter, with its `estimate`, `std_error` and interval (`low`, `high`). A coefficient also has
        `z` and `p`, for the test that it is zero.
    covariance : pandas.DataFrame
        That of the estimates.
    checks : dict
        How the search ended: its `passes` over the rows, the `remaining_gain` of log-likelihood, and the
        `least_curvature`, which is above zero at a maximum.
    text : str
        All of this, for people.
    """

    table: pd.DataFrame
    covariance: pd.DataFrame
    checks: dict[str, float]
    text: str

    def __repr__(self) -> str:
        return self.text


def _table(fit: TrainedModel, covariance: pd.DataFrame, level: float) -> pd.DataFrame:
    family = fit.family
    table = pd.DataFrame({"estimate": pd.Series(fit.params), "std_error": np.sqrt(np.diag(covariance))})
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
        drawn = pd.DataFrame([fit.model.to_params(draw, weeks_in(fit.time_unit)) for draw in fit.draws])
        table["low"], table["high"] = drawn.quantile((1 - level) / 2), drawn.quantile((1 + level) / 2)
    return table


def summarise(
    fit: TrainedModel, covariance: pd.DataFrame, criteria: tuple[Any, ...], level: float, held: Sequence[str] = ()
) -> FitSummary:
    """`criteria` are the log-likelihood, the AIC and the BIC. The parameters in `held` were not estimated."""
    level = argument("level", level, checks.level)
    unit = f", in {fit.time_unit}s" if fit.family.kind == "purchases" else ""
    lines = [f"{fit.family.title}{unit}: {fit.status}", *textwrap.wrap(fit.message, 100)]
    if fit.status == "failed":
        return FitSummary(pd.DataFrame(), pd.DataFrame(), {}, "\n".join(lines))
    table = _table(fit, covariance, level)
    table.loc[table.index.isin(held), ["std_error", "low", "high"]] = np.nan
    if fit.log_likelihood is not None:
        likelihood, aic, bic = criteria
        lines.append(f"{fit.customers:,.0f} customers, log-likelihood {likelihood:.3f}, AIC {aic:.1f}, BIC {bic:.1f}")
    lines += ["", table.dropna(axis=1, how="all").to_string(float_format="{:.5g}".format, na_rep=""), ""]
    derived = fit.family.derived(fit.model.baseline(fit.point))
    lines += [f"{name.capitalize()}: {value:.4g}" for name, value in derived.items()]
    lines += [f"Reference level of {f.name}: {f.reference}" for f in fit.features if f.reference is not None]
    if fit.checks:
        method = "the curvature" if fit.draws is None else f"{len(fit.draws)} bootstrap samples"
        lines.append(f"{level:.0%} intervals from {method}.")
        lines.append(
            f"Optimum: {fit.checks['remaining_gain']:.1g} of log-likelihood left to gain at the last pass, "
            f"least curvature {fit.checks['least_curvature']:.3g} (above zero at a maximum)."
        )
    lines += [f"All cohorts are held to this value of {name}, so it has no interval." for name in held]
    if fit.model.beliefs:
        lines.append("The estimates rest on a prior too; the log-likelihood is without it.")
    if any(term.penalty for term in fit.model.terms):
        lines.append("The estimates are penalised; the log-likelihood is without the penalty.")
    return FitSummary(table, covariance, dict(fit.checks), "\n".join(lines).rstrip())
