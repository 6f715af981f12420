"""The aggregate stage: transactions to `customer_summary`, `cohort_histograms` and `rejected_transactions`."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

from pyspark.sql import DataFrame

from clvspark.errors import InputError
from clvspark.histogram.counting import histogram_rows
from clvspark.io.log_columns import expected_columns
from clvspark.pipeline.runs import Run, StageRecord
from clvspark.summary.cells_spark import count_cells
from clvspark.summary.histories_spark import customer_summary
from clvspark.summary.incremental.aggregation import Aggregation
from clvspark.summary.screening_spark import rejected_rows
from clvspark.summary.summarize import checked_counts, plan_on_spark
from clvspark.summary.window import DateWindow, find_window
from clvspark.tables.aggregates import COHORT_HISTOGRAMS, CUSTOMER_SUMMARY, REJECTED_TRANSACTIONS
from clvspark.tables.frames import Records
from clvspark.timeunits import date_of

# The shuffle's partitions are sized for transactions, and would make many small files of customers.
_CUSTOMERS_A_FILE = 500_000
_FEWEST_FILES = 4


def aggregate(run: Run) -> None:
    settings = run.settings
    with run.stage("aggregate") as record, ExitStack() as stack:
        run.progress("Reading the transactions")
        # The run checks before each write that no file of an input opened this way has changed.
        opened = run.open(settings.input, expected_columns(settings.input, settings.cohorts.by))
        record.input_version = opened.version
        aggregation = Aggregation(run, opened, stack)
        parsed, window = aggregation.parsed, _screen(run, record, aggregation)
        wanted = {"purchase_dates": settings.needs_purchase_dates, "histograms": True}
        plan = plan_on_spark(parsed, settings, window, run.warn, settings.input.price_index, **wanted)
        for table in (CUSTOMER_SUMMARY, COHORT_HISTOGRAMS):
            run.check_not_later(table, plan.as_of)

        run.progress(f"Summarising {window.counts['rows_read']:,} rows as of {plan.as_of}")
        histories = aggregation.histories(plan)
        _record_method(run, record, aggregation)
        cohort_counts = checked_counts(histories, plan, run.warn)
        record.customers = int(cohort_counts.loc[cohort_counts["cohort"].notna(), "customers"].sum())
        record.counts["refund_only_customers"] = int(cohort_counts["customers"].sum()) - record.customers
        histories = histories.coalesce(max(_FEWEST_FILES, record.customers // _CUSTOMERS_A_FILE))
        cells = histogram_rows(count_cells(histories, plan), cohort_counts, plan)

        run.progress(f"Writing {record.customers:,} customers in {cohort_counts['cohort'].nunique():,} cohort(s)")
        _write_rejected(run, parsed, window)
        run.warehouse.replace(COHORT_HISTOGRAMS, cells)
        run.warehouse.replace(CUSTOMER_SUMMARY, customer_summary(histories, plan))
        run.summarised = {
            "as_of": plan.as_of,
            "time_unit": settings.time_unit,
            "has_amounts": bool(settings.input.amount),
        }


def _record_method(run: Run, record: StageRecord, aggregation: Aggregation) -> None:
    facts: dict[str, Any] = {"aggregation": aggregation.method, "aggregation_reason": aggregation.reason}
    facts["changed_customers"] = aggregation.changed
    record.counts.update(facts)
    if aggregation.changed is not None:
        run.progress(f"Aggregated {aggregation.changed:,} changed customer(s) again ({aggregation.reason})")


def _screen(run: Run, record: StageRecord, aggregation: Aggregation) -> DateWindow:
    """Account for every row of the input, and stop if too many are rejected."""
    settings, parsed = run.settings.input, aggregation.parsed
    window = find_window(aggregation.daily_counts, run.settings)
    record.counts.update(window.counts)
    for warning in window.warnings:
        run.warn(warning)

    where = run.warehouse.location(REJECTED_TRANSACTIONS)
    if window.rejects_too_many(settings.max_rejected_share):
        _write_rejected(run, parsed, window)
        raise InputError(
            f"{window.describe_rejected()} That is above input.max_rejected_share ({settings.max_rejected_share:g}), "
            f"so no result was changed. The rows are in {where}. Correct them, or raise that setting."
        )
    if window.reasons:
        run.warn(f"{window.describe_rejected()} They are in {where}.")
    window.require_purchases()
    record.as_of = date_of(window.as_of)
    return window


def _write_rejected(run: Run, parsed: DataFrame, window: DateWindow) -> None:
    # A clean log is not scanned again to find nothing.
    rows: DataFrame | Records = rejected_rows(parsed, run.settings.input, window) if window.reasons else []
    run.warehouse.replace(REJECTED_TRANSACTIONS, rows)
