"""Errors that a user can act on. Each message names the value, the cause and the next step."""

from collections.abc import Sequence


class ClvsparkError(Exception):
    """The base of every error that the command line shows without a stack trace."""


class SettingsError(ClvsparkError, ValueError):
    """A setting or an argument is unknown, missing or out of range."""


class InputError(ClvsparkError, ValueError):
    """The data cannot be read, or cannot be used as it is."""


class FitError(ClvsparkError):
    """There is no usable model."""


class SetupError(ClvsparkError):
    """The machine or the Spark session lacks something, such as Java or Delta Lake."""


class StorageError(ClvsparkError):
    """A stored table or model cannot be read or safely replaced."""


def some_of(names: Sequence[str], most: int = 5) -> str:
    """For a message: the first few names, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
