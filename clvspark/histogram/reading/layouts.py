"""Finding histograms in a grid of text: the long layout, and wide tables that are alone, side by side or stacked."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from clvspark.errors import InputError
from clvspark.histogram.reading import cells as text
from clvspark.histogram.reading.cells import PERIOD_WORDS, Entry
from clvspark.io.files.dialect import SAMPLE_ROWS
from clvspark.io.names import name_key

Grid = Sequence[Sequence[str]]

MAX_TABLES = 1_000
_EXTRAS = ("period_days", "mean_order_value", "as_of")


def find_entries(grid: Grid, name: str) -> list[Entry]:
    """Every number of customers in a rectangular grid. The cohort is '' if there is only one and it has no name."""
    for place, row in enumerate(grid[:SAMPLE_ROWS]):
        if {"period", "purchases", "customers"} <= set(map(text.role, row)) and not any(map(text.parse_period, row)):
            return list(_long(grid, place, name))
    blocks = _find_blocks(grid, name)
    sections = [section for block in blocks for section in _wide(grid, block, blocks, name)]
    entries = []
    for number, (title, own) in enumerate(sections, start=1):
        cohort = "" if len(sections) == 1 else title or f"table {number}"
        entries += [entry if entry.cohort else replace(entry, cohort=cohort) for entry in own]
    return entries


def _long(grid: Grid, head: int, name: str) -> Iterator[Entry]:
    columns = _long_columns(grid[head], f"{name}, row {head + 1}")
    unit, cohort = PERIOD_WORDS.get(name_key(grid[head][columns["period"]])), ""
    for place in range(head + 1, len(grid)):
        row, where = {role: grid[place][column] for role, column in columns.items()}, f"{name}, row {place + 1}"
        period, found = text.parse_period(row["period"]), text.parse_bin(row["purchases"])
        if not (period and found):
            filled = [cell for cell in grid[place] if not text.is_blank(cell)]
            is_note = not any(text.is_numeric(row[role]) for role in ("period", "purchases", "customers"))
            if is_note and len(filled) == 1 and re.search(r"\d+(?:[;,\t]\d+){2}", filled[0]):
                raise InputError(f"{where}: {filled[0][:60]!r} is all in one cell. Part it as the header is parted.")
            if (is_note and not period and not found) or any(map(text.is_total, filled)):
                continue
            if period:
                raise text.bad_bin(row["purchases"], where)
            raise InputError(f"{where}: {row['period'][:60]!r} is not a period. Number the periods 1, 2, 3 and so on.")
        if _sums_cohorts(row, found, cohort):
            continue
        if text.is_blank(row["customers"]):
            raise InputError(f"{where}: the number of customers is missing. Write it, or 0 if there were none.")
        # A pivot table names a cohort only in its first row.
        cohort = text.label(row.get("cohort", "")) or cohort
        if "cohort" in row and not cohort and any(text.label(other[columns["cohort"]]) for other in grid[place:][:999]):
            raise InputError(f"{where}: the cohort is missing, though later rows have one. Fill it in.")
        or_more = text.parse_switch(row.get("or_more", ""), where) or found[1]
        extras = [row.get(role, "") for role in _EXTRAS]
        yield Entry(cohort, period[0], found[0], or_more, row["customers"], where, period[1] or unit, *extras)


def _sums_cohorts(row: dict[str, str], found: tuple[int, bool] | None, current: str) -> bool:
    """Whether this is a row of totals. A cohort may be called Total or all, but then it begins at 0 purchases."""
    cohort = text.label(row.get("cohort", ""))
    return text.is_total(cohort) and (not found or (cohort not in (current, "all") and found[0] > 0))


def _long_columns(header: Sequence[str], where: str) -> dict[str, int]:
    columns = {}
    for role in {role for cell in header if (role := text.role(cell))}:
        found = [i for i, cell in enumerate(header) if text.role(cell) == role]
        exact = [i for i in found if name_key(header[i]) == name_key(role)]
        if len(exact or found) > 1:
            names = " and ".join(repr(header[i]) for i in found)
            raise InputError(f"{where}: the columns {names} could each be {role!r}. Rename or remove all but one.")
        columns[role] = (exact or found)[0]
    return columns


@dataclass
class _Block:
    """A wide table: the row of its headings, the column of its bins, and each period's column, number and unit."""

    head: int
    bins: int
    periods: list[tuple[int, int, float | None]] = field(default_factory=list)
    left: int = 0  # where its title may begin

    @property
    def right(self) -> int:
        return self.periods[-1][0] + 1


def _find_blocks(grid: Grid, name: str) -> list[_Block]:
    blocks: list[_Block] = []
    latest: list[_Block] = []
    for place, row in enumerate(grid):
        # A row with a bin holds customers, however much its small numbers look like periods.
        if not any(_is_body(row[block.bins]) for block in latest) and (found := _blocks_at(grid, place, name)):
            blocks, latest = blocks + found, found
        if len(blocks) > MAX_TABLES:
            raise InputError(f"{name} has more than {MAX_TABLES:,} tables, which is the limit. Use the long layout.")
    return blocks


def _is_body(cell: str) -> bool:
    return bool(text.parse_bin(cell)) or text.is_numeric(cell) or text.is_total(cell)


