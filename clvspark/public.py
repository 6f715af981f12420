"""How public names behave: what `help()` shows, unknown keywords, other kinds of frame, and names that moved."""

import dataclasses
import difflib
import functools
import inspect
import re
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast

from clvspark.errors import SettingsError
from clvspark.progress import shown_if_long

Function = TypeVar("Function", bound=Callable[..., Any])
# In a docstring of NumPy's style: the names of an entry, and its indented text.
_ENTRY = re.compile(r"^(\w[\w, ]*) : .*\n(?:    .*\n?)+", re.MULTILINE)


def public(
    like: Callable[..., Any] | None = None, without: Collection[str] = (), settings: Collection[type] = ()
) -> Callable[[Function], Function]:
    """Meet an unknown keyword with a suggestion, as an unknown setting is met, and take any kind of frame.

    A function whose `**options` are the keywords of the function `like`, less those in `without`, gets them in its
    signature, and their entries in its docstring. So each keyword is declared and described once. It also takes
    the settings of the sections in `settings`, by name.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        known = {name: each for name, each in signature.parameters.items() if each.kind is not each.VAR_KEYWORD}
        for name, each in inspect.signature(like).parameters.items() if like else ():
            if each.kind is each.KEYWORD_ONLY and name not in without:
                known.setdefault(name, each)

        for section in settings:
            for field in dataclasses.fields(section):
                default = getattr(section(), field.name)
                keyword = inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=default)
                known.setdefault(field.name, keyword.replace(annotation=field.type))

        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            if unknown := keywords.keys() - known.keys():
                close = difflib.get_close_matches(min(unknown), list(known), n=1)
                hint = f"Did you mean {close[0]}?" if close else f"It takes: {', '.join(list(known)[1:])}."
                raise SettingsError(f"{function.__name__} has no argument {min(unknown)}. {hint}")
            with shown_if_long():
                if "base" in known:  # It wants more of a customer base than the summary.
                    return function(*arguments, **keywords)
                return function(
                    *map(as_frame, arguments), **{name: as_frame(value) for name, value in keywords.items()}
                )

        checked.__signature__ = signature.replace(parameters=list(known.values()))  # type: ignore[attr-defined]
        checked.__doc__ = completed(function.__doc__, like.__doc__ if like else None, list(known))
        return cast(Function, checked)

    return decorate


def as_frame(value: Any) -> Any:
    """A polars or Arrow frame in pandas, a pandas-on-Spark frame in Spark, and a customer base's summary."""
    module = type(value).__module__
    if hasattr(type(value), "_as_frame"):
        return value._as_frame()
    if module.startswith("pyspark.pandas") and hasattr(value, "to_spark"):
        named = [name for name in value.index.names if name is not None and name not in value.columns]
        return (value.reset_index(named) if named else value).spark.frame()
    if module.startswith("polars") and hasattr(type(value), "with_columns"):
        value = value.lazy().collect().to_arrow()
    if type(value).__module__.startswith("pyarrow") and hasattr(value, "schema"):
        value = value.to_table() if hasattr(value, "to_table") else value
        return value.to_pandas(integer_object_nulls=True)  # As floats, long ids would lose their last digits.
    return value


def completed(docstring: str | None, source: str | None, names: list[str]) -> str:
    """The docstring with an entry for each of the parameters, from `source` where it has none of its own."""
    text = inspect.cleandoc(docstring or "")
    entries: dict[str, str] = {}
    for entry in (*_ENTRY.finditer(inspect.cleandoc(source or "") + "\n"), *_ENTRY.finditer(text)):
        entries |= dict.fromkeys(entry[1].split(", "), entry[0])
    section = "Parameters\n----------\n" + "".join(dict.fromkeys(entries.get(name, "") for name in names))
    if not re.search(r"^(Parameters|Returns|Examples)$", text, re.MULTILINE):
        return f"{text}\n\n{section}".lstrip()
    return re.sub(r"(?s)(Parameters\n-+\n.*?\n\n)?(?=Returns\n|Examples\n)", lambda _: section + "\n", text, count=1)


class WithAliases:
    """Released attributes that are internal now. They keep working, but neither `help()` nor `dir()` shows them."""

    _aliases: ClassVar[Mapping[str, Callable[[Any], Any]]] = {}

    if not TYPE_CHECKING:  # A type checker would take any attribute to exist.

        def __getattr__(self, name: str) -> Any:
            if name not in self._aliases:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            return self._aliases[name](self)
