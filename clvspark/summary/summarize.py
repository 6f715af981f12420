"""From a transaction log to customer summaries and cohort histograms: Spark in, Spark out; pandas in, pandas out."""

from __future__ import annotations

import datetime as dt
import os
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from clvspark.config import Settings, load_settings
from clvspark.config.input import Source
from clvspark.engines.collecting import collected
from clvspark.errors import InputError, SettingsError
from clvspark.histogram.counting import HISTOGRAM_COLUMNS, histogram_rows
from clvspark.io.files.small_files import read_cells
from clvspark.io.transactions_pandas import parse_pandas_transactions
from clvspark.summary import histories_pandas
from clvspark.summary.cohort_counts import BUYERS_ONLY, check_cohort_count, count_warnings
from clvspark.summary.plan import Plan, earliest_signup
from clvspark.summary.prices import INDEX_COLUMNS, MAX_INDEX_ROWS, price_factors
from clvspark.summary.window import DateWindow, find_window, unmatched_ids

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

Date = str | dt.date | None

_INPUT = ("customer_id", "date", "amount", "signup_date", "refunds", "timezone", "date_format", "decimal_mark")
_INPUT_ROWS = ("start", "earliest_date", "latest_date", "exclude_customers", "max_rejected_share")
SETTING_OF = {
    **{name: f"input.{name}" for name in (*_INPUT, *_INPUT_ROWS)},
    **{name: f"cohorts.{name}" for name in ("merge_before", "first_amount_breaks", "by")},
    "cohort_period": "cohorts.period",
    "as_of": "as_of",
    "time_unit": "time_unit",
}


def summarize(
    transactions: Any,
    *,
    customer_id: str = "customer_id",
    date: str = "date",
    amount: str | None = "amount",
    as_of: Date = None,
    time_unit: str = "week",
    cohort_period: str | None = "month",
    merge_before: Date = None,
    first_amount_breaks: Sequence[float] = (),
    by: str | Sequence[str] = (),
    refunds: str = "net",
    timezone: str = "UTC",
    date_format: str | None = None,
    decimal_mark: str | None = None,
    start: Date = None,
    price_index: Any = None,
    signup_date: str | None = None,
    earliest_date: Date = None,
    latest_date: Date = None,
    exclude_customers: Sequence[str | int] = (),
    max_rejected_share: float = 0.01,
    purchase_dates: bool = False,
) -> Any:
    """One row a customer, with the columns of `customer_summary`.

    Each argument means what the setting of that name means; `cohort_period` is `cohorts.period`. `price_index` is a
    frame or a file with the columns `date` and `index`. `purchase_dates` adds `repeat_purchase_dates`.

    Rejected rows give a warning, or above `max_rejected_share` an `InputError`. A Spark frame is scanned once now, to
    settle its dates, and the summary is lazy: cache it if you use it more than once.
    """
    settings = summary_settings({name: value for name, value in locals().items() if name in SETTING_OF})
    if isinstance(transactions, pd.DataFrame):
        return _pandas_histories(transactions, settings, price_index, purchase_dates=purchase_dates).summary()
    parsed, plan = _spark_plan(transactions, settings, price_index, purchase_dates=purchase_dates)
    from clvspark.summary.histories_spark import customer_histories, customer_summary

    return customer_summary(customer_histories(parsed, plan), plan)


