"""Removing the customers who have left the input from the tables that a run does not write afresh."""

from clvspark.customers.base import CustomerBase
from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import plural
from clvspark.pipeline.runs import Run
from clvspark.store.tables.results import CUSTOMER_CLV, CUSTOMER_SCENARIO
from clvspark.store.tables.validation import CUSTOMER_VALIDATION
from clvspark.timeunits import day_number


def with_text_id(frame: Frame) -> Frame:
    """The type of the ids may have changed since a table was written."""
    return engine_of(frame).with_columns(frame, {"_id": engine_of(frame).column(frame, "customer_id", "text")})


def remove_absent_customers(run: Run, base: CustomerBase) -> None:
    store, engine, rewritten = run.warehouse, engine_of(base.summary), run.settings.output.cohorts
    for table in (CUSTOMER_VALIDATION, *((CUSTOMER_CLV, CUSTOMER_SCENARIO) if rewritten else ())):
        if not store.exists(table) or store.replaces_all(table):
            continue
        rows, by_cohort = with_text_id(store.frame(table)), table is not CUSTOMER_VALIDATION
        # A summary of an earlier date lacks the later customers for another reason.
        known = rows[engine.column(rows, "as_of" if by_cohort else "cutoff", "day") <= day_number(base.as_of)]
        gone = engine.without(known[["_id", "cohort"]], with_text_id(base.summary[["customer_id"]]), "_id")
        counts = engine.totals(gone, gone["cohort"], customers=("sum", 1.0))["customers"]
        if len(counts := counts.drop(list(rewritten) * by_cohort, errors="ignore")):
            run.progress(
                f"Removing from {table.name} {plural(int(counts.sum()), 'customer')} that the input no longer has"
            )
            left = engine.without(rows[rows["cohort"].isin(list(counts.index))], gone, "_id")
            store.replace(table, left[store.columns(table)], {"cohort": list(counts.index)})
