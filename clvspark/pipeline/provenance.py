"""Whether stored results were made on the same terms as those that a stage is about to put beside them."""

import datetime as dt
from collections.abc import Sequence

from clvspark.config.effects import differences
from clvspark.config.fields import AGGREGATE, FIT, SCORE
from clvspark.errors import StorageError
from clvspark.pipeline.runs import Run
from clvspark.store.shapes import Record
from clvspark.store.tables.results import CUSTOMER_CLV

_MADE = {AGGREGATE: "summary was", FIT: "models were", SCORE: "scores were"}


def warn_of_unapplied(run: Run, stage: str, record: Record | None) -> None:
    """What an earlier command has stored does not follow the settings of this one."""
    for each, ours, theirs in differences(stage, run.settings.to_json(), record["settings"]) if record else ():
        if each.is_given(run.settings):
            run.warn(
                "no_effect",
                f"{each.name} is {ours}, but the stored {_MADE[stage]} made with {theirs}, so it has no effect. "
                f"Run `clvspark {stage}` to apply it.",
            )


def unlike(stage: str, one: Record | None, other: Record | None) -> list[tuple[str, str, str]]:
    """The settings, with both values, by which the results of this stage in two runs mean different things."""
    found = differences(stage, one["settings"], other["settings"]) if one and other else []
    return [(each.name, ours, theirs) for each, ours, theirs in found if each.invalidates]


def warn_of_other_definitions(run: Run, fitted_on: dt.date) -> None:
    """The stored models may have been fitted to a summary that was made with other settings than today's."""
    now = then = None
    for record in run.succeeded(AGGREGATE, FIT):
        if record["stage"] == AGGREGATE:
            now = record
        elif record["as_of"] == fitted_on:
            then = now
    for name, ours, theirs in unlike(AGGREGATE, now, then):
        run.warn(
            "stale_model",
            f"{name} was {theirs} for the data that the models were fitted to, and is {ours} for the data being "
            "scored, so the values mix the two. Run `clvspark fit` again.",
        )


def warn_of_other_terms(run: Run, replaced: Sequence[str]) -> None:
    """People add up `customer_clv`, which means little across different horizons or discount rates."""
    staying = {
        run_id for label, run_id in run.warehouse.distinct(CUSTOMER_CLV, ["cohort", "run_id"]) if label not in replaced
    }
    for record in run.succeeded(SCORE):
        if record["run_id"] in staying:
            for name, ours, theirs in unlike(SCORE, {"settings": run.settings.to_json()}, record):
                run.warn(
                    "mixed_terms",
                    f"{name} is {ours}, but cohorts outside output.cohorts were scored with {theirs}, so sums over "
                    "both mix the two. If that is not meant, run `clvspark score` without output.cohorts.",
                )


def latest(run: Run, stage: str, as_of: dt.date | None) -> Record | None:
    return next((each for each in reversed(run.succeeded(stage)) if each["as_of"] == as_of), None)


def current_scoring(run: Run, scored: Record | None, as_of: dt.date | None, fitted_on: dt.date | None) -> Record:
    """The record of the scores, if they are of the stored summary and models."""
    earlier = filter(None, [latest(run, "aggregate", as_of), latest(run, "fit", fitted_on)])
    if scored is None or any(each["finished_at"] > scored["finished_at"] for each in earlier):
        raise StorageError(
            f"The data or the models in {run.warehouse.root} are newer than the scores, so the report would mix two "
            "states. Run `clvspark score` first."
        )
    return scored
