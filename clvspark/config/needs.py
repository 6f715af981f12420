"""What a setting may need in order to have an effect. `effects.py` tells the user where one is lacking."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Need:
    """`lacking` ends the sentence "It has no effect, as". Where the settings do not show it, the caller knows."""

    lacking: str
    is_met: Callable[[Any], object] = lambda settings: True


def _is_untyped_file(source: Any) -> bool:
    typed = source.format in ("parquet", "delta") or str(source.path).lower().endswith(".parquet")
    return bool(source.path) and not typed and not os.path.isdir(f"{source.path}/_delta_log")


def of(section: str, name: str) -> Need:
    """Another setting."""
    return Need(f"{section}.{name} is not set", lambda settings: getattr(getattr(settings, section), name))


NEVER = Need("every run aggregates the whole log", lambda settings: False)
TRANSACTIONS = Need("the input is of histograms", lambda settings: settings.input.kind == "transactions")
PATH = Need("the input is not a file", lambda settings: settings.input.path)
TEXT_FILE = Need("the input is not a file of text or a workbook", lambda settings: _is_untyped_file(settings.input))
WORKBOOK = Need("the input is not a workbook", lambda settings: not str(settings.input.path).lower().endswith(".csv"))
WRITTEN_DATES = Need("the dates have a type of their own, and are not read from text")
WRITTEN_AMOUNTS = Need("the amounts are numbers already, and are not read from text")
AMOUNTS = Need("there are no amounts, or no model of spend", lambda settings: settings.input.amount)
NET_REFUNDS = Need("input.refunds is ignore", lambda settings: settings.input.refunds == "net")
HOURS = Need("time_unit is not hour", lambda settings: settings.time_unit == "hour")
NO_POOLING = Need("cohorts.pooling is not none", lambda settings: settings.cohorts.pooling == "none")
HISTOGRAM_MODEL = Need(
    "histograms.fit is not set", lambda settings: settings.histograms.fit or settings.input.kind == "histograms"
)
COVARIATES = Need("the model has no covariates", lambda settings: settings.model.covariates)
DATED_COVARIATES = Need("there is no table of time-varying covariates")
CALIBRATION = Need("the model is not calibrated", lambda settings: settings.model.family == "calibrated")
GAMMA_GAMMA = Need("the calibration values the orders, and not the Gamma-Gamma model")
EACH_CUSTOMER = Need("it is for the scores of single customers")
PROFIT = Need("the result holds no profit and nothing discounted")
WHOLE_BUSINESS = Need("with output.cohorts no revenue is planned", lambda settings: not settings.output.cohorts)
HOLDOUT = Need("only `clvspark validate` and model.family: auto use it")
OWN_SESSION = Need("this run does not start a Spark session with it")
