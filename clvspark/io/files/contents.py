"""What must be known of a file before Spark can read it rightly: its start, its encoding and its quotes."""

import codecs
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO
from urllib.parse import unquote

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from clvspark import decoding
from clvspark.decoding import MAX_BYTES, within_limit
from clvspark.engines.paths import literal
from clvspark.io.files.listing import InputFile

HEAD_BYTES = 2**16
_CHUNK_BYTES = 2**22
_NEITHER_QUOTE_NOR_BREAK = bytes(set(range(256)) - set(b'"\r\n'))


@dataclass(frozen=True)
class Head:
    """The start of a file's content. `direct` says whether Spark can open and unpack the file itself."""

    file: InputFile
    data: bytes
    direct: bool


@dataclass(frozen=True)
class Scan:
    valid_utf8: bool = True
    open_quotes: bool = False  # some line has an odd number of quotes


@contextmanager
def opened(spark: SparkSession, file: InputFile) -> Iterator[IO[bytes]]:
    """The unpacked content, on the driver."""
    with decoding.reading(file.path):
        if file.local:
            with open(file.path, "rb") as stream:
                yield decoding.unpacked(stream, file.path)
        else:
            within_limit(file.size, file.path)
            content = _binary(spark, [file]).select("content").collect()[0][0]
            yield decoding.unpacked(io.BytesIO(content), file.path)


def whole(spark: SparkSession, file: InputFile) -> bytes:
    with opened(spark, file) as stream:
        data = stream.read(MAX_BYTES + 1)
    within_limit(len(data), file.path)
    return data


def read_heads(spark: SparkSession, files: Sequence[InputFile]) -> Iterator[Head]:
    starts = _remote_starts(spark, [file for file in files if not file.local and file.size <= MAX_BYTES // 4])
    for file in files:
        if not file.local and file.path not in starts:
            # A text scan unpacks the file and stops early, where `binaryFile` would load all of it.
            lines = _lines(spark, [file]).select(F.substring(F.col("value").cast("binary"), 1, HEAD_BYTES)).take(200)
            yield Head(file, b"".join(bytes(line[0]) + b"\n" for line in lines)[:HEAD_BYTES], True)
            continue
        with decoding.reading(file.path):
            if file.local:
                with open(file.path, "rb") as stream:
                    starts[file.path] = stream.read(HEAD_BYTES)
            data = starts.pop(file.path)
            packing = decoding.packing(data)
            if packing == ".gz" and not file.local:
                data = decoding.partly_unpacked(data, file.path, HEAD_BYTES)
            elif packing:
                with opened(spark, file) as stream:
                    data = stream.read(HEAD_BYTES)
        # Spark goes by the extension alone.
        named = next((extension for extension in (".gz", ".bz2") if file.path.endswith(extension)), None)
        yield Head(file, data, file.spark_can_open and packing == named)


def scan(spark: SparkSession, files: Sequence[InputFile]) -> dict[InputFile, Scan]:
    """Look at every byte. A quoted line break or a legacy accent may come anywhere, and Spark reports neither."""
    if not files or files[0].local:
        return {file: _scan_stream(spark, file) for file in files}
    line = F.col("value")
    # A pattern sees U+FFFD in place of a bad byte, while `contains` compares the bytes themselves.
    invalid = line.rlike("\ufffd") & ~line.contains("\ufffd")
    odd = line.contains('"') & (F.length(F.regexp_replace(line, '[^"]+', "")) % 2 == 1)
    faults = _lines(spark, files).select(F.col("_metadata.file_path").alias("path"), invalid.alias("a"), odd.alias("b"))
    rows = faults.where("a OR b").groupBy("path").agg(F.max("a"), F.max("b")).collect()
    found = {unquote(path): Scan(not bad, open_quotes) for path, bad, open_quotes in rows}
    return {file: found.get(file.path, Scan()) for file in files}


def _scan_stream(spark: SparkSession, file: InputFile) -> Scan:
    decoder = codecs.getincrementaldecoder("utf-8")()
    valid, open_quotes, unpaired = True, False, b""
    with opened(spark, file) as stream:
        while True:
            chunk = stream.read(_CHUNK_BYTES)
            if valid and (not chunk.isascii() or decoder.getstate()[0]):
                try:
                    decoder.decode(chunk, not chunk)
                except UnicodeDecodeError:
                    valid = False
            if not open_quotes and (unpaired or b'"' in chunk):
                left = (unpaired + chunk.translate(None, _NEITHER_QUOTE_NOR_BREAK)).replace(b'""', b"")
                open_quotes = b'"' in left[:-1]
                unpaired = b'"' if left.endswith(b'"') else b""
            if not chunk:
                return Scan(valid, open_quotes)


def _binary(spark: SparkSession, files: Sequence[InputFile]) -> DataFrame:
    reader = spark.read.format("binaryFile").option("recursiveFileLookup", True)
    return reader.load([literal(file.path) for file in files])


def _lines(spark: SparkSession, files: Sequence[InputFile]) -> DataFrame:
    return spark.read.text([literal(file.path) for file in files], lineSep="\n", recursiveFileLookup=True)


def _remote_starts(spark: SparkSession, files: Sequence[InputFile]) -> dict[str, bytes]:
    if not files:
        return {}
    # With many files, less of each keeps the driver's share small.
    size = max(2**12, min(HEAD_BYTES, 2**26 // len(files)))
    rows = _binary(spark, files).select("path", F.substring("content", 1, size)).collect()
    return {path: bytes(start) for path, start in rows}
