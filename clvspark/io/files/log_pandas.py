"""A transaction log in one local file, read into pandas with no JVM."""

import os
import re
from collections.abc import Sequence

import pandas as pd

from clvspark.decoding import reading
from clvspark.errors import InputError
from clvspark.io.files.dialect import SAMPLE_ROWS, filled, find_header, header_names
from clvspark.io.files.small_files import read_grid
from clvspark.io.names import matching_columns
from clvspark.io.parsing import cells


def read_log(path: str, columns: Sequence[str]) -> pd.DataFrame:
    """Parquet keeps its types. CSV, JSON and Excel come as text. `columns` help to find the header, the id first."""
    if os.path.isdir(path := os.path.expanduser(path)):
        raise InputError(
            f"{path} is a folder. Name one file, pass a frame, or use `clvspark run`, which reads folders."
        )
    with reading(path), open(path, "rb") as stream:
        is_parquet = stream.read(5) == b"PAR1\x15"
    if is_parquet:
        try:
            return pd.read_parquet(path)
        except (OSError, ValueError) as error:
            raise InputError(f"{path} cannot be read as Parquet ({error}). Check that it is complete.") from None
    rows, delimiter = read_grid(path, None, columns, None, None)
    if (place := find_header(rows, columns)) is None:
        raise InputError(f"{path} is empty. Check the path, and that the export finished.")
    names = header_names(rows[place : place + SAMPLE_ROWS], delimiter, path, columns)
    carrier = names.index(next(iter(matching_columns(names, columns[0])), names[0]))

    def fitted(row: list[str]) -> list[str]:
        """A row whose cells have slipped keeps its text in one column, so that nothing can take it for data."""
        short = delimiter == " " and 0 < len(row) < len(names)
        if short and re.match(cells.TOTAL_LABEL, row[0].lower()):
            return [""] * len(names)
        if delimiter and (short or filled(row[len(names) :])):
            return [cells.MALFORMED + delimiter.join(row) if i == carrier else "" for i in range(len(names))]
        return row[: len(names)] + [""] * (len(names) - len(row))

    below = [row if len(row) == len(names) else fitted(row) for row in rows[place + 1 :]]
    return pd.DataFrame(below, columns=names, dtype=object)[[name for name in names if name]]
