"""Cohorts as the partitions of `customer_clv`: which of them a run replaces, and whether it safely can."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from urllib.parse import quote

from clvspark.customers.base import CustomerBase
from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import SettingsError, plural, some_of
from clvspark.pipeline.erasure import with_text_id
from clvspark.pipeline.provenance import warn_of_other_terms
from clvspark.pipeline.runs import Run
from clvspark.store.tables.results import CUSTOMER_CLV

# File systems allow 255 bytes for the name of a folder, which here begins with `cohort=`.
MAX_LABEL_BYTES = 248
_ESCAPED = re.compile(r"""["#%'*/:=?\\{\[\]^\x00-\x1f\x7f]""")  # Spark writes each of these as three bytes.


def check_labels(labels: Iterable[str], is_local: bool = False) -> None:
    for label in labels:
        if (
            size := len((quote(label, safe="") if is_local else _ESCAPED.sub("%XX", label)).encode())
        ) > MAX_LABEL_BYTES:
            raise SettingsError(
                f"The cohort label {label[:60]!r}... takes {size} bytes as the name of a folder, beyond the limit of "
                f"{MAX_LABEL_BYTES}. Shorten the values of the columns in cohorts.by, or use fewer columns."
                + " Spark needs fewer bytes for letters outside ASCII."
                * (is_local and not label.isascii())
            )


def chosen_cohorts(run: Run, base: CustomerBase) -> CustomerBase:
    """The part of the base that `output.cohorts` names, or all of it."""
    labels, summary, store = run.settings.output.cohorts, base.summary, run.warehouse
    if not labels:
        return base
    known = list(engine_of(summary).totals(summary, summary["cohort"], customers=("sum", 1.0)).index)
    dates = dict(sorted(store.distinct(CUSTOMER_CLV, ["cohort", "as_of"])))
    # A cohort that has lost all its customers can be named beside others, to remove its scores.
    allowed = {*known, *dates} if set(labels) & set(known) else set(known)
    if unknown := [label for label in labels if label not in allowed]:
        raise SettingsError(
            f"output.cohorts: the summary has no cohort {unknown[0]!r}. Its labels run from {known[0]!r} to "
            f"{known[-1]!r}."
        )
    if dates:
        warn_of_other_terms(run, labels)
        _check_nobody_crosses(summary, store.frame(CUSTOMER_CLV, columns=["customer_id", "cohort"]), labels)
    if behind := sorted(label for label in allowed - set(labels) if dates.get(label) != base.as_of):
        run.warn(
            "cohorts_behind",
            f"{plural(len(behind), 'cohort')} outside output.cohorts, such as {behind[0]}, got no scores as of "
            f"{base.as_of}, so totals for that date are incomplete. Run `clvspark score` without output.cohorts.",
        )
    return replace(base, summary=summary[summary["cohort"].isin(list(labels))])


def _check_nobody_crosses(summary: Frame, stored: Frame, labels: Sequence[str]) -> None:
    """A customer who moved into the named cohorts would have two rows, and one who moved out would have none."""
    engine = engine_of(summary)

    def members(frame: Frame, name: str) -> Frame:
        return engine.with_columns(with_text_id(frame), {name: frame["cohort"]})[["_id", name]]

    both = engine.join(members(stored, "old"), members(summary[["customer_id", "cohort"]], "new"), "_id")
    moved = both[both["old"].isin(list(labels)) != both["new"].isin(list(labels))]
    old, new = (engine.totals(moved, moved[name], customers=("sum", 1.0))["customers"] for name in ("old", "new"))
    if len(old):
        named = some_of([repr(label) for label in sorted({*old.index, *new.index} - set(labels))])
        example = engine.collect(moved[["old", "new"]], 1).iloc[0]
        raise SettingsError(
            f"output.cohorts: {plural(int(old.sum()), 'customer')} changed cohort since being scored, such as from "
            f"{example['old']!r} to {example['new']!r}, and would be counted twice or not at all. "
            f"Add {named}, or leave output.cohorts out."
        )
