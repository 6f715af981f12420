"""From a summary to the distinct rows that a fit passes over, on the driver or on the executors."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pandas as pd

from clvspark.covariates import columns as names
from clvspark.covariates.encoding import BatchLayout, Feature, by_cohort
from clvspark.engines import frames
from clvspark.errors import SettingsError
from clvspark.estimation.data import Data, DriverData, Task, merged
from clvspark.fitting.specification import Specification
from clvspark.models.family import PurchaseFamily
from clvspark.models.rows import Rows
from clvspark.timeunits import weeks_in

# `auto` fits on the driver up to this many distinct rows: a pass over them there costs about what a Spark job does.
DRIVER_ROWS = 2_000_000
_ROWS_WITH_OWN_COVARIATES = 100  # what such a customer counts for
_AGE_BAND_WEEKS = 26


@dataclass(frozen=True)
class RowReader:
    """Turns a batch into each cohort's distinct rows."""

    specification: Specification
    features: tuple[Feature, ...]
    layout: BatchLayout
    split: bool
    resampled: bool  # by the bootstrap, which needs equal rows merged, and those of different seasons kept apart

    def __call__(self, batch: pd.DataFrame) -> dict[str, Rows]:
        if isinstance(self.specification.family, PurchaseFamily):
            rows = self.layout.histories(batch, self.features, with_sums=True)
            used = rows.weight > 0
        else:
            rows = self.layout.orders(batch, self.features, self.specification.include_first)
            used = (rows.weight > 0) & (rows["value"] > 0)
        parts = {label: index[used[index]] for label, index in by_cohort(batch, self.split)}
        return {
            label: rows.take(index).distinct(with_sums=self.resampled)[0]
            for label, index in parts.items()
            if len(index)
        }

    def blocks(self, batch: pd.DataFrame) -> Iterator[tuple[int, tuple[str, Rows]]]:
        return ((len(block), (label, block)) for label, rows in self(batch).items() for block in rows.blocks())


@dataclass(frozen=True)
class _PackedData:
    """Blocks that were read once, and wait on the executors."""

    blocks: Any

    def gather(self, task: Task) -> dict[Any, Any]:
        from clvspark.engines import batches_spark

        return batches_spark.gather_packed(self.blocks, lambda block: task(*block))


@dataclass(frozen=True)
class _FrameData:
    """Rows that each pass reads again. With covariates, a partition's blocks can be too large for one Arrow batch."""

    frame: Any
    read: RowReader

    def gather(self, task: Task) -> dict[Any, Any]:
        read = self.read
        return frames.gather(self.frame, lambda batch: merged(task(*block) for _, block in read.blocks(batch)))


def _needed(frame: Any, read: RowReader) -> tuple[Any, list[str]]:
    """The rows that can take part in the fit, and the columns that tell them apart."""
    if isinstance(read.specification.family, PurchaseFamily):
        keys = ["frequency", "recency", "age", "time_unit", *([names.AS_OF] if read.layout.varying else [])]
    else:
        first = read.specification.include_first
        keys = ["frequency", "mean_order_value", *(["first_order_value"] if first else [])]
        frame = frame if first else frame.where("frequency IS NULL OR frequency != 0")
    keys += [names.SIGNED_UP, *["cohort"] * read.split, *read.layout.static.values()]
    return frame, [name for name in keys if name in frame.columns]


def _packed(frame: Any, read: RowReader) -> Any:
    """Blocks of rows without covariates. Merging equal rows within a batch is far cheaper than across all of them."""
    from pyspark.sql import functions as F

    from clvspark.engines import batches_spark

    frame, keys = _needed(frame, read)
    frame, cohort = frame.select(*keys, *[names.WEIGHT] * (names.WEIGHT in frame.columns)), ["cohort"] * read.split
    if "recency" in keys:
        # Histories of one frequency share their integrals. The band of age keeps the commonest from filling one task.
        band = F.rint(F.col("age") * (weeks_in(read.layout.unit) / _AGE_BAND_WEEKS))
        frame = batches_spark.grouped(frame.repartition(*cohort, "frequency", band), cohort, "frequency")
    return batches_spark.packed(frame, read.blocks)


def _distinct(frame: Any, read: RowReader) -> Any:
    from clvspark.engines import batches_spark

    layout, (frame, keys) = read.layout, _needed(frame, read)
    sums = [names.total(i) for i in range(len(layout.varying))]
    if layout.varying:
        keep = [name for name in frame.columns if name != names.PURCHASE_DAYS] if layout.own_count else keys
        keep += [names.WEIGHT] if names.WEIGHT in frame.columns and not layout.own_count else []
        frame = batches_spark.map_batches(
            frame, lambda batch: dict(zip(sums, layout.sums(batch).T, strict=True)), keep, dict.fromkeys(sums, "double")
        )
    if layout.own_count:
        return frame
    rows = batches_spark.distinct_rows(frame, keys + sums * read.resampled, sums * (not read.resampled), names.WEIGHT)
    return batches_spark.grouped(rows, ["cohort"] * read.split, "frequency" if "recency" in keys else None)


@contextmanager
def training_data(frame: Any, read: RowReader, execution: str) -> Iterator[Data]:
    if not frames.is_spark(frame):
        if execution == "distributed":
            raise SettingsError("execution='distributed' needs a Spark frame, and this is pandas. Use 'auto'.")
        yield DriverData(read(frame) if len(frame) else {})
        return
    from clvspark.engines import batches_spark
    from clvspark.engines.caching_spark import cached

    def on_driver(size: Callable[[], int]) -> bool:
        return execution == "driver" or (execution == "auto" and size() <= DRIVER_ROWS)

    plain = not (read.layout.static or read.layout.varying or read.resampled)
    with batches_spark.executor_errors(), cached((_packed if plain else _distinct)(frame, read)) as rows:
        if not plain:
            data, cost = _FrameData(rows, read), _ROWS_WITH_OWN_COVARIATES if read.layout.own_count else 1
            local = on_driver(lambda: rows.count() * cost)
            yield _joined(data.gather(lambda label, block: {label: [block]}), read) if local else data
        elif on_driver(lambda: batches_spark.packed_size(rows)):
            yield _joined(merged({label: [block]} for label, block in batches_spark.collect_packed(rows)), read)
        else:
            yield _PackedData(rows)


def _joined(blocks: Mapping[str, list[Rows]], read: RowReader) -> DriverData:
    return DriverData(
        {label: Rows.concat(blocks[label]).distinct(with_sums=read.resampled)[0] for label in sorted(blocks)}
    )
