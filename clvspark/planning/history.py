"""One customer as they stood on earlier days."""

import numpy as np
import pandas as pd

from clvspark.customers.histories_pandas import PandasHistories
from clvspark.customers.plan import Plan
from clvspark.customers.steps import Log
from clvspark.errors import InputError
from clvspark.timeunits import UNIT_DAYS

_EVEN_DAYS, _MOST_PURCHASES = 40, 30


def past_summaries(log: Log, plan: Plan, customer: object) -> pd.DataFrame:
    """Their row of the summary on each of some days, among them those around their latest purchases."""
    rows = log.rows_of(customer, plan)
    if not len(bought := np.unique(rows.loc[~rows["refund"], "day"])):
        raise InputError(f"No customer has the id {customer!r}. Write it as the table of customers does.")
    even, latest = np.linspace(bought[0], plan.window.as_of, _EVEN_DAYS).round(), bought[-_MOST_PURCHASES:]
    days = np.unique(np.concatenate([even, latest, latest[latest > bought[0]] - 1]))
    # Each day's rows are summarised as a customer of their own, who is then made as old as on that day.
    copies = pd.concat([rows[rows["day"] <= day].assign(customer_id=i, spelling=None) for i, day in enumerate(days)])
    summary = PandasHistories(copies.reset_index(drop=True), plan).summary()
    age = summary["age"] - (plan.window.as_of - days) / UNIT_DAYS[plan.settings.time_unit]
    dated = {"as_of": days.astype(int).astype("M8[D]").astype("M8[ns]"), "age": np.maximum(age, summary["recency"])}
    return summary.assign(customer_id=customer, purchased=np.isin(days, bought), **dated)
