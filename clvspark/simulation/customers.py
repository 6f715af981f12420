"""A seeded transaction log of any size, drawn on the executors."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from clvspark.config.fields import build
from clvspark.simulation.settings import Simulation
from clvspark.timeunits import day_number

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

ROWS_A_BLOCK = 200_000
BLOCKS_A_PARTITION = 20


def simulate_orders(customers: int = 1000, seed: int = 0) -> pd.DataFrame:
    """Simulate a shop's orders over two years, to try the package on.

    Customers arrive during the first year. They follow the Pareto/NBD and Gamma-Gamma models, with parameters near
    those of the CDNOW log. For a large log or other parameters, use the command `clvspark simulate`.

    Parameters
    ----------
    customers : int
        How many customers place orders.
    seed : int
        The same seed gives the same orders.

    Returns
    -------
    pandas.DataFrame
        One row an order, with the columns `customer_id`, `date` and `amount`.

    Examples
    --------
    >>> import clvspark as clv
    >>> clv.simulate_orders(50)["customer_id"].nunique()
    50
    """
    simulation = build(Simulation, {"customers": customers, "seed": seed})
    return draw_customers(simulation, 0, simulation.customers).to_pandas(date_as_object=False)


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
