"""Text in Arrow, which reads the usual spellings of a large column. Python is left with the others."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from clvspark.io.parsing import cells, date_rules

_ZONE = re.compile(r"(?:Z|([+-])(\d\d):?(\d\d))$")


def in_python(text: pa.Array) -> pd.Series:
    return pd.Series(text.to_numpy(zero_copy_only=False), dtype=object)


def flags(values: pa.Array) -> np.ndarray:
    return np.asarray(values.fill_null(False).to_numpy(zero_copy_only=False))


def whole(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values


def encoded(text: pa.Array | pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    """Codes, which are -1 for a null, and the distinct values."""
    found = whole(text.dictionary_encode())
    return found.indices.fill_null(-1).to_numpy(), found.dictionary


def matching(text: pa.Array, pattern: str) -> np.ndarray:
    """Arrow's patterns cannot look ahead, so `cells.END` must be the only part that does."""
    return flags(pc.match_substring_regex(text, pattern.replace(cells.END, "$")))


def iso_times(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The epoch seconds that ISO dates and times show, and their written offsets. Each is NaN where there is none."""
    shown, offset = np.full((2, len(text)), np.nan)
    found = matching(text, date_rules.ISO)
    written = pc.filter(text, found).cast(pa.binary())
    shown[found] = pc.binary_slice(written, 0, 19).cast(pa.string()).cast(pa.timestamp("s")).cast(pa.int64())
    codes, endings = encoded(pc.binary_slice(pc.binary_slice(written, 19, 64), -6, 64))
    zones = [_ZONE.search(ending.decode()) for ending in endings.to_pylist()]
    offset[found] = np.array([_seconds(*zone.groups("0")) if zone else np.nan for zone in zones])[codes]
    return shown, offset


def _seconds(sign: str, hours: str, minutes: str) -> int:
    return (int(hours) * 3600 + int(minutes) * 60) * (-1 if sign == "-" else 1)
