"""Testing the model that is in use on the user's own past, at several origins.

At each origin everything is learned and fitted again, from the sample's rows up to that day alone. The
plain model beside it is one Pareto/NBD and one Gamma-Gamma for all customers.
"""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

from clvspark.calibration.fitting import fit_model
from clvspark.calibration.learning import PARTS
from clvspark.config.model import CALIBRATED, PLAIN, ModelSettings, ValueSettings
from clvspark.config.settings import Settings
from clvspark.customers.base import CustomerBase
from clvspark.customers.covariates.attach import Covariates, GivenCovariates, of_customers
from clvspark.customers.covariates.encoding import EVERYONE
from clvspark.customers.sample import PurchaseSample
from clvspark.errors import FitError, InputError
from clvspark.findings import Warn, ignore
from clvspark.models.bg_bb import BGBBFamily
from clvspark.numerics.jets import Array
from clvspark.timeunits import UNIT_DAYS, Duration, date_of, day_number, weeks_in
from clvspark.validation import metrics
from clvspark.validation.candidates import with_period
from clvspark.validation.metrics import NAIVE
from clvspark.valuation.fitter import Fitter
from clvspark.valuation.forecasts import scorer_of, trained
from clvspark.valuation.value_model import ValueModel

NONE = pd.DataFrame(columns=["origin", "horizon_days", "method", "metric", "value"])
TOO_SHORT = "The log is too small, or it or the horizon too short, for a backtest. These forecasts are untested."
_TITLES = {PLAIN: "plain Pareto/NBD", NAIVE: "the past repeats"}
_LONGEST_DAYS, _FEWEST_DAYS = 182, 7
_STEPS_BACK = (2.0, 1.5, 1.0)  # from as_of, in lengths of the time forecast
_MOST_WITH_OWN_COVARIATES = 5000  # customers, each of whom may have a row for every week
# The old customers change no forecast of today's, and the doubts are of the whole log.
_PARTS = set(PARTS) - {"old_customers", "doubts"}


def backtest(
    base: CustomerBase, settings: Settings, model: ValueModel, covariates: GivenCovariates, warn: Warn
) -> pd.DataFrame:
    """The rows of `backtests`. An origin at which nothing can be fitted is left out."""
    if base.sample is None:
        return NONE.copy()
    sample, covariates = _with_covariates(base.sample, base, settings.model, covariates)
    settings = replace(settings, model=replace(settings.model, tolerance=1e-3, bootstrap=0, execution="auto"))
    base, rows, why = replace(base, sample=sample), [], TOO_SHORT
    for origin, days in _windows(sample, model, settings.value.horizon.days):
        try:
            rows += _at_origin(base, settings, model, covariates, origin, days)
        except FitError:
            continue
        except InputError as error:  # A covariate may have had only one value by then.
            why = f"No backtest could be made, so these forecasts are untested. As of {date_of(origin)}: {error}"
    if not rows and model.family == CALIBRATED:  # For the others, `validate` is the usual test.
        warn("untested", why)
    return pd.DataFrame(rows, columns=NONE.columns)


def _at_origin(
    base: CustomerBase, settings: Settings, model: ValueModel, covariates: Covariates, origin: int, days: int
) -> list[tuple[pd.Timestamp, float, str, str, float]]:
    assert base.sample is not None
    if not (past := base.sample.until(origin)).repeats.any():
        return []
    value = ValueSettings(horizon=Duration(days, "day"), minimum_churn=settings.value.minimum_churn)
    then, (made, spent) = _wound_back(base, past, settings, covariates), base.sample.outcomes(past, days)
    actual = then.summary.assign(actual_purchases=made, actual_revenue=spent).drop(columns="cohort")
    return [
        (pd.Timestamp(date_of(origin)), float(days), method, *each)
        for method, forecast in _forecasts(then, replace(settings, value=value), model, covariates).items()
        for each in metrics.metrics(metrics.sums(actual, forecast, np.inf), EVERYONE).items()
    ]