def histograms(
    transactions: Any, period: str = "1 year", *, min_cell_count: int = 0, price_index: Any = None, **options: Any
) -> Any:
    """How many customers made 0, 1, 2, ... repeat purchases in each full `period` since their own first purchase.

    The columns are those of `cohort_histograms`. Cells with fewer than `min_cell_count` customers are merged into an
    open top bin. `options` are the arguments of `summarize`.
    """
    if unknown := options.keys() - SETTING_OF.keys():
        raise SettingsError(f"histograms has no argument {min(unknown)}. Its options are: {', '.join(SETTING_OF)}.")
    settings = summary_settings(options, histograms={"period": period, "min_cell_count": min_cell_count})
    if settings.input.signup_date:
        warnings.warn(BUYERS_ONLY, stacklevel=2)
    if isinstance(transactions, pd.DataFrame):
        histories = _pandas_histories(transactions, settings, price_index, histograms=True)
        rows = histogram_rows(histories.cells(), histories.cohort_counts(), histories.plan)
        table = pd.DataFrame(rows, columns=list(HISTOGRAM_COLUMNS))
        return table.astype({"mean_order_value": float, "as_of": "datetime64[ns]"})

    parsed, plan = _spark_plan(transactions, settings, price_index, histograms=True)
    from clvspark.engines.caching_spark import cached
    from clvspark.summary.cells_spark import count_cells
    from clvspark.summary.histories_spark import customer_histories
    from clvspark.tables.aggregates import COHORT_HISTOGRAMS
    from clvspark.tables.frames import from_rows

    with cached(customer_histories(parsed, plan)) as frame:
        rows = histogram_rows(count_cells(frame, plan), checked_counts(frame, plan, _warn), plan)
    return from_rows(transactions.sparkSession, COHORT_HISTOGRAMS, rows)


def plan_on_spark(
    parsed: DataFrame,
    settings: Settings,
    window: DateWindow,
    warn: Callable[[str], None],
    price_index: Any,
    **wanted: Any,
) -> Plan:
    """Complete the plan for a parsed Spark frame whose window is known."""
    from clvspark.summary.screening_spark import excluded_ids, signup_days

    given = settings.input
    if len(given.exclude_customers) > 1 and window.counts["rows_excluded"]:  # Otherwise the counts have told.
        for warning in unmatched_ids(given.exclude_customers, excluded_ids(parsed, given)):
            warn(warning)
    signups = earliest_signup(signup_days(parsed, given), settings, window) if given.signup_date else None
    factors = read_price_factors(price_index, window, settings.input.timezone, warn, parsed.sparkSession)
    return Plan(settings, window, price_factors=factors, earliest_signup=signups, **wanted)


def checked_counts(histories: DataFrame, plan: Plan, warn: Callable[[str], None]) -> pd.DataFrame:
    """Count the cohorts of a Spark frame, enforce their limit, and warn of what looks wrong."""
    from clvspark.summary.cohorts_spark import busiest_customers, count_cohorts, most_frequent_buyers

    cohort_counts = count_cohorts(histories, plan)
    check_cohort_count(cohort_counts)
    expected = plan.window.counts["rows_used"] + plan.window.counts["rows_refunds"]
    if cohort_counts["rows"].sum() != expected:
        raise InputError(
            f"The input changed while it was read: {expected:,} rows to use became {cohort_counts['rows'].sum():,}. "
            "Run again when nothing writes to it, or keep it as a Delta table."
        )
    busiest, most_frequent = (
        busiest_customers(histories, cohort_counts),
        most_frequent_buyers(histories, cohort_counts, plan),
    )
    for warning in count_warnings(cohort_counts, busiest, most_frequent, plan):
        warn(warning)
    return cohort_counts


def summary_settings(arguments: dict[str, Any], **sections: Any) -> Settings:
    if arguments.get("cohort_period", "") is None:
        arguments = {**arguments, "cohort_period": "none"}
    plain = {SETTING_OF[name]: v.tolist() if hasattr(v, "tolist") else v for name, v in arguments.items()}
    return load_settings(overrides={**plain, **sections})


def _spark_plan(transactions: Any, settings: Settings, price_index: Any, **wanted: bool) -> tuple[DataFrame, Plan]:
    if not hasattr(transactions, "sparkSession"):
        raise InputError(
            f"The transactions are a {type(transactions).__name__}. Pass a pandas or a Spark DataFrame, "
            "such as pandas.read_csv(path, dtype=str)."
        )
    from clvspark.io.transactions_spark import parse_spark_transactions
    from clvspark.summary.screening_spark import count_by_day

    seconds = settings.time_unit == "hour"
    parsed = parse_spark_transactions(transactions, settings.input, attributes=settings.cohorts.by, seconds=seconds)
    window = accepted(find_window(count_by_day(parsed, settings.input), settings), settings)
    return parsed, plan_on_spark(parsed, settings, window, _warn, price_index, **wanted)


