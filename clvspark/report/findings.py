"""What the report says, in plain words. A claim is made only where the numbers bear it out."""

import datetime as dt
import math

import numpy as np
import pandas as pd
from scipy import special

from clvspark.errors import plural
from clvspark.page.markup import between, counted, known, number, percent, quoted, rounded, some
from clvspark.report.facts import BacktestFacts, Facts
from clvspark.timeunits import YEAR_DAYS

SPEND_CORRELATION = 0.10  # A weaker one moves values little, however sure it is.


def day(date: dt.date) -> str:
    return f"{date.day} {date:%B %Y}"


def length(days: int) -> str:
    if days > 400:
        years = f"{days / YEAR_DAYS:.1f}".removesuffix(".0")
        return f"{years} years" if days > 3 * YEAR_DAYS else f"{12 * days / YEAR_DAYS:.0f} months"
    return f"{days / 7:.0f} weeks" if days >= 14 and not days % 7 else plural(days, "day")


def total_interval(facts: Facts) -> str:
    low, high = facts.relative_interval
    return between(facts.total() * low, facts.total() * high, facts.unit)


def worth(facts: Facts) -> list[str]:
    total, ends = facts.total(), total_interval(facts)
    name = "interval" if facts.money else "range of outcomes"
    interval = "" if ends == "–" else f" ({facts.level:.0%} {name}: {ends})"
    who = f"The {facts.customers:,} customers acquired so far are expected to"
    if not facts.money:
        said = [f"{who} make {counted(total)} purchases in the next {facts.horizon}{interval}."]
    else:
        kind = "revenue" if facts.margin == 1 else f"profit, at a margin of {facts.margin * 100:.4g}%,"
        time = "over the rest of their time as customers" if facts.lifetime else f"in the next {facts.horizon}"
        said = [
            f"{who} bring {rounded(total, facts.unit)} of {kind} {time}{interval}, discounted at "
            f"{facts.discount_rate * 100:.4g}% a year. That does not include past purchases or future customers."
        ]
    if "concentration" in facts.tables and facts.customers >= 10 and total:
        top = facts.tables["concentration"]["value_share"].iloc[10]
        said[0] += f" The best tenth of the customers account for {percent(top)}."
    if interval and facts.learned:
        said.append("The interval includes the error that such models usually make on real customers.")
    elif interval and facts.money:
        said.append(
            "The interval is for the expected value. It leaves out chance in what customers go on to do, so the "
            "amount that comes in may well fall outside it, above all for a small cohort."
        )
    elif interval:
        said.append("The range includes chance in what customers go on to do.")
    return said


def compare(
    values: pd.DataFrame, column: str, level: float, currency: str, what: str, shared_error: bool = False
) -> str:
    """Cohorts differ only if their intervals stay apart once widened to hold for all the cohorts together.

    Among many like cohorts, some plain intervals would lie apart by chance alone.
    """
    rows = values.dropna(subset=[column, f"{column}_low", f"{column}_high"])
    rows = rows[rows[f"{column}_low"] > 0].set_index("cohort")
    if len(rows) < 2:
        return "Fewer than two cohorts have an estimate and an interval of their own, so none can be called better."
    value = rows[column]
    wider = special.ndtri(1 - (1 - level) / 2 / len(rows)) / special.ndtri((1 + level) / 2)
    low, high = (value * (rows[f"{column}_{end}"] / value) ** wider for end in ("low", "high"))
    best = low.idxmax()
    worse = list(value[high < low[best]].sort_values().index)
    if not worse and shared_error:
        least, most = (
            f"{rounded(value[each], currency)} in {quoted(each)}" for each in (value.idxmin(), value.idxmax())
        )
        return (
            f"{what} runs from {least} to {most}. The intervals overlap, but they include an error that the cohorts "
            "largely share, which can hide a real difference. Trust a gap that recurs in cohort after cohort."
        )
    if not worse:
        return (
            f"No cohort is clearly better than another. {what} runs from {between(value.min(), value.max(), currency)}"
            f", but that is within the uncertainty of comparing {len(rows)} cohorts."
        )
    rest = " Its lead over the other cohorts could be chance." if len(worse) < len(rows) - 1 else ""
    return (
        f"{quoted(best)} is clearly better than {some(worse)}. {what} is {rounded(value[best], currency)} in "
        f"{quoted(best)}, against {rounded(value[worse[0]], currency)} in {quoted(worse[0])}.{rest}"
    )


