"""Reading delimited text and workbooks as columns of text.

Files that are laid out alike share one Spark scan, which is splittable unless a value spans lines or the text is
UTF-16. What Spark cannot decode is read on the driver.
"""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from clvspark import decoding
from clvspark.config.input import Source
from clvspark.decoding import MAX_BYTES, text_of
from clvspark.io.files import contents, excel, grids
from clvspark.io.files.contents import Head, Scan
from clvspark.io.files.dialect import (
    SPACED_CELL,
    Dialect,
    Row,
    find_dialect,
    find_header,
)
from clvspark.io.files.grids import FileFrame
from clvspark.io.files.listing import InputFile, partitions
from clvspark.io.files.listing_spark import load
from clvspark.io.parsing import cells
from clvspark.io.parsing.columns_spark import column

# Cells past the header's last are read too: an unquoted 12,50 must not pass as 12.
_SPARE = 2
_ONE_BYTE = re.compile(r"cp(?:125\d|437|85\d|866)|iso8859-\d+|mac-.*|koi8-.")


@dataclass(frozen=True)
class _Shape:
    """All that decides how Spark reads a file."""

    dialect: Dialect
    encoding: str
    multiline: bool
    has_header: bool
    names: tuple[str, ...]
    folders: tuple[str, ...]
    # The rows down to the header, without blanks, unless it is the first. Files whose titles differ share a scan.
    titles: tuple[str, ...] = field(compare=False)


@dataclass(frozen=True)
class _Grid:
    """A file that was read on the driver. A sheet has no delimiter."""

    file: InputFile
    rows: list[Row]
    delimiter: str | None


def read_delimited(
    spark: SparkSession, heads: Sequence[Head], source: Source, columns: Sequence[str], folder: str
) -> list[FileFrame]:
    scans = contents.scan(spark, [head.file for head in heads if head.direct])
    groups: dict[_Shape, list[InputFile]] = {}
    titles: dict[_Shape, set[str]] = {}
    fetched = []
    for head in heads:
        shape = _shape(spark, head, scans[head.file], source, columns, folder) if head.direct else None
        if shape:
            groups.setdefault(shape, []).append(head.file)
            titles.setdefault(shape, set()).update(shape.titles)
        else:
            text = text_of(contents.whole(spark, head.file), head.file.path, source.encoding)
            dialect = find_dialect(text[: contents.HEAD_BYTES], columns, source.delimiter)
            fetched.append(_Grid(head.file, dialect.split(text), dialect.delimiter))
    parts = [
        FileFrame(_scanned(spark, replace(shape, titles=tuple(titles[shape])), files, columns, folder), files[0].path)
        for shape, files in groups.items()
    ]
    return parts + _from_grids(spark, fetched, source, columns)


def read_workbooks(
    spark: SparkSession, heads: Sequence[Head], source: Source, columns: Sequence[str]
) -> list[FileFrame]:
    sheets = []
    for head in heads:
        rows = excel.read_sheet(contents.whole(spark, head.file), head.file.path, source.sheet, columns)
        sheets.append(_Grid(head.file, rows, None))
    return _from_grids(spark, sheets, source, columns)


def _shape(
    spark: SparkSession, head: Head, scan: Scan, source: Source, columns: Sequence[str], folder: str
) -> _Shape | None:
    """None where the file must be read on the driver."""
    file = head.file
    encoding = decoding.find_encoding(head.data, scan.valid_utf8, source.encoding, file.path)
    text = decoding.decode(head.data, encoding, file.path, partial=True)
    dialect = find_dialect(text, columns, source.delimiter)
    rows = dialect.sample(text)
    header = find_header(rows, columns, dialect.delimiter, file.path, source.header)
    spaced, wide = dialect.delimiter == " ", encoding == "utf-16"
    if header is None or not (encoding == "utf-8" or (not spaced and (wide or _ONE_BYTE.fullmatch(encoding)))):
        return None
    (names, start), multiline = header, wide
    if (scan.open_quotes or wide) and not spaced:
        multiline = _quotes_are_sound(spark, file, dialect, encoding)
        if not multiline and (wide or any("\n" in cell for row in rows[:start] for cell in row)):
            return None
    titles = tuple(re.sub(cells.BLANK_RUN, "", "".join(row)) for row in rows[:start]) if start > 1 or spaced else ()
    folders = tuple(name for name in partitions(file, folder) if name.lower() not in map(str.lower, names))
    return _Shape(dialect, encoding, multiline, start > 0, tuple(names), folders, titles)


