"""Reading JSON Lines, and files that are one JSON array of objects, as columns of text."""

import re
from collections.abc import Sequence

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from clvspark import decoding
from clvspark.config.input import Source
from clvspark.decoding import text_of
from clvspark.errors import InputError
from clvspark.io.files import contents, grids
from clvspark.io.files.contents import Head
from clvspark.io.files.grids import FileFrame
from clvspark.io.files.listing_spark import load
from clvspark.io.files.small_files import json_rows
from clvspark.io.names import name_key
from clvspark.io.parsing.columns_spark import as_text, column

_CORRUPT = "_unreadable_line"


def read_json(
    spark: SparkSession, heads: Sequence[Head], source: Source, columns: Sequence[str], folder: str
) -> list[FileFrame]:
    scans = contents.scan(spark, [head.file for head in heads if head.direct])
    direct, parts = [], []
    for head in heads:
        file = head.file
        valid = head.direct and scans[file].valid_utf8
        one_a_line = re.match(rb"(?:\xef\xbb\xbf)?\s*\{[^\n]*\}\s*(?:\n|$)", head.data)
        if valid and one_a_line and decoding.find_encoding(head.data, valid, source.encoding, file.path) == "utf-8":
            direct.append(file)
        elif rows := json_rows(text_of(contents.whole(spark, file), file.path, source.encoding), file.path):
            parts.append(FileFrame(grids.on_driver(spark, rows[1:], rows[0]), file.path))
    if direct:
        reader = spark.read.format("json").options(columnNameOfCorruptRecord=_CORRUPT, inferTimestamp=False)
        parts.insert(0, FileFrame(_as_text(load(reader, direct, folder), columns), direct[0].path))
    return parts


def _as_text(frame: DataFrame, columns: Sequence[str]) -> DataFrame:
    spellings: dict[str, list[str]] = {}
    for name in frame.columns:
        if name != _CORRUPT:
            spellings.setdefault(name_key(name), []).append(name)
    if not spellings:
        raise InputError("No line of the input is a JSON object with values. Check the file, or set `format`.")
    values = {names[0]: F.coalesce(*[_text(frame, name) for name in names]) for names in spellings.values()}
    corrupt = column(_CORRUPT) if _CORRUPT in frame.columns else F.lit(None).cast("string")
    return frame.select(grids.marked(values, corrupt.isNotNull(), corrupt, columns))


def _text(frame: DataFrame, name: str) -> Column:
    kind = frame.schema[name].dataType
    if isinstance(kind, T.StructType | T.ArrayType):
        return F.to_json(column(name))
    if isinstance(kind, T.DoubleType):
        # As `cells.number_text` does: a fourth decimal shows that 1.234 is no thousand, and E+ that digits are lost.
        text = F.regexp_replace(as_text(frame, name), r"^(-?[1-9]\d{0,2}\.\d{3})$", "$10")
        return F.regexp_replace(text, r"E(?=\d)", "E+")
    return column(name).cast("string")
