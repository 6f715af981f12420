"""What becomes of each row of a log, written once for Spark and pandas.

`rows_pandas.py` and `rows_spark.py` make the typed columns that these functions work on.
"""

import operator
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, Protocol

import pandas as pd

from clvspark.config.input import InputSettings
from clvspark.config.presets import Lines
from clvspark.engines.protocol import Frame
from clvspark.io.logs import reasons
from clvspark.io.logs.columns import FILTERS
from clvspark.io.logs.exchange_rates import ExchangeRates
from clvspark.io.parsing import cells

OTHER_DATES = {"signup_": reasons.BAD_SIGNUP, "known_": reasons.BAD_FIRST_PURCHASE}  # which may be blank
FIGURE = "(a number or a date)"  # in place of any of many values, when a column's values are counted
LONG_FIGURE = r"^(?=.*[1-9]).*\d.*\d.*\d"
_WITHOUT_CENTS = "bif clp djf gnf jpy kmf krw mga pyg rwf ugx vnd vuv xaf xof xpf".split()  # noqa: SIM905
_IN_THOUSANDTHS = "bhd jod kwd omr tnd".split()  # noqa: SIM905
_ROUNDING = 1e-11  # What a refund leaves of an order is nothing, if it is below this share.


class TypedRows(Protocol):
    """A frame, with the few operations that Spark and pandas spell differently."""

    @property
    def frame(self) -> Frame: ...

    def __getitem__(self, name: str) -> Any: ...

    def assign(self, columns: Mapping[str, Any]) -> "TypedRows": ...

    def when(self, condition: Any, value: Any, otherwise: Any = None) -> Any: ...

    def missing(self, values: Any) -> Any: ...

    def among(self, values: Any, labels: Sequence[str]) -> Any:
        """Whether each value is one of the labels, of which '' stands for a null."""

    def like(self, values: Any, pattern: str) -> Any:
        """Whether each label matches."""

    def above(self, values: Any, skipped: Any) -> Any:
        """On each row that is `skipped`, the value of the nearest row above it that is not."""

    def over(self, keys: Sequence[str], how: str, values: Any) -> Any:
        """On each row the `sum`, `min`, `max` or `sole` value of the rows with its keys, without their nulls."""

    def later(self, keys: Sequence[str], order: Sequence[str]) -> Any:
        """Whether a row with the same keys comes earlier in this order, in which nulls are last."""

    def first_reason(self, found: Mapping[str, Any]) -> Any:
        """The `reason` that a row has already, or else the first whose condition holds."""

    def rate(self, rates: ExchangeRates, currency: Any, day: Any) -> Any: ...


def id_columns(settings: InputSettings) -> dict[str, str]:
    """The typed name and the input's name of each column of ids. It is empty if one column is taken as it is."""
    if not (settings.fallback_id or settings.guest_ids or settings.order_id):
        return {}
    return {f"id_{i}": name for i, name in enumerate((settings.customer_id, *settings.fallback_id))}


def label_columns(settings: InputSettings) -> dict[str, str]:
    """The typed name and the input's name of each column that is read as lower-case text."""
    names = {f"{key}_{i}": name for key in FILTERS for i, name in enumerate(getattr(settings, key))}
    names |= {f"part_{i}_name": part.name for i, part in enumerate(settings.subtract) if isinstance(part, Lines)}
    return names | ({"currency": settings.currency} if settings.currency else {})


def part_columns(settings: InputSettings) -> dict[str, str]:
    """The same for the numbers that are taken off the amount, in which a blank is zero."""
    names = {"refunded": settings.refunded} if settings.refunded else {}
    for i, part in enumerate(settings.subtract):
        names[f"part_{i}"] = part.price if isinstance(part, Lines) else part
        names |= {f"part_{i}_quantity": part.quantity} if isinstance(part, Lines) else {}
    return names


