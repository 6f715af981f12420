"""Reading Parquet files, including those with nanosecond times, which pandas writes and Spark refuses."""

from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from clvspark.errors import InputError
from clvspark.io.files.grids import FileFrame
from clvspark.io.files.listing import InputFile, partitions
from clvspark.io.files.listing_spark import load
from clvspark.io.files.tables_pandas import delta_type


def read_parquet(spark: SparkSession, files: Sequence[InputFile], folder: str) -> list[FileFrame]:
    """One part for each schema: Spark would apply the first file's to all, and read other names as nulls."""
    if not files[0].local:
        return [FileFrame(load(spark.read.format("parquet").option("mergeSchema", True), files, folder), files[0].path)]
    groups: dict[tuple[Any, ...], list[tuple[InputFile, int]]] = {}
    for file in files:
        try:
            with pq.ParquetFile(file.path) as parquet:
                stored = parquet.schema
                nanos = any("nanoseconds" in str(stored.column(i).logical_type) for i in range(len(stored)))
                fields = tuple((field.name, field.type) for field in parquet.schema_arrow)
                key = (fields, nanos or not file.spark_can_open, tuple(partitions(file, folder)))
                groups.setdefault(key, []).append((file, parquet.num_row_groups))
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"{file.path} cannot be read as Parquet: {error} Export it again.") from None
    parts = []
    for (fields, through_arrow, _), members in groups.items():
        if through_arrow:
            frame = _through_arrow(spark, fields, [(file.path, i) for file, count in members for i in range(count)])
        else:
            frame = load(spark.read.format("parquet"), [file for file, _ in members], folder)
        parts.append(FileFrame(frame, members[0][0].path))
    return parts


def _through_arrow(spark: SparkSession, fields: Sequence[tuple[str, Any]], pieces: list[tuple[str, int]]) -> DataFrame:
    schema = pa.schema([(name, delta_type(kind)) for name, kind in fields])

    def read(batches: Any) -> Iterator[Any]:
        for batch in batches:
            for piece in batch.column(0).to_pylist():
                path, row_group = pieces[piece]
                with pq.ParquetFile(path) as parquet:
                    for rows in parquet.iter_batches(row_groups=[row_group]):
                        yield from pa.Table.from_batches([rows]).cast(schema, safe=False).to_batches()

    return spark.range(len(pieces)).mapInArrow(read, from_arrow_schema(schema, prefer_timestamp_ntz=True))
