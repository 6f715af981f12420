"""Finding the separator and the header row of delimited text."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from clvspark.errors import InputError
from clvspark.io.headings import HEADING_ROWS, refuse_headings
from clvspark.io.names import matching_columns, name_key
from clvspark.io.parsing.cells import BLANKS, DATE

# In order of preference: a comma or a space is the likeliest to be part of a value.
DELIMITERS = ("\t", ";", "|", ",", " ")
SAMPLE_ROWS = 100
# Columns that are lined up are parted by any run of spaces.
SPACED_CELL = r'"[^"]*(?:""[^"]*)*"|[^ \t\r\n]+'
_DECLARED = re.compile(r'"?sep=(.)"?\r?\n', re.IGNORECASE)

Row = list[str]


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    escape: str = '"'

    def rows(self, lines: Iterable[str], *, strict: bool = False) -> Iterator[Row]:
        if self.delimiter == " ":
            cells_of = re.compile(SPACED_CELL).findall
            return (list(map(_unquoted, cells_of(line))) if '"' in line else cells_of(line) for line in lines)
        return csv.reader(
            (line.replace("\x00", "") for line in lines),
            delimiter=self.delimiter,
            escapechar=None if self.escape == '"' else self.escape,
            skipinitialspace=True,
            strict=strict,
        )

    def quotes_are_sound(self, lines: Iterable[str]) -> bool:
        """Whether a value may span lines. If not, a quote that is never closed would swallow the rows after it."""
        try:
            for _ in self.rows(lines, strict=True):
                pass
        except csv.Error:
            return False
        return True

    def split(self, text: str) -> list[Row]:
        if self.quotes_are_sound(_lines(text)):
            return list(self.rows(_lines(text)))
        return [row for line in _lines(text) for row in self.rows([line.rstrip("\r\n")[: csv.field_size_limit()]])]

    def sample(self, text: str, count: int = SAMPLE_ROWS) -> list[Row]:
        """The first rows of text that may be cut off."""
        rows: list[Row] = []
        with suppress(csv.Error):
            rows.extend(itertools.islice(self.rows(_lines(text)), count))
        return rows


def _lines(text: str) -> Iterable[str]:
    return io.StringIO(text, newline="")


def _unquoted(cell: str) -> str:
    return cell[1:-1].replace('""', '"') if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def filled(row: Sequence[str]) -> list[str]:
    return [text for cell in row if (text := cell.strip(BLANKS))]


def found_columns(row: Sequence[str], columns: Sequence[str]) -> int:
    return len({name_key(cell) for cell in row} & {name_key(name) for name in columns}) if columns else 0


def declares_delimiter(text: str) -> bool:
    return bool(_DECLARED.match(text))


def find_dialect(text: str, columns: Sequence[str] = (), delimiter: str | None = None) -> Dialect:
    """The separator under which a row has most of `columns`, or else under which most rows are equally long."""

    def merit(mark: str) -> tuple[int, float]:
        rows = [row for row in Dialect(mark).sample(text) if filled(row)]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        even = max(widths.values(), default=0) / max(len(rows), 1)
        # Spaces also part the words of titles and values, so they count only where nothing else divides the rows.
        found = max((found_columns(row, columns) for row in rows), default=0)
        wanted = len({name_key(name) for name in columns})
        return found * (found >= (wanted if mark == " " else min(2, wanted))), even * (0.3 if mark == " " else 1)

    declared = _DECLARED.match(text)
    mark = delimiter or (declared[1] if declared else max(DELIMITERS, key=merit))
    # Spark itself writes a quote inside a value as \".
    ends = re.escape(mark) + r"\r\n"
    escaped = re.search(rf'\\"[^"{ends}]', text) and not re.search(rf'[^\\"{ends}]""[^"{ends}]', text)
    return Dialect(mark, "\\" if escaped else '"')


def find_header(
    rows: Sequence[Row], columns: Sequence[str], delimiter: str | None, file: str, header: bool | None = None
) -> tuple[list[str], int] | None:
    """The columns' names and the place of the first row below them, or None for an empty file.

    The header is the first row with most of `columns`; among equals, the first that is as full as the rows usually
    are. Without one, the columns are called 1, 2 and so on.
    """
    sizes = {place: len(filled(row)) for place, row in enumerate(rows[:SAMPLE_ROWS]) if filled(row)}
    if not sizes:
        return None
    usual = max(Counter(sizes.values()).items(), key=lambda item: (item[1], item[0]))[0]

    def merit(place: int) -> tuple[int, bool, int]:
        found = found_columns(rows[place], columns)
        # A title may hold one such word. An index column has no name, so a header may be one short.
        return found * (found >= min(2, len(columns))), sizes[place] >= max(usual - 1, min(usual, 2)), found

    place = max(sizes, key=merit)
    if header is False or (header is None and _is_data(*[rows[at] for at in sizes if at >= place][:2])):
        start = min((at for at in sizes if _is_data(rows[at], rows[place])), default=0)  # Titles may come before.
        widths = Counter(len(rows[place]) for place in sizes)
        return [str(number + 1) for number in range(widths.most_common(1)[0][0])], start * (header is None)
    refuse_headings(rows[place], rows[place + 1 : place + 1 + HEADING_ROWS], file)
    return _header_names(rows[place : place + SAMPLE_ROWS], delimiter, file, columns), place + 1


def _is_data(row: Row, below: Sequence[str] = ()) -> bool:
    """A header has no date above a date, and is not all numbers."""
    dated = any(re.match(DATE, cell) and re.match(DATE, other) for cell, other in zip(row, below, strict=False))
    numbers = all(re.fullmatch(r"-?[\d.,]+", cell) for cell in filled(row))
    # pandas writes the positions as the names of columns that have none.
    return dated or (numbers and filled(row) != [str(place) for place in range(len(filled(row)))])


def _header_names(rows: Sequence[Row], delimiter: str | None, file: str, columns: Sequence[str]) -> list[str]:
    """From the header, which is the first of `rows`: names that Spark can tell apart, and '' for a column with none."""
    header, *below = rows
    names = [" ".join(cell.strip(BLANKS).split()) for cell in header]
    wanted = set()
    for name in columns:
        found = matching_columns(names, name)
        if len(found) > 1:
            raise InputError(f"{file} has {len(found)} columns called {name!r}. Rename or remove all but one.")
        wanted.update(found)
    seen = {name.lower() for name in wanted}
    for place, name in enumerate(names):
        if name and name not in wanted and name.lower() in seen:
            names[place] = f"{name} ({place + 1})"
        seen.add(name.lower())
    # After a header's trailing comma, a value that only a few rows have is likely the end of a split number.
    while (
        delimiter == "," and not names[-1] and sum(bool(filled(r[len(names) - 1 :])) for r in below) <= len(below) / 2
    ):
        names.pop()
    return names
