"""Filling in the settings that the user left open, from a preset or from the log itself."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from clvspark.config import fields
from clvspark.config.fields import Unnamed
from clvspark.config.input import NONE, InputSettings, column_values, timezone
from clvspark.config.presets import PRESETS, STRIPE_CHARGES, Preset
from clvspark.engines.protocol import Frame
from clvspark.errors import SettingsError, some_of
from clvspark.io.headings import HEADING_ROWS, is_unnamed, refuse_headings
from clvspark.io.logs.columns import ROLES, columns_of, named_columns, with_exact_names
from clvspark.io.logs.detection import RowSample, is_named
from clvspark.io.names import matching_columns, name_key
from clvspark.io.parsing.columns_pandas import column


def choose(frame: Frame, sample: RowSample, given: InputSettings, attributes: Sequence[str]) -> InputSettings:
    """The settings with every column named exactly, and with `preset` the one that was used, or none."""
    settings, names = replace(given, preset=_recognised(sample.names, given)), sample.names
    if given.amount and not matching_columns(names, given.amount):
        factors = sorted(re.split(r"\*|×| x ", given.amount), key=lambda name: is_named(name, "quantity"))
        if len(factors) == 2 and all(matching_columns(names, name) for name in factors) and not given.quantity:
            settings = replace(settings, amount=factors[0], quantity=factors[1])
    if settings.preset != NONE:
        settings = _with_preset(settings, _layout(settings.preset, names), sample)
    if is_unnamed(names[0]):
        refuse_headings(names, sample.rows[:HEADING_ROWS].fillna("").astype(str).to_numpy().tolist(), "The input")
    settings, hints = _with_guesses(settings, sample, attributes)
    settings = with_exact_names(names, settings, attributes, hints)[0]
    if given.fill_down is None and sample.further_lines(settings.customer_id, settings.date, "line"):
        settings = replace(settings, fill_down=True)
    dates = column(sample.rows, settings.date).dropna() if isinstance(frame, pd.DataFrame) else ()
    if (zone := getattr(next(iter(dates), None), "tzinfo", None)) and isinstance(given.timezone, Unnamed):
        try:
            return replace(settings, timezone=timezone(zone))
        except SettingsError:  # A fixed offset, or a zone from a library that does not name it.
            return replace(settings, times="as_written")
    return settings


def _recognised(names: Sequence[str], given: InputSettings) -> str:
    if given.preset != "auto":
        return given.preset
    # A log with the three usual columns was prepared by its owner, whatever else it still carries.
    if not _present(names, ROLES)[2:]:
        for name, preset in PRESETS.items():
            if _fits(preset, names):
                return name
    return NONE


def _fits(preset: Preset, names: Sequence[str]) -> bool:
    return any(len(_present(names, marks)) == len(marks) for marks in preset.marks)


def _layout(name: str, names: Sequence[str]) -> Preset:
    is_table = name == "stripe" and _fits(STRIPE_CHARGES, names) and not _present(names, PRESETS[name].dates)
    return STRIPE_CHARGES if is_table else PRESETS[name]


def _present(names: Sequence[str], wanted: Iterable[str]) -> list[str]:
    return [found for name in wanted for found in matching_columns(names, name)[:1]]


def _with_preset(given: InputSettings, preset: Preset, sample: RowSample) -> InputSettings:
    names, offered = sample.names, dict(preset.others)
    ids = _present(names, preset.ids)
    if len(_present(names, filter(None, (given.customer_id, given.date, given.amount)))) == 2 + bool(given.amount):
        given = replace(given, customer_id=str(given.customer_id))  # Settings that need no preset keep their id.
    own_id = _present(names, [] if isinstance(given.customer_id, Unnamed) else [given.customer_id])
    # The user's id has no stand-in if the preset does not know it, or if that would turn numbers into text.
    if not own_id or (own_id[0] in ids and column(sample.rows, own_id[0]).dtype.kind not in "iuf"):
        offered["fallback_id"] = [name for name in ids if name not in (own_id or ids[:1])]
    for key in ("refund_rows", "reversal_rows"):
        offered[key] = {name: rows for name, rows in offered.get(key, {}).items() if _present(names, [name])}
    for key, columns in (("customer_id", preset.ids), ("date", preset.dates), ("order_id", preset.order_ids)):
        offered[key] = next(iter(_present(names, columns)), None)
    offered |= _money(given, preset, sample, offered)
    offered["guests"] = "skip"
    if offered.get("amount") == preset.money[0]["amount"]:
        offered["subtract"] = [
            part for part in preset.no_sales if all(matching_columns(names, name) for name in columns_of(part))
        ]
    if offered.get("minor_units") and not (
        offered.get("amount") and sample.is_whole(_present(names, [offered["amount"]])[0])
    ):
        del offered["minor_units"]  # The warehouse has converted them.
    if given.timezone and not isinstance(given.timezone, Unnamed) and offered.get("times") == "as_written":
        del offered["times"]
    usable = fields.build(InputSettings, offered)
    open_keys = [key for key in offered if isinstance(value := getattr(given, key), Unnamed) or _is_unset(key, value)]
    settings = replace(given, **{key: getattr(usable, key) for key in open_keys})
    if given.subtract and NONE not in given.subtract:  # As with `drop`, the user's add to the preset's.
        ours = (part for part in usable.subtract if not matching_columns(given.subtract, columns_of(part)[0]))
        settings = replace(settings, subtract=(*given.subtract, *ours))
    settings = _with_statuses(settings, preset, names)
    if preset.payee and _present(names, [preset.payee]) and settings.amount and not given.guest_ids:
        settings = replace(settings, guest_ids=_own_ids(settings, _present(names, [preset.payee])[0], sample))
    return settings


def _is_unset(key: str, value: object) -> bool:
    return not value and value == getattr(InputSettings(), key)


def _money(given: InputSettings, preset: Preset, sample: RowSample, offered: dict[str, Any]) -> dict[str, Any]:
    """The columns that belong with those of money that the user has named."""
    own = {key: name for key in ("amount", "refunded", "currency") if type(name := getattr(given, key)) is str}
    present = [money for money in preset.money if given.amount and _present(sample.names, [money["amount"]])]
    named = [each for each in present if any(name_key(own.get(key, "")) == name_key(each[key]) for key in each)]
    for money in [*named, *present]:
        if name_key(own.get("amount", money["amount"])) == name_key(money["amount"]):
            return {key: name for key, name in money.items() if _present(sample.names, [name])}
    if (amount := _present(sample.names, [own.get("amount", "")])) and offered["order_id"] and offered["date"]:
        with_one, orders = sample.orders_with_one_amount(offered["order_id"], amount[0], offered["date"])
        return {"line_amounts": with_one < 0.9 * orders}
    return {}


def _with_statuses(settings: InputSettings, preset: Preset, names: Sequence[str]) -> InputSettings:
    """The user's `keep` replaces all that the preset says of that column. Their `drop` adds to it."""
    has_refunds = settings.refunded not in (None, NONE) or not settings.amount or settings.refunds == "ignore"
    keep, drop = (
        {(_present(names, [k]) or [k])[0]: v for k, v in own.items()} for own in (settings.keep, settings.drop)
    )
    paid, unpaid = column_values(preset.paid), column_values(preset.unpaid)
    for name in {**paid, **unpaid}:
        for found in _present(names, [name]):
            if found not in keep:
                returned = tuple(preset.returned) if name in paid and name in unpaid else ()
                if name in paid:
                    keep[found] = paid[name] + (returned if has_refunds else ())
                if left_out := (*drop.get(found, ()), *unpaid.get(name, ()), *(() if has_refunds else returned)):
                    drop[found] = tuple(dict.fromkeys(left_out))
    return replace(settings, keep=keep, drop=drop)


