"""A large seeded transaction log in the order of its dates, as a shop records it. Needs no JVM.

The order matters to a benchmark: where each customer's rows lie together, a plain `groupBy` has nothing to shuffle.
"""

from __future__ import annotations

import datetime as dt
import sys
import uuid
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

ROWS_A_CUSTOMER = 20
FIRST_DAY = (dt.date(2022, 1, 1) - dt.date(1970, 1, 1)).days
ACQUISITION_DAYS = 730  # 24 monthly cohorts
DAYS = 1096
_SLICE_DAYS = 15
_ROWS_A_GROUP = 1_000_000


def write_log(folder: Path, rows: int, seed: int = 0) -> None:
    """About `rows` Pareto/NBD and Gamma-Gamma purchases in `folder/log`."""
    rng, customers = np.random.default_rng(seed), rows // ROWS_A_CUSTOMER
    born = rng.integers(0, ACQUISITION_DAYS, customers).astype(np.float32) + 0.5
    gone = born + (rng.exponential(size=customers) / rng.gamma(0.8, 1 / 400, customers)).astype(np.float32)
    rate = rng.gamma(1.5, 1.0, customers).astype(np.float32)
    rate *= (rows - customers) / (rate * (np.minimum(gone, DAYS) - born)).sum(dtype=float)
    scale = (1 / rng.gamma(3.74, 1 / 15.4, customers)).astype(np.float32)

    def draw(first: int, stop: int) -> pa.Table:
        start = np.maximum(born, first)
        active = np.maximum(np.minimum(gone, stop) - start, 0)
        repeat, new = np.repeat(np.arange(customers), rng.poisson(rate * active)), (first <= born) & (born < stop)
        who = np.append(repeat, np.flatnonzero(new))
        day = np.append(start[repeat] + rng.random(len(repeat)) * active[repeat], born[new])
        day = np.minimum(day, stop - 1).astype(np.int16)
        order = rng.permutation(len(who))
        order = order[np.argsort(day[order], kind="stable")]
        who, dates = who[order], pa.array(day[order].astype(np.int32) + FIRST_DAY, pa.date32())
        return pa.table({"customer_id": who + 1, "date": dates, "amount": np.round(rng.gamma(6.25, scale[who]), 2)})

    (folder / "log").mkdir(parents=True, exist_ok=True)
    for first in range(0, DAYS, _SLICE_DAYS):
        rows_of_slice = draw(first, min(first + _SLICE_DAYS, DAYS))
        pq.write_table(rows_of_slice, folder / "log" / f"part-{first:04}.parquet", row_group_size=_ROWS_A_GROUP)
    (folder / "log" / "_SUCCESS").touch()


def write_with_text_ids(folder: Path) -> None:
    """The same log in `folder/text`, with a random UUID for each customer."""
    files = sorted((folder / "log").glob("*.parquet"))
    customers = max(pq.read_table(file, columns=["customer_id"])[0].to_numpy().max() for file in files)
    rng = np.random.default_rng(0)
    ids = pa.array([str(uuid.UUID(bytes=rng.bytes(16))) for _ in range(customers + 1)])
    (folder / "text").mkdir(exist_ok=True)
    for file in files:
        rows = pq.read_table(file)
        rows = rows.set_column(0, "customer_id", ids.take(rows["customer_id"]))
        pq.write_table(rows, folder / "text" / file.name, row_group_size=_ROWS_A_GROUP)
    (folder / "text" / "_SUCCESS").touch()


if __name__ == "__main__":
    write_log(Path(sys.argv[1]), int(sys.argv[2]))
