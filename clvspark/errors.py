"""Errors that a user can act on. Each message names the value, the cause and the next step."""

import re
from collections.abc import Sequence

HIDDEN = "(hidden)"


class ClvsparkError(Exception):
    """The base of every error that the command line shows without a stack trace."""


class SettingsError(ClvsparkError, ValueError):
    """A setting or an argument is unknown, missing or out of range."""


class InputError(ClvsparkError, ValueError):
    """The data cannot be read, or cannot be used as it is."""


class EmptyInputError(InputError):
    """The input has no rows."""


class FitError(ClvsparkError):
    """There is no usable model."""


class SetupError(ClvsparkError):
    """The machine or the Spark session lacks something, such as Java or Delta Lake."""


class StorageError(ClvsparkError):
    """A stored table or model cannot be read or safely replaced."""


class CheckError(ClvsparkError):
    """One of the `checks` has stopped an unattended run, before it replaced the scores."""


def some_of(names: Sequence[str], most: int = 5) -> str:
    """For a message: the first few names, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def plural(number: int, noun: str) -> str:
    """For a message: such as `1 cohort` or `1,200 cohorts`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def without_passwords(text: str) -> str:
    """Hide the password or token of any address in `text`, and its query. Azure's `container@` stays."""
    text = re.sub(r"(?<=://)[^/\s:@]+:\S+@|(?:(?<=http://)|(?<=https://))[^/\s]+@", f"{HIDDEN}@", text)
    return re.sub(r"(://[^\s?]*\?)\w+=[^\s'\"]*", rf"\1{HIDDEN}", text)
