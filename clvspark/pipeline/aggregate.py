"""The aggregate stage: transactions to `customer_summary`, `cohort_histograms` and `rejected_transactions`."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from pyspark.sql import functions as F

from clvspark.config.model import CALIBRATED
from clvspark.customers.log_spark import SparkLog
from clvspark.customers.steps import checked_counts, cohort_months, describe_reading, make_plan, sample_share
from clvspark.customers.window import DateWindow
from clvspark.engines.caching_spark import cached
from clvspark.errors import InputError, plural
from clvspark.histogram.counting import histogram_rows
from clvspark.io.logs.reading import Reading
from clvspark.pipeline.checks import check_fresh, check_size
from clvspark.pipeline.runs import Run, StageRecord
from clvspark.pipeline.stored import table_rows
from clvspark.store.tables.aggregates import (
    CALIBRATION_SAMPLE,
    COHORT_HISTOGRAMS,
    COHORT_MONTHS,
    CUSTOMER_STATE,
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
        log = SparkLog(opened.frame, settings, Reading.of(opened.frame, settings.input, settings.cohorts.by))
        given, is_calibrated = log.settings.input, settings.model.family == CALIBRATED
        if given.order_id or (opened.files and dict(opened.frame.dtypes)[given.date] == "string"):
            # Parsing text or grouping lines costs far more than keeping a few typed columns for the second pass.
            log.rows = stack.enter_context(cached(log.rows))
        plan = replace(
            make_plan(log, given.price_index, run.warn, partial(_screen, run, record, log)),
            purchase_dates=settings.needs_purchase_dates,
            histograms=True,
            months=True,
            sample=is_calibrated,
            statistics=settings.model.statistics,
        )
        record.as_of, window = plan.as_of, plan.window
        check_fresh(run, date_of(window.last_purchase))
        check_size(run, "rows_used", window.counts["rows_used"])
        for table in (CUSTOMER_SUMMARY, COHORT_HISTOGRAMS):
            run.check_not_later(table, plan.as_of)

        run.progress(f"Summarising {window.counts['rows_read']:,} rows as of {plan.as_of}")
        histories = stack.enter_context(log.histories(plan, with_rejected=bool(window.reasons)).cached())
        record.counts["aggregation"] = "full"
        cohort_counts = checked_counts(histories, run.warn)
        record.customers = int(cohort_counts.loc[cohort_counts["cohort"].notna(), "customers"].sum())
        record.counts["refund_only_customers"] = int(cohort_counts["customers"].sum()) - record.customers
        check_size(run, "customers", record.customers)
        files = max(_FEWEST_FILES, record.customers // _CUSTOMERS_A_FILE)
        histories = replace(histories, frame=histories.frame.coalesce(files))
        cells = histogram_rows(histories, cohort_counts)

        run.progress(f"Writing {record.customers:,} customers in {plural(cohort_counts['cohort'].nunique(), 'cohort')}")
        with run.warehouse.together():
            run.warehouse.replace(CUSTOMER_SUMMARY, histories.summary())
            run.warehouse.replace(REJECTED_TRANSACTIONS, histories.rejected_rows() if window.reasons else [])
            run.warehouse.replace(COHORT_HISTOGRAMS, cells)
            run.warehouse.replace(COHORT_MONTHS, table_rows(cohort_months(histories), as_of=plan.as_of))
            if is_calibrated:
                sample = histories.sample(sample_share(cohort_counts))
                run.warehouse.replace(CALIBRATION_SAMPLE, sample.withColumn("as_of", F.lit(plan.as_of)).repartition(1))
            # A table that is not kept up would hold on to erased customers.
            for table in [CUSTOMER_STATE] if is_calibrated else [CUSTOMER_STATE, CALIBRATION_SAMPLE]:
                if (stored := run.warehouse.find(table)) is not None and stored.take(1):
                    run.warehouse.replace(table, stored.limit(0))
        run.summarised = plan.as_of, settings.time_unit, bool(settings.input.amount)


def _screen(run: Run, record: StageRecord, log: SparkLog, window: DateWindow) -> None:
    """Account for every row of the input, and stop if too many are rejected."""
    settings = run.settings.input
    record.counts.update(window.counts, reading=describe_reading(log, window))
    for warning in window.warnings:
        run.warn(warning)

    where = run.warehouse.location(REJECTED_TRANSACTIONS)
    if window.rejects_too_many(settings.max_rejected_share):
        run.warehouse.replace(REJECTED_TRANSACTIONS, log.rejected_rows(window))
        raise InputError(
            f"{window.describe_rejected()} That is above input.max_rejected_share ({settings.max_rejected_share:g}), "
            f"so no result was changed. The rows are in {where}. Correct them, or raise that setting."
        )
    if window.reasons:
        run.warn(f"{window.describe_rejected()} They are in {where}.")
