"""Comparing the forecasts of models that were fitted up to a cut-off with what happened after it."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from clvspark.config.model import CALIBRATED, ValueSettings
from clvspark.customers.covariates.attach import Covariates, GivenCovariates, map_customers
from clvspark.customers.covariates.encoding import EVERYONE
from clvspark.engines.protocol import Frame
from clvspark.errors import FitError, SettingsError, plural
from clvspark.findings import Warn, ignore
from clvspark.timeunits import UNIT_DAYS, Duration
from clvspark.validation import metrics, tracking
from clvspark.validation.holdout import Holdout, count_customers
from clvspark.validation.metrics import NAIVE
from clvspark.valuation.forecasts import Forecasts, scorer_of, trained
from clvspark.valuation.scoring.scorer import Scorer
from clvspark.valuation.value_model import value_model

CRITERION = "purchases_rmse"
TIE = 0.001  # a family that has reached the limit of a simpler one must not win by rounding


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """How forecasts did on held-out data, as `validate` returns it. Print it for the main figures.

    Attributes
    ----------
    holdout : Holdout
        The dates, and the summaries on both sides of the cut-off.
    models : dict
        The purchase models as they were fitted up to the cut-off, by name.
    spend : CohortFits or FittedModel or None
        The spend model, likewise.
    covariates : Covariates or DataFrame or None
        Those that were given.
    metrics : pandas.DataFrame
        The rows of `validation_metrics`: a `value` for each `cohort`, `family` and `metric`.
    curves : pandas.DataFrame
        Actual against expected outcomes, by predicted chance, by frequency and by recency.
    new_customers : int
        How many were first seen after the cut-off, and so are not judged.
    left_out : dict
        The reason for each candidate that could not be fitted.
    """

    holdout: Holdout
    models: Mapping[str, Forecasts]
    spend: Forecasts | None
    covariates: Covariates | Frame | None
    metrics: pd.DataFrame
    curves: pd.DataFrame
    new_customers: int
    left_out: Mapping[str, str]

    @property
    def cutoff(self) -> dt.date:
        """The last day that the models were fitted on."""
        return self.holdout.cutoff

    def table(self, cohort: str = EVERYONE) -> pd.DataFrame:
        """Set the models' metrics side by side.

        Parameters
        ----------
        cohort : str
            A cohort's label, or "all".

        Returns
        -------
        pandas.DataFrame
            A row for each metric, and a column for each model and for `naive`, the forecast that the past repeats.
        """
        rows = self.metrics[self.metrics["cohort"] == cohort]
        if rows.empty:
            raise SettingsError(f"No cohort {cohort!r} had customers by {self.cutoff}. See `metrics` for the labels.")
        table = rows.pivot(index="metric", columns="family", values="value")
        return table.loc[rows["metric"].unique(), [*self.models, NAIVE]].rename_axis(index=None, columns=None)

    @property
    def best(self) -> str:
        """The name of the model with the least RMSE of purchases; of those within 0.1% of it, the first."""
        errors = self.table().loc[CRITERION, list(self.models)]
        return str(errors.index[errors <= errors.min() * (1 + TIE)][0])

    @property
    def reason(self) -> str:
        """Why `best` is the best, in words."""
        errors, best = self.table().loc[CRITERION], self.best
        others = ", ".join(f"{name} {errors[name]:.4f}" for name in errors.index if name != best)
        why = "had the lowest error"
        if len(self.models) == 1:
            why = "was the only candidate left"
        elif errors[best] > errors[list(self.models)].min():
            why = f"was within {TIE:.1%} of the lowest error, and a tie goes to the earlier candidate"
        return (
            f"{best} {why}. Its RMSE for a customer's purchases in the {self.holdout.days} days after {self.cutoff} "
            f"was {errors[best]:.4f}, against {others}."
        )

    def chosen(self, name: str | None = None) -> str:
        """Check the name of a model.

        Parameters
        ----------
        name : str, optional
            One of the names in `models`.

        Returns
        -------
        str
            That name, or by default `best`.
        """
        if name is not None and name not in self.models:
            raise SettingsError(f"No model {name!r} was validated. Use one of: {', '.join(self.models)}.")
        return name or self.best

    def predictions(self, model: str | None = None) -> Frame:
        """Set each customer's forecast beside the outcome.

        Parameters
        ----------
        model : str, optional
            The name of a model. By default it is `best`.

        Returns
        -------
        pandas or Spark DataFrame
            One row for each customer who was known at the cut-off, with the forecasts of `customer_validation`.
        """
        holdout, money = self.holdout, self.spend is not None
        scorer, frame = _scorer(holdout, self.models[self.chosen(model)], self.spend, self.covariates, ignore)
        days, unit = holdout.days, holdout.time_unit
        naive = {name.replace("expected", NAIVE): name for name in scorer.offered(*metrics.FORECASTS)[1:]}

        def compute(batch: pd.DataFrame) -> dict[str, Any]:
            past = metrics.naive_forecasts(batch, days, unit, money)
            return metrics.forecasts(scorer, batch) | {new: past[old] for new, old in naive.items()}

        keep = ["customer_id", "cohort", "frequency", "recency", "age", "actual_purchases"]
        if money:
            keep.append("actual_revenue")
        new = dict.fromkeys([*scorer.offered(*metrics.FORECASTS), *naive], "double")
        return map_customers(frame, compute, keep, new)

    def all_curves(self, level: float = 0.9) -> pd.DataFrame:
        """Add to `curves` each model's actual and expected purchases over time.

        Parameters
        ----------
        level : float
            That of the band around a model that was fitted with `bootstrap`.

        Returns
        -------
        pandas.DataFrame
            The rows of `validation_curves`.
        """
        cut = self.holdout
        rows = tracking.tracking(cut.calibration, cut.continued(), self.models, self.covariates, level, None, cut.as_of)
        days = (rows["period_end"] - pd.Timestamp(self.cutoff)).dt.days.astype(float)
        tracked = rows[["family", "actual", "expected", "low", "high"]].assign(curve="tracking", x=days)
        return pd.concat([self.curves, tracked], ignore_index=True)

    def lines(self) -> list[str]:
        """Describe the result.

        Returns
        -------
        list of str
            The lines that printing it shows.
        """
        table, holdout = self.table(), self.holdout
        caption = (
            f"Fitted to {table.loc['customers'].iloc[0]:,.0f} customers up to {self.cutoff}, and judged on the "
            f"{holdout.days} days to {holdout.as_of}."
        )
        if self.new_customers:
            caption += f" It leaves out {plural(self.new_customers, 'customer')} first seen then."
        shown = table.drop(["customers", "new_customers"]).to_string(
            float_format=lambda value: f"{value:,.0f}" if abs(value) >= 100 else f"{value:.4f}", na_rep="-"
        )
        left_out = [f"{name} is left out: {why}" for name, why in self.left_out.items()]
        choice = ["", self.reason] if len(self.models) > 1 and CALIBRATED not in self.models else []
        return [caption, "", *shown.splitlines(), *choice, *left_out]

    def __repr__(self) -> str:
        return "\n".join(self.lines())


def _scorer(
    holdout: Holdout, model: Forecasts, spend: Forecasts | None, covariates: GivenCovariates, warn: Warn
) -> tuple[Scorer, Frame]:
    value = ValueSettings(horizon=Duration(holdout.days, "day"))
    summary, unit = holdout.calibration, holdout.time_unit
    scorer, frame = scorer_of(value_model(model, spend), summary, value, None, covariates, unit, warn)
    return scorer, holdout.with_actuals(frame)


def evaluate(
    holdout: Holdout,
    candidates: Mapping[str, Callable[[], Forecasts]],
    fit_spend: Callable[[], Forecasts | None],
    covariates: GivenCovariates,
    warn: Warn,
) -> Validation:
    """Each candidate is a function that fits to the calibration summary. One of several may fail."""
    new_customers = count_customers(holdout)[1]
    models: dict[str, Forecasts] = {}
    left_out: dict[str, str] = {}
    for name, fit in candidates.items():
        try:
            model = fit()
            trained(model).pooled.usable()
            models[name] = model
        except (FitError, SettingsError) as error:
            if len(candidates) == 1:
                raise
            left_out[name] = str(error)
    if not models:
        name, why = next(iter(left_out.items()))
        raise FitError(f"No model can be fitted to the log up to {holdout.cutoff}. For {name}: {why}")
    spend = fit_spend()
    days, unit, money = holdout.days, holdout.time_unit, spend is not None
    longest = (holdout.cutoff - holdout.first_day).days / UNIT_DAYS[unit]

    def judged(frame: Frame, forecast: Callable[[pd.DataFrame], Any]) -> dict[Any, Any]:
        return scorer.layout.gather(frame, lambda batch: metrics.sums(batch, forecast(batch), longest))

    found = {}
    for name, model in models.items():
        scorer, frame = _scorer(holdout, model, spend, covariates, warn)
        found[name] = judged(frame, partial(metrics.forecasts, scorer))
    found[NAIVE] = judged(frame, partial(metrics.naive_forecasts, days=days, unit=unit, money=money))
    rows = [
        (label, name, metric, value)
        for name, sums in found.items()
        for label in sorted({label for label, _ in sums})
        for metric, value in metrics.metrics(sums, label).items()
    ]
    rows += [(EVERYONE, name, "new_customers", float(new_customers)) for name in found]
    table = pd.DataFrame(rows, columns=["cohort", "family", "metric", "value"])
    curves = pd.concat([metrics.curves(found[name], longest).assign(family=name) for name in models], ignore_index=True)
    return Validation(holdout, models, spend, covariates, table, curves, new_customers, left_out)
