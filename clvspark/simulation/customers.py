"""A seeded transaction log of any size, drawn on the executors."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from clvspark.simulation.settings import Simulation
from clvspark.timeunits import day_number

ROWS_A_BLOCK = 200_000
BLOCKS_A_PARTITION = 20


def simulate(spark: SparkSession, simulation: Simulation, partitions: int | None = None) -> DataFrame:
    """`customer_id`, `date` and `amount`. Each block of customers has its own seed, so partitions change nothing."""
    rows_each = simulation.expected_rows() / simulation.customers
    size = max(1, int(ROWS_A_BLOCK / 2 ** round(math.log2(rows_each))))
    blocks = math.ceil(simulation.customers / size)
    partitions = partitions or max(min(blocks, 4), math.ceil(blocks / BLOCKS_A_PARTITION))

    def draw(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for block in batch.column(0).to_pylist():
                yield draw_customers(simulation, block * size, min((block + 1) * size, simulation.customers))

    schema = "customer_id bigint, date date, amount double"
    return spark.range(0, blocks, 1, partitions).mapInArrow(draw, schema)  # type: ignore[arg-type]


def draw_customers(simulation: Simulation, first: int, stop: int) -> pa.RecordBatch:
    """The transactions of the customers numbered above `first` and up to `stop`."""
    rng, count = np.random.default_rng([simulation.seed, first]), stop - first
    days = max(1, round(simulation.span.days))
    born = rng.integers(0, max(1, round(simulation.acquisition.days)), count)
    rate = rng.gamma(simulation.r, 1 / (7 * simulation.alpha), count)
    with np.errstate(divide="ignore", over="ignore"):  # A dropout rate of 0 is a customer who never leaves.
        life = rng.exponential(size=count) / rng.gamma(simulation.s, 1 / (7 * simulation.beta), count)
    # Customers arrive at noon, so that dates are the true times rounded and carry no drift.
    active = np.minimum(life, days - born - 0.5)
    orders = 1 + rng.poisson(rate * active)
    who = np.repeat(np.arange(count), orders)
    since = rng.random(len(who)) * active[who]
    since[np.cumsum(orders) - orders] = 0
    day = day_number(simulation.end) - days + 1 + born[who] + np.floor(since + 0.5)
    spend_rate = rng.gamma(simulation.q, 1 / simulation.gamma, count)
    amount = np.round(rng.gamma(simulation.p, 1 / spend_rate[who]), 2)
    columns = [pa.array(first + 1 + who, pa.int64()), pa.array(day.astype(np.int32), pa.date32()), pa.array(amount)]
    return pa.RecordBatch.from_arrays(columns, ["customer_id", "date", "amount"])
