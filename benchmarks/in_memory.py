"""Fits and scores for a million customers in pandas, beside `lifetimes` on the same data in the same run."""

from __future__ import annotations

import multiprocessing
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import lifetimes
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from lifetimes.datasets import load_donations

import clvspark as clv
from benchmarks.big_log import write_log
from benchmarks.memory import peak_bytes
from benchmarks.synthetic import PARAMS, PERIOD_WEEKS, customers, million, with_weekly_covariate
from benchmarks.timing import largest_gap, row, timed

HISTORY = ["frequency", "recency", "age"]
WEEKS = pd.date_range("2020-01-06", periods=104, freq="7D")


@cache
def _customers(size: int) -> pd.DataFrame:
    return million(size)


def _weighted(frame: pd.DataFrame, columns: list[str]) -> dict[str, Any]:
    distinct = frame.groupby(columns).size().reset_index(name="n")
    return {"args": [distinct[name] for name in columns], "weights": distinct["n"]}


@cache
def _lifetimes(name: str, size: int) -> tuple[float, Any]:
    """Finding the distinct rows is left out of the baseline's time, and counted in ours."""
    frame = _customers(size)
    if name == "GammaGammaFitter":
        data = _weighted(frame[frame["frequency"] > 0], ["frequency", "mean_order_value"])
    else:
        data = _weighted(frame, HISTORY)
    np.random.seed(0)
    repeats = 1 if name == "ParetoNBDFitter" else 3
    return timed(lambda: getattr(lifetimes, name)().fit(*data["args"], weights=data["weights"]), repeats)


def _fit(estimator: Any, frame: pd.DataFrame, **options: Any) -> clv.FittedModel:
    model = estimator.fit(frame, **options)
    if model.status != "converged" or not np.isfinite(list(model.std_errors.values())).all():
        raise SystemExit(f"A benchmark fit did not converge: {model!r} {model.message}")
    return model


def summaries(size: int) -> Iterator[str]:
    """`summarize` for `calibrated` on ten times `size` rows in date order, beside the plainest totals by customer."""
    with tempfile.TemporaryDirectory() as folder:
        write_log(Path(folder), 10 * size)
        numbered = pq.read_table(Path(folder, "log")).to_pandas(date_as_object=False)
    named = numbered.assign(customer_id="C" + numbered["customer_id"].astype(str))
    totals = {"rows": ("date", "count"), "first": ("date", "min"), "last": ("date", "max"), "spend": ("amount", "sum")}
    for kind, log in (("whole-number", numbered), ("text", named)):
        theirs, plain = timed(lambda log=log: log.groupby("customer_id").agg(**totals), 3)
        ours, summary = timed(partial(clv.summarize, log, family="calibrated"), 3)
        spend = summary["first_order_value"] + (summary["frequency"] * summary["mean_order_value"]).fillna(0)
        gap = largest_gap(spend, plain["spend"], 1e-9)
        work = f"`summarize`, {len(log) / 1e6:.0f} million rows with {kind} ids"
        yield row(work, ours, "`groupby`", theirs, f"{ours / theirs:.1f} times the time", f"spend to {gap}")


def fits(size: int) -> Iterator[str]:
    """The three plain fits with standard errors, and the scores."""
    frame, models = _customers(size), []
    pairs = (
        (clv.ParetoNBD(), "ParetoNBDFitter"),
        (clv.BGNBD(), "BetaGeoFitter"),
        (clv.GammaGamma(), "GammaGammaFitter"),
    )
    for estimator, name in pairs:
        ours, model = timed(lambda estimator=estimator: _fit(estimator, frame), 3)
        theirs, other = _lifetimes(name, size)
        gap = largest_gap(list(model.params.values()), other.params_, 0.01)
        models.append((model, other))
        yield row(
            f"{model.title} fit",
            ours,
            "`lifetimes`",
            theirs,
            f"{theirs / ours:.1f} times as fast",
            f"parameters to {gap}",
        )

    (purchases, their_purchases), _, (spend, their_spend) = models
    columns = [frame[name] for name in HISTORY]
    value = frame["mean_order_value"].fillna(0)
    theirs, other = timed(lambda: their_spend.customer_lifetime_value(their_purchases, *columns, value, 12, 0.0, "W"))
    ours, _ = timed(lambda: purchases.predict(frame, spend=spend), 3)
    # Their month is 4.345 weeks, and they discount by whole months, so the undiscounted revenue is compared.
    gap = largest_gap(purchases.predict(frame, "52.14 weeks", spend=spend)["expected_revenue"].sum(), other.sum(), 0.01)
    yield row(
        "Scores with lifetime value",
        ours,
        "`lifetimes`, 12 months",
        theirs,
        f"{theirs / ours:.1f} times as fast",
        f"total to {gap}",
    )


