"""One fitted model under two futures of its time-varying covariates."""

import datetime as dt
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from clvspark.config.fields import argument, date
from clvspark.customers.columns import require
from clvspark.customers.covariates.attach import Covariates, GivenCovariates, read_calendar, usual_gap
from clvspark.customers.covariates.columns import WEIGHT
from clvspark.customers.covariates.encoding import EVERYONE
from clvspark.customers.covariates.tables import CovariateTable
from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import InputError
from clvspark.models.calendars import Calendar
from clvspark.timeunits import day_number
from clvspark.valuation.scoring.scorer import Scorer

# The name in a scenario of each score that is compared.
MEASURES = {"expected_purchases": "purchases", "expected_revenue": "revenue", "horizon_clv": "horizon_clv"}


@dataclass(frozen=True)
class Scenario:
    """The difference between two futures of the time-varying covariates.

    Both frames have `purchases`, and with a spend model `revenue` and `horizon_clv`, each three times: after
    `baseline_`, `alternative_` and `incremental_`. The last is the alternative less the baseline.

    Attributes
    ----------
    customers : pandas or Spark DataFrame
        One row a customer, as in `customer_scenario`.
    cohorts : pandas.DataFrame
        The totals of each cohort, as in `cohort_scenario`.
    """

    customers: Frame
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
    end = new.days[-1] + usual_gap(new.days) if until is None else day_number(argument("known_until", until, date)) + 1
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


def compare(
    scorer_for: Callable[[Covariates], tuple[Scorer, Frame]], baseline: GivenCovariates, alternative: GivenCovariates
) -> Scenario:
    baseline, keep = Covariates.of(baseline), ["customer_id", "cohort", "as_of"]
    scorer, frame = scorer_for(baseline)
    used = [feature.name for feature in scorer.purchases.pooled.features]
    other, other_frame = scorer_for(_completed(baseline, Covariates.of(alternative), used))
    engine, before, after = engine_of(frame), scorer.predict(frame, [*keep, WEIGHT]), other.predict(other_frame)
    measures = {name + end: MEASURES[name] + end for end in scorer.value.horizons for name in scorer.offered(*MEASURES)}
    others = {f"_{name}": after[name] for name in (*measures, "p_alive")}
    if engine.DISTRIBUTED:
        require(before, ["customer_id"], "a scenario on Spark")
        both = engine.join(before, engine.with_columns(after, others)[["customer_id", *others]], "customer_id")
    else:  # The rows are in the same order, and need no ids.
        both = engine.with_columns(before, others)
    sides: dict[str, Any] = {}
    for column, name in measures.items():
        old, new = both[column], both[f"_{column}"]
        sides |= {f"baseline_{name}": old, f"alternative_{name}": new, f"incremental_{name}": new - old}
    gap = ((both["p_alive"] - both["_p_alive"]) ** 2) ** 0.5  # Spark's columns have no `abs`.
    by = both["cohort"] if "cohort" in both.columns else None
    weight = both[WEIGHT] if WEIGHT in both.columns else 1.0
    cohorts = engine.totals(both, by, weight, gap=("sum", gap), **{name: ("sum", side) for name, side in sides.items()})
    if (cohorts.pop("gap") > 1e-6 * (1 + cohorts["baseline_purchases"])).any():
        raise InputError(
            "The two calendars differ before `as_of`, which would change what is known of the customers. "
            "Let them differ only from `as_of` on."
        )
    cohorts.insert(0, "cohort", cohorts.index if "cohort" in both.columns else EVERYONE)
    customers = engine.with_columns(both, sides)[[*(name for name in keep if name in both.columns), *sides]]
    return Scenario(customers, cohorts.reset_index(drop=True))
