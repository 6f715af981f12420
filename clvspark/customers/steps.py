"""The one sequence from raw rows to a plan, and from there to checked histories, for either engine."""

from __future__ import annotations

import json
import logging
import os
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, Protocol

import pandas as pd
import pyarrow as pa

from clvspark.config import Settings
from clvspark.config.effects import warn_of_idle
from clvspark.config.fields import AGGREGATE
from clvspark.customers.cohort_counts import MAX_COUNT_ROWS, check_cohort_count, warn_of_counts
from clvspark.customers.histories import Histories
from clvspark.customers.kernel.tallies import BY_MONTH
from clvspark.customers.log_pandas import PandasLog
from clvspark.customers.plan import SAMPLE_CUSTOMERS, Plan, earliest_signup
from clvspark.customers.prices import price_factors
from clvspark.customers.window import DailyCount, DateWindow, find_window, warn_of_unmatched_ids
from clvspark.engines.protocol import Frame, Session, engine_of
from clvspark.errors import InputError, plural
from clvspark.findings import Findings, Warn
from clvspark.io.logs.columns import expected_columns
from clvspark.io.logs.reading import Reading, log_frame
from clvspark.io.logs.reasons import BAD_ROW, GIVEN_BACK, NO_ID, ROUNDED_ID
from clvspark.io.small_tables import SmallTable
from clvspark.timeunits import date_of

SAMPLE_PURCHASES, _FEWEST_CUSTOMERS = 500_000, 1000

# An empty end of the last day is worth a word if it is this share of a log with so many rows.
_QUIET_END, _BUSY_ROWS = 0.02, 100
_SOON_DAYS = 7  # So few days after as_of bring hardly any refund.
_LOOKED_AT = 1000  # rejected rows, among which examples are sought

logger = logging.getLogger("clvspark")


class Log(Protocol):
    """Transactions that have been parsed as the settings say."""

    settings: Settings
    reading: Reading
    spark: Session

    def cached(self) -> AbstractContextManager[None]:
        """Within the block, the rows are parsed only once."""

    def daily_counts(self) -> list[DailyCount]: ...

    def signup_days(self) -> dict[int, int]:
        """The number of good rows for each sign-up day."""

    def latest_second(self) -> int:
        """Of the rows that are not rejected or left out."""

    def excluded_ids(self) -> set[str]:
        """Those of the ids to exclude that the log has."""

    def histories(self, plan: Plan, with_rejected: bool = False) -> Histories:
        """On Spark the rejected rows can come along, which spares them a scan of their own."""

    def rejected_rows(self, window: DateWindow) -> Frame: ...

    def rows_of(self, customer: object, plan: Plan) -> pd.DataFrame:
        """One customer's used rows, as `PandasHistories` takes them."""


def parse_log(transactions: Any, settings: Settings) -> Log:
    """`transactions` is a frame or a local file."""
    if isinstance(
        path := transactions[0] if isinstance(transactions, list | tuple) and transactions else transactions,
        str | os.PathLike,
    ):
        settings = replace(settings, input=replace(settings.input, path=os.fspath(path)))
    frame = log_frame(transactions, settings.input, settings.cohorts.by)
    reading = Reading.of(frame, settings.input, settings.cohorts.by)
    if not engine_of(frame).DISTRIBUTED:
        log = PandasLog(frame, settings, reading)
        del frame
        pa.default_memory_pool().release_unused()  # Arrow would keep what a file's text took, and NumPy cannot use it.
        return log
    from clvspark.customers.log_spark import SparkLog

    return SparkLog(frame, settings, reading)


def counted_rows(log: Log, warn: Warn) -> DateWindow:
    """Account for every row."""
    window = find_window(log.daily_counts(), log.settings)
    log.reading.warn_of_doubts(window.reasons + window.left_out, window.counts["rows_read"], warn)
    warn_of_idle(replace(log.settings, input=log.reading.given), AGGREGATE, warn, log.reading.unmet, log.settings)
    for finding in window.findings:
        warn(*finding)
    _warn_of_order_columns(log, window, warn)
    if log.reading.choices or window.left_out:
        logger.info("%s", describe_reading(log, window))
    return window


def _warn_of_order_columns(log: Log, window: DateWindow, warn: Warn) -> None:
    given = log.settings.input
    if window.resent and not given.resent_orders:
        warn(
            "resent_orders",
            f"{plural(window.resent, 'order')} came again on a later day, with the same {given.order_id!r} and "
            "customer, and each counts as a further purchase. To count only the first, set input.resent_orders: drop. "
            "If they are further payments, set it to keep.",
        )
    goes_on = given.amount and given.refunds == "net" and window.last_row > window.as_of + _SOON_DAYS
    if goes_on and window.left_out[GIVEN_BACK]:
        warn("later_refunds", "The log goes on after as_of, and a refund that was reversed only later is undone too.")
    if goes_on and given.refunded and log.reading.sample.share(str(given.refunded), "[1-9]"):
        warn(
            "later_refunds",
            f"The log goes on after as_of, and {given.refunded!r} does not say when a refund was made. So refunds from "
            f"after {date_of(window.as_of)} are taken off too, and the values are lower than they would have been on "
            "that day. To avoid that, give refunds as negative rows with dates of their own.",
        )


