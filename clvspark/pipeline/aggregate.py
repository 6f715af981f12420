"""The aggregate stage of a run: transactions to `customer_summary` and the tables beside it."""

from dataclasses import replace

from clvspark.customers.base import base_of, for_a_base
from clvspark.customers.steps import (
    Log,
    checked_counts,
    counted_rows,
    describe_reading,
    describe_refusal,
    make_plan,
    parse_log,
    sample_share,
)
from clvspark.customers.window import DateWindow
from clvspark.engines.protocol import engine_of
from clvspark.errors import InputError, plural
from clvspark.histogram.counting import histogram_rows
from clvspark.io.sources_local import LocalInput
from clvspark.pipeline.checks import check_fresh, check_size
from clvspark.pipeline.runs import Run
from clvspark.store.shapes import Record
from clvspark.store.tables.aggregates import (
    CALIBRATION_SAMPLE,
    COHORT_HISTOGRAMS,
    COHORT_MONTHS,
    CUSTOMER_STATE,
    CUSTOMER_SUMMARY,
    REJECTED_TRANSACTIONS,
)
from clvspark.timeunits import date_of


def aggregate(run: Run) -> None:
    store = run.warehouse
    with run.stage("aggregate") as record:
        run.progress("Reading the transactions")
        log = _parsed(run, record)
        window = _screened(run, record, log)
        plan = replace(for_a_base(make_plan(log, log.settings.input.price_index, run.warn, window)), histograms=True)
        record |= {"as_of": plan.as_of, "aggregation": "full"}
        check_fresh(run, date_of(window.last_purchase))
        check_size(run, "rows_used", window.counts["rows_used"])
        for table in (CUSTOMER_SUMMARY, COHORT_HISTOGRAMS):
            run.check_not_later(table, plan.as_of)

        run.progress(f"Summarising {window.counts['rows_read']:,} rows as of {plan.as_of}")
        histories = run.kept.enter_context(log.histories(plan, with_rejected=bool(window.reasons)).cached())
        counts = checked_counts(histories, run.warn)
        if window.reasons:  # A warning has pointed to them, so they are written whatever becomes of the run.
            rejected = histories.rejected_rows()
            store.write_now(REJECTED_TRANSACTIONS, log.rejected_rows(window) if rejected is None else rejected)
        else:
            store.replace(REJECTED_TRANSACTIONS, [])
        record["customers"] = customers = int(counts.loc[counts["cohort"].notna(), "customers"].sum())
        record["refund_only_customers"] = int(counts["customers"].sum()) - customers
        check_size(run, "customers", customers)
        run.progress(f"Found {customers:,} customers in {plural(counts['cohort'].nunique(), 'cohort')}")

        histories = histories.in_files_for(customers)
        run.base = base = base_of(histories, counts, ())
        store.replace(plan.summary_table, base.summary)
        store.replace(COHORT_HISTOGRAMS, histogram_rows(histories, counts))
        store.replace(COHORT_MONTHS, base.months.assign(as_of=plan.as_of))
        # A table that is not kept up would hold on to erased customers.
        store.clear(CUSTOMER_STATE)
        if plan.sample:
            sample = histories.sample(sample_share(counts))
            store.replace(CALIBRATION_SAMPLE, engine_of(sample).with_columns(sample, {"as_of": plan.as_of}))
        else:
            store.clear(CALIBRATION_SAMPLE)


def _parsed(run: Run, record: Record) -> Log:
    transactions = run.transactions(record)
    log = parse_log(transactions, run.settings)
    given = log.settings.input
    if isinstance(transactions, LocalInput):
        run.warehouse.backend.id_type = None if given.fallback_id else transactions.id_type(given.customer_id)
    elif given.order_id or dict(transactions.dtypes)[given.date] == "string":
        # Parsing text or grouping lines costs far more than keeping a few typed columns for the second pass.
        run.kept.enter_context(log.cached())
    return log


def _screened(run: Run, record: Record, log: Log) -> DateWindow:
    """Account for every row of the input, and stop if too many are rejected."""
    window, limit = counted_rows(log, run.warn), run.settings.input.max_rejected_share
    record |= window.counts | {"reading": describe_reading(log, window)}
    where = run.warehouse.location(REJECTED_TRANSACTIONS)
    if window.rejects_too_many(limit):
        run.warehouse.write_now(REJECTED_TRANSACTIONS, log.rejected_rows(window))
        raise InputError(
            f"{describe_refusal(log, window)} The share is above input.max_rejected_share ({limit:g}), so no result "
            f"was changed. The rows are in {where}. Correct them, or raise that setting."
        )
    window.warn_of_rejected(run.warn, where)
    return window
