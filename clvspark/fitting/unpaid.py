"""Repeat customers whose orders are worth nothing. The spend model leaves them out, which matters if they are many."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from clvspark.covariates.encoding import EVERYONE, numbers
from clvspark.engines import frames

_SHARE, _CUSTOMERS = 0.05, 10
_REMARK = (
    "{:.0%} of the repeat customers have a mean order of zero or less and are not fitted, so the values of new and "
    "one-time customers are those of customers who pay"
)


def _counts(summary: Any, split: bool) -> pd.DataFrame:
    if frames.is_spark(summary):
        from pyspark.sql import functions as F

        label = F.col("cohort").cast("string") if split else F.lit(EVERYONE)
        groups = summary.where(F.col("frequency") > 0).groupBy(label.alias("label"))
        rows = groups.agg(F.count(F.lit(1)), F.count(F.when(F.col("mean_order_value") <= 0, 1))).collect()
        return pd.DataFrame(map(tuple, rows), columns=["label", "repeat", "unpaid"]).set_index("label")
    repeat = numbers(summary, "frequency") > 0
    unpaid = repeat & (numbers(summary, "mean_order_value") <= 0)
    if not (split and unpaid.any()):
        return pd.DataFrame({"repeat": [repeat.sum()], "unpaid": [unpaid.sum()]}, index=[EVERYONE])
    return pd.DataFrame({"repeat": repeat, "unpaid": unpaid}).groupby(np.asarray(summary["cohort"].astype(str))).sum()


def remarks(summary: Any, split: bool) -> dict[str | None, str]:
    """What to say of each cohort's spend model, and under None of that of all customers."""
    counts = _counts(summary, split)
    rows: list[Any] = [*counts.itertuples(), (None, *counts.sum())]
    return {
        label: _REMARK.format(unpaid / repeat)
        for label, repeat, unpaid in rows
        if unpaid >= max(_CUSTOMERS, _SHARE * repeat)
    }
