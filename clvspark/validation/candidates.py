"""Which families a holdout compares."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from clvspark.calibration.fitting import calibrate
from clvspark.calibration.rhythms import rhythms
from clvspark.config.model import AUTO, CALIBRATED, ModelSettings
from clvspark.models.family import Family
from clvspark.models.registry import FAMILIES, is_periodic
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
    """The calibrated model is tested beside the plain one that it builds on."""
    tried: dict[str, Callable[[], Forecasts]] = {}
    if fitter.settings.model.family == CALIBRATED:
        tried[CALIBRATED] = partial(calibrate, fitter)
    for each in suitable(fitter.settings.model, holdout):
        tried[each.family] = partial(
            fitter.purchases, each.family, each.configured(each.family) if each.period else None
        )
    return tried


def with_period(model: Forecasts) -> Family | None:
    """Its family with its period, if it has one, to be fitted again. Other options are chosen anew."""
    family = trained(model).pooled.family
    return FAMILIES[family.name].with_options({"period": period}) if (period := family.options.get("period")) else None