def heading_columns(settings: InputSettings) -> list[str]:
    """Those that are all blank on a further line of an order."""
    return list(filter(None, (settings.customer_id, *settings.fallback_id, settings.date, settings.order_id)))


def filtered_out(rows: TypedRows, settings: InputSettings) -> dict[str, Any]:
    """The rows that `drop` and `keep` leave out, by reason."""
    found: dict[str, Any] = {}
    for i, (name, values) in enumerate(settings.drop.items()):
        found |= {reasons.dropped(name, value): rows.among(rows[f"drop_{i}"], [value]) for value in values}
    for i, (name, values) in enumerate(settings.keep.items()):
        found[reasons.not_kept(name)] = ~rows.among(rows[f"keep_{i}"], values)
    return found


def known_values(counts: pd.Series) -> pd.Series:
    """The counts of a column's labels, with '' for all missing values."""
    return counts.groupby(["" if label in cells.MISSING else label for label in counts.index]).sum()


def completed(rows: TypedRows, settings: InputSettings) -> TypedRows:
    """Fill a line's blanks from its order, where the other lines agree. Then choose its id and work out its amount."""
    ids = id_columns(settings)
    if settings.fill_down:
        rows = _filled_down(rows)
    if settings.order_id:
        # Receipt numbers may start again each day, so the rest is taken from the lines of one day.
        rows = _filled(rows, ["order"], ["day"])
        labels = [name for name in label_columns(settings) if not name.startswith("part_")]
        shared = [*ids, *labels, *{"second"}.intersection(rows.frame.columns)]
        rows = _filled(rows, ["order", "day"], shared)
    customer = rows["id_0" if ids else "customer_id"]
    for i in range(len(settings.fallback_id)):
        customer = rows.when(rows.missing(customer), rows[f"id_{i + 1}"], customer)
    amount = rows["amount"] * rows["quantity"] if settings.quantity else rows["amount"]
    for i, values in enumerate(settings.refund_rows.values()):
        amount = rows.when(rows.among(rows[f"refund_rows_{i}"], values), -_size(rows, amount), amount)
    return rows.assign({"customer_id": customer, "amount": amount})


def _filled_down(rows: TypedRows) -> TypedRows:
    """A further line keeps its own money, and any label that it has."""
    further, filled = rows["further"], {}
    for name in rows.frame.columns:
        if name.startswith(("customer_id", "id_", "order", "alone")) or name.endswith(("day", "second")):
            filled[name] = rows.above(rows[name], further)
        elif name.startswith((*FILTERS, "attribute_", "currency")):
            filled[name] = rows.when(rows.missing(rows[name]), rows.above(rows[name], further), rows[name])
    return rows.assign(filled)


def _filled(rows: TypedRows, keys: Sequence[str], names: Sequence[str]) -> TypedRows:
    blank = {name: rows.missing(rows[name]) & ~rows["alone"] for name in names}
    return rows.assign({n: rows.when(blank[n], rows.over(keys, "sole", rows[n]), rows[n]) for n in names})


def _size(rows: TypedRows, amount: Any) -> Any:
    return rows.when(amount < 0, -amount, amount)


