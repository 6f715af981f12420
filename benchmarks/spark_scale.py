"""The Spark benchmarks. Each measures clvspark and its baseline in the same run, and yields Markdown rows.

Each measurement has a process and a default local session of its own. Logs are made once and kept in the folder.
"""

from __future__ import annotations

import logging
import multiprocessing
import shutil
import statistics
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks import spark_work
from benchmarks.big_log import ROWS_A_CUSTOMER, write_log, write_with_text_ids

FOLDER = Path(tempfile.gettempdir(), "clvspark-benchmarks")
ROWS = 100_000_000
_DISK_BYTES_A_ROW = {"log": 8, "work": 32}


def _alone(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _show_progress) as pool:
        return pool.submit(work, *arguments).result()


def _show_progress() -> None:
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%X")
    logging.getLogger("clvspark").setLevel(logging.INFO)


def _log(rows: int, folder: Path) -> Path:
    """The folder with `log`, after a check that the disk can take them and the work on them."""
    place = folder / str(rows)
    folder.mkdir(parents=True, exist_ok=True)
    made = (place / "log" / "_SUCCESS").exists()
    needed = rows * (_DISK_BYTES_A_ROW["work"] + (0 if made else _DISK_BYTES_A_ROW["log"]))
    for disk in (folder, tempfile.gettempdir()):  # Spark shuffles in the second.
        if (free := shutil.disk_usage(disk).free) < needed:
            raise SystemExit(f"{rows:,} rows need {needed / 1e9:.0f} GB in {disk}, which has {free / 1e9:.0f} GB free.")
    if not made:
        _alone(write_log, place, rows)
    return place


def _row(work: str, ours: float, baseline: str, theirs: float, check: str) -> str:
    return f"| {work} | {ours:.1f} s | {baseline}: {theirs:.1f} s | {ours / theirs:.2f} times | {check} |"


def _size(rows: int) -> str:
    return f"{rows / 1e6:,g} million rows of {rows / ROWS_A_CUSTOMER / 1e6:,g} million customers"


def cdnow() -> Iterator[str]:
    """Both times include starting Spark. Each is the median of three runs, taken in turns."""
    runs = [(_alone(spark_work.tiny_table), *_alone(spark_work.cdnow)) for _ in range(3)]
    baseline, ours, customers = map(statistics.median, zip(*runs, strict=True))
    check = f"{customers:,} customers scored"
    yield _row(
        "`run` on the CDNOW log, with its report", ours, "start Spark and write one tiny Delta table", baseline, check
    )


def jobs() -> Iterator[str]:
    for (pooling, title), (few, many) in _alone(spark_work.fit_jobs, (3, 60)).items():
        work = f"Spark jobs of a distributed {title} fit, pooling {pooling}"
        yield f"| {work} | 60 cohorts: {many} | 3 cohorts: {few} | {many / few:.2f} times | equals the driver's fit |"


def guest(rows: int = 20_000_000) -> Iterator[str]:
    ours, plain = _alone(spark_work.guest, rows)
    work = f"`summarize`, one id with {rows / 1e6:g} million rows, in a JVM of 1 GB"
    yield _row(work, ours, "plain `groupBy`", plain, "equals the `groupBy`")


def scale(rows: int = ROWS, folder: Path = FOLDER) -> Iterator[str]:
    for family in ("calibrated", "pareto_nbd"):
        found = _alone(spark_work.whole_run, _log(rows, folder), True, family)
        plain, work = found.seconds.pop("groupBy"), f"`run` with `{family}`, {_size(rows)} in {found.cohorts} cohorts"
        yield _row(work, sum(found.seconds.values()), "plain `groupBy`", plain, found.describe())


def aggregate(rows: int = ROWS, folder: Path = FOLDER) -> Iterator[str]:
    place = _log(rows, folder)
    for kind in ("whole-number", "36-character"):
        if (with_text_ids := kind != "whole-number") and not (place / "text" / "_SUCCESS").exists():
            _alone(write_with_text_ids, place)
        ours, plain = _alone(spark_work.aggregate, place, with_text_ids)
        yield _row(
            f"`aggregate`, {_size(rows)} with {kind} ids", ours, "plain `groupBy`", plain, "equals the `groupBy`"
        )


def billion(rows: int = 10 * ROWS, folder: Path = FOLDER) -> Iterator[str]:
    """The baseline is our own run on a tenth of the rows. It comes second, so that a full disk shows early."""
    large, small = (_alone(spark_work.whole_run, _log(size, folder), False) for size in (rows, rows // 10))
    times = [sum(each.seconds.values()) for each in (large, small)]
    yield _row(f"`run`, {_size(rows)}", times[0], "`run` on a tenth", times[1], large.describe())
