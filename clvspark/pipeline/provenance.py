"""Whether stored results were made on the same terms as those that a stage is about to put beside them."""

import datetime as dt
import json
from collections.abc import Sequence
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from clvspark.pipeline.runs import Run
from clvspark.store.tables.runs import RUNS

Record = dict[str, Any]

# The settings of `input` that change what an order value is.
_MEANING = ("amount", "quantity", "refunded", "refunds", "currency", "exchange_rates", "price_index")
_TERMS = ("horizon", "annual_discount_rate", "margin")


def succeeded(run: Run, *stages: str) -> list[Record]:
    """The rows of `runs` for these stages, or for all, that succeeded. The latest is last."""
    history = run.warehouse.find(RUNS)
    if history is None:
        return []
    wanted = F.col("stage").isin(*stages) if stages else F.lit(True)
    history = history.where((F.col("status") == "succeeded") & wanted)
    return [row.asDict() for row in history.orderBy("finished_at").collect()]


def warn_of_other_definitions(run: Run, fitted_on: dt.date) -> None:
    """The stored models may have been fitted to a summary that was made with other settings than today's."""
    if run.fitted is not None:
        return
    now = then = None
    for record in succeeded(run, "aggregate", "fit"):
        if record["stage"] == "aggregate":
            now = json.loads(record["settings"])["input"]
        elif record["as_of"] == fitted_on:
            then = now
    for name in _MEANING:
        if now and then and now.get(name) != then.get(name):
            run.warn(
                f"input.{name} was {then.get(name)!r} for the data that the models were fitted to, and is "
                f"{now.get(name)!r} for the data being scored, so the values mix the two. Run `clvspark fit` again."
            )


def warn_of_other_terms(run: Run, scores: DataFrame, replaced: Sequence[str]) -> None:
    """People add up `customer_clv`, which means little across different horizons or discount rates."""
    staying = {row[0] for row in scores.where(~F.col("cohort").isin(*replaced)).select("run_id").distinct().collect()}
    ours = json.loads(run.settings.to_json())["value"]
    for record in succeeded(run, "score"):
        theirs = json.loads(record["settings"])["value"]
        for name in _TERMS if record["run_id"] in staying else ():
            if theirs[name] != ours[name]:
                run.warn(
                    f"value.{name} is {ours[name]}, but cohorts outside output.cohorts were scored with "
                    f"{theirs[name]}, so sums over both mix the two. If that is not meant, run `clvspark score` "
                    "without output.cohorts."
                )
