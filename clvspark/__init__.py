"""Customer lifetime value from transaction logs, on Spark and Delta Lake.

`estimate` goes from a log to values, intervals and a report in one call, and `pipeline.run` from a log to Delta tables.

Step by step, `customer_base` reduces a log to what models need, `Calibrated().fit` fits the default model to that, and
`predict` values each customer. The papers' models, such as `ParetoNBD` and `GammaGamma`, need only `summarize`.

Names are imported when first used, so that `import clvspark` is quick and needs neither PySpark nor Matplotlib.
"""

from __future__ import annotations

import importlib
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

_EXPORTS = {
    "pipeline.estimate": ("estimate", "Estimate"),
    "customers.base": ("customer_base", "CustomerBase"),
    "calibration.estimator": ("Calibrated",),
    "calibration.model": ("CalibratedModel",),
    "findings": ("Finding",),
    "customers.summarize": ("summarize",),
    "valuation.models": ("ParetoNBD", "BGNBD", "MBGNBD", "GGomNBD", "GammaGamma"),
    "valuation.scheduled": ("MBGCNBD", "BGBB", "SBG", "BdW"),
    "customers.covariates.attach": ("Covariates",),
    "valuation.fitted": ("FittedModel",),
    "valuation.cohort_fits": ("CohortFits",),
    "valuation.ratio_test": ("likelihood_ratio_test",),
    "planning.rfm": ("rfm",),
    "validation.validate": ("validate",),
    "validation.evaluation": ("Validation",),
    "report.valuation": ("write_report",),
    "histogram.counting": ("histograms",),
    "histogram.model": ("HistogramModel",),
    "histogram.fitted": ("FittedHistogramModel",),
    "histogram.frames": ("read_histograms",),
    "simulation.customers": ("simulate_orders",),
    "engines.launcher.session": ("get_session",),
    "errors": ("ClvsparkError", "CheckError", "FitError", "InputError", "SettingsError", "SetupError", "StorageError"),
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted([*_HOME, "plots"])

if TYPE_CHECKING:
    from clvspark import pipeline as pipeline
    from clvspark import plots as plots
    from clvspark.calibration.estimator import Calibrated as Calibrated
    from clvspark.calibration.model import CalibratedModel as CalibratedModel
    from clvspark.customers.base import CustomerBase as CustomerBase
    from clvspark.customers.base import customer_base as customer_base
    from clvspark.customers.covariates.attach import Covariates as Covariates
    from clvspark.customers.summarize import summarize as summarize
    from clvspark.engines.launcher.session import get_session as get_session
    from clvspark.errors import *  # noqa: F403
    from clvspark.findings import Finding as Finding
    from clvspark.histogram.counting import histograms as histograms
    from clvspark.histogram.fitted import FittedHistogramModel as FittedHistogramModel
    from clvspark.histogram.frames import read_histograms as read_histograms
    from clvspark.histogram.model import HistogramModel as HistogramModel
    from clvspark.pipeline.estimate import Estimate as Estimate
    from clvspark.pipeline.estimate import estimate as estimate
    from clvspark.planning.rfm import rfm as rfm
    from clvspark.report.valuation import write_report as write_report
    from clvspark.simulation.customers import simulate_orders as simulate_orders
    from clvspark.validation.evaluation import Validation as Validation
    from clvspark.validation.validate import validate as validate
    from clvspark.valuation.cohort_fits import CohortFits as CohortFits
    from clvspark.valuation.fitted import FittedModel as FittedModel
    from clvspark.valuation.models import *  # noqa: F403
    from clvspark.valuation.ratio_test import likelihood_ratio_test as likelihood_ratio_test
    from clvspark.valuation.scheduled import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if name in _HOME:
        return getattr(importlib.import_module(f"clvspark.{_HOME[name]}"), name)
    if name.isidentifier() and not name.startswith("_") and find_spec(f"clvspark.{name}"):
        return importlib.import_module(f"clvspark.{name}")
    raise AttributeError(f"module 'clvspark' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
