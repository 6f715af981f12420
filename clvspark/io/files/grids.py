"""From rows of cells by position to frames with named columns, and from several such frames to one."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from clvspark.io.names import common_names, matching_columns, mixed_types
from clvspark.io.parsing import cells
from clvspark.io.parsing.columns_spark import column


@dataclass(frozen=True)
class FileFrame:
    """The rows of some files that are laid out alike, and one of those files to name in messages."""

    frame: DataFrame
    file: str


def text_schema(names: Sequence[str]) -> T.StructType:
    return T.StructType([T.StructField(name, T.StringType()) for name in names])


def on_driver(spark: SparkSession, rows: Sequence[Sequence[str | None]], names: Sequence[str]) -> DataFrame:
    padding = [None] * len(names)
    values = [tuple(cell or None for cell in [*row, *padding][: len(names)]) for row in rows]
    return spark.createDataFrame(values, text_schema(names))


def marked(values: dict[str, Column], malformed: Column, row: Column, columns: Sequence[str]) -> list[Column]:
    """A malformed row keeps its text in one column and has no values, so that nothing can take it for data."""
    carrier = next((found for name in columns for found in matching_columns(values, name)), next(iter(values)))
    text = F.concat(F.lit(cells.MALFORMED), row)
    return [
        F.when(malformed, text if name == carrier else None).otherwise(value).alias(name)
        for name, value in values.items()
    ]


def united(parts: Sequence[FileFrame], columns: Sequence[str]) -> DataFrame:
    known, renamed = common_names({part.file: part.frame.columns for part in parts}, columns)
    frames = [part.frame.toDF(*renamed[part.file]) for part in parts]
    if len(frames) == 1:
        return frames[0]
    _refuse_mixed_types(frames, parts, [found for name in columns for found in matching_columns(known, name)])
    frames = [
        frame.select([(column(name) if name in frame.columns else F.lit(None)).alias(name) for name in known])
        for frame in frames
    ]
    # In pairs, because a chain of hundreds of unions is too deep for Spark's planner.
    while len(frames) > 1:
        frames = [frames[i].union(frames[i + 1]) if frames[i + 1 :] else frames[i] for i in range(0, len(frames), 2)]
    return frames[0]


def _refuse_mixed_types(frames: Sequence[DataFrame], parts: Sequence[FileFrame], names: Sequence[str]) -> None:
    """Spark would convert one type to the other, which turns 007 into 7 and moves times to the session's zone."""
    for name in names:
        files = {frame.schema[name].dataType: part.file for frame, part in zip(frames, parts, strict=True)}
        files.pop(T.NullType(), None)
        if len(files) > 1 and not all(isinstance(kind, T.NumericType) for kind in files):
            raise mixed_types(name, {kind.simpleString(): file for kind, file in files.items()})
