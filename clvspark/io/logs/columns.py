"""Which columns of a transaction log the settings name."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from clvspark.config.input import NONE, InputSettings
from clvspark.config.presets import Lines
from clvspark.errors import InputError
from clvspark.io.names import close_name, find_column, listed, matching_columns

ROLES = ("customer_id", "date", "amount")
OPTIONAL = ("signup_date", "first_purchase_date", "quantity", "order_id", "refunded", "currency")
FILTERS = ("keep", "drop", "refund_rows", "reversal_rows")
NO_MONEY = "If the log has no amounts, `input.amount: null` forecasts purchases without money."


def named_columns(settings: InputSettings, attributes: Sequence[str] = ()) -> list[tuple[str, str]]:
    """Each setting that names a column, with that column. The id is first."""
    named = [(key, getattr(settings, key)) for key in (*ROLES, *OPTIONAL)]
    named += [(key, name) for key in ("fallback_id", *FILTERS) for name in getattr(settings, key)]
    named += [("subtract", name) for part in settings.subtract for name in columns_of(part)]
    own = [(f"input.{key}", name) for key, name in named if name and name != NONE]
    return own + [("cohorts.by", name) for name in attributes]


def columns_of(part: str | Lines) -> tuple[str, ...]:
    return (part.name, part.price, part.quantity) if isinstance(part, Lines) else (part,)


def date_columns(settings: InputSettings) -> dict[str, str | None]:
    """By the start of the names that their days and seconds get."""
    return {"": settings.date, "signup_": settings.signup_date, "known_": settings.first_purchase_date}


def expected_columns(settings: InputSettings, attributes: Sequence[str] = ()) -> list[str]:
    """The header names to pass to `open_source` for a transaction log."""
    return list(dict.fromkeys(name for _, name in named_columns(settings, attributes)))


def with_exact_names(
    columns: Iterable[object], settings: InputSettings, attributes: Sequence[str], hints: dict[str, str] | None = None
) -> tuple[InputSettings, list[str]]:
    """The settings and the attributes in the input's own spelling. All columns that are missing are named at once."""
    names, faults = [str(name) for name in columns], []
    for setting, name in named_columns(settings, attributes):
        if matching_columns(names, name):
            find_column(names, name, setting=setting)  # refuses a name that two columns share
        else:
            hint = (hints or {}).get(setting) or close_name(names, name)
            parts = [f"There is no column {name!r}.", hint, f"Set {setting} to the right name."]
            faults.append(" ".join(filter(None, [*parts, setting == "input.amount" and NO_MONEY])))  # type: ignore[list-item]
    if faults:
        raise InputError("\n".join([*faults, f"The columns are: {listed(names)}."]))

    def exact(name: str | None) -> Any:
        return find_column(names, name) if name and name != NONE else None

    changes = {key: exact(getattr(settings, key)) for key in (*ROLES, *OPTIONAL)}
    changes |= {key: {exact(name): values for name, values in getattr(settings, key).items()} for key in FILTERS}
    changes["fallback_id"] = tuple(filter(None, map(exact, settings.fallback_id)))
    changes["subtract"] = tuple(
        Lines(exact(part.name), exact(part.price), exact(part.quantity), part.pattern)
        if isinstance(part, Lines)
        else exact(part)
        for part in settings.subtract
        if part != NONE and settings.amount
    )
    return replace(settings, **changes), [exact(name) for name in attributes]
