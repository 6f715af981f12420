"""What the application may do to a frame without knowing whether it is pandas or Spark.

Beyond `Engine`, both kinds of frame have `columns`, and take a name, a list of names or a condition in brackets. A
step that needs more has two forms side by side, in files that end in `_pandas` and `_spark`.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

import pandas as pd

from clvspark.engines import frames_pandas
from clvspark.engines.frames_pandas import BatchTask
from clvspark.errors import InputError
from clvspark.numerics.jets import Array

SparkFrame: TypeAlias = Any  # pyspark.sql.DataFrame, which need not be installed
Session: TypeAlias = Any  # pyspark.sql.SparkSession
Frame: TypeAlias = pd.DataFrame | SparkFrame
SameFrame = TypeVar("SameFrame", bound=Frame)  # pandas in, pandas out; Spark in, Spark out

Kind = Literal["number", "number or 0", "text", "label", "day", "known"]


class Engine(Protocol):
    """`frames_pandas.py` and `frames_spark.py` implement this. A batch is a pandas frame of some of the rows."""

    DISTRIBUTED: bool

    def gather(self, frame: Frame, task: BatchTask, batch_rows: int | None = None) -> dict[Any, Any]:
        """Run the task on each batch, and merge the results by key with `+`. Spark bounds its batches itself."""

    def map_batches(self, frame: Frame, compute: BatchTask, keep: Sequence[str], new: Mapping[str, str]) -> Frame:
        """The columns in `keep`, then computed ones of the Spark types in `new`."""

    def cached(self, frame: Frame) -> AbstractContextManager[Any]:
        """The frame, computed only once within the block."""

    def collect(self, frame: Frame, limit: int | None = None) -> pd.DataFrame:
        """A small frame, or its first rows, on the driver."""

    def last_rows(self, frame: Frame, count: int) -> pd.DataFrame: ...

    def collect_many(self, frame: Frame) -> pd.DataFrame:
        """The same through Arrow, for many rows. Dates come as timestamps."""

    def column(self, frame: Frame, name: str, kind: Kind) -> Any:
        """A column to compute with. A day is counted from 1970, and is null for what is no date.

        `known` is 1 for a value and 0 for a null. The `str` of a `label` is the name of its cohort.
        """

    def totals(self, frame: Frame, by: Any = None, weight: Any = 1.0, **totals: tuple[str, Any]) -> pd.DataFrame:
        """A row for each value of the column `by`, or one for all. A total is `sum`, `min` or `max`, and a column."""

    def with_columns(self, frame: Frame, columns: Mapping[str, Any]) -> Frame: ...

    def mapped(self, column: Any, function: Callable[[Array], Array]) -> Any:
        """A column of numbers, from another through a NumPy function. NaN stands for null."""

    def join(self, left: Frame, right: Frame, on: str) -> Frame:
        """An inner join."""

    def without(self, left: Frame, right: Frame, on: str) -> Frame:
        """The rows of `left` whose value `right` does not have."""

    def explode(self, frame: Frame, name: str) -> Frame:
        """A row for each item of a column of lists."""


def engine_of(frame: Frame) -> Engine:
    if isinstance(frame, pd.DataFrame):
        return frames_pandas
    if not hasattr(frame, "sparkSession"):
        raise InputError(
            f"This is a {type(frame).__name__}, not a frame. Pass a pandas, polars, Arrow or Spark DataFrame, such "
            "as pandas.read_csv(path, dtype=str)."
        )
    from clvspark.engines import frames_spark

    return frames_spark
