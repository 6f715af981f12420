"""What a user is told about their data or their settings, short of an error."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple, Protocol

Severity = Literal["warning", "note"]


class Finding(NamedTuple):
    """One thing that a run has found.

    Attributes
    ----------
    code : str
        Its kind, such as `rejected_rows`. Programs should go by this, as the text may be reworded.
    text : str
        What was found and what to do about it. It may name a customer.
    severity : str
        `warning` if the values may be off, and `note` if they are not in doubt.
    figures : dict
        The main numbers of the text, by name.
    """

    code: str
    text: str
    severity: Severity = "warning"
    figures: Mapping[str, float] = {}


class Warn(Protocol):
    def __call__(self, code: str, text: str, severity: Severity = ..., figures: Mapping[str, float] = ...) -> None: ...


class Findings(list[Finding]):
    """Keeps each finding once, and passes it on to `show` as it comes."""

    def __init__(self, show: Callable[..., None] | None = None) -> None:
        self._show = show

    def warn(self, code: str, text: str, severity: Severity = "warning", figures: Mapping[str, float] = {}) -> None:
        if text not in self.texts:
            self.append(Finding(code, text, severity, {name: float(value) for name, value in figures.items()}))
            if self._show:
                self._show(*self[-1])

    @property
    def texts(self) -> list[str]:
        return [each.text for each in self]


def warn_caller(code: str, text: str, severity: Severity = "warning", figures: Mapping[str, float] = {}) -> None:
    """Give a Python warning that points at the line outside this package which led to it."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in (__package__, "contextlib"):
        level, frame = level + 1, frame.f_back
    warnings.warn(text, stacklevel=level)


def ignore(code: str, text: str, severity: Severity = "warning", figures: Mapping[str, float] = {}) -> None:
    """For work whose findings have been given already."""
