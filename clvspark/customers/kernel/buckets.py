"""What Spark's executors run: packing before the shuffle, and the kernel on each bucket after it."""

from __future__ import annotations

import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, groupby
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clvspark.customers.kernel.blocks import Block, Runs
from clvspark.customers.kernel.customers import summarise
from clvspark.customers.kernel.packing import FOLDED_ROWS, Packing, chunks, folded
from clvspark.customers.kernel.recipe import Recipe

_ITEMS = 1000  # of a table beside the summary, in one row
_PACKED_ROWS = 1000  # are unpacked at a time
_SLICE_SECONDS = 2**16


@dataclass(frozen=True)
class BucketWork:
    """`schema` is that of the result. A row of it is a customer, or holds a list of rows of one of the other tables.

    Rejected rows may come too, with a `reason` and their `raw` text. They are handed on, in buckets below zero.
    """

    recipe: Recipe
    packing: Packing
    buckets: int
    packed_schema: pa.Schema
    schema: pa.Schema
    most_bytes: int  # of a bucket's rows that are held at a time

    def pack(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for rows in chunks(batches):
            if "reason" in rows.column_names:
                rejected = rows.filter(rows["reason"].is_valid()).select(["reason", "raw"])
                bucket = pa.array(-1 - np.arange(len(rejected)) % self.buckets)
                yield from _conformed(rejected.append_column("bucket", bucket), self.packed_schema)
                rows = rows.filter(rows["reason"].is_null()).drop_columns(["reason", "raw"])
            for packed in self.packing.pack(rows, self.buckets):
                yield from _conformed(packed, self.packed_schema)

    def summarise(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """The packed rows come in the order of their buckets.

        The other tables wait for the end, so that Spark skips the cached customers when it looks for them.
        """
        waiting = list[pa.RecordBatch]()
        for bucket, parts in groupby(_by_bucket(batches), key=lambda part: part[0]):
            if bucket < 0:
                for _, rejected in parts:
                    yield from self._listed("rejected", pa.Table.from_batches([rejected]))
                continue
            ids, tables = self._tables(rows for _, packed in parts for rows in self.packing.unpack(packed))
            for name in {"customers", "sample"} & tables.keys():
                tables[name] = tables[name].append_column("customer_id", ids.take(tables[name]["customer"]))
            yield from _conformed(tables.pop("customers"), self.schema)
            waiting += [batch for name, table in tables.items() for batch in self._listed(name, table)]
            if sum(batch.get_total_buffer_size() for batch in waiting) > self.most_bytes:
                yield from waiting
                waiting = []
        yield from waiting

    def _tables(self, unpacked: Iterator[pa.Table]) -> tuple[pa.Array, dict[str, pa.Table]]:
        parts = _folded_to_fit(unpacked, self.most_bytes)
        rows, more = next(parts), next(parts, None)
        if more is None:
            numbered = pc.dictionary_encode(rows["customer_id"].combine_chunks())
            return self._of([Block.of(rows.append_column("customer", numbered.indices))], numbered.dictionary)
        with tempfile.TemporaryFile() as file:
            spilled = _Spilled(chain([rows, more], parts), rows.schema, file, self.most_bytes)
            return self._of(spilled, spilled.ids)

    def _of(self, blocks: Iterable[Block], ids: pa.Array) -> tuple[pa.Array, dict[str, pa.Table]]:
        as_text = ids.cast(pa.string()) if pa.types.is_integer(ids.type) else ids
        return ids, summarise(blocks, len(ids), self.recipe, as_text.cast(pa.binary()))

    def _listed(self, name: str, table: pa.Table) -> Iterator[pa.RecordBatch]:
        for items in _conformed(table, pa.schema(self.schema.field(name).type.value_type)):
            edges = np.append(np.arange(0, len(items), _ITEMS), len(items))
            yield from _conformed(
                pa.table({name: pa.ListArray.from_arrays(edges, items.to_struct_array())}), self.schema
            )


def _conformed(table: pa.Table, schema: pa.Schema) -> list[pa.RecordBatch]:
    """The schema's columns, of its types, and null where the table has none."""
    columns = [
        table[field.name].cast(field.type) if field.name in table.column_names else pa.nulls(len(table), field.type)
        for field in schema
    ]
    return [batch for batch in pa.Table.from_arrays(columns, schema=schema).to_batches(50_000) if len(batch)]


def _by_bucket(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, pa.RecordBatch]]:
    for batch in batches:
        runs = Runs(batch["bucket"].to_numpy())
        for bucket, start, end in zip(runs.keys, runs.starts, runs.ends, strict=True):
            for first in range(start, end, _PACKED_ROWS):
                yield bucket, batch.slice(first, min(end - first, _PACKED_ROWS))


def _folded_to_fit(tables: Iterable[pa.Table], most_bytes: int) -> Iterator[pa.Table]:
    """All the rows, in one table unless they are too many even when folded."""
    held, fullness = list[pa.Table](), 0.0

    def share(rows: pa.Table) -> float:
        return float(max(rows.nbytes / most_bytes, len(rows) / FOLDED_ROWS))

    for rows in tables:
        held.append(rows)
        fullness += share(rows)
        if fullness > 1:
            held = [folded(pa.concat_tables(held))]
            if (fullness := share(held[0])) > 0.5:
                yield held.pop()
                fullness = 0.0
    if held:
        yield pa.concat_tables(held)


class _Spilled:
    """A bucket on disk, as blocks in the order of their times. An id that buys every second needs that."""

    def __init__(self, parts: Iterable[pa.Table], schema: pa.Schema, file: IO[bytes], most_bytes: int) -> None:
        self._file, self._most_bytes, self._batches = file, most_bytes, defaultdict[int, list[int]](list)
        self.ids, written = pa.array([], schema.field("customer_id").type), 0
        time, length = ("second", _SLICE_SECONDS) if "second" in schema.names else ("day", 8)
        with pa.ipc.new_file(file, schema) as writer:
            for rows in parts:
                self.ids = pc.unique(pa.chunked_array([self.ids, *rows["customer_id"].chunks]))
                (ordered,) = rows.sort_by(time).combine_chunks().to_batches()
                slices = Runs(ordered[time].to_numpy() // length)
                for number, start, end in zip(slices.keys, slices.starts, slices.ends, strict=True):
                    writer.write_batch(ordered.slice(start, end - start))
                    self._batches[number].append(written)
                    written += 1

    def __iter__(self) -> Iterator[Block]:
        reader = pa.ipc.open_file(self._file)
        for _, places in sorted(self._batches.items()):
            read = (pa.Table.from_batches([reader.get_batch(place)]) for place in places)
            rows = pa.concat_tables(_folded_to_fit(read, self._most_bytes))
            yield Block.of(rows.append_column("customer", pc.index_in(rows["customer_id"], self.ids)))