def cohorts(facts: Facts) -> list[str]:
    values = facts.cohorts
    what = "The value of a sign-up" if facts.from_signup else "The value of a new customer's repeat purchases"
    if len(values) == 1:
        new = rounded(values["new_customer_clv"].iloc[0], facts.currency) if facts.lifetime else "–"
        subject = "A sign-up, who may never buy, is" if facts.from_signup else "A new customer's repeat purchases are"
        value = "" if new == "–" else f" {subject} worth {new}."
        return [f"All customers form one cohort, so there is nothing to compare.{value}"]
    if not facts.lifetime:
        return [
            "Cohorts are compared by the lifetime value of a new customer, which is missing here, so none is called "
            "better. The chart shows what is left in each; older cohorts have used up more."
        ]
    own = values[~values["cohort"].isin(facts.unranked)]
    said = [compare(own, "new_customer_clv", facts.level, facts.currency, what, bool(facts.learned))]
    if facts.left_censored:
        said.append(
            f"The ranking leaves out {some(facts.left_censored)}, which may hold customers from before the log."
        )
    if facts.young:
        said.append(f"It is too early to rank {some(facts.young)}, seen for under half a year on average.")
    return said


def miss(bias: float) -> str:
    return f"{percent(abs(bias))} too {'high' if bias > 0 else 'low'}" if known(bias) else "not measurable"


def backtest(test: BacktestFacts) -> list[str]:
    dates = plural(len(test.errors), "earlier date")
    plain = f"The classic Pareto/NBD model was off by {percent(test.typical('pareto_nbd'))}, and the"
    return [
        f"As a test, the model went back to {dates} and forecast the {test.kind} of the next {length(test.days)}, "
        f"using only what was known then. It was off by {percent(test.typical())} on average. "
        f"{plain if len(test.errors.columns) > 2 else 'The'} simple guess that the past repeats was off by "
        f"{percent(test.typical('naive'))}."
    ]


def holdout(facts: Facts) -> list[str]:
    test = facts.holdout
    if test is None:
        return ["This model has not been tested on held-out data, so nothing yet shows how well it forecasts."]
    model, naive = test.of(test.family), test.of("naive")
    said = (
        f"Given only the data up to {day(test.cutoff)}, it forecast {number(model['purchases_predicted'])} purchases "
        f"for the next {length((test.as_of - test.cutoff).days)}. Customers made {number(model['purchases_actual'])}."
    )
    if known(model["purchases_bias"]):
        said += f" The forecast was {miss(model['purchases_bias'])}"
        said += f" (revenue: {miss(model['revenue_bias'])})" if "revenue_bias" in model else ""
        said += f", while assuming that the past repeats was {miss(naive['purchases_bias'])}."
    return [said]


def spend_dependence(facts: Facts) -> tuple[bool, str]:
    """Whether order value goes with frequency, beyond chance and by enough to matter; and the finding."""
    rows = facts.tables["spend_by_frequency"]
    r, count = rows["log_correlation"].iloc[0], rows["customers"].sum()
    if not known(r) or count < 30:
        return False, "There are too few repeat buyers, or they are too alike, to check this."
    figure = f"The correlation is {r:.2f} among {count:,} repeat buyers".replace("-", "−")
    if abs(r) < SPEND_CORRELATION:
        return False, f"{figure}, which is weak."
    if abs(np.arctanh(np.clip(r, -0.999, 0.999))) * math.sqrt(count - 3) < 2:
        return False, f"{figure}, which could be chance."
    size, effect = ("larger", "understated") if r > 0 else ("smaller", "overstated")
    return True, f"{figure}: frequent buyers place {size} orders, so their value may be {effect}."
