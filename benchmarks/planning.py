"""How well the plans hold: the revenue of the whole business, the lifecycle labels, and logs that start late.

python -m benchmarks.planning [LOG ...]

A log is a CSV file with `customer_id`, `date` and perhaps `amount`. It is cut at the ends of the months nearest to
three fifths, seven tenths and four fifths of its days, and the forecast is for the whole months after, up to twelve.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import clvspark as clv
from clvspark.simulation.customers import draw_customers
from clvspark.simulation.settings import Simulation
from clvspark.timeunits import Duration

CUTS = (0.6, 0.7, 0.8)
METHODS = ["clvspark", "same month last year", "last twelve weeks"]


def monthly_errors(log: pd.DataFrame, result: clv.Estimate, cut: pd.Timestamp) -> dict[str, float]:
    """Each method's absolute errors by month, over the outcome. Without amounts they are those of purchases."""
    measure = "revenue" if "amount" in log else "purchases"
    rows = log if "amount" in log else log.drop_duplicates().assign(amount=1.0)
    by_month = rows.groupby(rows["date"].dt.to_period("M").dt.start_time)["amount"].sum()
    ahead = result.revenue.set_index("month")
    ahead = ahead[ahead["last_day"].dt.is_month_end & (ahead["last_day"] <= log["date"].max())]
    actual = by_month.reindex(ahead.index, fill_value=0.0)
    lately = rows.loc[rows["date"].between(cut - pd.Timedelta(days=83), cut), "amount"].sum() / 84
    forecasts = (
        ahead[measure],
        by_month.reindex(ahead.index - pd.DateOffset(years=1)),
        lately * ahead.index.days_in_month,
    )
    found = {
        name: np.abs(np.asarray(each) - actual).sum(skipna=False) / actual.sum()
        for name, each in zip(METHODS, forecasts, strict=True)
    }
    return found | {"covered": actual.between(ahead[f"{measure}_low"], ahead[f"{measure}_high"]).mean()}


def standings(log: pd.DataFrame, result: clv.Estimate, cut: pd.Timestamp) -> dict[str, float]:
    """The share of each label who bought within the year, and of those with a likely day who had bought by it."""
    seen, scores = (log["date"].max() - cut).days, result.customers.set_index("customer_id")
    waited = (log[log["date"] > cut].groupby("customer_id")["date"].min() - cut).dt.days.reindex(scores.index)
    likely = scores["days_to_next_purchase"][lambda days: days <= seen]
    bought = (waited <= 365).groupby(scores["lifecycle"]).mean().to_dict() if seen >= 365 else {}
    return bought | {"bought by the likely day": (waited[likely.index] <= likely).mean()}


def backtests(name: str, log: pd.DataFrame) -> list[dict[str, object]]:
    first, last, rows = log["date"].min(), log["date"].max(), []
    for share in CUTS:
        cut = (first + share * (last - first) - pd.Timedelta(days=15)).normalize() + pd.offsets.MonthEnd(0)
        result = clv.estimate(log, as_of=cut, amount="amount" if "amount" in log else None, horizon="366 days")
        acquiring = (log.groupby("customer_id")["date"].min() > cut).mean() > 0.05
        rows.append(
            {"log": name, "acquiring": acquiring} | monthly_errors(log, result, cut) | standings(log, result, cut)
        )
    return rows


def late_start(seed: int) -> pd.Series:
    """`new_customer_clv` by cohort with three of five years cut off, over that of the whole log."""
    years = Duration(5, "year")
    log = draw_customers(Simulation(customers=15_000, seed=seed, span=years, acquisition=years), 0, 15_000).to_pandas(
        date_as_object=False
    )
    whole, cut = (clv.estimate(log, start=start).cohorts.set_index("cohort") for start in (None, "2023-01-01"))
    ours, theirs = cut["new_customer_clv"], whole.loc[cut.index, "new_customer_clv"]
    return pd.Series(
        {"first month": ours.iloc[0] / theirs.iloc[0], "from the seventh on": ours[6:].mean() / theirs[6:].mean()}
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("logs", nargs="*", type=Path)
    warnings.simplefilter("ignore")
    logs = {path.name.split(".")[0]: pd.read_csv(path, parse_dates=["date"]) for path in parser.parse_args().logs}
    if logs:
        cases = pd.DataFrame([row for name, log in logs.items() for row in backtests(name, log)])
        print(cases.groupby(["acquiring", "log"]).mean().round(2).to_string(), end="\n\n")
        print(
            cases[cases["acquiring"]].dropna(subset=METHODS)[[*METHODS, "covered"]].mean().round(3).to_string(),
            end="\n\n",
        )
    print(pd.DataFrame({seed: late_start(seed) for seed in range(6)}).round(2).to_string())


if __name__ == "__main__":
    main()
