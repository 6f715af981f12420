"""A report that is grouped under headings, as QuickBooks writes one, is not a log."""

import re
from collections.abc import Sequence

from clvspark.errors import InputError

HEADING_ROWS = 100
_WHO = re.compile(r"(?i)customer|client|donor|member|e-?mail|^name$|^contact")


def is_unnamed(name: str) -> bool:
    """As a file, pandas and Spark have such a column."""
    return bool(re.fullmatch(r"\s*|Unnamed: 0|_c0", name))


def refuse_headings(names: Sequence[str], rows: Sequence[Sequence[str]], where: str) -> None:
    """Stop if an unnamed first column holds headings and their totals, and no other column can say who bought."""
    firsts = [(row[0].strip(), any(cell.strip() for cell in row[1:])) for row in rows if row and row[0].strip()]
    headings = {text for text, has_others in firsts if not has_others}
    totals = [text for text, _ in firsts if re.sub(r"(?i)^total (for )?", "", text) in headings - {text}]
    if totals and is_unnamed(names[0]) and not any(map(_WHO.search, names)):
        raise InputError(
            f"{where} is a report with headings in an unnamed first column and rows such as {totals[0]!r} between its "
            "sales, as QuickBooks writes them. Export it again with a column for the customer on every row, such as "
            "a transaction list by date."
        )