def with_reasons(
    rows: TypedRows, faults: Mapping[str, Any], settings: InputSettings, rates: ExchangeRates | None
) -> TypedRows:
    """Add `reason`, which is null for a row to use, and make `amount` the net amount in one currency.

    `faults` are those that only the engine can see: of the row's shape, its id and its sign-up date.
    """
    found = {reasons.BAD_ROW: faults.get(reasons.BAD_ROW), **filtered_out(rows, settings)}
    found[reasons.GUEST if settings.guests == "skip" else reasons.NO_ID] = rows.missing(rows["customer_id"])
    found |= {reasons.ROUNDED_ID: faults.get(reasons.ROUNDED_ID), reasons.BAD_DATE: rows.missing(rows["day"])}
    if not settings.amount:  # They would be taken for purchases.
        for key in ("refund_rows", "reversal_rows"):
            for i, (name, values) in enumerate(getattr(settings, key).items()):
                found |= {reasons.dropped(name, each): rows.among(rows[f"{key}_{i}"], [each]) for each in values}
    elif settings.fill_down:  # The order's total stands on its first line.
        found[reasons.ORDER_LINE] = rows["further"] & rows.missing(rows["amount"])
    if settings.amount and (settings.by_line or not settings.order_id):
        found[reasons.BAD_AMOUNT] = rows.missing(rows["amount"])
    rows = _rejecting(rows, found | {why: faults.get(why) for why in OTHER_DATES.values()})
    if settings.refunded:
        rows = _rejecting(rows, {reasons.BAD_AMOUNT: rows.missing(rows["refunded"])})
        rows = rows.assign({"refunded": _size(rows, rows["refunded"])})
    if settings.subtract:
        rows = _with_parts(rows, settings)
    if settings.order_id:
        rows = _one_row_an_order(rows, settings)
    if settings.subtract:
        rows = _less_parts(rows)
    if settings.refunded and settings.refunds == "net":
        paid, net = rows["amount"], rows["amount"] - rows["refunded"]
        # A refund may include tax that the amount does not. It must not turn the purchase into a refund.
        net = rows.when((paid > 0) & (net <= _ROUNDING * paid), 0.0, net)
        rows = rows.assign({"amount": rows.when(paid < 0, paid, net)})
    if settings.minor_units:
        rows = rows.assign({"amount": _in_major_units(rows, settings)})
    if rates is not None:
        rows = rows.assign({"amount": rows["amount"] * rows.rate(rates, rows["currency"], rows["day"])})
        rows = _rejecting(rows, {reasons.NO_RATE: rows.missing(rows["amount"])})
    if settings.reversal_rows and settings.amount:
        rows = _with_refunds_given_back(rows, settings)
    return _with_resent_orders(rows, settings) if settings.order_id else rows


def _with_parts(rows: TypedRows, settings: InputSettings) -> TypedRows:
    """The money that is no sale: `parts` is stated as the amount is, and `line_parts` on each line for itself."""
    parts = lines = rows.when(rows.missing(rows["part_0"]), 0.0, rows["part_0"] * 0)
    for i, part in enumerate(settings.subtract):
        if isinstance(part, Lines):
            worth = rows[f"part_{i}"] * rows[f"part_{i}_quantity"]
            lines = lines + rows.when(rows.like(rows[f"part_{i}_name"], part.pattern), worth, 0.0)
        elif "balance" in part.lower():  # One below zero is what the shop owes.
            parts = parts + rows.when(rows[f"part_{i}"] < 0, 0.0, rows[f"part_{i}"])
        else:
            parts = parts + _size(rows, rows[f"part_{i}"])
    rows = rows.assign({"parts": parts, "line_parts": lines})
    return _rejecting(rows, {reasons.BAD_AMOUNT: rows.missing(rows["parts"] + rows["line_parts"])})


def _less_parts(rows: TypedRows) -> TypedRows:
    """They bring a sale or a refund nearer to zero."""
    amount, taken = rows["amount"], rows["parts"] + rows["line_parts"]
    size = _size(rows, amount)
    rows = _rejecting(rows, {reasons.NO_SALE: (taken > 0) & (size - taken <= _ROUNDING * size)})
    return rows.assign({"amount": rows.when(amount < 0, amount + taken, amount - taken)})


def _in_major_units(rows: TypedRows, settings: InputSettings) -> Any:
    amount = rows["amount"]
    if not settings.currency:
        return amount / 100
    divided = rows.when(rows.among(rows["currency"], _IN_THOUSANDTHS), amount / 1000, amount / 100)
    return rows.when(rows.among(rows["currency"], _WITHOUT_CENTS), amount, divided)


