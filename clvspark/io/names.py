"""Finding a column whose header is spelled a little differently from the setting that names it."""

import difflib
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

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


def common_names(headers: Mapping[str, Sequence[str]], needed: Sequence[str]) -> tuple[list[str], dict[str, list[str]]]:
    """All the columns of some files, and each file's own. They match by name, under the first file's spelling."""
    for name in needed:
        having = [file for file, own in headers.items() if matching_columns(own, name)]
        if having and (lacking := next((file for file in headers if file not in having), None)):
            raise InputError(
                f"{lacking} has no column {name!r}, which {having[0]} has. Its columns are: "
                f"{', '.join(headers[lacking])[:300]}. Correct its header, or leave it out with a glob."
            )
    known: list[str] = []
    renamed: dict[str, list[str]] = {file: [] for file in headers}
    for own, names in zip(headers.values(), renamed.values(), strict=True):
        for name in own:
            spellings = [each for each in matching_columns(known, name) if each not in own and each not in names]
            names.append(spellings[0] if spellings else name)
        known += [name for name in names if name not in known]
    return known, renamed


def mixed_types(name: str, files: Mapping[str, str]) -> InputError:
    where = " and ".join(f"{kind} in {file}" for kind, file in files.items())
    return InputError(f"The column {name!r} is {where}. Export the files with the same types.")
