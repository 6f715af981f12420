"""Columns that no setting deals with, and that suggest the wrong rows or amounts are being added up."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from clvspark.config.input import NONE, InputSettings
from clvspark.errors import some_of
from clvspark.io.logs.columns import expected_columns
from clvspark.io.logs.detection import FirstRows, is_named
from clvspark.io.parsing.expressions_pandas import matches
from clvspark.io.parsing.number_rules import CURRENCIES

_FEW_VALUES = 60
_UNPAID = (
    r"^(?:wc-|order |payment )?(?:fail|cancel|void|declin|denied|reject|unpaid|not paid|pending|expired|abandon|"
    r"draft|on[- _]hold|refund|return|chargeback|revers|fraud|error|storn|fehlgeschlagen|annul|unavailable)"
)
_REFUND = r"^(?:refund|return)$"

# Of some columns, the number of rows with each value, among the rows that `keep` and `drop` leave.
ValueCounter = Callable[[Sequence[str]], Mapping[str, pd.Series]]


class Doubt(NamedTuple):
    """A warning, and the settings that would answer it."""

    message: str
    remedy: Mapping[str, Any] = {}


def doubts(first: FirstRows, given: InputSettings, settings: InputSettings, count: ValueCounter) -> list[Doubt]:
    """`settings` are the `given` ones after choosing. Where those say `none` of a column, it is not doubted."""
    unused = [name for name in first.names if name not in expected_columns(settings)]
    few = [name for name in unused if 0 < first.labels(name).nunique() <= _FEW_VALUES]
    currencies = [n for n in few if is_named(n, "currency") or first.labels(n).isin(CURRENCIES).all()]
    statuses = [n for n in few if is_named(n, "status") or first.share(n, _UNPAID)]
    if settings.currency or given.currency == NONE or not settings.amount:
        currencies = []
    statuses = [name for name in statuses if not is_named(name, "not status") and settings.preset == NONE]
    counts = count([*currencies, *statuses]) if currencies or statuses else {}
    found = [_currencies(name, counts[name]) for name in currencies]
    found = [] if None in found and len(found) > 1 else found  # The amounts are likely in the one that is constant.
    found += [_statuses(name, counts[name], first.share(settings.amount or name, "[-(]") > 0) for name in statuses]
    if settings.amount and not given.quantity and not settings.quantity and not settings.order_id:
        found += [_unit_price(first, settings.amount, name) for name in first.quantities(unused)]
        if given.order_id != NONE:
            found += [_repeated_totals(first, settings.amount, name) for name in unused if is_named(name, "order")]
    if settings.amount and not (settings.refunded or given.refunded) and settings.refunds == "net":
        # Refunds that are rows of their own are taken off, whatever a further column says of them.
        negative = any(is_named(name, "refunded") for name in unused) and first.share(settings.amount, "[-(]")
        found += [_refunds(first, name) for name in unused if is_named(name, "refunded") and not negative]
    return [doubt for doubt in found if doubt]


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


def _statuses(name: str, counts: pd.Series, has_negatives: bool) -> Doubt | None:
    values = counts.index.to_series()
    refunds = matches(values, _REFUND)
    # Rows of refunds that are negative are read rightly.
    if (unpaid := counts[matches(values, _UNPAID) & ~(refunds & has_negatives)]).empty:
        return None
    return Doubt(
        f"The column {name!r} has rows that do not look like paid sales, and they count as sales: {described(unpaid)}. "
        "Leave them out with input.drop, or list the values that are sales in input.keep. If they are refunds with "
        "positive amounts, list them in input.refund_rows.",
        {"refund_rows" if matches(unpaid.index.to_series(), _REFUND).all() else "drop": {name: list(unpaid.index)}},
    )


def _unit_price(first: FirstRows, amount: str, quantity: str) -> Doubt | None:
    if not (first.sizes(quantity) > 1).any() or not first.is_unit_price(amount, quantity):
        return None
    return Doubt(
        f"The amount {amount!r} looks like the price of one unit, as it does not grow with {quantity!r}. If so, set "
        f"input.quantity to {quantity!r}. If it is a total already, set input.quantity: none.",
        {"quantity": quantity},
    )


def _repeated_totals(first: FirstRows, amount: str, order: str) -> Doubt | None:
    orders = first.labels(amount).groupby(first.labels(order)).agg(["size", "nunique"])
    several = orders[orders["size"] > 1]
    if len(several) < 3 or (several["nunique"] == 1).mean() < 0.9 or first.labels(amount).nunique() < 5:
        return None
    return Doubt(
        f"The lines that share a value of {order!r} all have the same {amount!r}, which looks like the order's total. "
        f"It is added up once for each line. If so, set input.order_id to {order!r}, and otherwise to none.",
        {"order_id": order},
    )


def _refunds(first: FirstRows, name: str) -> Doubt | None:
    if first.has_dates(name) or not first.share(name, r"[1-9]") or is_named(name, "remark"):
        return None
    return Doubt(
        f"The column {name!r} seems to tell of refunds, which are not taken off. If it holds their amounts, set "
        f"input.refunded to {name!r}. If the amounts are net already, set input.refunded: none.",
        {"refunded": name} if first.has_numbers(name) else {},
    )
