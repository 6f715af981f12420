"""The small tables behind the plots of customers, spend and value. Each takes one or two passes over a frame."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from clvspark.calibration.model import CalibratedModel, of_usual_activity
from clvspark.config.fields import build
from clvspark.config.model import ValueSettings
from clvspark.customers.columns import require, time_unit_of
from clvspark.customers.covariates.attach import GivenCovariates
from clvspark.customers.covariates.encoding import by_cohort
from clvspark.engines.frames_pandas import numbers
from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import InputError, SettingsError
from clvspark.findings import ignore
from clvspark.numerics.jets import Array
from clvspark.numerics.sums import Bins, log_keys
from clvspark.timeunits import Length, date_of
from clvspark.validation import tracking
from clvspark.valuation.fitting.trained import TrainedCohorts
from clvspark.valuation.forecasts import Forecasts, scorer_of, trained
from clvspark.valuation.scoring.lifecycle import LIFECYCLE
from clvspark.valuation.scoring.readiness import prepare

MAX_TIMINGS = 100
_RESOLUTION = 256
_SHOWN_SHARE = 0.98  # of the customers; the rest go into an open last bin
_ORDERS_AT_A_TIME = 20_000


def _gathered(frame: Frame, columns: Sequence[str], task: Callable[[pd.DataFrame], Any], purpose: str) -> Any:
    require(frame, columns, purpose)
    found = engine_of(frame).gather(frame[list(columns)], lambda batch: {"all": task(batch)})
    if not found:
        raise InputError(f"The frame has no customers, which {purpose} needs. Check the input and any filter.")
    return found["all"]


def describe(summary: Frame) -> pd.Series:
    """Describe a log in a few figures.

    Parameters
    ----------
    summary : DataFrame
        From `summarize`, in pandas or Spark.

    Returns
    -------
    pandas.Series
        Its dates, the numbers of `customers` and `repeat_purchases`, the `repeat_share` of customers who came back,
        and means such as `mean_frequency`. Those of money are left out if there are no amounts.
    """

    def task(batch: pd.DataFrame) -> Array:
        x, recency, age, first, mean = (numbers(batch, name) for name in columns)
        signed = batch["signup_date"].notna().to_numpy(float) if signups else np.zeros(len(x))
        # From a sign-up, `frequency` and `mean_order_value` take in the first purchase.
        again, spend = x - signed, np.where(x > signed, x * mean - np.where(signed, first, 0.0), 0.0)
        sums = (again, again > 0, age, _gaps(batch), x > 0, first, spend, signed)
        return np.array([len(x), *(each.sum() for each in sums)])

    columns = ("frequency", "recency", "age", "first_order_value", "mean_order_value")
    signups = ["signup_date"] if "signup_date" in getattr(summary, "columns", ()) else []
    found = _gathered(summary, [*columns, *signups], task, "the description")
    count, repeats, repeaters, age, gaps, with_gaps, first, spend, signed_up = found
    start, as_of = tracking.span(summary)
    figures = {
        "first_day": start,
        "as_of": as_of,
        "time_unit": time_unit_of(summary),
        "customers": int(count),
        "repeat_purchases": int(repeats),
        "repeat_share": repeaters / count,
        "mean_frequency": repeats / count,
        "mean_age": age / count,
        "mean_time_between_purchases": gaps / with_gaps if with_gaps else np.nan,
    }
    if signed_up:
        figures["signed_up"] = int(signed_up)
    if np.isfinite(first):
        figures |= {"mean_first_order": first / count, "mean_repeat_order": spend / repeats if repeats else np.nan}
    return pd.Series(figures)


def frequency(summary: Frame, top: int = 10) -> pd.DataFrame:
    bins = _gathered(summary, ["frequency"], lambda b: Bins.of(np.minimum(numbers(b, "frequency"), top)), "this plot")
    purchases, customers = np.arange(top + 1), np.bincount(bins.keys, bins.sums[:, 0], top + 1)
    return pd.DataFrame({"purchases": purchases, "or_more": purchases == top, "customers": customers.astype(np.int64)})


def _gaps(batch: pd.DataFrame) -> Array:
    x = numbers(batch, "frequency")
    return numbers(batch, "recency")[x > 0] / x[x > 0]


def _order_values(batch: pd.DataFrame) -> Array:
    values = numbers(batch, "mean_order_value")
    return values[values > 0]


def _edges(summary: Frame, columns: Sequence[str], values: Callable[[pd.DataFrame], Array], what: str) -> Array:
    """About 30 bins of a round width, and an open one for the tail."""
    logs = _gathered(summary, columns, lambda batch: Bins.of(log_keys(values(batch), _RESOLUTION)), "this plot")
    if not len(logs.keys):
        raise InputError(f"No customer has {what}, so there is nothing to plot. Check the input and its amounts.")
    reach = np.exp((logs.quantile_key(_SHOWN_SHARE) + 1) / _RESOLUTION)
    power = 10 ** np.floor(np.log10(reach / 40))
    width = next(step * power for step in (1, 2, 2.5, 5, 10, 20) if step * power * 40 >= reach)
    return np.append(width * np.arange(np.ceil(reach / width) + 1), np.inf)


def _counted(values: Array, edges: Array) -> Array:
    return np.bincount(np.searchsorted(edges, values, side="right") - 1, minlength=len(edges) - 1)


def _histogram(summary: Frame, columns: Sequence[str], values: Callable[[pd.DataFrame], Array], what: str) -> Any:
    edges = _edges(summary, columns, values, what)
    customers = _gathered(summary, columns, lambda batch: _counted(values(batch), edges), "this plot")
    return pd.DataFrame({"low": edges[:-1], "high": edges[1:], "customers": customers})


def time_between_purchases(summary: Frame) -> pd.DataFrame:
    return _histogram(summary, ["frequency", "recency"], _gaps, "a repeat purchase")


def spend(summary: Frame) -> pd.DataFrame:
    return _histogram(summary, ["mean_order_value"], _order_values, "repeat purchases of positive value")


def spend_density(summary: Frame, model: TrainedCohorts, covariates: GivenCovariates = None) -> pd.DataFrame:
    """Customers by mean order value, actual and as the model expects of customers with their numbers of orders."""
    attached = prepare(summary, [model.pooled], covariates, None, 0.0, ignore)
    layout, columns = attached.layout, list(attached.frame.columns)

    def values(batch: pd.DataFrame) -> Array:
        found = model.pooled.rows(batch, layout)["value"]
        return found[found > 0]

    edges = _edges(attached.frame, columns, values, "repeat purchases of positive value")

    def task(batch: pd.DataFrame) -> Array:
        orders, below = model.pooled.rows(batch, layout), np.zeros(len(edges) - 1)
        spent = orders["value"] > 0
        orders.columns["value"] = np.ones(len(orders))  # so that rows merge by their number of orders
        for label, index in by_cohort(batch, bool(model.cohorts), _ORDERS_AT_A_TIME):
            if spent[index].any():
                own, rows = model.for_cohort(label), orders.take(index[spent[index]]).distinct()[0]
                v = own.for_layout(layout).values(own.point, rows)[0]
                by_row = (1 / v["order_dispersion"], 1 / v["dispersion"], v["scale"])
                p, q, scale = (np.reshape(each, (-1, 1)) for each in by_row)
                # With x orders of mean m, x m / (gamma + x m) has a beta distribution with shapes p x and q.
                x = rows["orders"][:, None]
                below += rows.weight @ special.betainc(p * x, q, x * edges[:-1] / (scale * q / p + x * edges[:-1]))
        return np.array([_counted(values(batch), edges), np.diff(below, append=spent.sum())])

    actual, expected = _gathered(attached.frame, columns, task, "this plot")
    return pd.DataFrame({"low": edges[:-1], "high": edges[1:], "customers": actual, "expected": expected})


def spend_by_frequency(summary: Frame, top: int = 10) -> pd.DataFrame:
    """The mean of customers' mean orders by frequency. Every row has Pearson's correlation, and that of the logs.

    One huge order can hide the first, and not the second.
    """

    def task(batch: pd.DataFrame) -> Bins:
        x, value = numbers(batch, "frequency"), numbers(batch, "mean_order_value")
        x, value = x[value > 0], value[value > 0]
        pairs = [each for a, b in ((value, x), (np.log(value), np.log(x))) for each in (a, a**2, b, b**2, a * b)]
        return Bins.of(np.minimum(x, top), *pairs)

    bins = _gathered(summary, ["frequency", "mean_order_value"], task, "this plot")
    if not len(bins.keys):
        raise InputError("No customer has repeat purchases of positive value. Check the input and its amounts.")
    count, value, square = bins.sums.T[:3]
    plain, logs = np.split(bins.sums.sum(axis=0)[1:] / count.sum(), 2)
    variance = np.maximum(square - value**2 / count, 0.0) / np.where(count > 1, count - 1, np.nan)
    return pd.DataFrame(
        {"purchases": bins.keys, "or_more": bins.keys == top, "customers": count.astype(np.int64)}
        | {"mean_order_value": value / count, "std_error": np.sqrt(variance / count)}
        | {"correlation": _correlation(*plain), "log_correlation": _correlation(*logs)}
    )


def _correlation(a: float, aa: float, b: float, bb: float, ab: float) -> float:
    """From the means of two quantities, of their squares and of their product."""
    varied = aa - a * a > 1e-12 * aa and bb - b * b > 1e-12 * bb
    return (ab - a * b) / np.sqrt((bb - b * b) * (aa - a * a)) if varied else np.nan


def concentration(scores: Frame, column: str) -> pd.DataFrame:
    """The share of the column's total that each top percent of the customers holds."""

    def task(batch: pd.DataFrame) -> Bins:
        values = numbers(batch, column)
        if not (values >= 0).all():
            raise InputError(f"{column} is empty or negative for some customers. Use another, such as horizon_clv.")
        return Bins.of(log_keys(values, _RESOLUTION), values)

    bins, shares = _gathered(scores, [column], task, "the concentration of value"), np.arange(101) / 100
    total = bins.sums[:, 1].sum()
    return pd.DataFrame({"customer_share": shares, "value_share": bins.in_top(shares) / (total or np.nan)})