def rejected_examples(log: Log, window: DateWindow) -> dict[str, str]:
    """By reason, the cells that were read of one such row. They name no customer, unless the id is at fault."""
    given, rows = log.settings.input, log.rejected_rows(window)
    rows = engine_of(rows).collect(rows, _LOOKED_AT if log.spark else None).drop_duplicates("reason")
    found = {}
    for reason, raw in zip(rows["reason"], rows["raw"], strict=True):
        ids = () if reason in (NO_ID, ROUNDED_ID, BAD_ROW) else (given.customer_id, *given.fallback_id)
        cells = {
            name: cell for name, cell in json.loads(raw).items() if name in expected_columns(given) and name not in ids
        }
        found[reason] = ", ".join(f"{name} {cell!r:.80}" for name, cell in cells.items())
    return found


def describe_refusal(log: Log, window: DateWindow) -> str:
    """For a run that stops at too many rejected rows."""
    examples = [f"A row with {why!r} has {cells}." for why, cells in rejected_examples(log, window).items()]
    return " ".join([window.describe_rejected(), *examples])


def screened(log: Log, warn: Warn) -> DateWindow:
    """Stop if too many rows are rejected. The error has the warnings too, as one often names the cause."""
    found, limit = Findings(), log.settings.input.max_rejected_share
    window = counted_rows(log, found.warn)
    if window.rejects_too_many(limit):
        raise InputError(
            f"{describe_refusal(log, window)} The share is above max_rejected_share ({limit:g}). "
            + " ".join([*found.texts, "Correct the rows, or raise max_rejected_share."])
        )
    for finding in found:
        warn(*finding)
    window.warn_of_rejected(warn)
    return window


def make_plan(log: Log, price_index: SmallTable | None, warn: Warn, window: DateWindow | None = None) -> Plan:
    """Settle the dates and the money. A `window` is that of a caller who has seen to the rejected rows."""
    settings, given, window = log.settings, log.settings.input, window or screened(log, warn)
    window.require_purchases()
    if len(given.exclude_customers) > 1 and window.counts["rows_excluded"]:  # Otherwise the counts have told.
        warn_of_unmatched_ids(given.exclude_customers, log.excluded_ids(), warn)
    signups = earliest_signup(log.signup_days(), settings, window) if given.signup_date else None
    factors = None if price_index is None else price_factors(price_index, window, given.timezone, warn, log.spark)
    plan = Plan(settings, window, price_factors=factors, earliest_signup=signups)
    if plan.seconds and not settings.as_of and window.counts["rows_used"] >= _BUSY_ROWS:
        hours = (plan.end_time - log.latest_second()) / 3600
        if hours > _QUIET_END * 24 * (window.as_of - window.first_day + 1):
            warn(
                "empty_last_hours",
                f"The log ends {hours:.1f} hours before midnight on {plan.as_of}, and those count as hours without a "
                f"purchase. If the export ends earlier, give as_of its time, as in '{plan.as_of} 12:00'.",
            )
    return plan


def describe_reading(log: Log, window: DateWindow) -> str:
    return f"{log.reading.describe()} {window.describe_left_out()}".strip()


def sample_share(cohort_counts: pd.DataFrame) -> float:
    """The share of the customers that the calibration learns from."""
    customers, repeats = cohort_counts.loc[cohort_counts["cohort"].notna(), ["customers", "orders"]].sum()
    within = min(SAMPLE_CUSTOMERS / customers, SAMPLE_PURCHASES / (customers + repeats))
    return float(min(1.0, max(within, _FEWEST_CUSTOMERS / customers)))


def checked_counts(histories: Histories, warn: Warn) -> pd.DataFrame:
    """Count the cohorts, enforce their limit, and warn of what looks wrong."""
    counts, fates = histories.totals("counts", MAX_COUNT_ROWS + 1), histories.plan.window.counts
    check_cohort_count(counts)
    if (found := counts["rows"].sum()) != (expected := fates["rows_used"] + fates["rows_refunds"]):
        raise InputError(
            f"The input changed while it was read: {expected:,} rows to use became {found:,}. "
            "Run again when nothing writes to it, or keep it as a Delta table."
        )
    warn_of_counts(counts, histories, warn)
    return counts


def cohort_months(histories: Histories) -> pd.DataFrame:
    """The rows of `cohort_months`."""
    months = histories.totals("months").sort_values(["cohort", "month"])
    months = months[(months[list(BY_MONTH)] != 0).any(axis=1)].reset_index(drop=True)
    return months.astype(dict.fromkeys(BY_MONTH[:3], "int64")).assign(
        month=months["month"].to_numpy("int64").astype("datetime64[M]").astype("datetime64[ns]"),
        revenue=months["revenue"].astype(float) if histories.plan.settings.input.amount else float("nan"),
    )
