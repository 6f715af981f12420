"""`clv.validate`: fit up to a cut-off, forecast the rest, and compare."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from clvspark.calibration.estimator import Calibrated
from clvspark.config.covariates import CovariateSettings
from clvspark.config.fields import argument, mapping, number
from clvspark.config.model import AUTO, CALIBRATED, PLAIN, ModelSettings
from clvspark.customers.base import has_sample
from clvspark.customers.covariates.attach import Covariates
from clvspark.customers.summarize import SUMMARY_ONLY, log_settings, summarize
from clvspark.engines.protocol import Frame
from clvspark.errors import SettingsError
from clvspark.findings import warn_caller
from clvspark.models.family import Family
from clvspark.models.registry import FAMILIES, statistics_of
from clvspark.models.statistics import CALIBRATION
from clvspark.public import public
from clvspark.timeunits import Date, Length
from clvspark.validation.candidates import suitable
from clvspark.validation.evaluation import Validation, evaluate
from clvspark.validation.holdout import base_at_cutoff, cached_holdout, split
from clvspark.validation.metrics import NAIVE
from clvspark.valuation.forecasts import Forecasts, trained
from clvspark.valuation.models import Estimator, GammaGamma, ParetoNBD, PurchaseModel, specification_of

Candidate = Estimator | Calibrated | Forecasts


@public(summarize, SUMMARY_ONLY)
def validate(
    transactions: Frame,
    holdout: Length | Date | None = None,
    *,
    model: Candidate | Sequence[Candidate] | Mapping[str, Candidate] | str | None = None,
    spend: Candidate | bool | None = True,
    covariates: Covariates | Frame | None = None,
    fit_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> Validation:
    """Test models on the end of a log: fit them up to a cut-off, and compare their forecasts with what followed.

    Parameters
    ----------
    transactions : pandas or Spark DataFrame
        The whole log, as for `summarize`.
    holdout : duration or date, optional
        The length of time to hold out, or the last day to fit on. By default it is 52 weeks, up to a third of the log.
    model : model, or a list or dict of models, or "auto"
        The unfitted purchase models to test: by default `ParetoNBD()`, and with "auto" all of the papers' that suit
        the log. `Calibrated()` is the model of `estimate`, and values orders itself. One made by `with_params` is
        used as it is. A fitted one is refused, as it may have seen the holdout.
    spend : model or bool
        An unfitted spend model. True is `GammaGamma()` where there are amounts, and False is none.
    covariates : Covariates or DataFrame, optional
        The tables that hold the models' covariates, up to the end of the log.
    fit_options : dict, optional
        Keywords for `fit_cohorts`, such as {"pooling": "none"}. Of `start`, each model takes its own parameters.

    Returns
    -------
    Validation

    Examples
    --------
    >>> import clvspark as clv
    >>> orders = clv.simulate_orders(2000)
    >>> result = clv.validate(orders, "26 weeks", model=[clv.ParetoNBD(), clv.BGNBD()], cohort_period=None)
    >>> errors = result.table().loc["purchases_rmse"]
    >>> bool(errors[result.best] < errors["naive"])
    True
    """
    price_index = options.pop("price_index", None)
    named, settings = _named(model), log_settings({"validation": {"holdout": holdout}}, **options)
    if isinstance(spend, bool) or spend is None:
        spend = GammaGamma() if spend and settings.input.amount else None
    families = [_family(each, "model", "purchases") for each in named.values()]
    if spend is not None:
        families.append(_family(spend, "spend", "spend"))
        if not settings.input.amount:
            raise SettingsError(
                "A spend model is given, but amount is None. Name the amounts' column, or drop `spend`."
            )
    start = argument("start", (fit_options or {}).get("start") or {}, mapping(number()))

    is_auto = isinstance(model, str)
    statistics = ModelSettings(AUTO).statistics if is_auto else statistics_of(families)
    if any(isinstance(each, Calibrated) for each in named.values()):
        statistics = (*(each for each in statistics if each not in CALIBRATION), *CALIBRATION)
    with cached_holdout(split(transactions, settings, statistics, price_index, warn_caller)) as cut:
        if is_auto:
            tried = suitable(ModelSettings(AUTO), cut)
            named = {each.family: PurchaseModel.from_settings(each, CovariateSettings()) for each in tried}

        def fitted(each: Any) -> Any:
            if isinstance(each, Calibrated):
                base = replace(base_at_cutoff(cut, has_sample(settings)), has_amounts=spend is not None)
                return each.fit(base, covariates=covariates, **(fit_options or {}))
            if not isinstance(each, Estimator):
                return each
            own = {
                **(fit_options or {}),
                "start": specification_of(each).own_part(
                    start, families[0] if each is spend else specification_of(each).family
                ),
            }
            tables = covariates if specification_of(each).kinds else None
            return each.fit_cohorts(cut.calibration, covariates=tables, **own)

        candidates = {name: partial(fitted, each) for name, each in named.items()}
        return evaluate(cut, candidates, partial(fitted, spend), covariates, warn_caller)


def _named(model: object) -> dict[str, Any]:
    if model is None or (isinstance(model, str) and model == AUTO):  # The log decides on further candidates.
        model = ParetoNBD()
    if isinstance(model, Mapping):
        names, listed = list(map(str, model)), list(model.values())
    else:
        listed = list(model) if isinstance(model, list | tuple) else [model]
        names = [CALIBRATED if isinstance(m, Calibrated) else _family(m, "model", "purchases").name for m in listed]
    if not names or len({*names, NAIVE}) <= len(names):
        raise SettingsError(
            f"The models are named {names}, but each needs a name of its own other than {NAIVE!r}. "
            "Pass a dict, such as {'plain': ..., 'seasonal': ...}."
        )
    return dict(zip(names, listed, strict=True))


def _family(model: object, name: str, kind: str) -> Family:
    """The family of the argument `name`, which must be a model of that kind that has not seen the log."""
    family = FAMILIES[PLAIN] if isinstance(model, Calibrated) else None
    if isinstance(model, Estimator):
        family = specification_of(model).family
    elif isinstance(model, Forecasts):
        if trained(model).pooled.status != "given":
            raise SettingsError(
                f"{name} is a fitted model, which may have seen the holdout. Pass it unfitted, such as ParetoNBD() or "
                "GammaGamma(), or make it with `with_params`."
            )
        family = trained(model).pooled.family
    if family is None or family.kind != kind:
        example = (
            "GammaGamma() or False"
            if kind == "spend"
            else "Calibrated(), ParetoNBD(), a list or dict of such, or 'auto'"
        )
        raise SettingsError(f"{name} is {model!r}, which is not a model of {kind}. Pass {example}.")
    return family
