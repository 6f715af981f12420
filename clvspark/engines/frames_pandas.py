"""The engine for pandas frames."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from clvspark.errors import InputError
from clvspark.numerics.jets import Array
from clvspark.numerics.sums import merged

DISTRIBUTED = False
BatchTask = Callable[[pd.DataFrame], Mapping[Any, Any]]  # from some of the rows to results or new columns, by key


def gather(frame: pd.DataFrame, task: BatchTask, batch_rows: int | None = None) -> dict[Any, Any]:
    step = batch_rows or max(len(frame), 1)
    return merged(task(frame.iloc[start : start + step]) for start in range(0, len(frame), step))


def map_batches(frame: pd.DataFrame, compute: BatchTask, keep: Sequence[str], new: Mapping[str, str]) -> pd.DataFrame:
    computed = compute(frame) if len(frame) else dict.fromkeys(new, 0.0)
    return frame[list(keep)].assign(**{name: computed[name] for name in new})


def cached(frame: pd.DataFrame) -> AbstractContextManager[pd.DataFrame]:
    return nullcontext(frame)


def collect(frame: pd.DataFrame, limit: int | None = None) -> pd.DataFrame:
    return frame if limit is None else frame.head(limit)


def last_rows(frame: pd.DataFrame, count: int) -> pd.DataFrame:
    return frame.tail(count)


def collect_many(frame: pd.DataFrame) -> pd.DataFrame:
    return frame


def from_arrow(rows: pa.Table) -> pd.DataFrame:
    """Dates become timestamps. As floats, long ids would lose their last digits."""
    return rows.to_pandas(date_as_object=False, integer_object_nulls=True, coerce_temporal_nanoseconds=True)


def numbers(frame: pd.DataFrame, name: str) -> Array:
    values = frame[name]
    dtype = values.dtype
    if dtype.kind in "mM":
        raise InputError(f"The summary's column {name} holds {dtype} values. Give numbers, such as `.dt.days / 7`.")
    if dtype.kind in "iuf" and isinstance(dtype, np.dtype):
        return values.to_numpy(float)
    try:
        return values.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"The summary's column {name} holds {dtype} values. Give numbers.") from None


def column(frame: pd.DataFrame, name: str, kind: str) -> Array:
    if kind == "text":
        return frame[name].astype(str).to_numpy()
    if kind == "label":
        return frame[name].to_numpy(object)
    if kind == "known":
        return frame[name].notna().to_numpy(np.int64)
    if kind == "day":
        values = frame[name].astype(str) if frame[name].dtype.kind in "iuf" else frame[name]
        times = values if values.dtype.kind == "M" else pd.to_datetime(values, errors="coerce")
        days = times.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
        return np.where(np.isnat(days), np.nan, days.astype(np.int64))
    return np.nan_to_num(numbers(frame, name)) if kind == "number or 0" else numbers(frame, name)


def totals(frame: pd.DataFrame, by: Any = None, weight: Any = 1.0, **totals: tuple[str, Any]) -> pd.DataFrame:
    columns = {name: values * weight if how == "sum" else values for name, (how, values) in totals.items()}
    rows, methods = pd.DataFrame(columns, frame.index, copy=False), {name: how for name, (how, _) in totals.items()}
    return rows.agg(methods).to_frame().T if by is None else rows.groupby(np.asarray(by)).agg(methods)


def with_columns(frame: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    return frame.assign(**columns)


def mapped(column: pd.Series, function: Callable[[Array], Array]) -> Array:
    return function(column.to_numpy(float))


def join(left: pd.DataFrame, right: pd.DataFrame, on: str) -> pd.DataFrame:
    return left.merge(right, on=on)


def without(left: pd.DataFrame, right: pd.DataFrame, on: str) -> pd.DataFrame:
    return left[~left[on].isin(right[on])]


def explode(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    return frame[name].explode().dropna().to_frame()
