"""Opening a table that a user brings without Spark: a file, a folder, a pattern or a Delta table on this machine."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np
import pandas as pd
import pyarrow as pa

from clvspark import decoding
from clvspark.config.input import Source
from clvspark.engines import paths
from clvspark.engines.faults import cause
from clvspark.errors import EmptyInputError, InputError
from clvspark.io.files import listing
from clvspark.io.files.listing import InputFile, Opened
from clvspark.io.files.tables_pandas import LocalFile, delta_type, is_parquet, parquet_file, typed_frame
from clvspark.io.names import common_names, matching_columns, mixed_types

Reader = Callable[[Sequence[str]], pd.DataFrame]  # from the columns that are expected, the id first, to the rows

# What a run takes at its peak, in bytes: for a row, and for a byte of a typed file's contents or of text.
_A_ROW, _A_TYPED_BYTE, _A_TEXT_BYTE = 130, 3, 9
_PACKED = 5  # how much larger the contents of a compressed file are taken to be


@dataclass(frozen=True)
class LocalInput(Opened):
    """It holds no rows, so that they can be let go once they are parsed."""

    source: Source
    path: str
    delta_version: int | None = None

    @classmethod
    def of(cls, source: Source, *further: str) -> LocalInput:
        """With `further` paths, all their files are one table."""
        path = source.path and paths.on_driver(paths.resolved(source.path))
        if not path:
            raise InputError(f"{source.path or source.table} is not on this machine. Read it with Spark.")
        if further:
            each = [cls.of(replace(source, path=name)) for name in (path, *further)]
            if tables := [one.path for one in each if not one.files]:
                raise InputError(f"{tables[0]} is a Delta table, and cannot be one of a list. Read it alone.")
            files = list(dict.fromkeys(file for one in each for file in one.files))
            return cls(listing.fingerprint(files), files, source, os.path.commonpath([one.path for one in each]))
        if source.format == "delta" or os.path.isdir(f"{path}/_delta_log"):
            with _delta_errors(path):
                version = _delta().opened(path).version()
            return cls(f"Delta version {version}", (), source, path, version)
        files = listing.usable(listing.local_files(path), path)
        parquet = [file for file in files if is_parquet(file.path)]
        listing.require_one_kind(path, files, parquet, listing.local_table_around([file.path for file in parquet]))
        return cls(listing.fingerprint(files), files, source, path)

    def memory_needed(self) -> float:
        """A rough estimate, from the files' sizes and headers alone."""
        if self.delta_version is not None:
            with _delta_errors(self.path):
                added = pa.table(_delta().opened(self.path, self.delta_version).get_add_actions(flatten=True))
            rows, size = (sum(added[name].fill_null(0).to_pylist()) for name in ("num_records", "size_bytes"))
            return _A_ROW * rows + _A_TYPED_BYTE * _PACKED * size
        return sum(map(_memory_for, self.files))

    def id_type(self, name: str) -> pa.DataType | None:
        """The type that ids from this column have in the tables, where pandas would not keep it."""
        if self.delta_version is not None:
            schema = _delta().schema(_delta().opened(self.path, self.delta_version))
        elif is_parquet(self.files[0].path):
            with parquet_file(self.files[0].path) as file:
                schema = file.schema_arrow
        else:
            return None
        kind = schema.field(name).type if name in schema.names else pa.null()
        return delta_type(kind) if pa.types.is_decimal(kind) or pa.types.is_integer(kind) else None

    def reader(self, columns: Sequence[str]) -> Reader:
        """The files are read once, however often it is called. `columns` help to find their headers."""
        if self.delta_version is not None:
            with _delta_errors(self.path):
                rows = typed_frame(_delta().select(_delta().opened(self.path, self.delta_version)))
            return lambda _: rows
        files = {}
        for file in self.files:
            with suppress(EmptyInputError):
                files[file] = LocalFile(file.path, self.source, columns)
        if not files:
            raise listing.empty(self.path)
        folder = listing.folder_of(self.path, self.files)

        def frame(file: InputFile, expected: Sequence[str]) -> pd.DataFrame:
            rows, named = files[file].frame(expected), listing.partitions(file, folder)
            return rows.assign(**{name: value for name, value in named.items() if name not in rows}) if named else rows

        return lambda expected: _united({file.path: frame(file, expected) for file in files}, expected)

    def rows(self, columns: Sequence[str]) -> pd.DataFrame:
        """For a table other than the log. As on Spark, an empty cell is null, and a row of such is left out."""
        rows = self.reader(columns)(columns)
        text = [name for name, kind in rows.dtypes.items() if kind.name in ("string", "object")]
        cells = {name: rows[name].to_numpy(object, na_value=None) for name in text}
        rows = rows.assign(**{name: np.where(each == "", np.array(None), each) for name, each in cells.items()})
        return rows.dropna(how="all").reset_index(drop=True)


def _delta() -> ModuleType:
    from clvspark.engines import delta_reader

    return delta_reader


@contextmanager
def _delta_errors(path: str) -> Iterator[None]:
    from deltalake.exceptions import DeltaError

    try:
        yield
    except (DeltaError, OSError, pa.ArrowException) as error:
        raise InputError(f"{path} cannot be read as a Delta table ({cause(error)}). Check it, or use Spark.") from error


def _memory_for(file: InputFile) -> float:
    if not is_parquet(file.path):
        with open(file.path, "rb") as stream:
            return _A_TEXT_BYTE * file.size * (_PACKED if decoding.packing(stream.read(10)) else 1)
    with parquet_file(file.path) as parquet:
        about = parquet.metadata
    contents = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    return (_A_ROW + 8 * about.num_columns) * about.num_rows + _A_TYPED_BYTE * contents


def _united(frames: dict[str, pd.DataFrame], needed: Sequence[str]) -> pd.DataFrame:
    if len(frames) == 1:
        return next(iter(frames.values()))
    known, renamed = common_names({file: list(frame.columns) for file, frame in frames.items()}, needed)
    frames = {file: frame.set_axis(renamed[file], axis=1) for file, frame in frames.items()}
    frames = {file: frame for file, frame in frames.items() if len(frame)} or frames
    columns = {}
    for name in known:
        parts = {file: frame[name] for file, frame in frames.items() if name in frame}
        if any(matching_columns([name], each) for each in needed):
            kinds = {_kind(values): file for file, values in parts.items() if values.notna().any()}
            if len(kinds) > 1:  # One would be turned into the other, and 007 into 7.
                raise mixed_types(name, kinds)
        blanks = {
            file: pd.Series(None, frame.index, dtype=object) for file, frame in frames.items() if file not in parts
        }
        columns[name] = pd.concat([(parts | blanks)[file] for file in frames], ignore_index=True)
    return pd.DataFrame(columns, copy=False)


def _kind(values: pd.Series) -> str:
    kind = pd.api.types.infer_dtype(values.dropna().head(100).astype(object))
    zoned = " with a zone" if isinstance(values.dtype, pd.DatetimeTZDtype) else ""
    return {"integer": "a number", "floating": "a number", "decimal": "a number", "date": "datetime"}.get(
        kind, kind
    ) + zoned