def _blocks_at(grid: Grid, head: int, name: str) -> list[_Block]:
    """The tables whose period headings are in this row."""
    row = grid[head]
    blocks: list[_Block] = []
    block = None
    for column in range(1, len(row)):
        period = text.parse_period(row[column])
        if not period:
            # An empty column may part two periods; one with bins begins the next table.
            block = block if text.is_blank(row[column]) and not _filled_below(grid, head, column) else None
            continue
        if block is None:
            bins = column - 1
            while bins and text.is_blank(row[bins]) and not _filled_below(grid, head, bins):
                bins -= 1
            if not _heads_bins(grid, head, bins, column, name):
                continue
            block = _Block(head, bins, left=max(bins - 1, blocks[-1].right if blocks else 0))
            blocks.append(block)
        elif period[0] == block.periods[0][1] and len(block.periods) > 1:  # cohorts that share the column of bins
            block = _Block(head, block.bins, left=column)
            blocks.append(block)
        block.periods.append((column, *period))
    if not blocks and any(text.parse_period(a) and text.role(b) == "purchases" for a, b in itertools.pairwise(row)):
        raise InputError(f"{name}, row {head + 1}: the purchases stand to the right of the periods. Move them left.")
    return blocks


def _filled_below(grid: Grid, head: int, column: int) -> list[str]:
    return [row[column] for row in grid[head + 1 : head + 5] if not text.is_blank(row[column])]


def _heads_bins(grid: Grid, head: int, bins: int, first: int, name: str) -> bool:
    """Whether the period heading in the column `first` begins a table with its bins in the column `bins`."""
    corner = grid[head][bins]
    below = [found[0] for cell in _filled_below(grid, head, bins) if (found := text.parse_bin(cell))]
    if _is_body(corner) or text.parse_period(corner) or not below:
        return False
    if text.role(corner) == "purchases":
        return True
    numbers = [period[0] for cell in grid[head][first : first + 2] if (period := text.parse_period(cell))]
    if numbers == [2, 3] and below[0]:  # What looks like bins is the first period.
        raise _no_period(name, head, bins, corner)
    counts_up = numbers in ([1], [numbers[0], numbers[0] + 1]) or not text.is_numeric(grid[head][first])
    return counts_up and (below[0] <= 1 or below[1:2] == [below[0] - 1])


def _no_period(name: str, head: int, column: int, heading: str) -> InputError:
    return InputError(
        f"{name}, row {head + 1}: column {column + 1} has numbers, but its heading {heading[:60]!r} is not a period. "
        "Write one such as 3 or Year 3, or remove the column."
    )


def _above(grid: Grid, block: _Block) -> tuple[str, float | None]:
    """A table's title, and the unit of its periods if a word such as Year stands over them."""
    corner = grid[block.head][block.bins]
    own_corner = block.left <= block.bins and not text.role(corner) and not text.is_blank(corner)
    title, unit = "", None
    for row in reversed(grid[max(block.head - 4, 0) : block.head]):
        cells = [cell for cell in row[block.left : block.right] if not text.is_blank(cell)]
        if text.parse_bin(row[block.bins]) or text.is_total(row[block.bins]):
            break
        unit = unit or next((PERIOD_WORDS[key] for cell in cells if (key := name_key(cell)) in PERIOD_WORDS), None)
        title = title or next(
            (cell for cell in cells if text.role(cell) not in ("period", "purchases", "customers")), ""
        )
    return text.label(title or (corner if own_corner else "")), unit


def _side_columns(grid: Grid, block: _Block, blocks: list[_Block], name: str) -> dict[str, int]:
    """The cohort's and other known columns beside a table. Numbers under an unknown heading may be a lost period."""
    header, row_mates = grid[block.head], [other for other in blocks if other.head == block.head]
    start = max((other.right for other in row_mates if other.right <= block.bins), default=0)
    starts = [other.bins if other.bins >= block.right else other.left for other in row_mates]
    end = min((column for column in starts if column >= block.right), default=len(header))
    columns: dict[str, int] = {}
    for column in (*range(start, block.bins), *range(block.right, end)):
        role = text.role(header[column])
        if role in ("cohort", *_EXTRAS):
            columns.setdefault(role, column)
        elif text.is_total(header[column]) or (column < block.right and text.role(header[column]) != "purchases"):
            continue
        elif any(map(text.is_numeric, _filled_below(grid, block.head, column))):
            raise _no_period(name, block.head, column, header[column])
    return columns


def _wide(grid: Grid, block: _Block, blocks: list[_Block], name: str) -> list[tuple[str, list[Entry]]]:
    """The sections of one table, each with its title. A title between the rows begins a new one."""
    overlapping = [other for other in blocks if other.bins < block.right and other.right > block.bins]
    end = min((other.head for other in overlapping if other.head > block.head), default=len(grid))
    columns, (title, unit) = _side_columns(grid, block, blocks, name), _above(grid, block)
    sections: list[tuple[str, list[Entry]]] = [(title, [])]
    cohort = pending = ""
    for place in range(block.head + 1, end):
        row, where = grid[place], f"{name}, row {place + 1}"
        first, written = row[block.bins], [period for period in block.periods if not text.is_blank(row[period[0]])]
        found, side = text.parse_bin(first), {role: row[column] for role, column in columns.items()}
        if _sums_cohorts(side, found, cohort):
            continue
        if not found and not text.is_total(first):
            if any(text.is_numeric(row[column]) for column, _, _ in written):
                raise text.bad_bin(first, where)
            words = [cell for cell in row[block.left : block.right] if not text.is_blank(cell) and not text.role(cell)]
            pending = text.label(words[0]) if words else pending
            continue
        if pending and found == (0, False):
            sections.append((pending, []))
        cohort, pending = text.label(side.get("cohort", "")) or cohort, ""
        purchases, or_more = found or (None, False)
        extras = [side.get(role, "") for role in _EXTRAS]
        sections[-1][1].extend(
            Entry(
                cohort, period, purchases, or_more, row[column], f"{where}, column {column + 1}", own or unit, *extras
            )
            for column, period, own in written
        )
    return [section for section in sections if section[1]]
