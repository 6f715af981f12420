"""How public names present themselves: shared text for `help()`, checked keywords, and released names that moved."""

from __future__ import annotations

import difflib
import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast

from clvspark.errors import SettingsError

Function = TypeVar("Function", bound=Callable[..., Any])


def public(
    options_of: Callable[..., Any] | None = None, without: Collection[str] = (), **texts: str
) -> Callable[[Function], Function]:
    """Fill each `{name}` line of the docstring from `texts`, and meet an unknown keyword with a suggestion.

    With `options_of`, the signature has that function's keywords, less those in `without`, in place of `**options`.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        known = {name: each for name, each in signature.parameters.items() if each.kind is not each.VAR_KEYWORD}
        for name, each in inspect.signature(options_of).parameters.items() if options_of else ():
            if each.kind is each.KEYWORD_ONLY and name not in without:
                known.setdefault(name, each)

        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            if unknown := keywords.keys() - known.keys():
                close = difflib.get_close_matches(min(unknown), list(known), n=1)
                hint = f"Did you mean {close[0]}?" if close else f"It takes: {', '.join(list(known)[1:])}."
                raise SettingsError(f"{function.__name__} has no argument {min(unknown)}. {hint}")
            return function(*arguments, **keywords)

        checked.__signature__ = signature.replace(parameters=list(known.values()))  # type: ignore[attr-defined]
        checked.__doc__ = filled(function.__doc__, **texts)
        for name in without:  # Shared text may describe these too.
            checked.__doc__ = re.sub(rf"^{name} : .*\n(    .*\n)+", "", checked.__doc__, flags=re.MULTILINE)
        return cast(Function, checked)

    return decorate


def filled(docstring: str | None, **texts: str) -> str:
    """A docstring with each line `{name}` replaced by that text."""
    lines = inspect.cleandoc(docstring or "")
    return re.sub(r"^\{(\w+)\}$", lambda line: textwrap.dedent(texts[line[1]]).strip(), lines, flags=re.MULTILINE)


class WithAliases:
    """Released attributes that are internal now. They keep working, but neither `help()` nor `dir()` shows them."""

    _aliases: ClassVar[Mapping[str, Callable[[Any], Any]]] = {}

    if not TYPE_CHECKING:  # A type checker would take any attribute to exist.

        def __getattr__(self, name: str) -> Any:
            if name not in self._aliases:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            return self._aliases[name](self)
