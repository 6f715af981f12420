"""Columns that no setting deals with, and that suggest the wrong rows or amounts are being added up."""

import difflib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from clvspark.config.input import NONE, InputSettings
from clvspark.io.logs.columns import FILTERS, expected_columns
from clvspark.io.logs.detection import RowSample, is_named, words
from clvspark.io.logs.marks import FEW_VALUES, Doubt, described, marked_rows, may_mark
from clvspark.io.logs.rules import FIGURE
from clvspark.io.names import find_column, matching_columns
from clvspark.io.parsing import cells
from clvspark.io.parsing.expressions_pandas import matches
from clvspark.io.parsing.number_rules import CURRENCIES

_SPLIT_SHARE, _MANY_IDS_SHARE = 0.01, 0.2

# Of some columns, the number of rows with each value, among the rows that `keep` and `drop` leave.
ValueCounter = Callable[[Sequence[str]], Mapping[str, pd.Series]]


def doubts(sample: RowSample, given: InputSettings, settings: InputSettings, count: ValueCounter) -> list[Doubt]:
    """`settings` are the `given` ones after choosing. Where those say `none` of a column, it is not doubted."""
    # A column in `keep` has had its say, but `drop` and `refund_rows` may have missed some of its values.
    used = expected_columns(replace(settings, drop={}, refund_rows={}, reversal_rows={}))
    unused = [name for name in sample.names if name not in used and sample.names.count(name) == 1]
    filled = [name for name in unused if len(sample.labels(name))]
    found = [*_counted(sample, given, settings, unused, count), *_mistyped(sample, given), _split(sample, settings)]
    if settings.fill_down is None and (lines := sample.further_lines(settings.customer_id, settings.date, "goods")):
        advice = "If they are further lines of the order above them, say so. If they are totals, set it to false."
        found.append(Doubt(f"Rows with neither id nor date ({lines:,}) name goods. {advice}", {"fill_down": True}))
    if NONE not in given.fallback_id:
        found += [_new_ids(sample, settings, name) for name in (*settings.fallback_id, *filled)]
    if amount := settings.amount:
        found += [_order_totals(sample, settings, filled) if not (settings.order_id or given.order_id) else None]
        if not (given.quantity or settings.quantity or found[-1] or (settings.order_id and not settings.by_line)):
            found += [_unit_price(sample, amount, name) for name in sample.quantities(filled)]
        if not (settings.refunded or given.refunded) and settings.refunds == "net":
            found += [_partial_refunds(sample, name) for name in settings.keep if not settings.refund_rows]
        found += [_cents(sample, amount) if settings.minor_units is None else None]
    return [doubt for doubt in found if doubt]


def _counted(
    sample: RowSample, given: InputSettings, settings: InputSettings, unused: list[str], count: ValueCounter
) -> list[Doubt | None]:
    """Doubts of currencies, statuses and refunds, whose values are counted in the whole log."""
    few = [name for name in unused if sample.labels(name).nunique() <= FEW_VALUES]
    coded = [name for name in few if len(sample.labels(name)) and sample.labels(name).isin(CURRENCIES).all()]
    currencies = [name for name in few if is_named(name, "currency") or name in coded]
    if settings.currency or given.currency == NONE or not settings.amount:
        currencies = []
    # Such as Converted Currency beside Converted Amount.
    own = [n for n in currencies if words(n) - {"currency"} and words(n) - {"currency"} <= words(settings.amount or "")]
    currencies, marks = own or currencies, [name for name in unused if may_mark(sample, name, settings)]
    is_net = settings.refunded or given.refunded or settings.refunds != "net" or not settings.amount
    refunds = [
        name for name in unused if is_named(name, "refunded") and not (is_net or is_named(name, "remark", "moment"))
    ]
    counts = count(names) if (names := list(dict.fromkeys([*currencies, *marks, *refunds]))) else {}
    marked = {name: marked_rows(sample, name, counts[name], settings) for name in marks}
    found = [*(_currencies(name, counts[name]) for name in currencies), *marked.values()]
    return found + [
        _refunds(sample, str(settings.amount), name, counts[name]) for name in refunds if not marked.get(name)
    ]


def _currencies(name: str, counts: pd.Series) -> Doubt | None:
    if len(counts := counts[matches(counts.index.to_series(), r"^[^\d(]")]) < 2:
        return None
    return Doubt(
        f"The column {name!r} has rows in several currencies: {described(counts.rename(str.upper))}. Their amounts "
        f"are added up as they are. Set input.currency to {name!r} and give input.exchange_rates, or set "
        "input.currency: none if the amounts are in one currency already.",
        {"currency": name, "exchange_rates": {code.upper(): None for code in counts.index}},
    )


def _mistyped(sample: RowSample, given: InputSettings) -> Iterator[Doubt]:
    for key in FILTERS:
        for name, values in getattr(given, key).items():
            present = set(sample.labels(find_column(sample.names, name)))
            for value in sorted(set(values) - present - {""}):
                if close := difflib.get_close_matches(value, present - set(values), 1, 0.85):
                    yield Doubt(f"input.{key} lists {value!r} for {name!r}, where the log has {close[0]!r}. Check it.")


