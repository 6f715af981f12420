"""What a model expects of customers from their first purchase on, not knowing what they did, against what they did.

A customer with a sign-up date is in the summary only for having bought by `as_of`, so that much is taken as known.
"""

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.interpolate import make_interp_spline

from clvspark.calibration.families import CalibratedFamily
from clvspark.calibration.model import on_one_clock
from clvspark.calibration.trading import TradingCalendar
from clvspark.config.model import ValueSettings
from clvspark.customers.columns import require, time_unit_of
from clvspark.customers.covariates.attach import GivenCovariates
from clvspark.customers.covariates.columns import SIGNED_UP
from clvspark.engines.frames_pandas import numbers
from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import InputError
from clvspark.findings import ignore
from clvspark.models.family import PurchaseFamily
from clvspark.models.posterior import PosteriorPredictive
from clvspark.models.rows import Rows
from clvspark.numerics.hashing import distinct
from clvspark.numerics.jets import Array
from clvspark.numerics.sums import Bins
from clvspark.timeunits import UNIT_DAYS, Duration, date_of, day_number
from clvspark.valuation.forecasts import Forecasts, scorer_of
from clvspark.valuation.scoring.newcomers import as_new
from clvspark.valuation.scoring.scorer import CohortBatch, Scorer

# Without covariates that change, a curve is smooth, and a spline through this many points gives it to about 1e-9.
_NODES, _DEGREE = 64, 7
_MAX_DRAWS = 200
_ROWS_AT_A_TIME = 50_000
Passed = Callable[[Array, Array], Array]  # a model's days from so many before `as_of` to so many after it


def span(summary: Frame) -> tuple[dt.date, dt.date]:
    """The day on which the oldest customer's clock starts, and `as_of`."""
    require(summary, ["as_of", "age"], "a plot over time")
    engine = engine_of(summary)
    day, age = engine.column(summary, "as_of", "day"), engine.column(summary, "age", "number")
    as_of, age = engine.totals(summary, as_of=("max", day), age=("max", age)).iloc[0]
    if pd.isna(age):
        raise InputError("The summary has no customers, so there is nothing to show. Check the input and any filter.")
    last = date_of(as_of)
    return last - dt.timedelta(days=int(age * UNIT_DAYS[time_unit_of(summary)] + 1e-6)), last


