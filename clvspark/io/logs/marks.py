"""Columns that mark some rows as not sales, or as another stage of the same payment. The whole log has its say."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd
import yaml

from clvspark.config.input import NONE, InputSettings
from clvspark.config.record import plain
from clvspark.errors import some_of
from clvspark.io.logs.detection import RowSample, is_named, words
from clvspark.io.logs.rules import FIGURE
from clvspark.io.parsing.expressions_pandas import matches

FEW_VALUES = 60
_UNPAID = (
    r"^(?:wc-|order[ _]|payment[ _])?(?:(?:fail|failure|cancel+|cancellation|void|declin|denied|reject|unpaid|not paid|"
    r"pending|expir|abandon|draft|on[- _]hold|refund|return|chargeback|revers|reversal|fraud|error|storniert|annul.e?|"
    r"unavailable|quotation|pro[- ]?forma|queued|skipped|incomplete|unsuccessful|uncaptured|uncollectible|disputed?|"
    r"deleted|duplicate|credit[ _](?:note|memo)|written[ _]off|awaiting[ _](?:payment|capture))(?:e?d|s)?(?![a-z])|"
    r"(?:test|sandbox|quote|estimate)(?: order)?$)"
)
# Of a status, these words count anywhere.
_UNDONE = r"cancel|fail|refus|declin|reject|(?:^|[ _])lost$|^not[ _](?:paid|approved|confirmed|completed)|^unconfirmed"
_CANCELLED = r"cancel|^void"
_PAID = (
    r"^(?:wc-)?(?:paid|ok|completed?|succe(?:ss|eded|ssful)|captured?|settled|charged?|sale|sales[ _](?:order|receipt)|"
    r"purchase|payment|invoice)$"
)
_SENT = r"^(?:shipped|delivered)$"
# What a status may also be, for an order that is a sale.
_SOLD = (
    r"purchase|renew|subscri|partial|ship|deliver|fulfil|dispatch|transit|pack|pick|ready|process|confirm|approv|accept|"
    r"^(?:new|placed|ordered|done|closed|locked|invoiced|billed|posted|received|collected|active|archived|finished|"
    r"cleared|sold|booked|back-?order(?:ed)?)$"
)
_NOT_YET = r"^(?:pre-?)?auth(?:ori[sz](?:ed|ation))?$"
_OTHER_MONEY = r"^(?:payout|transfer|fee|deposit|withdrawal|adjustment|tip|gift[ _]card|top[- _]?up|hold|expense)s?$"
_NO = r"^(?:false|0(?:\.0+)?|no|n|f|nein|non|nee|live|active|not .*)$"
_YES = r"^(?:true|-?1(?:\.0)?|yes|y|t|x|ja|oui|s[ií]|test|sandbox|refunded|returned)$"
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
    returned = is_named(name, "returned") and not (settings.refunded or name in settings.refund_rows)
    return dated or returned or is_named(name, "undone", "test", "done")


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

    if (
        _is_flag(name, settings)
        and not are_negative(rf"{_YES}|\d\d")
        and (doubt := _flags(name, counts, name in settings.drop))
    ):
        return doubt
    if not _is_status(sample, name, settings):
        return None
    answered = ["", FIGURE, *settings.refund_rows.get(name, ()), *settings.reversal_rows.get(name, ())]
    counts = counts.drop(answered, errors="ignore")
    negative = [each for each in _among(counts, f"{_UNPAID}|{_UNDONE}").index if are_negative(f"^{re.escape(each)}$")]
    return _statuses(name, counts.drop(negative))


def _among(counts: pd.Series, pattern: str) -> pd.Series:
    return counts[matches(counts.index.to_series(), pattern)]


def _statuses(name: str, counts: pd.Series) -> Doubt | None:
    def values(pattern: str) -> set[str]:
        return set(_among(counts, pattern).index)

    doubted, paid = values(_UNPAID), values(_PAID) - ({"ok"} if "state" in words(name) else set())  # It is Oklahoma.
    if is_named(name, "delivery"):  # Pending or failed is then said of the parcel.
        doubted = values(_CANCELLED)
    elif is_named(name, "status"):
        doubted |= values(_UNDONE) | (values("") - values(f"{_PAID}|{_SOLD}") if paid else set())
    elif paid:
        doubted |= values(_NOT_YET) | (
            values(_OTHER_MONEY) if is_named(name, "kind") and not is_named(name, "tender") else set()
        )
    doubted |= {"payment"} if {"invoice", "payment"} <= paid else set()
    if not doubted:
        return None
    unpaid = counts[sorted(doubted)]
    return Doubt(
        f"The column {name!r} has rows that do not look like paid sales, and they count as sales: {described(unpaid)}. "
        "Leave them out with input.drop, or list the values that are sales in input.keep. If they are refunds with "
        "positive amounts, list them in input.refund_rows.",
        {"refund_rows" if len(_among(unpaid, _REFUND)) == len(unpaid) else "drop": {name: list(unpaid.index)}},
    )


def _flags(name: str, counts: pd.Series, is_in_drop: bool) -> Doubt | None:
    """Such as `is_test`, `cancelled_at`, `paid` or `paid_at`. Dates cannot be listed, so any `drop` answers them."""
    counts = counts.drop([FIGURE, ""], errors="ignore") if is_in_drop else counts
    yes, no = _among(counts, _YES), _among(counts, _NO)
    others = counts.drop([*yes.index, *no.index, ""], errors="ignore")
    remedy: dict[str, Any] = {"keep": {name: [None, *no.index]}}
    if is_named(name, "undone") or (is_named(name, "returned") and is_named(name, "moment")):
        rows = yes.sum() + others.sum()
    elif is_named(name, "test", "returned"):  # Other values are the arms of a test, or amounts.
        rows = yes.sum() * others.empty
    else:
        marks = [*no.index] or [""] * ("" in counts)
        is_mark = list(others.index) == [FIGURE] * is_named(name, "payment date") and len(counts) > len(marks)
        rows, remedy = counts[marks].sum() * is_mark, {"drop": {name: [each or None for each in marks]}}
    if not rows:
        return None
    return Doubt(
        f"The column {name!r} seems to mark some orders as not paid or not real ({rows:,}), and they count as sales. "
        "Leave them out. If they are sales, list all the column's values in input.keep, or for dates any other value "
        "in input.drop.",
        remedy,
    )
