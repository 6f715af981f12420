"""Which columns of a transaction log are used, and why a row of it is rejected."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from clvspark.config.input import InputSettings
from clvspark.io.names import find_column

NO_ID = "no customer id"
BAD_DATE = "unreadable date"
BAD_AMOUNT = "unreadable amount"
BAD_SIGNUP = "unreadable sign-up date"
ROUNDED_ID = "rounded customer id"
BAD_ROW = "malformed row"

EMPTY_INPUT = "The input has no rows. Check that input.path or input.table names the transaction log."


@dataclass(frozen=True)
class LogColumns:
    """The input's own names for the columns that the settings ask for."""

    customer_id: str
    date: str
    amount: str | None
    signup: str | None
    attributes: tuple[str, ...]


def expected_columns(settings: InputSettings, attributes: Sequence[str] = ()) -> list[str]:
    """The header names to pass to `open_source` for a transaction log."""
    return [n for n in (settings.customer_id, settings.date, settings.amount, settings.signup_date, *attributes) if n]


def find_log_columns(columns: Iterable[object], settings: InputSettings, attributes: Sequence[str]) -> LogColumns:
    names = list(columns)
    no_money = "If the log has no amounts, `input.amount: null` forecasts purchases without money."
    return LogColumns(
        find_column(names, settings.customer_id, setting="input.customer_id"),
        find_column(names, settings.date, setting="input.date"),
        settings.amount and find_column(names, settings.amount, setting="input.amount", hint=no_money),
        settings.signup_date and find_column(names, settings.signup_date, setting="input.signup_date"),
        tuple(find_column(names, name, setting="cohorts.by") for name in attributes),
    )