def _own_ids(settings: InputSettings, payee: str, sample: RowSample) -> tuple[str, ...]:
    amounts = sample.labels(_present(sample.names, [settings.amount or ""])[0])
    sales = amounts.index[~amounts.str.contains(r"[-−(]")]
    for name, kept in settings.keep.items():
        labels = sample.labels(name) if name in sample.names else pd.Series([], dtype=object)
        given_back = (*settings.refund_rows.values(), *settings.reversal_rows.values())
        refunds = labels.isin([value for values in given_back for value in values])
        sales = sales.intersection(labels.index[labels.isin(kept) & ~refunds])
    counts = sample.labels(payee).reindex(sales).value_counts()
    return tuple(sorted(counts.index))


def _with_guesses(
    given: InputSettings, sample: RowSample, attributes: Sequence[str]
) -> tuple[InputSettings, dict[str, str]]:
    """Also, by setting, the candidates for each column that is still missing."""
    settings, hints = given, {}
    for role in ("date", "amount", "customer_id"):
        if not (name := getattr(given, role)) or matching_columns(sample.names, name):
            continue
        taken = _present(sample.names, [name for _, name in named_columns(settings, attributes)])
        free = [each for each in sample.names if each not in taken]
        found, plausible = sample.candidates(role, free)
        changes: dict[str, Any] = {role: found[0]} if plausible and len(found) == 1 else {}
        if changes and role == "amount" and not given.quantity and is_named(found[0], "price"):
            quantities = [each for each in sample.quantities(free) if sample.is_unit_price(found[0], each)]
            changes = {} if quantities[1:] else changes | {"quantity": next(iter(quantities), None)}
        if changes and name == role:  # A name that the user has typed is not replaced by a guess.
            settings = replace(settings, **changes)
        elif found and name == role:
            examples = [f"{each!r} (such as {sample.labels(each).iloc[0][:25]})" for each in found]
            hints[f"input.{role}"] = f"It could be {some_of(examples, 8)}."
    return settings, hints
