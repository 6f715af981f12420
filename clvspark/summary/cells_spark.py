"""Counting repeat purchases in each period since a customer's own start."""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from clvspark.histogram.counting import MAX_CELLS, OBSERVED
from clvspark.summary.plan import Plan
from clvspark.summary.purchases_spark import CELL


def count_cells(histories: DataFrame, plan: Plan) -> list[tuple[str, int, int, int]]:
    """(cohort, period, purchases, customers), for `histogram/counting.py`. Only periods that have ended count."""
    ended, cell = F.floor((plan.end_time - F.col("origin_tick")) / plan.period_length), F.col("cell")
    # One negative cell a customer says for how many periods they were observed.
    cells = F.explode(F.concat("cells", F.array(-1 - ended)))
    each = histories.where(F.col("cohort").isNotNull()).select("cohort", ended.alias("ended"), cells.alias("cell"))
    each = each.where((cell < 0) | ((cell % CELL > 0) & (cell < (F.col("ended") + 1) * CELL)))
    counts = each.groupBy("cohort", "cell").count().limit(MAX_CELLS + 1).collect()
    return [(cohort, *(divmod(cell, CELL) if cell >= 0 else (-1 - cell, OBSERVED)), n) for cohort, cell, n in counts]
