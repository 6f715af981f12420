"""From a transaction log to customer summaries: Spark in, Spark out; pandas in, pandas out."""

from __future__ import annotations

import datetime as dt
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from clvspark.config import Settings, load_settings
from clvspark.config.fields import Unnamed, build
from clvspark.config.model import CALIBRATED, PLAIN, ModelSettings
from clvspark.customers.steps import checked_counts, make_plan, parse_log
from clvspark.engines.protocol import Frame
from clvspark.findings import warn_caller
from clvspark.public import public
from clvspark.timeunits import Date

SUMMARY_ONLY = ("purchase_dates", "family")  # keywords of `summarize` that are not about reading the log
_NO_SETTINGS = ("transactions", "price_index")
_MANY_REFUNDS = 0.1
_SETTING_OF = {"as_of": "as_of", "time_unit": "time_unit", "cohort_period": "cohorts.period"}
_SETTING_OF |= {name: f"cohorts.{name}" for name in ("merge_before", "first_amount_breaks", "by")}


@public()
def summarize(
    transactions: Frame | str | os.PathLike[str],
    *,
    customer_id: str = Unnamed("customer_id"),
    date: str = Unnamed("date"),
    amount: str | None = Unnamed("amount"),
    as_of: Date | None = None,
    time_unit: str = "week",
    cohort_period: str | None = "month",
    merge_before: Date | None = None,
    first_amount_breaks: Sequence[float] = (),
    by: str | Sequence[str] = (),
    refunds: str = "net",
    timezone: str | dt.tzinfo = Unnamed("UTC"),
    date_format: str | None = None,
    decimal_mark: str | None = None,
    start: Date | None = None,
    price_index: Frame | str | os.PathLike[str] | None = None,
    signup_date: str | None = None,
    earliest_date: Date | None = None,
    latest_date: Date | None = None,
    exclude_customers: Sequence[str | int] = (),
    max_rejected_share: float = 0.01,
    first_purchase_date: str | None = None,
    preset: str = "auto",
    keep: Mapping[str, Any] | None = None,
    drop: Mapping[str, Any] | None = None,
    refund_rows: Mapping[str, Any] | None = None,
    quantity: str | None = None,
    order_id: str | None = None,
    line_amounts: bool = False,
    refunded: str | None = None,
    currency: str | None = None,
    exchange_rates: Frame | Mapping[str, float] | str | os.PathLike[str] | None = None,
    guests: str = Unnamed("reject"),
    guest_ids: Sequence[str | int] = (),
    fallback_id: str | Sequence[str] = (),
    ignore_email_case: bool = True,
    times: str = Unnamed("local"),
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header: bool | None = None,
    subtract: str | Sequence[str] = (),
    minor_units: bool | None = None,
    reversal_rows: Mapping[str, Any] | None = None,
    resent_orders: str | None = None,
    fill_down: bool | None = None,
    purchase_dates: bool = False,
    family: str | None = None,
) -> Any:
    """Reduce a transaction log to one row a customer, which is all that the models need.

    Parameters
    ----------
    transactions : DataFrame or path
        One row an order or a line of one: a pandas, polars, Arrow, Spark or pandas-on-Spark frame, or a local CSV,
        Excel, JSON or Parquet file, or a folder, pattern or list of such. Dates and amounts may be text.
    customer_id, date : str
        The columns with the customer's id and with the date or time of each row. Without columns of these
        names, a preset supplies them, or they are chosen if only one reading is plausible.
    amount : str or None
        The column of amounts, in which a refund is negative. With None, purchases are counted and money is not.
    as_of : date or str, optional
        The last day to use. By default it is the last date in the log. Of a timestamp it is the day as written,
        and with the unit "hour" its time counts too.
    time_unit : {"hour", "day", "week", "month", "year"}
        The unit of `recency` and `age`. A customer's rows of one day are one purchase; with "hour", of one second.
    cohort_period : {"week", "month", "quarter", "year"} or None
        The period of acquisition that makes a cohort. With None, customers are not split by date.
    merge_before : date or str, optional
        Customers who were acquired before this day form one cohort.
    first_amount_breaks : list of float
        Split each cohort at these values of the first order.
    by : str or list of str
        Split each cohort by these columns, such as a channel, as they are on the first purchase.
    refunds : {"net", "ignore"}
        Whether negative amounts lower the customer's order values. They never count as purchases.
    timezone : str or zoneinfo.ZoneInfo
        The zone whose calendar day a timestamp falls on, such as "Europe/Berlin". By default it is the zone of a
        pandas column that has one, or else UTC.
    date_format, decimal_mark : str, optional
        Needed only where text leaves them open: such as "day-first" or "dd/MM/yyyy", and "point" or "comma".
    start : date or str, optional
        Earlier rows are left out.
    price_index : DataFrame or path, optional
        A table of `date` and `index`, by which amounts are restated in the money of `as_of`.
    signup_date : str, optional
        A column of dates that start the customers' clocks. `frequency` then counts the first purchase too.
    earliest_date, latest_date : date or str, optional
        Rows outside these are rejected. By default, isolated dates far from the rest of the log are.
    exclude_customers : list
        Ids to leave out, such as one that all guests share.
    max_rejected_share : float
        Rejected rows give a warning, and above this share of all rows an `InputError`.
    first_purchase_date : str, optional
        A column with each customer's true first purchase. Those from before the log begins form a cohort of their own.
    preset : {"auto", "none", "shopify", "stripe", "woocommerce", "square", "paypal"}
        The platform whose export this is. It fills in the arguments that you leave out.
    keep, drop, refund_rows : dict, optional
        Columns with their values, such as `{"status": ["paid"]}`: the only rows to use, rows to leave out, and rows
        that are refunds whatever their sign.
    quantity, refunded : str, optional
        A column by which `amount` is multiplied, and one of refunded amounts that are taken off it.
    order_id : str, optional
        A column that the lines of an order share, where its total stands on one of them or is repeated on each.
    line_amounts : bool
        With `order_id`, whether each line has an amount of its own instead. With `quantity` it always has.
    currency : str, optional
        A column of currencies. If it has several, `exchange_rates` is needed.
    exchange_rates : DataFrame, dict or path, optional
        A table of `currency`, `rate` and optionally `date`, or a dict of rates. Amounts are multiplied by the rate.
    guests : {"reject", "skip"}
        Whether rows with no id are faults, or are left out as guests.
    guest_ids, fallback_id : list, optional
        Ids that stand for no id, such as 0, and the columns to take the id from where there is none.
    ignore_email_case : bool
        Whether ids that are e-mail addresses match in any letter case. The first purchase's spelling is kept.
    times : {"local", "utc", "as_written"}
        Whether times with no offset are in `timezone` or in UTC. With "as_written", offsets are ignored.
    delimiter, encoding, sheet, header : optional
        For a file, where they cannot be worked out: such as ";", "shift_jis", a sheet's name, or False for no header.
    subtract : str or list of str
        Columns of money that is within `amount` but is no sale, such as tips and gift cards sold.
    minor_units : bool, optional
        Whether the amounts are in cents, or the like of each row's currency.
    reversal_rows : dict, optional
        As `refund_rows`, for rows that give a refund back to the shop.
    resent_orders : {"keep", "drop"}, optional
        With `order_id`, what to do with an order that comes again on a later day. By default it is kept and warned of.
    fill_down : bool, optional
        Whether a row with neither id nor date is a further line of the order above it. Odoo's are recognised.
    purchase_dates : bool
        Add `repeat_purchase_dates`, which time-varying covariates, seasons and plots over time need.
    family : str, optional
        The name of a family that is to use it, such as "calibrated", or "auto" for its candidates. Any further
        statistics that it needs are added.

    Returns
    -------
    pandas DataFrame, or a Spark DataFrame for a log on Spark
        The columns of `customer_summary`, among them `cohort`, `frequency` (the number of repeat purchases), `recency`
        (from the first purchase to the last), `age` (from the first purchase to `as_of`) and `mean_order_value` (of
        the repeat purchases). A Spark log is scanned once now, to settle its dates, and its summary is lazy: cache it
        if you use it more than once.

    Examples
    --------
    >>> import pandas as pd
    >>> import clvspark as clv
    >>> dates = ["2024-01-01", "2024-01-08", "2024-01-15"]
    >>> orders = pd.DataFrame({"customer_id": ["ann", "bob", "ann"], "date": dates, "amount": [20, 35, 30]})
    >>> clv.summarize(orders)[["customer_id", "frequency", "recency", "age", "mean_order_value"]]
      customer_id  frequency  recency  age  mean_order_value
    0         ann          1      2.0  2.0              30.0
    1         bob          0      0.0  1.0               NaN
    """
    options = {name: value for name, value in locals().items() if name not in (*_NO_SETTINGS, *SUMMARY_ONLY)}
    settings = log_settings(**options)
    settings = replace(settings, model=ModelSettings(CALIBRATED if family == CALIBRATED else PLAIN))
    statistics = build(ModelSettings, {"family": family}).statistics if family else ()
    log = parse_log(transactions, settings)
    plan = make_plan(log, price_index, warn_caller)
    histories = log.histories(replace(plan, purchase_dates=purchase_dates, statistics=statistics))
    # On Spark these checks cost a shuffle of their own, which only many negative amounts are worth.
    if log.spark is None or plan.window.counts["rows_refunds"] > _MANY_REFUNDS * plan.window.counts["rows_used"]:
        with histories.cached() as kept:
            checked_counts(kept, warn_caller)
    return histories.summary()


def log_settings(sections: Mapping[str, Any] | None = None, **options: Any) -> Settings:
    """The settings that these keywords of `summarize` stand for, with further `sections`."""
    overrides = dict(sections or {})
    for name, value in options.items():
        if name == "cohort_period" and value is None:
            value = "none"
        elif hasattr(value, "tolist") and not isinstance(value, np.datetime64):
            value = value.tolist()
        overrides[_SETTING_OF.get(name, f"input.{name}")] = value
    settings = load_settings(overrides=overrides)
    if isinstance(moment := options.get("as_of"), dt.datetime) and moment.tzinfo:
        zone = settings.input.timezone
        if (day := moment.astimezone(ZoneInfo(zone)).date()) != settings.as_of:
            warn_caller(
                "as_of_zone",
                f"as_of is taken as {settings.as_of}, but in {zone} it falls on {day}. Pass the day you mean.",
            )
    return settings
