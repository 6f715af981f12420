"""Customer lifetime value from transaction logs, on Spark and Delta Lake.

Names are imported when first used, so that `import clvspark` is quick and needs neither PySpark nor Matplotlib.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_EXPORTS = {
    "api.summarize": ("summarize", "histograms"),
    "api.estimators": ("ParetoNBD", "BGNBD", "MBGNBD", "GGomNBD", "GammaGamma"),
    "api.covariates": ("Covariates",),
    "api.fitted": ("FittedModel",),
    "api.cohort_fits": ("CohortFits",),
    "api.inference": ("likelihood_ratio_test",),
    "api.validation": ("validate", "Validation"),
    "api.reporting": ("write_report",),
    "api.histogram.model": ("HistogramModel",),
    "api.histogram.fitted": ("FittedHistogramModel",),
    "api.histogram.tables": ("read_histograms",),
    "errors": ("ClvsparkError", "FitError", "InputError", "SettingsError", "SetupError", "StorageError"),
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted([*_HOME, "plots"])

if TYPE_CHECKING:
    from clvspark.api import plots as plots
    from clvspark.api.cohort_fits import CohortFits as CohortFits
    from clvspark.api.covariates import Covariates as Covariates
    from clvspark.api.estimators import *  # noqa: F403
    from clvspark.api.fitted import FittedModel as FittedModel
    from clvspark.api.histogram.fitted import FittedHistogramModel as FittedHistogramModel
    from clvspark.api.histogram.model import HistogramModel as HistogramModel
    from clvspark.api.histogram.tables import read_histograms as read_histograms
    from clvspark.api.inference import likelihood_ratio_test as likelihood_ratio_test
    from clvspark.api.reporting import write_report as write_report
    from clvspark.api.summarize import histograms as histograms
    from clvspark.api.summarize import summarize as summarize
    from clvspark.api.validation import Validation as Validation
    from clvspark.api.validation import validate as validate
    from clvspark.errors import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("clvspark.api.plots")
    if name not in _HOME:
        raise AttributeError(f"module 'clvspark' has no attribute {name!r}")
    return getattr(importlib.import_module(f"clvspark.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return __all__
