"""Cohorts as the partitions of `customer_clv`: which of them a run replaces, and whether it safely can."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from clvspark.errors import SettingsError, plural, some_of
from clvspark.pipeline.provenance import warn_of_other_terms
from clvspark.pipeline.runs import Run
from clvspark.pipeline.stored import StoredSummary
from clvspark.store.tables.results import CUSTOMER_CLV

# File systems allow 255 bytes for the name of a folder, which here begins with `cohort=`.
MAX_LABEL_BYTES = 248
_ESCAPED = re.compile(r"""["#%'*/:=?\\{\[\]^\x00-\x1f\x7f]""")  # Spark writes each of these as three bytes.


def check_labels(labels: Iterable[str]) -> None:
    for label in labels:
        if (size := len(_ESCAPED.sub("%XX", label).encode())) > MAX_LABEL_BYTES:
            raise SettingsError(
                f"The cohort label {label[:60]!r}... takes {size} bytes as the name of a folder, beyond the limit of "
                f"{MAX_LABEL_BYTES}. Shorten the values of the columns in cohorts.by, or use fewer columns."
            )


def chosen_cohorts(run: Run, summary: StoredSummary) -> tuple[StoredSummary, Column | None]:
    """The part of the summary that `output.cohorts` names and the condition for its rows, or all of it and None."""
    labels = run.settings.output.cohorts
    if not labels:
        return summary, None
    known = sorted(row[0] for row in summary.frame.select("cohort").distinct().collect())
    stored = run.warehouse.find(CUSTOMER_CLV)
    dates = {} if stored is None else dict(map(tuple, stored.groupBy("cohort").agg(F.max("as_of")).collect()))
    # A cohort that has lost all its customers can be named beside others, to remove its scores.
    allowed = {*known, *dates} if set(labels) & set(known) else set(known)
    if unknown := [label for label in labels if label not in allowed]:
        raise SettingsError(
            f"output.cohorts: the summary has no cohort {unknown[0]!r}. Its labels run from {known[0]!r} to "
            f"{known[-1]!r}."
        )
    if stored is not None:
        warn_of_other_terms(run, stored, labels)
        _check_nobody_crosses(summary.frame, stored, labels)
    if behind := sorted(label for label in allowed - set(labels) if dates.get(label) != summary.as_of):
        run.warn(
            f"{plural(len(behind), 'cohort')} outside output.cohorts, such as {behind[0]}, got no scores as of "
            f"{summary.as_of}, so totals for that date are incomplete. Run `clvspark score` without output.cohorts."
        )
    chosen = F.col("cohort").isin(*labels)
    return replace(summary, frame=summary.frame.where(chosen)), chosen


def _check_nobody_crosses(summary: DataFrame, stored: DataFrame, labels: Sequence[str]) -> None:
    """A customer who moved into the named cohorts would have two rows, and one who moved out would have none."""

    def members(frame: DataFrame, name: str) -> DataFrame:
        return frame.select(F.col("customer_id").cast("string").alias("id"), F.col("cohort").alias(name))

    both = members(stored, "old").join(members(summary, "new"), "id", "inner")
    crossing = both.where(F.col("old").isin(*labels) != F.col("new").isin(*labels))
    moves = sorted(crossing.groupBy("old", "new").agg(F.count(F.lit(1))).collect())
    if moves:
        missing = sorted({label for move in moves for label in move[:2]} - set(labels))
        named = some_of([repr(label) for label in missing])
        raise SettingsError(
            f"output.cohorts: {plural(sum(move[2] for move in moves), 'customer')} changed cohort since being scored, "
            f"such as from {moves[0][0]!r} to {moves[0][1]!r}, and would be counted twice or not at all. "
            f"Add {named}, or leave output.cohorts out."
        )