def timings(summary: Frame, customers: Sequence[Any]) -> pd.DataFrame:
    """A row for each purchase of the chosen customers."""
    wanted = list(dict.fromkeys(map(str, [customers] if isinstance(customers, str | int) else customers)))
    if not 0 < len(wanted) <= MAX_TIMINGS:
        raise SettingsError(f"{len(wanted)} customers cannot be shown. Choose from 1 to {MAX_TIMINGS} ids.")
    columns = ["customer_id", "first_purchase_date", "repeat_purchase_dates"]
    require(summary, columns, "this plot", "Pass `purchase_dates=True` to `summarize` or `customer_base`.")
    engine = engine_of(summary)
    named = engine.with_columns(summary[columns], {"customer_id": engine.column(summary, "customer_id", "text")})
    rows = engine.collect(named[named["customer_id"].isin(wanted)]).to_numpy()
    dates = {who: sorted({pd.Timestamp(day) for day in (first, *later)}) for who, first, later in rows}
    if missing := [who for who in wanted if who not in dates]:
        raise InputError(f"The summary has no customer {missing[0]!r}. Write the ids as the summary does.")
    rows = pd.DataFrame([(who, day) for who in wanted for day in dates[who]], columns=["customer_id", "date"])
    return rows.astype({"date": "datetime64[ns]"})


