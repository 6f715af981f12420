"""Measure clvspark and a baseline in the same run, check that their answers agree, and print a Markdown table."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks import spark_scale
from benchmarks.in_memory import cohorts, families, fits, static, summaries, varying
from benchmarks.text_files import exports, horizons, memory, segments

IN_MEMORY = (summaries, exports, memory, horizons, segments, fits, families, cohorts, static, varying)
FIXED = (spark_scale.cdnow, spark_scale.jobs, spark_scale.guest)
SIZED = (spark_scale.local, spark_scale.scale, spark_scale.aggregate, spark_scale.billion)


def main() -> None:
    workloads: dict[str, Callable[..., Iterator[str]]] = {work.__name__: work for work in (*IN_MEMORY, *FIXED, *SIZED)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(workloads)} (default: all but billion)")
    parser.add_argument("--customers", type=lambda text: int(float(text)), default=1_000_000, help="in memory")
    parser.add_argument("--rows", type=lambda text: int(float(text)), help="of the large logs, such as 2e7")
    parser.add_argument("--folder", type=Path, default=spark_scale.FOLDER, help="where the large logs are kept")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in workloads]:
        parser.error(f"{unknown[0]!r} is not a benchmark. Choose from: {', '.join(workloads)}.")
    sized = {"folder": arguments.folder.absolute()} | ({"rows": arguments.rows} if arguments.rows else {})

    print("| Work | clvspark | Baseline | Ratio | Check |\n|---|---|---|---|---|")
    for name in arguments.names or [name for name in workloads if name != "billion"]:
        work = workloads[name]
        for row in work(arguments.customers) if work in IN_MEMORY else work(**sized) if work in SIZED else work():
            print(row, flush=True)


if __name__ == "__main__":
    main()