def _with_refunds_given_back(rows: TypedRows, settings: InputSettings) -> TypedRows:
    """A reversal is no purchase. It undoes its customer's refund of the same size, or else a share of each of them."""
    marked = (rows.among(rows[f"reversal_rows_{i}"], each) for i, each in enumerate(settings.reversal_rows.values()))
    rows = rows.assign({"is_reversal": reduce(operator.or_, marked), "size": _size(rows, rows["amount"])})
    for keys in (["customer_id", "size"], ["customer_id"]):
        amount, is_used, is_reversal = rows["amount"], rows.missing(rows["reason"]), rows["is_reversal"]
        is_refund = is_used & ~is_reversal & (amount < 0)
        refunds = rows.over(keys, "sum", rows.when(is_refund, amount))
        left = 1 + rows.over(keys, "sum", rows.when(is_used & is_reversal & (amount > 0), amount)) / refunds
        shares = {"left": rows.when(is_refund & ~rows.missing(left), left, 1.0)}
        rows = rows.assign(shares | {"is_spent": is_reversal & ~rows.missing(refunds)})
        rows = _rejecting(rows, {reasons.GIVEN_BACK: rows["is_spent"] | (rows["left"] <= _ROUNDING)})
        rows = rows.assign({"amount": rows["amount"] * rows["left"]})
    return _rejecting(rows, {reasons.GIVEN_BACK: rows["is_reversal"]})


def _with_resent_orders(rows: TypedRows, settings: InputSettings) -> TypedRows:
    """Add `resent`. A number that other customers have too is that of a receipt, and lines may be sent apart."""
    rows = rows.assign({"is_sale": rows.missing(rows["reason"]) & ~rows["alone"] & (rows["amount"] >= 0)})
    is_own = ~rows.missing(rows.over(["order"], "sole", rows["customer_id"]))
    again = rows.later(["order", "is_sale", *["amount"] * settings.by_line], ["day"])
    rows = rows.assign({"resent": rows["is_sale"] & is_own & again})
    return _rejecting(rows, {reasons.RESENT: rows["resent"]}) if settings.resent_orders == "drop" else rows


def _rejecting(rows: TypedRows, found: Mapping[str, Any]) -> TypedRows:
    """Give the rows that have no reason yet the first one that holds."""
    return rows.assign({"reason": rows.first_reason({k: v for k, v in found.items() if v is not None})})


def _one_row_an_order(rows: TypedRows, settings: InputSettings) -> TypedRows:
    """Put each order's total on one of its lines, and leave the others out."""
    keys, alone, found = ["order", "customer_id", "day", "reason"], rows["alone"], {}
    totals = {"written": rows["amount"]}
    if settings.subtract:
        totals["line_parts"] = rows.when(alone, rows["line_parts"], rows.over(keys, "sum", rows["line_parts"]))
    for name in ("amount", *["refunded"] * bool(settings.refunded), *["parts"] * bool(settings.subtract)):
        values = rows[name]
        total = rows.over(keys, "sum", values)
        if not settings.by_line:  # A sale and its refund may share the order's id and its day.
            sides = [rows.when(values > 0, values), rows.when(values < 0, values)]
            sale, refund = (rows.when(~rows.missing(side), side, 0.0) for side in sides)
            once = rows.over(keys, "max", sale) + rows.over(keys, "min", refund)
            total = rows.when(~rows.missing(total), once)
            if name == "amount":
                differ = [rows.over(keys, "max", side) > rows.over(keys, "min", side) for side in sides]
                totals["several"] = ~alone & (differ[0] | differ[1])
        totals[name] = rows.when(alone, values, total)
    rows = rows.assign(totals)
    if settings.amount:
        found[reasons.BAD_AMOUNT] = rows.missing(rows["amount"])
        found[reasons.SEVERAL_TOTALS] = None if settings.by_line else rows["several"]
    order = [
        name
        for name in rows.frame.columns
        if name.startswith(("attribute_", "second", "signup_day", "known_day", "spelling"))
    ]
    found[reasons.ORDER_LINE] = ~rows["alone"] & rows.later(keys, [*order, "written"])
    return _rejecting(rows, found)
