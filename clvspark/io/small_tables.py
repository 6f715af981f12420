"""A small table that goes with a log, such as a price index: from a frame, a path or a `Source` to pandas."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

import pandas as pd

from clvspark.config.input import Source
from clvspark.engines.protocol import Frame, Session, engine_of
from clvspark.errors import InputError, SettingsError
from clvspark.io.sources_local import LocalInput

MAX_ROWS = 200_000
SmallTable: TypeAlias = Frame | Source | str | os.PathLike[str]


@contextmanager
def small_table(
    table: SmallTable, setting: str, columns: Sequence[str], spark: Session | None
) -> Iterator[tuple[pd.DataFrame, Source]]:
    """The rows, and how they are written. A fault that is found within the block is laid to the `setting`."""
    source = Source(path=os.fspath(table)) if isinstance(table, str | os.PathLike) else table
    if not isinstance(source, Source | pd.DataFrame) and not hasattr(source, "sparkSession"):
        raise SettingsError(f"{setting} is a {type(table).__name__}. Pass a frame or a file of {', '.join(columns)}.")
    try:
        if not isinstance(source, Source):
            source = Source()
        elif spark is None:
            table = LocalInput.of(source).rows(columns)
        else:
            from clvspark.io.sources_spark import open_source

            table = open_source(spark, source, columns=columns).frame
        rows = engine_of(table).collect(table, MAX_ROWS + 1).reset_index(drop=True)
        if not 0 < len(rows) <= MAX_ROWS:
            raise InputError(f"it must have 1 to {MAX_ROWS:,} rows. Check its path.")
        yield rows, source
    except InputError as error:
        raise InputError(f"{setting}: {str(error).replace('Set input.', f'Set {setting}.')}") from None
