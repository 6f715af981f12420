"""The aggregate stage: transactions to `customer_summary`, `cohort_histograms` and `rejected_transactions`."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from pyspark.sql import functions as F

from clvspark.config.model import CALIBRATED
from clvspark.errors import InputError, plural
from clvspark.histogram.counting import histogram_rows
from clvspark.pipeline.checks import check_fresh, check_size
from clvspark.pipeline.runs import Run, StageRecord
from clvspark.pipeline.stored import table_rows
from clvspark.summary.incremental.aggregation import Aggregation
from clvspark.summary.log_spark import SparkLog
from clvspark.summary.steps import checked_counts, cohort_months, describe_reading, make_plan, sample_share
from clvspark.summary.window import DateWindow
from clvspark.tables.aggregates import (
    CALIBRATION_SAMPLE,
    COHORT_HISTOGRAMS,
    COHORT_MONTHS,
    CUSTOMER_SUMMARY,
    REJECTED_TRANSACTIONS,
)
from clvspark.timeunits import date_of

# The shuffle's partitions are sized for transactions, and would make many small files of customers.
_CUSTOMERS_A_FILE = 500_000
_FEWEST_FILES = 4


def aggregate(run: Run) -> None:
    settings = run.settings
    with run.stage("aggregate") as record, ExitStack() as stack:
        run.progress("Reading the transactions")
        # The run checks before each write that no file of an input opened this way has changed.
        opened = run.open_log()
        record.input_version = opened.version
        statistics = settings.model.statistics
        aggregation = Aggregation(opened, settings, statistics, run.warehouse, stack)
        screen = partial(_screen, run, record, aggregation.log)
        plan = make_plan(aggregation.log, settings.input.price_index, run.warn, aggregation.daily_counts, screen)
        plan = replace(
            plan, purchase_dates=settings.needs_purchase_dates, histograms=True, months=True, statistics=statistics
        )
        record.as_of, window = plan.as_of, plan.window
        check_fresh(run, date_of(window.last_purchase))
        check_size(run, "rows_used", window.counts["rows_used"])
        for table in (CUSTOMER_SUMMARY, COHORT_HISTOGRAMS):
            run.check_not_later(table, plan.as_of)

        run.progress(f"Summarising {window.counts['rows_read']:,} rows as of {plan.as_of}")
        histories = aggregation.histories(plan)
        record.counts.update(aggregation=aggregation.method, aggregation_reason=aggregation.reason)
        record.counts["changed_customers"] = aggregation.changed
        if aggregation.changed is not None:
            run.progress(f"Aggregated {plural(aggregation.changed, 'changed customer')} again ({aggregation.reason})")
        cohort_counts = checked_counts(histories, run.warn)
        record.customers = int(cohort_counts.loc[cohort_counts["cohort"].notna(), "customers"].sum())
        record.counts["refund_only_customers"] = int(cohort_counts["customers"].sum()) - record.customers
        check_size(run, "customers", record.customers)
        files = max(_FEWEST_FILES, record.customers // _CUSTOMERS_A_FILE)
        histories = replace(histories, frame=histories.frame.coalesce(files))
        cells = histogram_rows(histories.cells(), cohort_counts, plan)

        run.progress(f"Writing {record.customers:,} customers in {plural(cohort_counts['cohort'].nunique(), 'cohort')}")
        with run.warehouse.together():
            _write_rejected(run, aggregation.log, window)
            run.warehouse.replace(COHORT_HISTOGRAMS, cells)
            run.warehouse.replace(COHORT_MONTHS, table_rows(cohort_months(histories), as_of=plan.as_of))
            run.warehouse.replace(CUSTOMER_SUMMARY, histories.summary())
            if settings.model.family == CALIBRATED:
                sample = aggregation.log.sample(plan, histories.summary(), sample_share(cohort_counts))
                run.warehouse.replace(CALIBRATION_SAMPLE, sample.withColumn("as_of", F.lit(plan.as_of)).repartition(1))
            elif run.warehouse.exists(CALIBRATION_SAMPLE):  # One that is not kept up would hold on to erased customers.
                run.warehouse.replace(CALIBRATION_SAMPLE, [])
        run.summarised = plan.as_of, settings.time_unit, bool(settings.input.amount)


def _screen(run: Run, record: StageRecord, log: SparkLog, window: DateWindow) -> None:
    """Account for every row of the input, and stop if too many are rejected."""
    settings = run.settings.input
    record.counts.update(window.counts, reading=describe_reading(log, window))
    for warning in window.warnings:
        run.warn(warning)

    where = run.warehouse.location(REJECTED_TRANSACTIONS)
    if window.rejects_too_many(settings.max_rejected_share):
        _write_rejected(run, log, window)
        raise InputError(
            f"{window.describe_rejected()} That is above input.max_rejected_share ({settings.max_rejected_share:g}), "
            f"so no result was changed. The rows are in {where}. Correct them, or raise that setting."
        )
    if window.reasons:
        run.warn(f"{window.describe_rejected()} They are in {where}.")


def _write_rejected(run: Run, log: SparkLog, window: DateWindow) -> None:
    # A clean log is not scanned again to find nothing.
    run.warehouse.replace(REJECTED_TRANSACTIONS, log.rejected_rows(window) if window.reasons else [])
