"""The table `customer_state`: each customer's history, and the checkpoint that says which input that is of.

It has two partitions. The rows marked `recent` stand in for older rows of the same customers, so that a night with a
few new purchases rewrites those alone. The checkpoint is a recent row, and so is always written in the same commit.
"""

from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from clvspark.io.changes import ChangesUnknown
from clvspark.summary.incremental.checkpoint import Checkpoint
from clvspark.tables.aggregates import CUSTOMER_STATE
from clvspark.tables.store import Warehouse

BROADCAST_CUSTOMERS = 2_000_000
MAX_RECENT_SHARE = 0.2
_NONE = "no earlier run left a state"


@dataclass(frozen=True)
class State:
    """`recent` has the recent ones of all `customers`. `room` is how many more can join them."""

    checkpoint: Checkpoint
    customers: DataFrame
    recent: DataFrame
    room: int


def read_state(store: Warehouse) -> State:
    stored = store.find(CUSTOMER_STATE)
    if stored is None:
        raise ChangesUnknown(_NONE)
    partitioned = "recent" in stored.columns
    rows = _current(stored) if partitioned else stored.withColumn("recent", F.lit(False))
    totals = F.max("checkpoint"), F.sum("rows"), F.count("rows"), F.count(F.when(F.col("recent"), F.col("rows")))
    text, transactions, customers, recent = rows.agg(*totals).collect()[0]
    if text is None and not customers:
        raise ChangesUnknown(_NONE)
    checkpoint = Checkpoint.from_json(text)
    if checkpoint is None or checkpoint.rows_used != transactions:
        raise ChangesUnknown(f"{CUSTOMER_STATE.name} is not as a run left it")
    room = min(int(MAX_RECENT_SHARE * customers), BROADCAST_CUSTOMERS) - recent if partitioned else -1
    return State(checkpoint, _customers(rows), _customers(rows.where("recent")), room)


def write_state(store: Warehouse, histories: DataFrame, checkpoint: Checkpoint, *, recent: bool = False) -> DataFrame:
    """Replace all rows, or only the `recent` ones, and return every customer's history."""
    last_row = store.spark.range(0, 1, 1, 1).select(F.lit(checkpoint.to_json()).alias("checkpoint"))
    rows = histories.withColumn("recent", F.lit(recent))
    rows = rows.unionByName(last_row.withColumn("recent", F.lit(True)), allowMissingColumns=True)
    store.replace(CUSTOMER_STATE, rows, F.col("recent") == F.lit(True) if recent else None)
    stored = store.read(CUSTOMER_STATE)
    return _customers(_current(stored) if recent else stored)


def clear_state(store: Warehouse) -> None:
    """A state that is not kept up would hold on to erased customers."""
    if (stored := store.find(CUSTOMER_STATE)) is not None and stored.take(1):
        store.replace(CUSTOMER_STATE, stored.limit(0))


def _current(stored: DataFrame) -> DataFrame:
    recent, older = stored.where(F.col("recent")), stored.where(~F.col("recent"))
    return older.join(recent.select("customer_id").hint("broadcast"), "customer_id", "left_anti").unionByName(recent)


def _customers(rows: DataFrame) -> DataFrame:
    return rows.where(F.col("checkpoint").isNull()).drop("checkpoint", "recent")
