"""Customer lifetime value from transaction logs, on Spark and Delta Lake.

Names are imported when first used, so that `import clvspark` is quick and needs neither PySpark nor Matplotlib.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_EXPORTS = {
    "summary.summarize": ("summarize", "histograms"),
    "estimators.models": ("ParetoNBD", "BGNBD", "MBGNBD", "GGomNBD", "GammaGamma"),
    "covariates.attach": ("Covariates",),
    "estimators.fitted": ("FittedModel",),
    "estimators.cohort_fits": ("CohortFits",),
    "estimators.inference": ("likelihood_ratio_test",),
    "validation.validate": ("validate", "Validation"),
    "report.valuation": ("write_report",),
    "histogram.model": ("HistogramModel",),
    "histogram.fitted": ("FittedHistogramModel",),
    "histogram.frames": ("read_histograms",),
    "simulation.customers": ("simulate_orders",),
    "errors": ("ClvsparkError", "FitError", "InputError", "SettingsError", "SetupError", "StorageError"),
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted([*_HOME, "plots"])

if TYPE_CHECKING:
    from clvspark import plots as plots
    from clvspark.covariates.attach import Covariates as Covariates
    from clvspark.errors import *  # noqa: F403
    from clvspark.estimators.cohort_fits import CohortFits as CohortFits
    from clvspark.estimators.fitted import FittedModel as FittedModel
    from clvspark.estimators.inference import likelihood_ratio_test as likelihood_ratio_test
    from clvspark.estimators.models import *  # noqa: F403
    from clvspark.histogram.fitted import FittedHistogramModel as FittedHistogramModel
    from clvspark.histogram.frames import read_histograms as read_histograms
    from clvspark.histogram.model import HistogramModel as HistogramModel
    from clvspark.report.valuation import write_report as write_report
    from clvspark.summary.summarize import histograms as histograms
    from clvspark.summary.summarize import summarize as summarize
    from clvspark.validation.validate import Validation as Validation
    from clvspark.validation.validate import validate as validate


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("clvspark.plots")
    if name not in _HOME:
        raise AttributeError(f"module 'clvspark' has no attribute {name!r}")
    return getattr(importlib.import_module(f"clvspark.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return __all__
