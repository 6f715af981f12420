"""Columns that mark some rows as not sales, or as another stage of the same payment. The whole log has its say."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd
import yaml

from clvspark.config.input import NONE, InputSettings
from clvspark.config.record import plain
from clvspark.errors import some_of
from clvspark.io.logs.detection import RowSample, is_named
from clvspark.io.logs.rules import FIGURE
from clvspark.io.parsing.expressions_pandas import matches

FEW_VALUES = 60
_UNPAID = (
    r"^(?:wc-|order[ _]|payment[ _])?(?:(?:fail|failure|cancel+|cancellation|void|declin|denied|reject|unpaid|not paid|"
    r"pending|expir|abandon|draft|on[- _]hold|refund|return|chargeback|revers|reversal|fraud|error|storniert|annul.e?|"
    r"unavailable|quotation|pro[- ]?forma|queued|scheduled|upcoming|skipped|authori[sz](?:ed|ation)|incomplete|"
    r"unsuccessful|uncaptured|uncollectible|disputed?|deleted|duplicate|credit[ _](?:note|memo)|written[ _]off|"
    r"awaiting[ _](?:payment|capture))(?:e?d|s)?(?![a-z])|(?:test|sandbox|quote|estimate|(?:pre-?)?auth)(?: order)?$)"
)
_PAID = (
    r"^(?:wc-)?(?:paid|ok|completed?|succe(?:ss|eded|ssful)|captured?|settled|charged?|sale|sales[ _](?:order|receipt)|"
    r"purchase|payment|invoice|live)$"
)
_SENT = r"^(?:shipped|delivered)$"
# What a status may also be, for an order that is a sale.
_SOLD = (
    r"purchase|renew|subscri|partial|ship|deliver|fulfil|dispatch|transit|pack|pick|ready|process|confirm|approv|accept|"
    r"^(?:new|placed|ordered|done|closed|locked|invoiced|billed|posted|received|collected|active|archived|finished|"
    r"cleared|sold|booked|back-?order(?:ed)?)$"
)
_OTHER_MONEY = (
    r"^(?:payout|transfer|fee|deposit|withdrawal|adjustment|tip|gift[ _]card|top[- _]?up|hold|expense|bill)s?$"
)
_NO, _YES = r"^(?:false|0|no|n|f)$", r"^(?:true|1|yes|y|t|x)$"
_REFUND = r"^(?:refund|return)s?$"


class Doubt(NamedTuple):
    """A warning, and the settings of `input` that would answer it."""

    message: str
    remedy: Mapping[str, Any] = {}

    def text(self, given: InputSettings) -> str:
        """A setting of several columns is shown whole, as it replaces the one that is `given`."""
        pairs = [f"input.{key}: {in_yaml(value)}" for key, value in merged(given, [self]).items()]
        return f"{self.message} To paste: {'; '.join(pairs)}" if pairs else self.message


def merged(given: InputSettings, doubts: list[Doubt]) -> dict[str, Any]:
    """The remedies as one set of settings."""
    found: dict[str, Any] = {}
    for key, value in (pair for doubt in doubts for pair in doubt.remedy.items()):
        if isinstance(before := found.get(key, getattr(given, key)), Mapping) and key != "exchange_rates":
            value = {**before, **{name: [*before.get(name, ()), *values] for name, values in value.items()}}
        found[key] = value
    return found


def in_yaml(value: object) -> str:
    """On one line."""
    return yaml.safe_dump([plain(value)], allow_unicode=True, default_flow_style=True, width=10**6).strip()[1:-1]


def described(counts: pd.Series) -> str:
    return some_of([f"{value} ({rows:,})" for value, rows in counts.sort_values(ascending=False).items()], 8)


def may_mark(sample: RowSample, name: str, settings: InputSettings) -> bool:
    """Whether a column that no setting uses is worth counting."""
    return _is_flag(name, settings) or _is_status(sample, name, settings)


def _is_flag(name: str, settings: InputSettings) -> bool:
    # An order's further lines leave the day of payment blank.
    dated = is_named(name, "payment date") and not (settings.order_id or settings.fill_down)
    answered = (
        name in settings.drop or name in settings.refund_rows or (settings.refunded and is_named(name, "refunded"))
    )
    return not answered and (dated or is_named(name, "undone", "done"))


def _is_status(sample: RowSample, name: str, settings: InputSettings) -> bool:
    if settings.preset != NONE or is_named(name, "not status") or sample.labels(name).nunique() > FEW_VALUES:
        return False
    return is_named(name, "status", "kind") or sample.share(name, f"{_PAID}|{_SENT}") > 0


def marked_rows(sample: RowSample, name: str, counts: pd.Series, settings: InputSettings) -> Doubt | None:
    """`counts` are the rows with each of the column's values, among those that `keep` and `drop` leave."""
    labels = sample.labels(name)

    def are_negative(pattern: str) -> bool:  # Such refunds are read rightly.
        return bool(settings.amount) and sample.has_negatives(
            str(settings.amount), labels.index[matches(labels, pattern)]
        )

    if _is_flag(name, settings) and not are_negative(rf"{_YES}|\d\d") and (doubt := _flags(name, counts)):
        return doubt
    if not _is_status(sample, name, settings):
        return None
    answered = ["", FIGURE, *settings.refund_rows.get(name, ()), *settings.reversal_rows.get(name, ())]
    counts = counts.drop(answered, errors="ignore")
    negative = [each for each in _among(counts, _UNPAID).index if are_negative(f"^{re.escape(each)}$")]
    return _statuses(name, counts.drop(negative))


