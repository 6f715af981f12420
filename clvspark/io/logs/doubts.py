"""Columns that no setting deals with, and that suggest the wrong rows or amounts are being added up."""

import difflib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from clvspark.config.input import NONE, InputSettings
from clvspark.errors import some_of
from clvspark.io.logs.columns import FILTERS, expected_columns
from clvspark.io.logs.detection import FirstRows, is_named, words
from clvspark.io.names import find_column
from clvspark.io.parsing.expressions_pandas import matches
from clvspark.io.parsing.number_rules import CURRENCIES

_FEW_VALUES = 60
_SPLIT_SHARE = 0.01
_UNPAID = (
    r"^(?:wc-|order |payment )?(?:fail|failure|cancel+|cancellation|void|declin|denied|reject|unpaid|not paid|pending|"
    r"expir|abandon|draft|on[- _]hold|refund|return|chargeback|revers|reversal|fraud|error|storniert|"
    r"annul.e?|unavailable)(?:e?d|s)?(?![a-z])"
)
_PAID = (
    r"^(?:wc-)?(?:paid|ok|completed?|succe(?:ss|eded|ssful)|shipped|delivered|captured|settled|sale|purchase|payment)$"
)
_NO = r"^(?:false|0|no|n|f)$"
_REFUND = r"^(?:refund|return)s?$"

# Of some columns, the number of rows with each value, among the rows that `keep` and `drop` leave.
ValueCounter = Callable[[Sequence[str]], Mapping[str, pd.Series]]


class Doubt(NamedTuple):
    """A warning, and the settings that would answer it."""

    message: str
    remedy: Mapping[str, Any] = {}


def doubts(first: FirstRows, given: InputSettings, settings: InputSettings, count: ValueCounter) -> list[Doubt]:
    """`settings` are the `given` ones after choosing. Where those say `none` of a column, it is not doubted."""
    # A column in `keep` has had its say, but `drop` and `refund_rows` may have missed some of its values.
    used = expected_columns(replace(settings, drop={}, refund_rows={}))
    unused = [name for name in first.names if name not in used and len(first.labels(name))]
    found = [*_labels(first, given, settings, unused, count), *_mistyped(first, given), _split(first, settings)]
    if amount := settings.amount:
        found += [_order_totals(first, settings, unused) if not (settings.order_id or given.order_id) else None]
        if not (given.quantity or settings.quantity or found[-1] or (settings.order_id and not settings.by_line)):
            found += [_unit_price(first, amount, name) for name in first.quantities(unused)]
        if not (settings.refunded or given.refunded) and settings.refunds == "net":
            found += [_refunds(first, amount, name) for name in unused if is_named(name, "refunded")]
            found += [_partial_refunds(first, name) for name in settings.keep if not settings.refund_rows]
    return [doubt for doubt in found if doubt]


def _labels(
    first: FirstRows, given: InputSettings, settings: InputSettings, unused: list[str], count: ValueCounter
) -> list[Doubt | None]:
    """Doubts of currencies and statuses, whose values are counted in the whole log."""
    few = [name for name in unused if first.labels(name).nunique() <= _FEW_VALUES]
    currencies = [n for n in few if is_named(n, "currency") or first.labels(n).isin(CURRENCIES).all()]
    if settings.currency or given.currency == NONE or not settings.amount:
        currencies = []
    # Such as Converted Currency beside Converted Amount.
    own = [n for n in currencies if words(n) - {"currency"} and words(n) - {"currency"} <= words(settings.amount or "")]
    statuses = [n for n in few if is_named(n, "status") or (first.share(n, _UNPAID) and first.share(n, _PAID))]
    statuses = [name for name in statuses if not is_named(name, "not status") and settings.preset == NONE]
    currencies = own or currencies
    counts = count([*currencies, *statuses]) if currencies or statuses else {}
    found = [_currencies(name, counts[name]) for name in currencies]
    for name in statuses:
        labels, left = first.labels(name), counts[name].drop(list(settings.refund_rows.get(name, ())), errors="ignore")
        if settings.amount and first.has_negatives(settings.amount, labels.index[matches(labels, _REFUND)]):
            left = left[~matches(left.index.to_series(), _REFUND)]  # These are read rightly.
        found.append(_statuses(name, left))
    return found + [_flags(first, name) for name in unused if settings.preset == NONE and name not in settings.drop]


def described(counts: pd.Series) -> str:
    return some_of([f"{value} ({rows:,})" for value, rows in counts.sort_values(ascending=False).items()], 8)


def _currencies(name: str, counts: pd.Series) -> Doubt | None:
    if len(counts := counts[matches(counts.index.to_series(), r"^\D")]) < 2:
        return None
    return Doubt(
        f"The column {name!r} has rows in several currencies: {described(counts.rename(str.upper))}. Their amounts "
        f"are added up as they are. Set input.currency to {name!r} and give input.exchange_rates, or set "
        "input.currency: none if the amounts are in one currency already.",
        {"currency": name, "exchange_rates": {code.upper(): None for code in counts.index}},
    )


