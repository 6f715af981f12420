"""Reading logs from CSV files in pandas: the time for a Shopify export, and the memory of `estimate`."""

from __future__ import annotations

import multiprocessing
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import clvspark as clv
from benchmarks.big_log import write_log
from benchmarks.memory import peak_bytes
from benchmarks.timing import largest_gap, row, timed
from clvspark.valuation.forecasts import scorer_of, value_settings
from clvspark.valuation.scoring.cohort_values import month_ends, scored

_FURTHER_LINES = 0.4  # for each order
_BATCH = 400_000
_SHOPIFY_COLUMNS = 79


def _orders(folder: str, rows: int) -> pd.DataFrame:
    write_log(Path(folder), rows)
    return pd.read_parquet(Path(folder, "log")).astype({"date": "datetime64[ns]"})


def shopify_export(orders: pd.DataFrame, columns: int) -> pd.DataFrame:
    """The columns that are read, some others, and blank ones up to that number. Each order has its own second."""
    rng, who = np.random.default_rng(0), orders["customer_id"].astype(str)
    moment = orders["date"] + pd.to_timedelta(rng.integers(0, 86400, len(orders)), "s")
    line = {
        "Name": "#" + (orders.index + 1001).astype(str),
        "Email": "buyer" + who + "@example.com",
        "Created at": moment.astype(str) + np.where(moment.dt.month.between(4, 10), " -0400", " -0500"),
        "Lineitem name": "Tea, blend " + pd.Series(rng.integers(0, 40, len(orders))).astype(str),
        "Lineitem quantity": 1,
        "Lineitem price": (orders["amount"] / 2).round(2),
    }
    first = {"Financial Status": "paid", "Currency": "USD", "Total": orders["amount"], "Refunded Amount": 0.0}
    first |= {"Billing Name": "Buyer " + who} if columns > 10 else {}
    first |= {"Cancelled at": None, "Outstanding Balance": 0.0, "Payment Method": "Stripe"} if columns > 10 else {}
    lines = [pd.DataFrame(line | first), pd.DataFrame(line).sample(frac=_FURTHER_LINES, random_state=0)]
    export = pd.concat(lines).sort_index(kind="stable")
    return export.assign(**{f"Note {i}": None for i in range(columns - export.shape[1])})


def exports(size: int) -> Iterator[str]:
    """An export of `size` rows, with all of Shopify's columns and with only ten."""
    with tempfile.TemporaryDirectory() as folder:
        orders, path = _orders(folder, round(size / (1 + _FURTHER_LINES))), Path(folder, "export.csv")
        for columns in (_SHOPIFY_COLUMNS, 10):
            shopify_export(orders, columns).to_csv(path, index=False)
            theirs, table = timed(partial(pd.read_csv, path), 3)
            ours, summary = timed(partial(clv.summarize, path, family="calibrated"), 3)
            spend = summary["first_order_value"].sum() + (summary["frequency"] * summary["mean_order_value"]).sum()
            work = f"Read and summarise a Shopify export of {len(table) / 1e6:.1f} million rows and {columns} columns"
            gap = largest_gap(spend, table["Total"].sum(), 1e-9)
            yield row(work, ours, "`read_csv`", theirs, f"{ours / theirs:.1f} times the time", f"revenue to {gap}")


def _peak(path: Path, of_estimate: bool) -> int:
    warnings.simplefilter("ignore")
    clv.estimate(path) if of_estimate else pd.read_csv(path)
    return peak_bytes()


def memory(size: int) -> Iterator[str]:
    """Each in a process of its own, on twice `size` rows."""
    with tempfile.TemporaryDirectory() as folder:
        orders, path, peaks = _orders(folder, 2 * size), Path(folder, "orders.csv"), []
        orders.to_csv(path, index=False)
        for of_estimate in (True, False):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                peaks.append(pool.submit(_peak, path, of_estimate).result() / 1e9)
    work, (ours, theirs) = f"Peak memory of `estimate` on a CSV of {len(orders) / 1e6:.0f} million rows", peaks
    yield f"| {work} | {ours:.2f} GB | `read_csv`: {theirs:.2f} GB | {ours / theirs:.1f} times | |"


def _peak_of_scoring(path: Path, horizon: str) -> int:
    """Of one batch as large as Spark hands over, with the forecast by month."""
    warnings.simplefilter("ignore")
    summary = pd.read_parquet(path)
    sample = summary[:5000]
    model, spend = clv.ParetoNBD().fit(sample), clv.GammaGamma().fit(sample)
    scorer, frame = scorer_of(model, summary, value := value_settings(horizon), spend)
    with scored(scorer, frame, month_ends(summary["as_of"][0].date(), value.horizons)):
        return peak_bytes()


def horizons(size: int) -> Iterator[str]:
    """Each in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        summary, path, peaks = clv.summarize(_orders(folder, size), cohort_period=None), Path(folder, "summary"), []
        summary.sample(_BATCH, replace=True, random_state=0, ignore_index=True).to_parquet(path)
        for horizon in ("10 years", "1 year"):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                peaks.append(pool.submit(_peak_of_scoring, path, horizon).result() / 1e9)
    work, (ours, theirs) = f"Peak memory of scoring a batch of {_BATCH:,} customers for ten years", peaks
    yield f"| {work} | {ours:.2f} GB | for one year: {theirs:.2f} GB | {ours / theirs:.1f} times | |"


def segments(size: int) -> Iterator[str]:
    """A fifth of `size` rows, split by a column of 50 values. The values mean nothing, so the totals must agree."""
    with tempfile.TemporaryDirectory() as folder:
        orders = _orders(folder, size // 5)
    orders["store"] = pd.factorize(orders["customer_id"])[0] % 50
    theirs, whole = timed(partial(clv.estimate, orders))
    ours, split = timed(partial(clv.estimate, orders, by="store"))
    gap = largest_gap(split.total["total_clv"], whole.total["total_clv"], 0.1)
    work = f"`estimate` on {len(orders):,} rows in {len(split.cohorts):,} cohorts"
    yield row(work, ours, f"in {len(whole.cohorts)}", theirs, f"{ours / theirs:.1f} times the time", f"total to {gap}")
