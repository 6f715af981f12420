"""A summary that was not made here: another program's columns, and signs that it was made or filtered wrongly."""

import pandas as pd

from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import InputError, plural

# The names of `lifetimes` and PyMC-Marketing, for a whole log and for the first part of one that was cut.
_THEIRS = {"frequency": "frequency", "recency": "recency", "T": "age", "monetary_value": "mean_order_value"}
_LONG_IN_WEEKS = 300
_ENOUGH = 50  # customers, to judge by


def as_summary(summary: Frame, time_unit: str | None, needs_unit: bool = True) -> Frame:
    """The summary with clvspark's names for its columns, and its id as a column."""
    engine, have = engine_of(summary), set(summary.columns)
    end = "_cal" if "T_cal" in have and "T" not in have else ""
    renamed = {ours: theirs + end for theirs, ours in _THEIRS.items() if theirs + end in have and ours not in have}
    if "age" in renamed and needs_unit and not time_unit and "time_unit" not in have:
        raise InputError(
            f"The summary has a column {renamed['age']!r}, as those of lifetimes and PyMC-Marketing do, and does not "
            "say its unit. Pass time_unit='day' if it was made with their default, or else the unit that you chose."
        )
    index = summary.index.name if isinstance(summary, pd.DataFrame) else None
    if index and "customer_id" not in have and (renamed or index == "customer_id"):
        summary = summary.reset_index(names="customer_id")
    return (
        engine.with_columns(summary, {ours: summary[theirs] for ours, theirs in renamed.items()})
        if renamed
        else summary
    )


def summary_warnings(summary: Frame, time_unit: str | None, by_cohort: bool, weights: str | None) -> list[str]:
    """What would make a fit of purchases wrong without making it fail. It takes one pass."""
    engine, have = engine_of(summary), set(summary.columns)
    x, recency, age = (engine.column(summary, name, "number") for name in ("frequency", "recency", "age"))
    sums = {"customers": 1.0, "once": x == 0, "at_once": (x > 0) & (recency == 0), "part_days": age % 1 > 0}
    if "signup_date" in have:  # A purchase on the day of a sign-up counts.
        sums["at_once"] = sums["at_once"] & (engine.column(summary, "signup_date", "known") == 0)
    cohorts = engine.totals(
        summary,
        engine.column(summary, "cohort", "label") if by_cohort else None,
        engine.column(summary, weights, "number") if weights and weights in have else 1.0,
        **{name: ("sum", values) for name, values in sums.items()},
        oldest=("max", age),
        fewest=("min", x),
        most=("max", x),
    )
    total, said = cohorts.sum(), []
    if total["at_once"]:
        said.append(
            f"{plural(round(total['at_once']), 'customer')} had repeat purchases at a recency of 0, which makes "
            "purchase rates too high. That happens when `frequency` counts rows or orders, as COUNT(*) - 1 does. "
            "Count the distinct days of purchase less one, or use `summarize`."
        )
    if total["customers"] >= _ENOUGH and not total["once"] and "signup_date" not in have:
        said.append(
            "The summary has no one-time buyers, so new customers will be valued far too highly. If it was filtered "
            "to repeat buyers, fit all customers. If `frequency` counts the first purchase, take one off it."
        )
    ranked = cohorts[cohorts["customers"] >= _ENOUGH].sort_values("fewest")
    parted = (ranked["fewest"].to_numpy()[1:] > ranked["most"].to_numpy()[:-1]).any()
    if parted and ranked["customers"][ranked["once"] == 0].sum() and "signup_date" not in have:
        said.append(
            "The cohorts seem to be defined by how often their customers bought: some have no one-time buyers, and "
            "others no frequent ones. Each is then valued wrongly. Define cohorts by what is known at the first "
            "purchase, such as its month or channel."
        )
    if (
        not time_unit
        and "time_unit" not in have
        and not total["part_days"]
        and cohorts["oldest"].max() > _LONG_IN_WEEKS
    ):
        said.append(
            f"The summary does not say its unit, so it is read as weeks, but its ages are whole numbers of up to "
            f"{cohorts['oldest'].max():,.0f}. If they are days, pass time_unit='day'; otherwise time_unit='week'."
        )
    return said