def period_ends(first: dt.date, anchor: dt.date, last: dt.date, step: int | None = None) -> tuple[Array, int]:
    """The last day of each whole period, in days from `anchor`, on which one of them ends; and the period's days."""
    length = (last - first).days
    step = step or (1 if length < 70 else 7 if length <= 2500 else 28)
    return step * np.arange(-((anchor - first).days // step), (last - anchor).days // step + 1), step


def actual_purchases(summary: Frame, anchor: dt.date, ends: Array) -> Array:
    """Repeat purchases up to each end."""
    remedy = "Pass `purchase_dates=True` to `summarize` or `customer_base`."
    require(summary, ["repeat_purchase_dates"], "a plot of purchases over time", remedy)
    engine = engine_of(summary)
    dates = engine.explode(summary, "repeat_purchase_dates")
    counts = engine.totals(dates, engine.column(dates, "repeat_purchase_dates", "day"), count=("sum", 1.0))["count"]
    period = np.searchsorted(ends + day_number(anchor), counts.index)
    return np.cumsum(np.bincount(period, counts, len(ends) + 1)[: len(ends)])


def _curves(part: CohortBatch, point: Array, rows: Rows, lags: Array) -> Array:
    """Each new customer's expected purchases after each number of days."""
    model, ahead = part.purchases.for_layout(part.scorer.layout), lags.max() / 7
    posteriors = (PosteriorPredictive(model, point, block, ahead) for block in rows.blocks(ahead))
    return np.vstack([np.column_stack([posterior.purchases(lag / 7) for lag in lags]) for posterior in posteriors])


def _nodes(days: float, period: float | None) -> tuple[Array, int]:
    """Where to compute a curve, and the degree of the spline between. With periods, it jumps or bends as each ends."""
    if period is None:
        return np.expm1(np.linspace(0, np.log1p(days), _NODES)), _DEGREE
    ends, margin = period * np.arange(1, days / period + 2), min(2.0, period / 4)
    return np.append(0.0, np.add.outer(ends, [-margin, margin])), 1


def _family(part: CohortBatch) -> PurchaseFamily:
    assert isinstance(family := part.purchases.family, PurchaseFamily)
    return family


def _signed_up(batch: pd.DataFrame) -> Array:
    return numbers(batch, SIGNED_UP) > 0 if SIGNED_UP in batch else np.zeros(len(batch), bool)


def _stands_for(part: CohortBatch, point: Array, signed_up: Array) -> Array:
    """One over each customer's chance of being in the log: for a sign-up, that of a purchase by `as_of`."""
    factor = np.ones(len(signed_up))
    if (index := np.flatnonzero(signed_up & (part.histories["age"] > 0))).size:
        rows, position = part.histories.take(index).emptied("frequency", "recency").distinct(with_sums=False)
        log_no_purchase = part.purchases.for_layout(part.scorer.layout).row_log_likelihood(point, rows)
        factor[index] = -1 / np.expm1(log_no_purchase)[position]
    return factor


def _of_the_unseen(part: CohortBatch, point: Array, unseen: Array, ends: Array) -> Array:
    """Purchases after `as_of` by sign-ups who had not bought by then. Each customer stands for `unseen` of them."""
    total, ahead = np.zeros(len(ends)), ends[-1] / 7
    if ahead > 0 and (index := np.flatnonzero(unseen > 0)).size:
        rows = replace(part.histories.take(index).emptied("frequency", "recency"), weight=unseen[index])
        for block in rows.distinct(with_sums=False)[0].blocks(ahead):
            posterior = PosteriorPredictive(part.purchases.for_layout(part.scorer.layout), point, block, ahead)
            total[ends > 0] += [block.weight @ posterior.purchases(end / 7) for end in ends[ends > 0]]
    return total


@np.errstate(all="ignore")
def _expected(part: CohortBatch, point: Array, ends: Array, step: int, signed_up: Array, passed: Passed) -> Array:
    """The customers' expected purchases up to each end."""
    ages, new = np.round(_family(part).watched(part.histories) * 7, 6), as_new(part).histories
    factor = _stands_for(part, point, signed_up)
    # Those who signed up on the last day bought on it.
    total = (signed_up & (ages == 0)).sum() * (ends >= 0) - _of_the_unseen(part, point, factor - 1, ends)
    # With covariates that change, the curve has kinks, so it is computed exactly where it is needed. Customers whose
    # first purchases lie whole periods apart need it after the same numbers of days.
    varying = new.calendar is not None
    ages = np.round(ages) if varying else ages
    phases = ages % step if varying else np.zeros(len(ages))
    for phase in np.unique(phases):
        index = np.flatnonzero(phases == phase)
        rows, kind = new.take(index).distinct(with_sums=False)
        first, position = distinct(kind, ages[index])
        lags, weight = passed(ages[index][first, None], ends), np.bincount(position, factor[index])
        if lags.max() <= 0:
            continue
        needed, where = np.unique(np.maximum(lags, 0.0), return_inverse=True)
        nodes, degree = (needed, 0) if varying else _nodes(needed[-1], _family(part).period_days)
        curves = np.zeros((len(rows), len(nodes)))
        curves[:, nodes > 0] = _curves(part, point, rows, nodes[nodes > 0])
        if varying:
            total += weight @ curves[kind[first, None], where.reshape(lags.shape)]
            continue
        for age, same in pd.Series(weight).groupby(ages[index][first]):
            summed = same.to_numpy() @ curves[kind[first][same.index]]
            total += make_interp_spline(np.log1p(nodes), summed, degree)(np.log1p(np.maximum(passed(age, ends), 0.0)))
    return total


def _scorer(model: Forecasts, summary: Frame, covariates: GivenCovariates, days: float) -> tuple[Scorer, Frame, Passed]:
    (model, calendar), value = on_one_clock(model), ValueSettings(horizon=Duration(max(days, 1e-7), "day"))
    scorer, frame = scorer_of(model, summary, value, None, covariates, warn=ignore)
    if calendar == TradingCalendar():
        return scorer, frame, np.add
    today = day_number(span(summary)[1])
    return scorer, frame, lambda before, after: 7 * calendar.weeks_between(today - before, today + after)


def expected_purchases(model: Forecasts, summary: Frame, covariates: GivenCovariates, ends: Array, step: int) -> Array:
    """Expected repeat purchases up to each end: a row for the estimate, then one for each bootstrap draw."""
    scorer, frame, passed = _scorer(model, summary, covariates, ends[-1])
    count = min(scorer.replicates, _MAX_DRAWS)

    def task(batch: pd.DataFrame) -> dict[str, Array]:
        total = np.zeros((1 + count, len(ends)))
        signed_up = _signed_up(batch)
        for index, part in scorer.parts(batch, _ROWS_AT_A_TIME):
            fit, known = part.purchases, signed_up[index]
            total[0] += _expected(part, fit.point, ends, step, known, passed)
            if count and fit.draws is None:  # A band that left this cohort out would be too narrow.
                total[1:] = np.nan
            elif count and fit.draws is not None:
                total[1:] += [
                    _expected(part, fit.draws[i % len(fit.draws)], ends, step, known, passed) for i in range(count)
                ]
        return {"total": total}

    return np.asarray(scorer.layout.gather(frame, task)["total"])


def _counting(summary: Frame) -> dict[str, bool]:
    """A column that tells a plot that the first purchase is among those counted."""
    return {"from_signup": True} if "signup_date" in summary.columns else {}


def tracking(
    summary: Frame,
    later: Frame,
    models: Mapping[str, Forecasts],
    covariates: GivenCovariates = None,
    level: float = 0.9,
    step: int | None = None,
    last: dt.date | None = None,
) -> pd.DataFrame:
    """A row for each model and period. `later` holds the purchases of the summary's customers up to `last`."""
    first, anchor = span(summary)
    ends, step = period_ends(first, anchor, last or anchor, step)
    actual = actual_purchases(later, anchor, ends)
    dates = pd.Timestamp(anchor) + pd.to_timedelta(ends, unit="D")
    common = {"period_end": dates, "period_days": step, "actual": np.diff(actual, prepend=0.0)}
    common |= {"cumulative_actual": actual, **_counting(summary)}
    parts = []
    for name, model in models.items():
        cumulative = expected_purchases(model, summary, covariates, ends, step)
        columns: dict[str, Any] = {}
        for prefix, curves in (("", np.diff(cumulative, prepend=0.0)), ("cumulative_", cumulative)):
            band = [(1 - level) / 2, (1 + level) / 2]
            low, high = np.quantile(curves[1:], band, axis=0) if len(curves) > 1 else (np.nan, np.nan)
            columns |= {f"{prefix}expected": curves[0], f"{prefix}low": low, f"{prefix}high": high}
        parts.append(pd.DataFrame({"family": name, **common, **columns}))
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(common)


def counts(
    summary: Frame, models: Mapping[str, Forecasts], covariates: GivenCovariates = None, top: int = 10
) -> pd.DataFrame:
    """Customers by their number of repeat purchases, actual and expected. The last bin is `top` or more."""
    parts = []
    for name, model in models.items():
        scorer, frame, passed = _scorer(model, summary, covariates, 0.0)

        def task(batch: pd.DataFrame, scorer: Scorer = scorer, passed: Passed = passed) -> dict[str, Any]:
            signed_up = _signed_up(batch)
            expected = sum(_expected_counts(part, top, signed_up[index], passed) for index, part in scorer.parts(batch))
            return {"actual": Bins.of(np.minimum(batch["frequency"].to_numpy(float), top)), "expected": expected}

        found = scorer.layout.gather(frame, task)
        if not found:
            raise InputError("The summary has no customers, so there is nothing to count. Check the input.")
        actual = np.bincount(found["actual"].keys, found["actual"].sums[:, 0], top + 1)
        expected = np.append(found["expected"], max(actual.sum() - found["expected"].sum(), 0.0))
        purchases = np.arange(top + 1)
        columns = {"purchases": purchases, "or_more": purchases == top, "actual": actual, "expected": expected}
        parts.append(pd.DataFrame({"family": name, **columns, **_counting(summary)}))
    return pd.concat(parts, ignore_index=True)


@np.errstate(all="ignore")
def _expected_counts(part: CohortBatch, top: int, signed_up: Array, passed: Passed) -> Array:
    new, ages, point = as_new(part).histories, _family(part).watched(part.histories), part.purchases.point
    ages = passed(7 * ages, np.zeros(1)) / 7 if isinstance(part.purchases.family, CalibratedFamily) else ages
    total = np.bincount(signed_up[ages == 0], minlength=top)[:top].astype(float)
    if not (old := np.flatnonzero(ages > 0)).size:
        return total
    # As columns, these keep apart customers who were watched for unlike times or in unlike ways.
    columns = new.columns | {"watched": ages, "least": signed_up.astype(float)}
    new = replace(new, columns=columns, weight=new.weight * _stands_for(part, point, signed_up))
    model = part.purchases.for_layout(part.scorer.layout)
    for block in new.take(old).distinct(with_sums=False)[0].blocks(ages.max()):
        posterior = PosteriorPredictive(model, point, block, ages.max())
        for count in range(top):
            possible = block.weight * (count >= block["least"])
            total[count] += possible @ posterior.count_probability(block["watched"], count)
    # Those are visits, each of which may bring a further purchase.
    visits, chance = np.arange(top)[:, None], getattr(part.purchases.family, "follow_up_chance", 0.0)
    further = np.clip(np.arange(top) - visits, 0, None)
    return total @ np.triu(special.comb(visits, further) * chance**further * (1 - chance) ** (visits - further))
