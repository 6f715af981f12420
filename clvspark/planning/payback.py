"""What a cohort's customers cost to acquire, and when their margin has paid for that."""

import numpy as np
import pandas as pd

from clvspark.errors import some_of
from clvspark.findings import Warn
from clvspark.io.parsing.cells import tidy
from clvspark.planning.inputs import EACH, TOTAL
from clvspark.planning.new_customers import repeat_curve
from clvspark.timeunits import UNIT_DAYS
from clvspark.valuation.scoring.cohort_values import CohortTotals
from clvspark.valuation.scoring.newcomers import mean_first_order

MONTHS = np.array([0, 1, 2, 3, 4, 6, 9, 12, 15, 18, 24, 30, 36, 48, 60, 84, 120])
_COVERED = 0.99  # of a cohort's new customers, who must have a cost for the cohort to have one


def cohort_costs(costs: pd.DataFrame, actual: pd.DataFrame, warn: Warn) -> pd.Series:
    """The mean cost of a new customer by cohort. A total is shared among all the new customers that its row is for."""
    cells = actual.loc[actual["truly_new"] > 0, ["cohort", "month", "truly_new"]].rename(columns={"cohort": "label"})
    keys = [name for name in costs if name not in (EACH, TOTAL)]
    for key in set(keys) - {"month"}:
        parts = cells["label"].map(
            lambda label, key=key: [p.removeprefix(f"{key}=") for p in label.split("|") if p.startswith(f"{key}=")]
        )
        cells[key] = (cells["label"] if key == "cohort" else parts.str[0].fillna("")).map(tidy)
    rows = costs.assign(row=np.arange(len(costs)))
    cells = cells.merge(rows, on=keys, how="left") if keys else cells.merge(rows, how="cross")
    each = cells[EACH] if EACH in cells else cells[TOTAL] / cells.groupby("row")["truly_new"].transform("sum")
    if len(unused := rows[~rows["row"].isin(cells["row"])]):
        named = [" ".join(str(value).removesuffix("-01 00:00:00") for value in row) for row in unused[keys].to_numpy()]
        warn(
            "unmatched_costs",
            f"These rows of planning.acquisition_costs match no new customer, and count for nothing: {some_of(named)}.",
        )
    cells = cells.assign(spent=each * cells["truly_new"], covered=cells["truly_new"] * each.notna())
    sums = cells.groupby("label")[["spent", "covered", "truly_new"]].sum()
    if (lacking := sums["covered"] < _COVERED * sums["truly_new"]).any():
        labels = some_of(list(sums.index[lacking]))
        warn(
            "missing_costs", f"planning.acquisition_costs does not cover these cohorts, which get no payback: {labels}."
        )
    return (sums["spent"] / sums["covered"])[~lacking]


def payback_curves(totals: CohortTotals, costs: pd.Series) -> pd.DataFrame:
    """The rows of `cohort_payback`. They are discounted, so a curve reaches its cost only if the value is above it."""
    scorer, parts = totals.scorer, []
    days = MONTHS * UNIT_DAYS["month"]
    known = np.ones(len(days), bool) if scorer.has_lifetime else days <= scorer.value.horizon.days
    for label, cost in costs[costs.index.isin(list(totals.sums))].items():
        repeats = np.append(0.0, repeat_curve(totals, label, days[known][1:], scorer.discount)[1] if known[1] else [])
        value = scorer.value.profit(mean_first_order(totals.sums[label]) + repeats)
        parts.append(
            pd.DataFrame(
                {"cohort": label, "months_since_acquisition": MONTHS[known], "value": value, "acquisition_cost": cost}
            )
        )
    return (
        pd.concat(parts, ignore_index=True)
        if parts
        else pd.DataFrame(columns=["cohort", "months_since_acquisition", "value", "acquisition_cost"])
    )


def with_payback(cohorts: pd.DataFrame, curves: pd.DataFrame) -> pd.DataFrame:
    """The rows of `cohort_clv`, with its columns on cost."""
    costs, months = {}, {}
    for label, curve in curves.groupby("cohort"):
        costs[label] = curve["acquisition_cost"].iloc[0]
        months[label] = np.interp(costs[label], curve["value"], curve["months_since_acquisition"], right=np.nan)
    cost, payback = (cohorts["cohort"].map(each).astype(float) for each in (costs, months))
    value = cohorts.get("new_customer_clv_with_first", np.nan)
    known = payback.notna() | (cost + value).notna()
    pays_back = (payback.notna() | (value >= cost)).astype(object).where(known, None)
    return cohorts.assign(
        acquisition_cost=cost, value_to_cost=value / cost.where(cost > 0), payback_months=payback, pays_back=pays_back
    )
