"""The few things that are done to a summary in the same way whether it is a pandas or a Spark frame."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from clvspark.config.fields import argument
from clvspark.covariates import columns as names
from clvspark.errors import InputError
from clvspark.estimation.data import merged
from clvspark.timeunits import check_unit

_ROWS_WITH_OWN_COVARIATES = 20_000


def is_spark(frame: Any) -> bool:
    if not isinstance(frame, pd.DataFrame) and not hasattr(frame, "sparkSession"):
        raise InputError(f"Expected a pandas or a Spark DataFrame, not a {type(frame).__name__}. Pass a frame.")
    return not isinstance(frame, pd.DataFrame)


def require(summary: Any, columns: Sequence[str], purpose: str, remedy: str = "Make it with `summarize`.") -> None:
    is_spark(summary)
    if missing := [name for name in columns if name not in summary.columns]:
        found = ", ".join(map(str, summary.columns))
        raise InputError(
            f"The summary has no column {', '.join(missing)}, which {purpose} needs. It has: {found}. {remedy}"
        )


def time_unit_of(summary: Any, stated: str | None) -> str:
    """The unit that the summary carries; for one made by hand, the stated unit or else weeks."""
    stated = stated and argument("time_unit", stated, check_unit)
    carried = None
    if "time_unit" in summary.columns:
        first = summary.select("time_unit").take(1) if is_spark(summary) else summary[["time_unit"]].head(1).to_numpy()
        carried = check_unit(first[0][0]) if len(first) else None
    if stated and carried and stated != carried:
        raise InputError(f"time_unit is {stated!r}, but the summary is in {carried}s. Leave the argument out.")
    return carried or stated or "week"


def gather(frame: Any, task: Callable[[pd.DataFrame], Mapping[Any, Any]]) -> dict[Any, Any]:
    """Run the task on the frame's batches, and merge the results by key with `+`."""
    if is_spark(frame):
        from clvspark.engines import batches_spark

        return batches_spark.gather(frame, task)
    step = _ROWS_WITH_OWN_COVARIATES if names.OWN_FIRST in frame else max(len(frame), 1)
    return merged(task(frame.iloc[start : start + step]) for start in range(0, len(frame), step))


def map_batches(
    frame: Any, compute: Callable[[pd.DataFrame], Mapping[str, Any]], keep: Sequence[str], new: Mapping[str, str]
) -> Any:
    """Those of the columns in `keep` that the frame has, then computed ones of the Spark types in `new`."""
    if not is_spark(frame):
        computed = compute(frame) if len(frame) else dict.fromkeys(new, 0.0)
        return frame[[name for name in keep if name in frame]].assign(**{name: computed[name] for name in new})
    from pyspark.sql import functions as F

    from clvspark.engines import batches_spark

    carried = [name for name in (names.AS_OF if name == "as_of" else name for name in keep) if name in frame.columns]
    result = batches_spark.map_batches(frame, compute, carried, new)
    restored = {names.AS_OF: F.date_from_unix_date(F.col(names.AS_OF)).alias("as_of")}
    restored["frequency"] = F.col("frequency").cast("bigint").alias("frequency")
    return result.select([restored.get(name, F.col(name)) for name in result.columns])
