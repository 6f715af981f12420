"""The classic scores of recency, frequency and monetary value."""

from typing import Any

import numpy as np
import pandas as pd

from clvspark.config import fields
from clvspark.customers.columns import require
from clvspark.customers.covariates import columns as names
from clvspark.engines.frames_pandas import numbers
from clvspark.engines.protocol import SameFrame, engine_of
from clvspark.numerics.jets import Array
from clvspark.public import public
from clvspark.valuation.scoring.lifecycle import Ranks, past_revenue

_READ = ("frequency", "recency", "age", "first_order_value", "mean_order_value")


def _measures(batch: pd.DataFrame) -> dict[str, Array]:
    silence = np.round(numbers(batch, "age") - numbers(batch, "recency"), 6)
    return {"r": 1 / (silence + 1e-3), "f": numbers(batch, "frequency") + 1, "m": past_revenue(batch)}


@public()
def rfm(summary: SameFrame, bins: int = 5) -> Any:
    """Score each customer by how lately, how often and how much they have bought. It describes, and forecasts nothing.

    Parameters
    ----------
    summary : pandas or Spark DataFrame
        One row a customer, as `summarize` makes it.
    bins : int
        The highest score, from 2 to 9. Each score goes to about as many customers, but equal customers score alike,
        by the middle of their ranks. So if many bought once, nobody may have an `f` of 1.

    Returns
    -------
    pandas or Spark DataFrame
        `customer_id`, the scores `r`, `f` and `m`, and `rfm`, such as "545". Without amounts there is no `m`.

    Examples
    --------
    >>> import clvspark as clv
    >>> scores = clv.rfm(clv.summarize(clv.simulate_orders(500)))
    >>> sorted(scores["r"].unique().tolist())
    [1, 2, 3, 4, 5]
    """
    bins, engine = fields.argument("bins", bins, fields.whole(2, 9)), engine_of(summary)
    require(summary, ["customer_id", *_READ], "RFM")
    signed_up = engine.column(summary, "signup_date", "known") if "signup_date" in summary.columns else 0
    frame = engine.with_columns(summary, {names.SIGNED_UP: signed_up})[["customer_id", *_READ, names.SIGNED_UP]]
    ranks = engine.gather(
        frame, lambda batch: {k: Ranks.of(v) for k, v in _measures(batch).items() if not np.isnan(v).all()}
    )
    letters = [letter for letter in "rfm" if letter in ranks]

    def scores(batch: pd.DataFrame) -> dict[str, Any]:
        measures = _measures(batch)
        found = {
            k: (ranks[k].percentile(np.nan_to_num(measures[k])) * bins // 100 + 1).astype(np.int64) for k in letters
        }
        return found | {"rfm": np.array(["".join(map(str, row)) for row in zip(*found.values(), strict=True)], object)}

    return engine.map_batches(frame, scores, ["customer_id"], dict.fromkeys(letters, "bigint") | {"rfm": "string"})
