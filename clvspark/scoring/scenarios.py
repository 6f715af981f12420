"""One fitted model under two futures of its time-varying covariates."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from clvspark.config.fields import argument, date
from clvspark.covariates.attach import Covariates, read_calendar, usual_gap
from clvspark.covariates.encoding import EVERYONE
from clvspark.covariates.tables import CovariateTable
from clvspark.engines import frames
from clvspark.errors import InputError
from clvspark.models.calendars import Calendar
from clvspark.timeunits import date_of

# The name in a scenario of each score that is compared.
MEASURES = {"expected_purchases": "purchases", "expected_revenue": "revenue", "horizon_clv": "horizon_clv"}


@dataclass(frozen=True)
class Scenario:
    """`baseline_`, `alternative_` and `incremental_` purchases, revenue and value up to the horizon."""

    customers: Any  # a frame of the summary's kind
    cohorts: pd.DataFrame


def _overlaid(baseline: CovariateTable, alternative: CovariateTable, until: Any, used: Sequence[str]) -> CovariateTable:
    """A shared calendar that follows the alternative for its dates and its columns, and otherwise the baseline."""
    kept = [name for name in used if baseline.has(name)]
    changed = [name for name in kept if alternative.has(name)]
    if not changed:
        raise InputError(f"The alternative calendar has none of the model's covariates ({', '.join(kept)}). Add one.")
    old, new = Calendar((), *read_calendar(baseline, kept)), Calendar((), *read_calendar(alternative, changed))
    assert old.days is not None and new.days is not None
    if until is None and len(new.days) == 1:
        raise InputError("The alternative calendar has one row, which does not say when it ends. Add a row for then.")
    end = (
        new.days[-1] + usual_gap(new.days)
        if until is None
        else (argument("known_until", until, date) - date_of(0)).days + 1
    )
    days = np.unique([*old.days, *new.days, np.ceil(end)]).astype(np.int64)
    days = days[days >= old.days[0]]
    frame, inside = pd.DataFrame(old.at(days), columns=kept), (days >= new.days[0]) & (days < end)
    frame.loc[inside, changed] = new.at(days)[inside]
    return CovariateTable(frame.assign(date=days.astype("datetime64[D]")))


def _completed(baseline: Covariates, alternative: Covariates, used: Sequence[str]) -> Covariates:
    """Whatever the alternative leaves out is as in the baseline."""
    (_, shared, own), (other_static, other_shared, other_own) = baseline.tables(), alternative.tables()
    if other_static is not None or not (other_shared or other_own):
        raise InputError("The alternative of a scenario holds time-varying covariates only. Give a table with `date`.")
    until = alternative.known_until or baseline.known_until
    if shared and other_shared:
        # The baseline has been scored up to the horizon, so whatever the alternative leaves to it is known.
        other_shared = _overlaid(shared, other_shared, alternative.known_until, used)
        until = until if other_own else dt.date.max
    return replace(baseline, time_varying=[other_shared or shared, other_own or own], known_until=until)


def compare(predict: Callable[[Covariates], Any], baseline: Any, alternative: Any, used: Sequence[str]) -> Scenario:
    """`used` names the model's covariates."""
    baseline = Covariates.of(baseline)
    before, after = predict(baseline), predict(_completed(baseline, Covariates.of(alternative), used))
    measures = {column: name for column, name in MEASURES.items() if column in before.columns}
    identity = [name for name in ("customer_id", "cohort", "as_of") if name in before.columns]
    totals = [f"{side}_{name}" for name in measures.values() for side in ("baseline", "alternative", "incremental")]
    if frames.is_spark(before):
        from pyspark.sql import functions as F

        from clvspark.engines.batches_spark import executor_errors

        frames.require(before, ["customer_id"], "a scenario on Spark")
        other = after.select("customer_id", *(F.col(name).alias(f"_{name}") for name in (*measures, "p_alive")))
        both = before.join(other, "customer_id")
        sides = [c for m in measures for c in (F.col(m), F.col(f"_{m}"), F.col(f"_{m}") - F.col(m))]
        gap = F.abs(F.col("p_alive") - F.col("_p_alive")).alias("gap")
        both = both.select(*identity, *(side.alias(name) for side, name in zip(sides, totals, strict=True)), gap)
        label = (F.col("cohort") if "cohort" in identity else F.lit(EVERYONE)).alias("cohort")
        with executor_errors():
            rows = both.groupBy(label).agg(*(F.sum(name).alias(name) for name in (*totals, "gap"))).collect()
        customers, cohorts = (
            both.drop("gap"),
            pd.DataFrame([row.asDict() for row in rows], columns=["cohort", *totals, "gap"]),
        )
    else:
        sides = [c for m in measures for c in (before[m], after[m], after[m] - before[m])]
        customers = before[identity].assign(**dict(zip(totals, sides, strict=True)))
        both = customers.assign(gap=(before["p_alive"] - after["p_alive"]).abs(), cohort=before.get("cohort", EVERYONE))
        cohorts = both.groupby("cohort", as_index=False, observed=True)[[*totals, "gap"]].sum()
    if (cohorts["gap"] > 1e-6 * (1 + cohorts[totals[0]])).any():
        raise InputError(
            "The two calendars differ before `as_of`, which would change what is known of the customers. "
            "Let them differ only from `as_of` on."
        )
    return Scenario(customers, cohorts.drop(columns="gap").sort_values("cohort", ignore_index=True))
