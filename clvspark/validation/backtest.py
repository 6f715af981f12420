"""Testing the calibrated model on the user's own past, at several origins.

At each origin everything is learned and fitted again, from the sample's rows up to that day alone. The
plain model beside it is one Pareto/NBD and one Gamma-Gamma for all customers.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from clvspark.calibration.learning import PARTS
from clvspark.calibration.model import CalibratedModel, calibrate
from clvspark.config import Settings
from clvspark.config.covariates import CovariateSettings
from clvspark.config.model import CALIBRATED, PLAIN, ModelSettings, ValueSettings
from clvspark.customers.covariates.encoding import EVERYONE
from clvspark.customers.sample import PurchaseSample
from clvspark.errors import FitError
from clvspark.models.bg_bb import BGBBFamily
from clvspark.timeunits import UNIT_DAYS, Duration, date_of, day_number
from clvspark.validation import metrics
from clvspark.validation.metrics import NAIVE
from clvspark.valuation.fitter import Fitter
from clvspark.valuation.forecasts import scorer_of, trained

NONE = pd.DataFrame(columns=["origin", "horizon_days", "method", "metric", "value"])
TITLES = {CALIBRATED: "calibrated", PLAIN: "plain Pareto/NBD", NAIVE: "the past repeats"}
TOO_SHORT = "The log is too small, or it or the horizon too short, for a backtest. These forecasts are untested."
_LONGEST_DAYS, _FEWEST_DAYS = 182, 7
_STEPS_BACK = (2.0, 1.5, 1.0)  # from as_of, in lengths of the time forecast


def backtest(
    sample: PurchaseSample, settings: Settings, has_amounts: bool, warn: Callable[[str], None], fitted: CalibratedModel
) -> pd.DataFrame:
    """The rows of `backtests`. Covariates are left out, and so is an origin at which nothing can be fitted."""
    days = int(min(settings.value.horizon.days, _LONGEST_DAYS, sample.days / 4))
    windows = [(sample.as_of - round(steps * days), days) for steps in _STEPS_BACK if days >= _FEWEST_DAYS]
    if isinstance(family := trained(fitted).pooled.family, BGBBFamily):
        windows = _whole_periods(sample, family.length.months, days)
    if settings.model.purchase_covariates or settings.model.dropout_covariates or settings.model.spend_covariates:
        warn("The backtest is of the calibrated model without covariates. To test them, run `clvspark validate`.")
    model = ModelSettings(spend_includes_first=settings.model.spend_includes_first, tolerance=1e-3)
    settings = replace(settings, model=model, covariates=CovariateSettings())
    rows = []
    for origin, days in windows:
        value = ValueSettings(horizon=Duration(days, "day"), minimum_churn=settings.value.minimum_churn)
        past = sample.until(origin)
        made, spent = sample.outcomes(past, days)
        summary = past.summary.assign(actual_purchases=made, actual_revenue=spent)
        try:
            forecasts = _forecasts(past, replace(settings, value=value), has_amounts) if past.repeats.any() else {}
        except FitError:
            continue
        for method, forecast in forecasts.items():
            found = metrics.metrics(metrics.sums(summary.drop(columns="cohort"), forecast, np.inf), EVERYONE)
            rows += [(pd.Timestamp(date_of(origin)), float(days), method, *each) for each in found.items()]
    if not rows:
        warn(TOO_SHORT)
    return pd.DataFrame(rows, columns=NONE.columns)


def _whole_periods(sample: PurchaseSample, period_months: int, days: int) -> list[tuple[int, int]]:
    """Origins and their days ahead, for a log in which a shorter time may hold no date at all."""
    months = period_months * max(round(days / UNIT_DAYS["month"] / period_months), 1)
    tomorrow = pd.Timestamp(date_of(sample.as_of + 1))
    ends = [day_number((tomorrow - pd.DateOffset(months=months * back)).date()) - 1 for back in (3, 2, 1, 0)]
    return [(start, end - start) for start, end in itertools.pairwise(ends)]


def _forecasts(past: PurchaseSample, settings: Settings, has_amounts: bool) -> dict[str, Any]:
    summary, value = past.summary, settings.value
    as_one = replace(settings, cohorts=replace(settings.cohorts, pooling="complete"))
    by_cohort = Fitter(summary, "week", False, settings, None, quiet=True)
    together = Fitter(summary, "week", has_amounts, as_one, None, quiet=True)
    parts = set(PARTS) - {"old_customers"}  # That changes no forecast of today's customers.
    model, plain = replace(calibrate(by_cohort, past, parts=parts), spend=together.spend()), together.purchases(PLAIN)
    return {
        CALIBRATED: metrics.forecasts(*scorer_of(model, summary, value)),
        PLAIN: metrics.forecasts(*scorer_of(plain, summary, value, model.spend)),
        NAIVE: metrics.naive_forecasts(summary, value.horizon.days, "week", has_amounts),
    }


def errors(rows: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """What is judged, revenue or else purchases, and the relative error of its total by origin and method."""
    kind = "revenue" if (rows["metric"] == "revenue_bias").any() else "purchases"
    table = rows[rows["metric"] == f"{kind}_bias"].pivot(index="origin", columns="method", values="value")
    return kind, table.reindex(columns=list(TITLES)).astype(float)


def lines(rows: pd.DataFrame) -> list[str]:
    """For the console."""
    if rows.empty:
        return []
    kind, table = errors(rows)
    shown = table.rename(columns=TITLES, index=lambda day: f"{day:%Y-%m-%d}").rename_axis(index=None, columns=None)
    days = rows["horizon_days"].iloc[0]
    caption = f"Backtest: the error of the forecast of {kind} in the {days:.0f} days after each date."
    return [caption, "", *shown.to_string(float_format="{:+.0%}".format, na_rep="-").splitlines()]