def _statuses(name: str, counts: pd.Series) -> Doubt | None:
    if (unpaid := counts[matches(counts.index.to_series(), _UNPAID)]).empty:
        return None
    return Doubt(
        f"The column {name!r} has rows that do not look like paid sales, and they count as sales: {described(unpaid)}. "
        "Leave them out with input.drop, or list the values that are sales in input.keep. If they are refunds with "
        "positive amounts, list them in input.refund_rows.",
        {"refund_rows" if matches(unpaid.index.to_series(), _REFUND).all() else "drop": {name: list(unpaid.index)}},
    )


def _flags(first: FirstRows, name: str) -> Doubt | None:
    """Such as `is_cancelled`, `cancelled_at` or `paid`."""
    labels = first.labels(name)
    no = sorted(labels[matches(labels, _NO)].unique())
    if is_named(name, "undone") and not labels.isin(no).all():
        remedy: dict[str, Any] = {"keep": {name: [None, *no]}}
    elif is_named(name, "done") and no and labels.nunique() == 2:
        remedy = {"drop": {name: no}}
    else:
        return None
    return Doubt(
        f"The column {name!r} seems to mark some orders as not paid, and they count as sales. List the values that "
        "are sales in input.keep, with null for a blank.",
        remedy,
    )


def _mistyped(first: FirstRows, given: InputSettings) -> Iterator[Doubt]:
    for key in FILTERS:
        for name, values in getattr(given, key).items():
            present = set(first.labels(find_column(first.names, name)))
            for value in sorted(set(values) - present - {""}):
                if close := difflib.get_close_matches(value, present - set(values), 1, 0.85):
                    yield Doubt(f"input.{key} lists {value!r} for {name!r}, where the log has {close[0]!r}. Check it.")


def _split(first: FirstRows, settings: InputSettings) -> Doubt | None:
    """Whether buyers who are known by the second id also occur under the first."""
    if not settings.fallback_id or settings.guest_ids and settings.refund_rows:
        return None
    main, second = first.labels(settings.customer_id), first.labels(settings.fallback_id[0])
    main, second = (ids[~ids.isin(settings.guest_ids)] for ids in (main, second))
    alone = second[~second.index.isin(main.index)]
    if (twice := alone.isin(second.drop(alone.index)).sum()) <= _SPLIT_SHARE * len(first.rows):
        return None
    return Doubt(
        f"Of the first {len(first.rows):,} rows, {twice:,} have no {settings.customer_id!r} but a "
        f"{settings.fallback_id[0]!r} that also occurs with one, so those buyers count as two customers. If that "
        f"column is the fuller, set input.customer_id to it.",
        {"customer_id": settings.fallback_id[0]},
    )


def _unit_price(first: FirstRows, amount: str, quantity: str) -> Doubt | None:
    found = first.is_unit_price(amount, quantity)
    if not (first.sizes(quantity) > 1).any() or not (is_named(amount, "price") if found is None else found):
        return None
    return Doubt(
        f"The amount {amount!r} looks like the price of one unit, and is not multiplied by anything. If so, set "
        f"input.quantity to {quantity!r}. If it is a total already, set input.quantity: none.",
        {"quantity": quantity},
    )


def _order_totals(first: FirstRows, settings: InputSettings, unused: list[str]) -> Doubt | None:
    amount = str(settings.amount)
    varied = [name for name in unused if first.labels(name).nunique() > len(first.rows) / 20]
    for order in sorted(varied, key=lambda name: not is_named(name, "order")):
        with_one, orders = first.orders_with_one_amount(order, amount, settings.date)
        if with_one >= max(3, 0.9 * orders, len(first.rows) / 200) and first.labels(amount).nunique() >= 5:
            return Doubt(
                f"Rows with the same {order!r} look like the lines of one order, with its total {amount!r} on one of "
                f"them or on each. If so, set input.order_id to {order!r}, so that it counts once. If not, to none.",
                {"order_id": order},
            )
    return None


def _partial_refunds(first: FirstRows, name: str) -> Doubt | None:
    if not first.share(name, "^partial.*refund"):
        return None
    return Doubt(
        f"The column {name!r} has orders that were refunded in part, and they count in full. Export the refunded "
        "amounts too, or set input.refunded: none to accept that."
    )


def _refunds(first: FirstRows, amount: str, name: str) -> Doubt | None:
    rows = first.labels(name).index[matches(first.labels(name), r"[1-9]")]
    # Refunds that are negative rows of their own are taken off, whatever a further column says of them.
    if rows.empty or first.has_dates(name) or is_named(name, "remark") or first.has_negatives(amount, rows):
        return None
    return Doubt(
        f"The column {name!r} seems to tell of refunds, which are not taken off. If it holds their amounts, set "
        f"input.refunded to {name!r}. If the amounts are net already, set input.refunded: none.",
        {"refunded": name} if first.has_numbers(name) else {},
    )
