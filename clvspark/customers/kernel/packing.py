"""Many rows in one, so that Spark shuffles and sorts a few large rows where it would handle one for each order.

A packed row has a `bucket`, some rows' numbers as fixed-width `records`, and the bytes of each of their texts end to
end. The records hold the texts' lengths. Neither packing nor unpacking has a step for each packed row.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clvspark.customers.kernel.blocks import Runs
from clvspark.numerics.jets import Array

_CHUNK_BYTES = 32 * 2**20  # are packed at a time
_ROW_BYTES = 4096  # Spark sends Python 10,000 rows at a time, however large they are.
FOLDED_ROWS = 400_000  # at a time, as each can take 500 bytes while that is done
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # Multiples of it spread evenly over 64 bits.
_CROWDED = 4  # times its share of a chunk, from which a bucket is folded


def chunks(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    waiting, size = list[pa.RecordBatch](), 0
    for batch in batches:
        waiting.append(batch)
        size += batch.get_total_buffer_size()
        if size >= _CHUNK_BYTES:
            yield pa.Table.from_batches(waiting)
            waiting, size = [], 0
    if waiting:
        yield pa.Table.from_batches(waiting)


def folded(rows: pa.Table) -> pa.Table:
    """One row for each customer, time and sign. `rows` then counts those that it stands for."""
    names = rows.column_names
    keys = [name for name in ("bucket", "customer_id", "spelling", "day", "second") if name in names]
    totals = [(name, "sum" if name in ("amount", "rows") else "min") for name in names if name not in keys]
    if "amount" in names:
        rows, keys = rows.append_column("refund", pc.less(rows["amount"], 0.0)), [*keys, "refund"]
    found = rows.group_by(keys, use_threads=False).aggregate(totals)
    named = {name: f"{name}_{how}" for name, how in totals}
    return pa.table({name: found[named.get(name, name)] for name in names})


def _binary(offsets: Array, data: pa.Buffer, known: Array | None = None) -> pa.Array:
    validity = None if known is None or known.all() else pa.array(known).buffers()[1]
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, [validity, pa.py_buffer(offsets.astype("i4")), data])


def _parts(values: pa.Array) -> tuple[Array, pa.Buffer]:
    """Where each value of a binary array starts and the last one ends, and all their bytes."""
    values = values.cast(pa.binary())  # A session may be set to send large ones.
    offsets = np.frombuffer(values.buffers()[1], np.int32, len(values) + 1, 4 * values.offset)
    return offsets - offsets[0], (values.buffers()[2] or pa.py_buffer(b"")).slice(offsets[0], offsets[-1] - offsets[0])


@dataclass(frozen=True)
class Packing:
    """`numbers` are the names and NumPy types of the columns that are never null. The `texts` are bytes."""

    numbers: tuple[tuple[str, str], ...]
    texts: tuple[str, ...]

    def _record(self, counted: bool) -> np.dtype:
        return np.dtype([*self.numbers, *((name, "i4") for name in self.texts), *[("rows", "i8")] * counted])

    def pack(self, rows: pa.Table, buckets: int) -> Iterator[pa.Table]:
        """Rows with an id of text have an `id_hash` too. A till's id fills a bucket, which is then folded first."""
        number = rows["id_hash" if "customer_id" in self.texts else "customer_id"].to_numpy()
        hashed = number.astype(np.int64, copy=False).view(np.uint64) * _GOLDEN >> np.uint64(32)
        bucket = (hashed * np.uint64(buckets) >> np.uint64(32)).astype(np.min_scalar_type(buckets))
        rows = rows.select([*dict(self.numbers), *self.texts]).append_column("bucket", pa.array(bucket))
        is_crowded = np.bincount(bucket) > max(_CROWDED * len(bucket) / buckets, len(bucket) / 100)
        if is_crowded.any():
            crowded = is_crowded[bucket]
            ones = pa.repeat(1, int(crowded.sum()))
            counted = rows.filter(crowded).append_column("rows", ones)
            for start in range(0, len(counted), FOLDED_ROWS):
                yield self._packed(folded(counted.slice(start, FOLDED_ROWS)))
            rows = rows.filter(~crowded)
        if rows.num_rows:
            yield self._packed(rows)

    def _packed(self, rows: pa.Table) -> pa.Table:
        bucket, counted = rows["bucket"].to_numpy(), "rows" in rows.column_names
        order = np.argsort(bucket, kind="stable")  # NumPy has a radix sort for small whole numbers.
        runs, step = Runs(bucket[order]), max(_ROW_BYTES * len(order) // rows.nbytes, 1)
        starts = np.union1d(runs.starts, np.arange(0, len(order), step))
        edges, records, texts = np.append(starts, len(order)), np.empty(len(order), self._record(counted)), {}
        for name in records.dtype.names or ():
            if name not in self.texts:
                records[name] = rows[name].to_numpy()[order]
                continue
            values = rows[name].combine_chunks().take(order)
            offsets, data = _parts(values)
            records[name] = pc.binary_length(values).fill_null(-1).to_numpy()
            texts[name] = _binary(offsets[edges], data)
        columns = {"bucket": pa.array(bucket[order[starts]], pa.int32()), "counted": pa.repeat(counted, len(starts))}
        columns["records"] = _binary(edges * records.itemsize, pa.py_buffer(records.view(np.uint8)))
        return pa.table(columns | texts)

    def unpack(self, packed: pa.RecordBatch) -> Iterator[pa.Table]:
        """The rows, with the column `rows`."""
        for counted in pc.unique(packed["counted"]).to_pylist():
            alike = packed.filter(pc.equal(packed["counted"], counted))
            records = np.frombuffer(_parts(alike["records"])[1], self._record(counted))
            columns = {name: np.ascontiguousarray(records[name]) for name, _ in self.numbers}
            for name in self.texts:
                offsets = np.append(0, np.maximum(records[name], 0).cumsum())
                columns[name] = _binary(offsets, _parts(alike[name])[1], known=records[name] >= 0)
            yield pa.table(columns | {"rows": records["rows"] if counted else np.ones(len(records), np.int64)})
