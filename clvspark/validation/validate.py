"""Fit up to a cut-off, forecast the rest, and compare the forecasts with what happened."""

from __future__ import annotations

import datetime as dt
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from clvspark.config.model import AUTO, ValueSettings
from clvspark.covariates.encoding import EVERYONE
from clvspark.engines import frames
from clvspark.errors import FitError, SettingsError
from clvspark.estimators.forecasts import Forecasts
from clvspark.estimators.models import BGNBD, MBGNBD, Estimator, GammaGamma, GGomNBD, ParetoNBD
from clvspark.scoring.scorer import Scorer
from clvspark.summary.summarize import SETTING_OF, summary_settings
from clvspark.timeunits import UNIT_DAYS, Duration
from clvspark.validation import metrics, tracking
from clvspark.validation.holdout import Holdout, split
from clvspark.validation.metrics import NAIVE

CRITERION = "purchases_rmse"
TIE = 0.001  # a family that has reached the limit of a simpler one must not win by rounding


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """`metrics` has the rows of `validation_metrics`. `models` are the fits up to the cut-off, by name.

    `left_out` gives the reason for each candidate that could not be fitted.
    """

    holdout: Holdout
    models: Mapping[str, Forecasts]
    spend: Forecasts | None
    covariates: Any
    metrics: pd.DataFrame
    curves: pd.DataFrame
    new_customers: int
    left_out: Mapping[str, str]

    @property
    def cutoff(self) -> dt.date:
        return self.holdout.cutoff

    def table(self, cohort: str = EVERYONE) -> pd.DataFrame:
        """One cohort's metrics, with a row a metric and a column a model."""
        rows = self.metrics[self.metrics["cohort"] == cohort]
        if rows.empty:
            raise SettingsError(f"No cohort {cohort!r} had customers by {self.cutoff}. See `metrics` for the labels.")
        table = rows.pivot(index="metric", columns="family", values="value")
        return table.loc[rows["metric"].unique(), [*self.models, NAIVE]].rename_axis(index=None, columns=None)

    @property
    def best(self) -> str:
        """The model with the least RMSE of purchases; of those within 0.1% of it, the first."""
        errors = self.table().loc[CRITERION, list(self.models)]
        return str(errors.index[errors <= errors.min() * (1 + TIE)][0])

    @property
    def reason(self) -> str:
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
        if name is not None and name not in self.models:
            raise SettingsError(f"No model {name!r} was validated. Use one of: {', '.join(self.models)}.")
        return name or self.best

    def predictions(self, model: str | None = None) -> Any:
        """Each calibration customer's forecast beside the outcome, by default from the best model."""
        holdout, money = self.holdout, self.spend is not None
        scorer, frame = _scorer(holdout, self.models[self.chosen(model)], self.spend, self.covariates, lambda _: None)
        days, unit = holdout.days, holdout.time_unit
        naive = {name.replace("expected", NAIVE): name for name in metrics.forecast_columns(money)[1:]}

        def compute(batch: pd.DataFrame) -> dict[str, Any]:
            past = metrics.naive_forecasts(batch, days, unit, money)
            return metrics.forecasts(scorer, batch) | {new: past[old] for new, old in naive.items()}

        keep = ["customer_id", "cohort", "frequency", "recency", "age", "actual_purchases", *["actual_revenue"] * money]
        new = dict.fromkeys([*metrics.forecast_columns(money), *naive], "double")
        return frames.map_batches(frame, compute, keep, new)

    def all_curves(self, level: float = 0.9) -> pd.DataFrame:
        """The rows of `validation_curves`: `curves`, and each model's tracking."""
        cut = self.holdout
        rows = tracking.tracking(cut.calibration, cut.continued(), self.models, self.covariates, level, None, cut.as_of)
        days = (rows["period_end"] - pd.Timestamp(self.cutoff)).dt.days.astype(float)
        tracked = rows[["family", "actual", "expected", "low", "high"]].assign(curve="tracking", x=days)
        return pd.concat([self.curves, tracked], ignore_index=True)

    def lines(self) -> list[str]:
        table, holdout = self.table(), self.holdout
        caption = (
            f"Fitted to {table.loc['customers'].iloc[0]:,.0f} customers up to {self.cutoff}, and judged on the "
            f"{holdout.days} days to {holdout.as_of}."
        )
        caption += f" {self.new_customers:,} customer(s) first seen then are left out." * bool(self.new_customers)
        shown = table.drop(["customers", "new_customers"]).to_string(
            float_format=lambda value: f"{value:,.0f}" if abs(value) >= 100 else f"{value:.4f}", na_rep="-"
        )
        left_out = [f"{name} is left out: {why}" for name, why in self.left_out.items()]
        return [caption, "", *shown.splitlines(), *["", self.reason] * (len(self.models) > 1), *left_out]

    def __repr__(self) -> str:
        return "\n".join(self.lines())