def _quotes_are_sound(spark: SparkSession, file: InputFile, dialect: Dialect, encoding: str) -> bool:
    if not file.local and file.size > MAX_BYTES:
        # Too large to fetch. Line by line, the pieces of a value that spans lines are rejected, and none is lost.
        return encoding == "utf-16"
    with contents.opened(spark, file) as stream:
        codec = "utf-8-sig" if encoding == "utf-8" else encoding
        return dialect.quotes_are_sound(io.TextIOWrapper(stream, codec, "replace", newline=""))


def _from_grids(
    spark: SparkSession, fetched: Sequence[_Grid], source: Source, columns: Sequence[str]
) -> list[FileFrame]:
    groups: dict[tuple[tuple[str, ...], str], tuple[InputFile, list[Row]]] = {}
    for grid in fetched:
        if found := find_header(grid.rows, columns, grid.delimiter, grid.file.path, source.header):
            header, start = tuple(found[0]), found[1]
            # A sheet's cells cannot slip, so whatever stands beside the table is a note.
            below = [row if grid.delimiter else row[: len(header)] for row in grid.rows[start:] if row]
            groups.setdefault((header, grid.delimiter or ","), (grid.file, []))[1].extend(below)
    parts = []
    for (names, delimiter), (file, rows) in groups.items():
        frame = grids.on_driver(spark, rows, _positions(len(names) + _SPARE))
        values = [F.col(position) for position in frame.columns]
        parts.append(FileFrame(frame.select(_named(values, names, delimiter, columns)), file.path))
    return parts


def _positions(count: int) -> list[str]:
    return [f"_cell{place}" for place in range(count)]


def _named(values: list[Column], names: Sequence[str], delimiter: str, columns: Sequence[str]) -> list[Column]:
    malformed = values[-2].isNotNull() | values[-1].isNotNull()
    if delimiter == " ":
        # Spaces leave no trace of an empty cell, so in a short row nobody knows which one is missing.
        total = F.lower(values[0]).rlike(cells.TOTAL_LABEL)
        short = values[0].isNotNull() & values[len(names) - 1].isNull()
        values = [F.when(~(short & total), value) for value in values]
        malformed = malformed | (short & ~total)
    named = {name: value for name, value in zip(names, values, strict=False) if name}
    return grids.marked(named, malformed, F.concat_ws(delimiter, *values), columns)


def _scanned(
    spark: SparkSession, shape: _Shape, files: list[InputFile], columns: Sequence[str], folder: str
) -> DataFrame:
    count = len(shape.names) + _SPARE
    if shape.dialect.delimiter == " ":
        reader = spark.read.format("text").schema(grids.text_schema(["_line", *shape.folders]))
        row = F.regexp_extract_all("_line", F.lit(SPACED_CELL), 0)
        unquoted = F.transform(row, lambda cell: F.regexp_replace(F.regexp_replace(cell, '^"(.*)"$', "$1"), '""', '"'))
        row = F.when(F.col("_line").contains('"'), unquoted).otherwise(row)
        # Spark would split the line again for each mention of a cell. A generator stops that.
        split = F.explode(F.array(row)).alias("_row")
        frame = load(reader, files, folder).select(split, *map(column, shape.folders))
        values = [F.get("_row", place) for place in range(count)]
    else:
        one_byte = shape.encoding not in ("utf-8", "utf-16")
        # The schema has one column more than is selected. Spark then pads short rows, and raises no error for each.
        reader = spark.read.format("csv").schema(grids.text_schema([*_positions(count + 1), *shape.folders]))
        reader = reader.options(
            header=shape.has_header,
            sep=shape.dialect.delimiter.replace("\\", "\\\\"),
            escape=shape.dialect.escape,
            multiLine=shape.multiline,
            encoding="ISO-8859-1" if one_byte else shape.encoding.upper(),
            ignoreLeadingWhiteSpace=True,
        )
        frame = load(reader, files, folder)
        values = [F.col(position) for position in _positions(count)]
        if one_byte and any(differences := decoding.latin1_differences(shape.encoding)):
            # Spark 4 knows no code page but Latin-1, which at least keeps every byte.
            values = [F.translate(value, *differences) for value in values]
    if shape.titles:
        frame = frame.where(~F.regexp_replace(F.concat_ws("", *values), cells.BLANK_RUN, "").isin(*shape.titles))
    return frame.select(*_named(values, shape.names, shape.dialect.delimiter, columns), *map(column, shape.folders))
