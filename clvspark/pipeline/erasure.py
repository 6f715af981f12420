"""Removing the customers who have left the input from the tables that a run does not write afresh."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from clvspark.errors import plural
from clvspark.pipeline.runs import Run
from clvspark.store.tables.aggregates import CUSTOMER_SUMMARY
from clvspark.store.tables.results import CUSTOMER_CLV, CUSTOMER_SCENARIO
from clvspark.store.tables.validation import CUSTOMER_VALIDATION


def remove_absent_customers(run: Run, as_of: Column) -> None:
    store = run.warehouse
    partly_written = (CUSTOMER_CLV, CUSTOMER_SCENARIO) if run.settings.output.cohorts else ()
    for table in (CUSTOMER_VALIDATION, *partly_written):
        if (stored := store.find(table)) is None:
            continue
        # A summary of an earlier date lacks the later customers for another reason.
        stored = stored.where(F.col("cutoff" if table is CUSTOMER_VALIDATION else "as_of") <= as_of)
        gone = _ids(stored).join(_ids(store.read(CUSTOMER_SUMMARY)), "id", "left_anti").distinct()
        if count := gone.count():
            run.progress(f"Removing from {table.name} {plural(count, 'customer')} that the input no longer has")
            store.delete(table, gone)


def _ids(frame: DataFrame) -> DataFrame:
    return frame.select(F.col("customer_id").cast("string").alias("id"))
