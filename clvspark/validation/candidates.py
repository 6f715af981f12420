"""Which families a holdout compares."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from clvspark.calibration.rhythms import rhythms
from clvspark.config.model import AUTO, ModelSettings
from clvspark.models.family import Family
from clvspark.models.registry import FAMILIES, is_periodic
from clvspark.validation.evaluation import Validation
from clvspark.validation.holdout import Holdout, sample_at_cutoff
from clvspark.valuation.fitter import Fitter
from clvspark.valuation.forecasts import Forecasts, trained


def suitable(model: ModelSettings, holdout: Holdout) -> list[ModelSettings]:
    """The settings of each candidate. `auto` tries the families with a period if one is given or shows in the log."""
    period = model.period
    if model.family == AUTO and period is None:
        period = next((each.period for each in rhythms(sample_at_cutoff(holdout))), None)
    names = [name for name in model.candidates if period or not is_periodic(name)]
    return [replace(model, family=n, period=period if is_periodic(n) else None) for n in names]


def candidates(fitter: Fitter, holdout: Holdout) -> dict[str, Callable[[], Forecasts]]:
    return {
        each.family: partial(fitter.purchases, each.family, each.configured(each.family) if each.period else None)
        for each in suitable(fitter.settings.model, holdout)
    }


def winner(result: Validation) -> tuple[str, Family | None]:
    """The best family's name, and the family with its period if it has one. Other options are chosen anew."""
    period = trained(result.models[result.best]).pooled.family.options.get("period")
    return result.best, FAMILIES[result.best].with_options({"period": period}) if period else None
