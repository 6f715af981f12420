"""A customer base: all that the later stages need of a log."""

from __future__ import annotations

import datetime as dt
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from clvspark.config.settings import Settings
from clvspark.customers.cohort_counts import check_group_sizes
from clvspark.customers.histories import Histories
from clvspark.customers.plan import Plan
from clvspark.customers.sample import PurchaseSample
from clvspark.customers.steps import checked_counts, cohort_months, make_plan, parse_log, sample_share
from clvspark.customers.summarize import log_settings, summarize
from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import plural
from clvspark.findings import Finding, Findings, warn_caller
from clvspark.public import public


@dataclass(frozen=True, eq=False, repr=False)
class CustomerBase:
    """A log, reduced to what models are fitted to, as `customer_base` returns it. It can stand in for its `summary`.

    Attributes
    ----------
    summary : pandas or Spark DataFrame
        One row a customer, with the columns of `customer_summary`.
    sample : PurchaseSample or None
        The single purchases of up to 50,000 customers, which alone can be wound back to an earlier day. There is none
        with sign-up dates or with hours.
    settings : Settings
        Those with which the log was read.
    as_of : date
        The last day of the data.
    time_unit : str
        That of the summary.
    has_amounts : bool
        Whether the log has money in it.
    months : pandas.DataFrame
        The rows of `cohort_months`.
    findings : list of Finding
        What looked wrong in the log.
    """

    summary: Frame
    sample: PurchaseSample | None
    settings: Settings
    as_of: dt.date
    time_unit: str
    has_amounts: bool
    months: pd.DataFrame = field(default_factory=pd.DataFrame)
    findings: Sequence[Finding] = ()

    def _as_frame(self) -> Frame:
        return self.summary

    def __repr__(self) -> str:
        return f"<Customer base as of {self.as_of}, with {plural(len(self.findings), 'finding')}>"


def without_unit(base: CustomerBase) -> Frame:
    """The summary for callers that pass `time_unit` along, and so need not carry it to Python in every row."""
    return base.summary[[name for name in base.summary.columns if name != "time_unit"]]


def has_sample(settings: Settings) -> bool:
    """A sample holds whole days, and no sign-ups."""
    return settings.time_unit != "hour" and not settings.input.signup_date


def for_a_base(plan: Plan, purchase_dates: bool = False) -> Plan:
    settings = plan.settings
    dated, statistics = purchase_dates or settings.needs_purchase_dates, settings.model.statistics
    return replace(plan, purchase_dates=dated, months=True, sample=has_sample(settings), statistics=statistics)


def base_of(histories: Histories, counts: pd.DataFrame, findings: Sequence[Finding]) -> CustomerBase:
    """From histories under a plan `for_a_base`, and their `checked_counts`."""
    check_group_sizes(counts)
    plan, summary, sample = histories.plan, histories.summary(), None
    if plan.sample:
        sample = PurchaseSample.of(
            engine_of(summary).collect_many(histories.sample(sample_share(counts))), plan.window.as_of
        )
    settings, months = plan.settings, cohort_months(histories)
    facts = plan.as_of, settings.time_unit, bool(settings.input.amount)
    return CustomerBase(summary, sample, settings, *facts, months, tuple(findings))


@public(summarize, ["family"])
def customer_base(transactions: Frame | str | os.PathLike[str], **options: Any) -> CustomerBase:
    """Reduce a transaction log to what `Calibrated` needs: a summary, and a sample of single purchases.

    Returns
    -------
    CustomerBase
        Its `summary` is that of `summarize(..., family="calibrated")`. For a Spark log that is lazy.

    Examples
    --------
    >>> import clvspark as clv
    >>> base = clv.customer_base(clv.simulate_orders(500), cohort_period="quarter")
    >>> len(base.summary), base.findings
    (500, ())
    """
    price_index, dated = options.pop("price_index", None), options.pop("purchase_dates", False)
    log, found = parse_log(transactions, log_settings(**options)), Findings(warn_caller)
    with log.histories(for_a_base(make_plan(log, price_index, found.warn), dated)).cached() as histories:
        return base_of(histories, checked_counts(histories, found.warn), found)
