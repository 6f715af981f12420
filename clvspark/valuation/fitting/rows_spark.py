"""The distinct rows of a Spark summary, for a fit on the driver or on the executors."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from clvspark.customers.covariates import columns as names
from clvspark.customers.covariates.encoding import optional_statistics, summary_columns
from clvspark.engines import batches_spark
from clvspark.engines.caching_spark import cached
from clvspark.engines.faults import executor_errors
from clvspark.models.rows import Rows
from clvspark.numerics.sums import merged
from clvspark.optimize.data import Data, DriverData, Task
from clvspark.timeunits import weeks_in
from clvspark.valuation.fitting.rows import RowReader

# `auto` fits on the driver up to this many distinct rows: a pass over them there costs about what a Spark job does.
DRIVER_ROWS = 2_000_000
_ROWS_WITH_OWN_COVARIATES = 100  # what such a customer counts for
_AGE_BAND_WEEKS = 26


@dataclass(frozen=True)
class _PackedData:
    """Blocks that were read once, and wait on the executors."""

    blocks: DataFrame

    def gather(self, task: Task) -> dict[Any, Any]:

        return batches_spark.gather_packed(self.blocks, lambda block: task(*block))


@dataclass(frozen=True)
class _FrameData:
    """Rows that each pass reads again. With covariates, a partition's blocks can be too large for one Arrow batch."""

    frame: DataFrame
    read: RowReader

    def gather(self, task: Task) -> dict[Any, Any]:
        read = self.read
        return batches_spark.gather(self.frame, lambda batch: merged(task(*block) for _, block in read.blocks(batch)))


def _needed(frame: DataFrame, read: RowReader) -> tuple[DataFrame, list[str]]:
    """The rows that can take part in the fit, and the columns that the fit reads of them."""
    family, include_first = read.specification.family, read.specification.include_first
    keys = [
        *summary_columns(family, include_first),
        *optional_statistics(family),
        names.SIGNED_UP,
        *read.layout.static.values(),
    ]
    if family.kind == "purchases":
        keys.append("time_unit")
    elif not include_first:
        frame = frame.where("frequency IS NULL OR frequency != 0")
    if read.layout.varying or family.reads_dates:
        keys.append(names.AS_OF)
    if read.split:
        keys.append("cohort")
    return frame, [name for name in keys if name in frame.columns]


def _weight(frame: DataFrame) -> list[str]:
    return [names.WEIGHT] if names.WEIGHT in frame.columns else []


def _packed(frame: DataFrame, read: RowReader) -> DataFrame:
    """Blocks of rows without covariates. Merging equal rows within a batch is far cheaper than across all of them."""

    frame, keys = _needed(frame, read)
    frame, cohort = frame.select(*keys, *_weight(frame)), ["cohort"] if read.split else []
    if "recency" in keys:
        # Histories of one frequency share their integrals. The band of age keeps the commonest from filling one task.
        band = F.rint(F.col("age") * (weeks_in(read.layout.unit) / _AGE_BAND_WEEKS))
        frame = batches_spark.grouped(frame.repartition(*cohort, "frequency", band), cohort, "frequency")
    return batches_spark.packed(frame, read.blocks)


def _distinct(frame: DataFrame, read: RowReader) -> DataFrame:

    layout, (frame, keys) = read.layout, _needed(frame, read)
    sums = [names.total(i) for i in range(len(layout.varying))]
    if layout.varying:
        keep = keys + _weight(frame)
        if layout.own_count:
            keep = [name for name in frame.columns if name != names.PURCHASE_DAYS]
        frame = batches_spark.map_batches(
            frame, lambda batch: dict(zip(sums, layout.sums(batch).T, strict=True)), keep, dict.fromkeys(sums, "double")
        )
    if layout.own_count:
        return frame
    linear = sums + [each.name for each in read.specification.family.statistics if each.linear]
    averaged = [] if read.resampled else linear
    keys = [name for name in keys + sums if name not in averaged]
    rows = batches_spark.distinct_rows(frame, keys, averaged, names.WEIGHT)
    return batches_spark.grouped(rows, ["cohort"] if read.split else [], "frequency" if "recency" in keys else None)


@contextmanager
def training_data(frame: DataFrame, read: RowReader, execution: str) -> Iterator[Data]:
    def on_driver(size: Callable[[], int]) -> bool:
        return execution == "driver" or (execution == "auto" and size() <= DRIVER_ROWS)

    plain = not (read.layout.static or read.layout.varying or read.resampled)
    with executor_errors(), cached((_packed if plain else _distinct)(frame, read)) as rows:
        if not plain:
            data, cost = _FrameData(rows, read), _ROWS_WITH_OWN_COVARIATES if read.layout.own_count else 1
            local = on_driver(lambda: rows.count() * cost)
            yield _joined(data.gather(lambda label, block: {label: [block]}), read) if local else data
        elif on_driver(lambda: batches_spark.packed_size(rows)):
            yield _joined(merged({label: [block]} for label, block in batches_spark.collect_packed(rows)), read)
        else:
            yield _PackedData(rows)


def _joined(blocks: Mapping[str, list[Rows]], read: RowReader) -> DriverData:
    cohorts = {label: Rows.concat(blocks[label]).distinct(with_sums=read.resampled)[0] for label in sorted(blocks)}
    return DriverData(cohorts)