def _pandas_histories(
    transactions: pd.DataFrame, settings: Settings, price_index: Any, **wanted: bool
) -> histories_pandas.PandasHistories:
    return checked_histories(*plan_on_pandas(transactions, settings, price_index, _warn, **wanted), _warn)


def plan_on_pandas(
    transactions: pd.DataFrame, settings: Settings, price_index: Any, warn: Callable[[str], None], **wanted: bool
) -> tuple[pd.DataFrame, Plan]:
    """The numbered rows of a pandas log, and their plan."""
    seconds = settings.time_unit == "hour"
    parsed = parse_pandas_transactions(transactions, settings.input, attributes=settings.cohorts.by, seconds=seconds)
    rows = histories_pandas.numbered(parsed, settings.input.exclude_customers)
    window = accepted(find_window(histories_pandas.count_by_day(rows), settings), settings, warn)
    if window.counts["rows_excluded"]:
        found = set(rows.loc[rows["excluded"], "customer_id"].astype(str))
        for warning in unmatched_ids(settings.input.exclude_customers, found):
            warn(warning)
    signups = None
    if settings.input.signup_date:
        days = rows.loc[rows["day"].notna() & ~rows["excluded"], "signup_day"].value_counts()
        signups = earliest_signup({int(day): n for day, n in days.items()}, settings, window)
    factors = read_price_factors(price_index, window, settings.input.timezone, warn, None)
    return rows, Plan(settings, window, price_factors=factors, earliest_signup=signups, **wanted)


def checked_histories(rows: pd.DataFrame, plan: Plan, warn: Callable[[str], None]) -> histories_pandas.PandasHistories:
    """The pandas twin of `checked_counts`."""
    histories = histories_pandas.PandasHistories(rows, plan)
    cohort_counts = histories.cohort_counts()
    check_cohort_count(cohort_counts)
    for warning in count_warnings(cohort_counts, histories.busiest(), histories.most_frequent(), plan):
        warn(warning)
    return histories


def accepted(window: DateWindow, settings: Settings, warn: Callable[[str], None] | None = None) -> DateWindow:
    warn = warn or _warn
    if window.rejects_too_many(settings.input.max_rejected_share):
        raise InputError(
            f"{window.describe_rejected()} That is above max_rejected_share ({settings.input.max_rejected_share:g}). "
            + " ".join([*window.warnings, "Correct the rows, or raise max_rejected_share."])
        )
    for warning in window.warnings:
        warn(warning)
    if window.reasons:
        warn(window.describe_rejected())
    window.require_purchases()
    return window


def read_price_factors(
    index: Any, window: DateWindow, timezone: str, warn: Callable[[str], None], spark: SparkSession | None
) -> Any:
    if index is None:
        return None
    if isinstance(index, str | os.PathLike):
        index = Source(path=os.fspath(index))
    source = index if isinstance(index, Source) else Source()
    if index is source and spark is not None:
        from clvspark.io.sources import open_source

        index = open_source(spark, source, columns=INDEX_COLUMNS).frame
    elif index is source:
        header, *cells = [row for row in read_cells(str(source.path)) if any(row)] or [[]]
        index = pd.DataFrame(cells).rename(columns=dict(enumerate(header)))
    if hasattr(index, "sparkSession"):
        index = collected(index.limit(MAX_INDEX_ROWS + 1))
    if not isinstance(index, pd.DataFrame):
        raise SettingsError(f"price_index is a {type(index).__name__}. Pass a frame or a file with date and index.")
    return price_factors(index, source, window, timezone, warn)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)
