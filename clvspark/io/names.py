"""Finding a column whose header is spelled a little differently from the setting that names it."""

import difflib
import unicodedata
from collections.abc import Iterable

from clvspark.errors import InputError, some_of

_SHOWN_COLUMNS = 200


def name_key(name: object) -> str:
    """What `Customer ID`, `customer-id` and `customerId` have in common."""
    plain = unicodedata.normalize("NFKC", str(name)).casefold()
    return "".join(c for c in plain if unicodedata.category(c)[0] in "LNM") or plain.strip()


def matching_columns(names: Iterable[object], wanted: str) -> list[str]:
    """The columns that `wanted` may mean: those of that very name, or else those that differ in case or spacing."""
    headers = [str(name) for name in names]
    return [h for h in headers if h == wanted] or [h for h in headers if name_key(h) == name_key(wanted)]


def find_column(names: Iterable[object], wanted: str, *, setting: str | None = None) -> str:
    """The one column that `wanted` means. `setting` goes into the message if there is none."""
    headers = [str(name) for name in names]
    found = matching_columns(headers, wanted)
    if len(found) == 1:
        return found[0]
    if found:
        choose = f", or set {setting} to the exact name" if setting and len(set(found)) > 1 else ""
        raise InputError(f"{wanted!r} could mean any of the columns {listed(found)}. Rename all but one{choose}.")
    parts = [
        f"There is no column {wanted!r}. The columns are: {listed(headers)}.",
        close_name(headers, wanted),
        f"Set {setting} to the right name." if setting else "",
    ]
    raise InputError(" ".join(part for part in parts if part))


def close_name(headers: list[str], wanted: str) -> str:
    close = difflib.get_close_matches(wanted, headers, n=1)
    return f"Did you mean {close[0]!r}?" if close else ""


def listed(headers: list[str]) -> str:
    return some_of([repr(header[:60]) for header in headers], _SHOWN_COLUMNS) or "none"
