"""What a summary shows of faults in its log. The warnings of `summarize` do not travel with the frame."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from clvspark.customers.cohort_counts import GUEST_FACTOR, GUESTS_SHOWN, count_daily, left_censoring
from clvspark.customers.days import busy_range, ends_early
from clvspark.customers.kernel.tallies import BLOCK_DAYS
from clvspark.engines.frames_pandas import numbers
from clvspark.engines.protocol import Frame, engine_of
from clvspark.numerics.jets import Array
from clvspark.numerics.sums import Bins
from clvspark.report import cautions
from clvspark.timeunits import UNIT_DAYS

_CENSORED_SHARE = 0.1  # of a cohort's customers
_YOUNG_DAYS = 182
_DOMINANT_SHARE = 0.05  # of all that was spent


@dataclass(frozen=True)
class DataChecks:
    """`left_censored` are the cohorts that seem to hold customers from before the log begins."""

    cautions: list[str]
    left_censored: list[str]
    young: list[str]  # those seen too briefly to be compared


def check_data(summary: Frame, description: pd.Series) -> DataChecks:
    """One pass over the summary, and another if it is left-censored. Days are counted from `as_of`, which is 0."""
    unit = UNIT_DAYS[description["time_unit"]]

    def task(batch: pd.DataFrame) -> dict[str, Any]:
        x, recency, age, first, mean = (numbers(batch, name) for name in columns)
        spent = np.nan_to_num(first) + np.nan_to_num(x * mean)
        return {
            "firsts": Bins.of(_day(age, unit)),
            "lasts": Bins.of(_day(age - recency, unit)),
            "frequencies": np.sort(x)[-GUESTS_SHOWN - 1 :].tolist(),
            "most_spent": [spent.max(initial=0.0)],
            "spent": spent.sum(),
        }

    columns = ["frequency", "recency", "age", "first_order_value", "mean_order_value"]
    found = engine_of(summary).gather(summary[columns], task)
    firsts, lasts = _by_day(found["firsts"]), _by_day(found["lasts"])
    # These are not all the days of purchase, but among them is each end of every gap that parts customers.
    days = _by_day(found["firsts"] + found["lasts"])
    start, busy_until = busy_range(days)
    most, others = max(found["most_spent"]), max(description["customers"] - 1, 1)
    dominant = most > max(GUEST_FACTOR * (found["spent"] - most) / others, _DOMINANT_SHARE * found["spent"])
    left_censored = [] if "signed_up" in description else _left_censored(summary, firsts, start, unit)
    shown = {
        cautions.SHARED_ID: (dominant and others > 1) or count_daily(sorted(found["frequencies"])[::-1], -start),
        cautions.LEFT_CENSORED: left_censored and not any(label.startswith("(before") for label in left_censored),
        cautions.QUIET_START: start > min(firsts) and "signed_up" not in description,
        cautions.ENDS_EARLY: ends_early(days, 0),
        cautions.QUIET_END: _thins_out(lasts, start, busy_until) and not ends_early(days, 0),
    }
    by_time = [label for label in left_censored if label.split("|")[0] != "all"]
    return DataChecks([text for text, present in shown.items() if present], by_time, _young(summary, unit))


def _young(summary: Frame, unit: float) -> list[str]:
    if "cohort" not in summary.columns:
        return []
    engine = engine_of(summary)
    label, age = engine.column(summary, "cohort", "label"), engine.column(summary, "age", "number")
    cohorts = engine.totals(summary, label, customers=("sum", 1.0), age=("sum", age))
    return list(map(str, cohorts.index[cohorts["age"] * unit < _YOUNG_DAYS * cohorts["customers"]]))


def _day(ago: Array, unit: float) -> Array:
    return -np.floor(ago * unit + 1e-6)


def _thins_out(lasts: dict[int, int], start: int, busy_until: int) -> bool:
    """Whether last purchases are rarer beyond a gap than before it. Towards the end of a sound log they are denser.

    A summary shows no purchase between a customer's first and last, so in a quiet season a gap alone says little.
    """
    late = sum(count for day, count in lasts.items() if day > busy_until)
    return 0 < late * (busy_until - start + 1) < (sum(lasts.values()) - late) * -busy_until


def _by_day(bins: Bins) -> dict[int, int]:
    return dict(zip(bins.keys.tolist(), bins.sums[:, 0].astype(int).tolist(), strict=True))


def _left_censored(summary: Frame, firsts: dict[int, int], start: int, unit: float) -> list[str]:
    days = [day for day in firsts if day >= start]
    found = left_censoring(np.bincount([(day - start) // BLOCK_DAYS for day in days], [firsts[day] for day in days]))
    if not found or "cohort" not in summary.columns:
        return ["all"] if found else []
    settled = start + found[1] * BLOCK_DAYS

    def task(batch: pd.DataFrame) -> dict[str, Array]:
        early = pd.Series(_day(numbers(batch, "age"), unit) < settled).groupby(batch["cohort"].to_numpy())
        return {str(label): np.array([each.sum(), len(each)]) for label, each in early}

    engine = engine_of(summary)
    labelled = engine.with_columns(summary[["cohort", "age"]], {"cohort": engine.column(summary, "cohort", "label")})
    counts = engine.gather(labelled, task)
    return sorted(label for label, (early, everyone) in counts.items() if early > _CENSORED_SHARE * everyone)