def _scorer(
    holdout: Holdout, model: Forecasts, spend: Forecasts | None, covariates: Any, warn: Callable[[str], None]
) -> tuple[Scorer, Any]:
    value = ValueSettings(horizon=Duration(holdout.days, "day"))
    scorer, frame = model.scorer(holdout.calibration, value, spend, covariates, holdout.time_unit, warn)
    return scorer, holdout.with_actuals(frame)


def cached_holdout(holdout: Holdout, stack: ExitStack) -> Holdout:
    """The same, with Spark summaries cached until the stack closes."""
    if not frames.is_spark(holdout.later):
        return holdout
    from clvspark.engines.caching_spark import cached

    calibration, later = (stack.enter_context(cached(frame)) for frame in (holdout.calibration, holdout.later))
    return replace(holdout, calibration=calibration, later=later)


def evaluate(
    holdout: Holdout,
    candidates: Mapping[str, Callable[[], Forecasts]],
    fit_spend: Callable[[], Forecasts | None],
    covariates: Any,
    warn: Callable[[str], None],
) -> Validation:
    """Each candidate is a function that fits to the calibration summary. One of several may fail."""
    new_customers = holdout.census()[1]
    models: dict[str, Forecasts] = {}
    left_out: dict[str, str] = {}
    for name, fit in candidates.items():
        try:
            (model := fit()).base.usable()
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

    def judged(frame: Any, forecast: Callable[[pd.DataFrame], Any]) -> dict[Any, Any]:
        return frames.gather(frame, lambda batch: metrics.sums(batch, forecast(batch), longest))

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


def _named(model: Any) -> dict[str, Any]:
    if model is None or (isinstance(model, str) and model == AUTO):
        model = [ParetoNBD()] if model is None else [ParetoNBD(), BGNBD(), MBGNBD(), GGomNBD()]
    listed = list(
        model.values() if isinstance(model, Mapping) else model if isinstance(model, list | tuple) else [model]
    )
    families = [_family(each, "model", "purchases") for each in listed]
    names = list(map(str, model)) if isinstance(model, Mapping) else families
    if not names or len({*names, NAIVE}) <= len(names):
        raise SettingsError(
            f"The models are named {names}, but each needs a name of its own other than {NAIVE!r}. "
            "Pass a dict, such as {'plain': ..., 'seasonal': ...}."
        )
    return dict(zip(names, listed, strict=True))


def _family(model: Any, argument: str, component: str) -> str:
    if isinstance(model, Forecasts) and model.base.status != "given":
        raise SettingsError(
            f"{argument} is a fitted model, which may have seen the holdout. Pass it unfitted, such as ParetoNBD() or "
            "GammaGamma(), or make it with `with_params`."
        )
    name = model.specification.family.name if isinstance(model, Estimator) else getattr(model, "family", None)
    if not isinstance(model, Estimator | Forecasts) or (name == "gamma_gamma") != (component == "spend"):
        example = "GammaGamma() or False" if component == "spend" else "ParetoNBD(), a list or dict of such, or 'auto'"
        raise SettingsError(f"{argument} is {model!r}, which is not a model of {component}. Pass {example}.")
    return str(name)


def validate(
    transactions: Any,
    holdout: str | dt.date | None = None,
    *,
    model: Any | Sequence[Any] | Mapping[str, Any] = None,
    spend: Any = True,
    covariates: Any = None,
    price_index: Any = None,
    fit_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> Validation:
    """Judge models on the end of a pandas or a Spark log.

    `holdout` is a duration or the last date to fit on; by default 52 weeks, up to a third of the log. `model` is an
    unfitted model (by default `ParetoNBD()`), a list or dict of them, or "auto" for every family. `spend` is an
    unfitted spend model, True for the plain one where there are amounts, or False. Models made by `with_params` are
    used as they are. `fit_options` go to `fit_cohorts`, and `options` are the arguments of `summarize`.
    """
    if unknown := options.keys() - SETTING_OF.keys():
        raise SettingsError(f"validate has no argument {min(unknown)}. Its options are: {', '.join(SETTING_OF)}.")
    named, settings = _named(model), summary_settings(options, validation={"holdout": holdout})
    if isinstance(spend, bool) or spend is None:
        spend = GammaGamma() if spend and settings.input.amount else None
    elif _family(spend, "spend", "spend") and not settings.input.amount:
        raise SettingsError("A spend model is given, but amount is None. Name the column of amounts, or drop `spend`.")

    def warn(message: str) -> None:
        warnings.warn(message, stacklevel=4)

    lazy = split(transactions, settings, price_index, warn)
    with ExitStack() as stack:
        cut = cached_holdout(lazy, stack)

        def fitted(each: Any) -> Any:
            if not isinstance(each, Estimator):
                return each
            return each.fit_cohorts(cut.calibration, covariates=covariates, **(fit_options or {}))

        candidates = {name: partial(fitted, each) for name, each in named.items()}
        return evaluate(cut, candidates, partial(fitted, spend), covariates, warn)