def surface(
    model: Forecasts,
    age: float,
    top: int,
    horizon: Length,
    values: Mapping[str, Any] | None,
    covariates: GivenCovariates,
) -> pd.DataFrame:
    """The scores of customers of one age, over a grid of frequency and recency."""
    frequencies = np.unique(np.round(np.linspace(1, top, min(top, 40))))
    x, recency = (axis.ravel() for axis in np.meshgrid(frequencies, age * np.arange(1, 41) / 40))
    grid = {"frequency": x, "recency": recency, "age": age, "time_unit": trained(model).pooled.time_unit}
    if isinstance(model := of_usual_activity(model), CalibratedModel):
        grid |= dict.fromkeys(model._further_columns, 0.0) | {"as_of": pd.Timestamp(date_of(model.calibration.as_of))}
    value, grid = build(ValueSettings, {"horizon": horizon}), grid | {"cohort": ""} | dict(values or {})
    scorer, frame = scorer_of(model, pd.DataFrame(grid), value, covariates=covariates)
    return scorer.predict(frame)[["frequency", "recency", "age", "p_alive", "expected_purchases"]]


def by_lifecycle(scores: Frame, column: str) -> pd.DataFrame:
    """The `customers` and their `value` by the column, for each lifecycle that occurs."""
    engine = engine_of(scores)
    sums = {"customers": 1.0, "value": scores[column]}
    totals = engine.totals(scores, scores["lifecycle"], **{name: ("sum", each) for name, each in sums.items()})
    return totals.reindex([name for name in LIFECYCLE if name in totals.index])