def _among(counts: pd.Series, pattern: str) -> pd.Series:
    return counts[matches(counts.index.to_series(), pattern)]


def _statuses(name: str, counts: pd.Series) -> Doubt | None:
    doubted = {*_among(counts, _UNPAID).index}
    if len(_among(counts, _PAID)) and is_named(name, "status"):
        doubted |= {*counts.index} - {*_among(counts, f"{_PAID}|{_SOLD}").index}
    elif len(_among(counts, _PAID)) and is_named(name, "kind"):
        doubted |= {*_among(counts, _OTHER_MONEY).index}
    doubted |= {"payment"} if {"invoice", "payment"} <= {*counts.index} else set()
    if not doubted:
        return None
    unpaid = counts[sorted(doubted)]
    return Doubt(
        f"The column {name!r} has rows that do not look like paid sales, and they count as sales: {described(unpaid)}. "
        "Leave them out with input.drop, or list the values that are sales in input.keep. If they are refunds with "
        "positive amounts, list them in input.refund_rows.",
        {"refund_rows" if len(_among(unpaid, _REFUND)) == len(unpaid) else "drop": {name: list(unpaid.index)}},
    )


def _flags(name: str, counts: pd.Series) -> Doubt | None:
    """Such as `is_test`, `cancelled_at`, `paid` or `paid_at`."""
    yes, no, figures = _among(counts, _YES), _among(counts, _NO), counts.get(FIGURE, 0)
    remedy: dict[str, Any]
    if is_named(name, "undone"):
        is_amount = (
            is_named(name, "refunded")
            and not is_named(name, "moment")
            and len(counts) > len(yes) + len(no) + ("" in counts)
        )
        rows, remedy = (yes.sum() + figures) * (not is_amount), {"keep": {name: [None, *no.index]}}
    elif len(yes):
        rows, remedy = no.sum(), {"drop": {name: list(no.index)}}
    else:
        rows, remedy = counts.get("", 0) * bool(figures), {"drop": {name: [None]}}
    if not rows:
        return None
    return Doubt(
        f"The column {name!r} seems to mark some orders as not paid or not real ({rows:,}), and they count as sales. "
        "Leave them out. If they are sales, list all the column's values in input.keep, or one that it lacks in "
        "input.drop.",
        remedy,
    )
