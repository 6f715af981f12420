"""The Spark benchmarks. Each measures clvspark and its baseline in the same run, and yields Markdown rows.

Each measurement has a process and a default local session of its own. Logs are made once and kept in the folder.
"""

from __future__ import annotations

import compileall
import logging
import multiprocessing
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import clvspark
from benchmarks import spark_work
from benchmarks.big_log import ROWS_A_CUSTOMER, write_log, write_with_text_ids
from benchmarks.timing import largest_gap, timed
from clvspark.engines import delta_reader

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


def _command(*words: object) -> tuple[float, int]:
    """The seconds of a `clvspark` command from the start of its process, and the peak bytes of its Python."""
    code = "import clvspark.cli, benchmarks.memory; clvspark.cli.main(); print(benchmarks.memory.peak_bytes())"
    started = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", code, *map(str, words)], stdout=subprocess.PIPE, text=True, check=True)
    return time.perf_counter() - started, int(done.stdout.split()[-1])


def _on_each_engine(log: Path, engines: Sequence[str], *settings: str) -> list[tuple[float, int, float]]:
    """The seconds, the bytes and the total value of `run` with its report."""
    found = []
    for engine in engines:
        with tempfile.TemporaryDirectory() as out:
            cost = _command(
                "run", "--input", log, "--output", out, *(f"--set={each}" for each in settings), "--engine", engine
            )
            if not Path(out, "report.html").exists():
                raise SystemExit(f"The {engine} engine wrote no report.")
            found.append((*cost, delta_reader.select(delta_reader.opened(f"{out}/base_clv"))["total_clv"][0].as_py()))
    return found


def cdnow() -> Iterator[str]:
    """Each time is that of a whole process, and the median of three, taken in turns."""
    lifetimes = find_spec("lifetimes")
    assert lifetimes and lifetimes.origin, "The CDNOW log comes with the lifetimes package."
    log, runs = Path(lifetimes.origin).parent / "datasets" / "CDNOW_master.txt", []
    tiny = "import sys, clvspark; clvspark.get_session(input_bytes=0).range(3).write.format('delta').save(sys.argv[1])"
    compileall.compile_dir(Path(clvspark.__file__).parent, quiet=1)  # as pip does when it installs the package
    for _ in range(3):
        with tempfile.TemporaryDirectory() as out:
            baseline = timed(partial(subprocess.run, [sys.executable, "-c", tiny, out], check=True))[0]
        local, on_spark = _on_each_engine(log, ("local", "spark"), "input.amount=dollar_value")
        runs.append((baseline, local[0], on_spark[0]))
    baseline, *times = map(statistics.median, zip(*runs, strict=True))
    check, against = (
        f"totals to {largest_gap(local[2], on_spark[2], 1e-6)}",
        "start Spark and write one tiny Delta table",
    )
    for engine, seconds in zip(("local", "on Spark"), times, strict=True):
        yield _row(f"`run` on the CDNOW log with its report, {engine}", seconds, against, baseline, check)


def local(rows: int = ROWS // 10, folder: Path = FOLDER) -> Iterator[str]:
    ours, theirs = _on_each_engine(_log(rows, folder) / "log", ("local", "spark"))
    check = f"peak memory {ours[1] / 1e9:.1f} GB; totals to {largest_gap(ours[2], theirs[2], 1e-4)}"
    yield _row(f"`run` with its report, local, {_size(rows)}", ours[0], "the same on Spark", theirs[0], check)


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
    large, small = (_alone(spark_work.whole_run, _log(size, folder), size < rows) for size in (rows, rows // 10))
    plain = small.seconds.pop("groupBy")
    times = [sum(each.seconds.values()) for each in (large, small)]
    yield _row(f"`run`, {_size(rows)}", times[0], "`run` on a tenth", times[1], large.describe())
    yield _row(f"`run`, {_size(rows // 10)}", times[1], "plain `groupBy`", plain, small.describe())