def _split(sample: RowSample, settings: InputSettings) -> Doubt | None:
    """Whether buyers who are known by the second id also occur under the first."""
    if not settings.fallback_id or settings.guest_ids and settings.refund_rows:
        return None
    main, second = sample.labels(settings.customer_id), sample.labels(settings.fallback_id[0])
    main, second = (ids[~ids.isin(settings.guest_ids)] for ids in (main, second))
    alone = second[~second.index.isin(main.index)]
    if (twice := alone.isin(second.drop(alone.index)).sum()) <= _SPLIT_SHARE * len(sample.rows):
        return None
    return Doubt(
        f"Of {len(sample.rows):,} rows that were looked at, {twice:,} have no {settings.customer_id!r} but a "
        f"{settings.fallback_id[0]!r} that also occurs with one, so those buyers count as two customers. If that "
        f"column is the fuller, set input.customer_id to it.",
        {"customer_id": settings.fallback_id[0]},
    )


def _new_ids(sample: RowSample, settings: InputSettings, name: str) -> Doubt | None:
    """Whether buyers, known by an e-mail address in this column, get a new id with each payment."""
    if (
        (settings.refund_rows and settings.guest_ids)
        or is_named(name, "staff")
        or sample.share(name, cells.EMAIL) < 0.9
    ):
        return None
    ids = sample.labels(settings.customer_id)
    ids = ids[~ids.isin(settings.guest_ids)]
    each = ids.groupby(sample.labels(name).reindex(ids.index)).agg(["nunique", "size"])
    several = (each["nunique"] > 1).sum()
    # A salesperson's address has many customers too, but there are far fewer of those.
    if several < max(3, _MANY_IDS_SHARE * (each["size"] > 1).sum()) or len(each) < ids.nunique() / 20:
        return None
    return Doubt(
        f"{several:,} addresses in {name!r} each have several values of {settings.customer_id!r}, so one buyer "
        "counts as several. Take the address as the id. If they really are several, set input.fallback_id: none.",
        {"customer_id": name},
    )


def _unit_price(sample: RowSample, amount: str, quantity: str) -> Doubt | None:
    found = sample.is_unit_price(amount, quantity)
    if not (sample.sizes(quantity) > 1).any() or not (is_named(amount, "price") if found is None else found):
        return None
    return Doubt(
        f"The amount {amount!r} looks like the price of one unit, and is not multiplied by anything. If so, set "
        f"input.quantity to {quantity!r}. If it is a total already, set input.quantity: none.",
        {"quantity": quantity},
    )


def _order_totals(sample: RowSample, settings: InputSettings, unused: list[str]) -> Doubt | None:
    amount = str(settings.amount)
    varied = [name for name in unused if sample.labels(name).nunique() > len(sample.rows) / 20]
    for order in sorted(varied, key=lambda name: not is_named(name, "order")):
        with_one, orders = sample.orders_with_one_amount(order, amount, settings.date)
        if with_one >= max(3, 0.9 * orders, len(sample.rows) / 200) and sample.labels(amount).nunique() >= 5:
            return Doubt(
                f"Rows with the same {order!r} look like the lines of one order, with its total {amount!r} on one of "
                f"them or on each. If so, set input.order_id to {order!r}, so that it counts once. If not, to none.",
                {"order_id": order},
            )
    return None


def _partial_refunds(sample: RowSample, name: str) -> Doubt | None:
    if not sample.share(name, "^partial.*refund"):
        return None
    return Doubt(
        f"The column {name!r} has orders that were refunded in part, and they count in full. Export the refunded "
        "amounts too, or set input.refunded: none to accept that."
    )


def _refunds(sample: RowSample, amount: str, name: str, counts: pd.Series) -> Doubt | None:
    rows = sample.labels(name).index[matches(sample.labels(name), r"[1-9]")]
    # Refunds that are negative rows of their own are taken off, whatever a further column says of them.
    if not matches(counts.index.to_series(), r"[1-9]").any() and FIGURE not in counts:
        return None
    if sample.has_dates(name) or sample.has_negatives(amount, rows):
        return None
    return Doubt(
        f"The column {name!r} seems to tell of refunds, which are not taken off. If it holds their amounts, set "
        f"input.refunded to {name!r}. If the amounts are net already, set input.refunded: none.",
        {"refunded": name} if rows.empty or sample.has_numbers(name) else {},
    )


def _cents(sample: RowSample, amount: str) -> Doubt | None:
    if not (matching_columns(sample.names, "livemode") and sample.is_whole(amount)):
        return None
    return Doubt(
        f"This looks like a table of Stripe's charges, whose {amount!r} is in cents. If it is not, set "
        "input.minor_units: false.",
        {"minor_units": True},
    )
