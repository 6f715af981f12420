"""Timing work in this process, and reporting it beside its baseline."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest time of some runs, and the result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # lifetimes warns of its own overflows
            result = work()
        times.append(time.perf_counter() - started)
    return min(times), result


def row(work: str, ours: float, baseline: str, theirs: float, ratio: str, agreement: str) -> str:
    return f"| {work} | {ours:.2f} s | {baseline}: {theirs:.2f} s | {ratio} | {agreement} |"


def largest_gap(ours: Any, theirs: Any, limit: float) -> str:
    gap = float(np.max(np.abs(np.asarray(ours, dtype=float) / np.asarray(theirs, dtype=float) - 1)))
    if not gap < limit:
        raise SystemExit(f"The answers differ by {gap:.2g}, which is above {limit:g}.")
    return f"{gap:.1g}"