def _with_covariates(
    sample: PurchaseSample, base: CustomerBase, model: ModelSettings, covariates: GivenCovariates
) -> tuple[PurchaseSample, Covariates]:
    """Both on the driver. What is a sum over a customer's purchases is not taken from today's summary."""
    if not (wanted := {*model.purchase_covariates, *model.dropout_covariates, *model.spend_covariates}):
        return sample, Covariates()
    ids = sample.cohorts["customer_id"]
    if Covariates.of(covariates).tables()[2] is not None:
        chosen = np.arange(len(ids)) % -(-len(ids) // _MOST_WITH_OWN_COVARIATES) == 0
        sample, ids = sample.only(chosen), ids[chosen]
    wanted -= {"first_order_value", "mean_order_value", *sample.cohorts.columns}
    tables, columns = of_customers(covariates, base.summary, wanted, ids)
    return replace(sample, cohorts=sample.cohorts.join(columns)), tables


def _windows(sample: PurchaseSample, model: ValueModel, horizon: float) -> list[tuple[int, int]]:
    """Origins and their days ahead. In a log of periods, a time shorter than one may hold no date at all."""
    days = int(min(horizon, _LONGEST_DAYS, sample.days / 4))
    if not isinstance(family := trained(model).pooled.family, BGBBFamily):
        return [(sample.as_of - round(steps * days), days) for steps in _STEPS_BACK if days >= _FEWEST_DAYS]
    months = family.length.months * max(round(days / UNIT_DAYS["month"] / family.length.months), 1)
    tomorrow = pd.Timestamp(date_of(sample.as_of + 1))
    ends = [day_number((tomorrow - pd.DateOffset(months=months * back)).date()) - 1 for back in (3, 2, 1, 0)]
    return [(start, end - start) for start, end in itertools.pairwise(ends)]


def _wound_back(base: CustomerBase, past: PurchaseSample, settings: Settings, covariates: Covariates) -> CustomerBase:
    dated = bool(settings.covariates.seasons) or covariates.vary_in_time
    rows, unit = past.summarised(settings.model.statistics, dated), weeks_in(base.time_unit)
    summary = rows.assign(recency=rows["recency"] / unit, age=rows["age"] / unit)
    return replace(base, summary=summary, sample=past, as_of=date_of(past.as_of))


def _forecasts(
    then: CustomerBase, settings: Settings, model: ValueModel, covariates: Covariates
) -> dict[str, dict[str, Array]]:
    """The model in use comes first."""
    simple = ModelSettings(spend_includes_first=settings.model.spend_includes_first, tolerance=1e-3)
    as_one = replace(settings, model=simple, cohorts=replace(settings.cohorts, pooling="complete"))
    plain = fit_model(Fitter(then, as_one, None, quiet=True), PLAIN)
    fitter = Fitter(replace(then, has_amounts=len(model.scoring_fits) > 1), settings, covariates, quiet=True)
    own = fit_model(fitter, model.family, with_period(model), _PARTS)
    models = {model.family: replace(own, spend=own.spend or plain.spend)}
    models.setdefault(PLAIN, plain)
    found = {
        name: metrics.forecasts(
            *scorer_of(each, then.summary, settings.value, None, covariates, then.time_unit, ignore)
        )
        for name, each in models.items()
    }
    naive = metrics.naive_forecasts(then.summary, settings.value.horizon.days, then.time_unit, then.has_amounts)
    return found | {NAIVE: naive}


def errors(rows: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """What is judged, revenue or else purchases, and the error of its total by origin, for the model in use first."""
    kind = "revenue" if (rows["metric"] == "revenue_bias").any() else "purchases"
    table = rows[rows["metric"] == f"{kind}_bias"].pivot(index="origin", columns="method", values="value")
    return kind, table[sorted(table, key=lambda name: (name == NAIVE, name == PLAIN))].astype(float)


def lines(rows: pd.DataFrame) -> list[str]:
    """For the console."""
    if rows.empty:
        return []
    kind, table = errors(rows)
    shown = table.rename(columns=_TITLES, index=lambda day: f"{day:%Y-%m-%d}").rename_axis(index=None, columns=None)
    days = rows["horizon_days"].iloc[0]
    caption = f"Backtest: the error of the forecast of {kind} in the {days:.0f} days after each date."
    return [caption, "", *shown.to_string(float_format="{:+.0%}".format, na_rep="-").splitlines()]