def families(size: int) -> Iterator[str]:
    """Each of the models for regular buyers and subscribers, on customers drawn from its own story."""
    plain, _ = timed(lambda: _fit(clv.ParetoNBD(), _customers(size)), 3)
    rng, period = np.random.default_rng(4), f"{PERIOD_WEEKS} weeks"
    for estimator in (clv.MBGCNBD(), clv.BGBB(period), clv.SBG(period), clv.BdW(period)):
        story = estimator.specification.family.name
        frame = customers(story, _customers(size)["age"].to_numpy(), rng, whole_days=True)
        ours, model = timed(partial(estimator.fit, frame), 3)
        gap = largest_gap([model.params[name] for name in PARAMS[story]], list(PARAMS[story].values()), 0.1)
        ratio = f"{ours / plain:.1f} times the time"
        yield row(f"{model.title} fit", ours, "our Pareto/NBD", plain, ratio, f"the true parameters to {gap}")

    donors = load_donations().rename(columns={"periods": "age"})
    ours, model = timed(lambda: _fit(clv.BGBB("1 year"), donors, weights="weights", time_unit="year"), 3)
    columns = [donors[name] for name in (*HISTORY, "weights")]
    theirs, other = timed(lambda: lifetimes.BetaGeoBetaBinomFitter().fit(*columns), 3)
    gap = largest_gap(list(model.params.values()), other.params_, 0.01)
    ratio = f"{theirs / ours:.1f} times as fast"
    yield row("BG/BB fit to its paper's donors", ours, "`lifetimes`", theirs, ratio, f"parameters to {gap}")


def cohorts(_: int) -> Iterator[str]:
    """Many small cohorts in which few leave, so that each likelihood is flat. They are alike, so totals must agree."""
    rng, params = np.random.default_rng(5), PARAMS["pareto_nbd"] | {"s": 0.3, "beta": 150.0}
    days = rng.integers(1, 7 * 260 + 1, 20_000)
    frame = customers("pareto_nbd", days / 7, rng, params, whole_days=True)

    def value(labels: Any) -> float:
        summary = frame.assign(cohort=labels)
        purchases, spend = clv.ParetoNBD().fit_cohorts(summary), clv.GammaGamma().fit_cohorts(summary)
        values = purchases.cohort_values(summary, spend=spend)
        if not (values["total_clv_low"] < values["total_clv_high"]).all():
            raise SystemExit("Some cohorts have no interval.")
        return values["total_horizon_clv"].sum()

    theirs, whole = timed(partial(value, "all"), 3)
    ours, parts = timed(partial(value, [f"{(day - 1) // 7:03}" for day in days]), 3)
    check = f"total to {largest_gap(parts, whole, 0.02)}"
    yield row(
        "Fit 260 weekly cohorts, and give `cohort_values`",
        ours,
        "one cohort",
        theirs,
        f"{ours / theirs:.1f} times the time",
        check,
    )


def _recovered(model: clv.FittedModel, truth: dict[str, float]) -> str:
    worst = max(abs(model.params[name] - value) / model.std_errors[name] for name, value in truth.items())
    if worst > 5:
        raise SystemExit(f"{model!r} is {worst:.1f} standard errors from the simulation's {truth}.")
    return f"effects within {worst:.1f} standard errors"


def static(size: int) -> Iterator[str]:
    """Static covariates on both processes."""
    plain, _ = timed(lambda: _fit(clv.ParetoNBD(), _customers(size)), 3)
    rng = np.random.default_rng(2)
    for what, z in (
        ("One binary covariate", rng.integers(0, 2, (size, 1))),
        ("Five continuous covariates", rng.normal(size=(size, 5))),
    ):
        names, effects = [f"z{i}" for i in range(z.shape[1])], np.array([0.3, -0.2, 0.1, 0.0, 0.2])[: z.shape[1]]
        frame = million(size, purchase_effect=z @ effects, dropout_effect=-z @ effects).assign(
            **dict(zip(names, z.T, strict=True))
        )
        estimator = clv.ParetoNBD(purchase_covariates=names, dropout_covariates=names)
        ours, model = timed(
            lambda estimator=estimator, frame=frame: _fit(estimator, frame), 3 if len(names) == 1 else 1
        )
        truth = {f"purchase.{name}": effect for name, effect in zip(names, effects, strict=True)}
        ratio = f"{ours / plain:.1f} times the time; {model.estimate.checks['passes']:.0f} passes"
        yield row(what, ours, "our plain fit", plain, ratio, _recovered(model, truth))


def _varying_fit(size: int, own: bool) -> tuple[float, str, float]:
    """Seconds, the check of the answer, and the process's peak memory in GB, input included."""
    rng = np.random.default_rng(3)
    values = rng.standard_normal((size, 104), dtype=np.float32) if own else (WEEKS.month >= 11).astype(float)
    effects = (0.3, -0.2) if own else (0.6, -0.4)
    frame = with_weekly_covariate("pareto_nbd", values, rng.integers(0, 91, size), 728, effects, rng)
    frame["recency"] = np.floor(frame["recency"] * 7 + 0.5) / 7
    columns = {"date": np.tile(WEEKS.to_numpy(), size if own else 1), "z": values.ravel()}
    columns |= {"customer_id": np.repeat(np.arange(size, dtype=np.int32), 104)} if own else {}
    table = pd.DataFrame(columns, copy=False)
    seconds, model = timed(
        lambda: _fit(clv.ParetoNBD(purchase_covariates="z", dropout_covariates="z"), frame, covariates=table)
    )
    # Rounding recency to a day biases the dropout effect a little, which a million customers would show.
    check = _recovered(model, {"purchase.z": effects[0]})
    return seconds, check, peak_bytes() / 2**30


def varying(size: int) -> Iterator[str]:
    """Time-varying covariates on both processes, each fit in a process of its own so that its memory shows."""
    theirs, _ = _lifetimes("ParetoNBDFitter", size)
    for what, own in (("One seasonal covariate", False), ("One covariate by customer and week", True)):
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
            ours, check, peak = pool.submit(_varying_fit, size, own).result()
        yield row(
            what, ours, "`lifetimes`' plain fit", theirs, f"{ours / theirs:.2f} times the time; {peak:.1f} GB", check
        )
