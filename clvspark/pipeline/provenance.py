"""Whether stored results were made on the same terms as those that a stage is about to put beside them."""

import datetime as dt
import json
from collections.abc import Sequence

from clvspark.errors import StorageError
from clvspark.pipeline.runs import Run
from clvspark.store.shapes import Record
from clvspark.store.tables.results import CUSTOMER_CLV

# The settings of `input` that change what an order value is.
_MEANING = ("amount", "quantity", "refunded", "refunds", "currency", "exchange_rates", "price_index")
_TERMS = ("horizon", "annual_discount_rate", "margin")


def warn_of_other_definitions(run: Run, fitted_on: dt.date) -> None:
    """The stored models may have been fitted to a summary that was made with other settings than today's."""
    now = then = None
    for record in run.succeeded("aggregate", "fit"):
        if record["stage"] == "aggregate":
            now = json.loads(record["settings"])["input"]
        elif record["as_of"] == fitted_on:
            then = now
    for name in _MEANING:
        if now and then and now.get(name) != then.get(name):
            run.warn(
                "stale_model",
                f"input.{name} was {then.get(name)!r} for the data that the models were fitted to, and is "
                f"{now.get(name)!r} for the data being scored, so the values mix the two. Run `clvspark fit` again.",
            )


def warn_of_other_terms(run: Run, replaced: Sequence[str]) -> None:
    """People add up `customer_clv`, which means little across different horizons or discount rates."""
    staying = {
        run_id for label, run_id in run.warehouse.distinct(CUSTOMER_CLV, ["cohort", "run_id"]) if label not in replaced
    }
    ours = json.loads(run.settings.to_json())["value"]
    for record in run.succeeded("score"):
        theirs = json.loads(record["settings"])["value"]
        for name in _TERMS if record["run_id"] in staying else ():
            if theirs[name] != ours[name]:
                run.warn(
                    "mixed_terms",
                    f"value.{name} is {ours[name]}, but cohorts outside output.cohorts were scored with "
                    f"{theirs[name]}, so sums over both mix the two. If that is not meant, run `clvspark score` "
                    "without output.cohorts.",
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
