"""The report on a histogram fit, which knows cohorts but no single customer."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from clvspark import __version__
from clvspark.config.output import ReportSettings
from clvspark.errors import plural
from clvspark.page import markup as m
from clvspark.page.markup import between, number, percent, rounded
from clvspark.page.style import Plot
from clvspark.report import cautions, findings, value_plots

LEVEL = 0.9
LARGE_ERROR = 0.20  # A customer in the wrong bin counts in two, so this is a tenth of them.
Cohort = Mapping[str, Any]
Plots = Mapping[str, Plot]


def render(cohorts: Sequence[Cohort], plots: Plots, counts: Plots, held_out: Plots, look: ReportSettings) -> str:
    """`cohorts` are the objects of `clvspark histogram --json`. `counts` and `held_out` have a plot a cohort."""
    fitted = [cohort for cohort in cohorts if cohort["status"] != "failed"]
    money = all(cohort["spend"] is not None for cohort in fitted)
    currency = look.currency if money else ""
    values = _values(fitted, "clv" if money else "det")
    customers, groups = sum(cohort["customers"] for cohort in cohorts), plural(len(cohorts), "cohort")
    subtitle = f"{customers:,} customers in {groups}, from how many bought how often in each period"
    careful = [*_doubts(values, held_out), *_cautions(cohorts, money)]
    parts = [
        *_opening(fitted, values, plots["purchases"], held_out, money, currency),
        m.card("What to be careful of", m.bullets(careful), kind="careful"),
        *_tables(fitted, values, money, currency),
        *_figures(plots, counts, held_out, len(fitted)),
    ]
    return m.document(look.title, subtitle, parts, _remedies(cohorts, money), f"Written by clvspark {__version__}.")


def _values(fitted: Sequence[Cohort], key: str) -> pd.DataFrame:
    frame = pd.DataFrame(fitted)
    value, det, error = (frame[name].astype(float) for name in (key, "det", "det_std_error"))
    factor = np.exp(special.ndtri((1 + LEVEL) / 2) * error / det)
    return frame[["cohort", "customers"]].assign(value=value, value_low=value / factor, value_high=value * factor)


def _holdout_error(*plots: Plot) -> float:
    cells = pd.concat([plot.data for plot in plots])
    return float((cells["actual"] - cells["fitted"]).abs().sum() / cells["actual"].sum())


def _opening(
    fitted: Sequence[Cohort], values: pd.DataFrame, purchases: Plot, held_out: Plots, money: bool, currency: str
) -> list[str]:
    first, weights = fitted[0], values["customers"]
    mean = (values["value"] * weights).sum(skipna=False) / weights.sum()
    gain = "Revenue" if first["margin"] == 1 else "Profit"
    name = f"{gain} from a new customer" if money else "Discounted purchases of a new customer"
    error = np.average([cohort["error"] for cohort in fitted], weights=weights)
    source = "money from repeat orders" if money else "from repeat orders"
    figures = [(name, rounded(mean, currency), f"{source}, mean over the cohorts")]
    everyone = f"{gain + ' from' if money else 'Purchases of'} all {weights.sum():,} customers"
    figures.append((everyone, rounded(mean * weights.sum(), currency), "expected when they were acquired"))
    figures.append(("Error in the fitted counts", percent(error), "of the customers, period by period"))
    if held_out:
        missed = percent(_holdout_error(*held_out.values()))
        figures.append(("Error on held-out periods", missed, "measured in the same way"))
        tested = (
            f"Fitted to the earlier periods of {m.some(list(held_out))} alone, the model's counts for the later ones "
            f"were off by {missed} of the customers. With all periods fitted, the error is {percent(error)}, and the "
            "chart shows that fit."
        )
    else:
        tested = "There are too few periods to hold any out, so the forecasts are untested. The chart shows the fit."
    terms = f"discounted at {first['annual_discount_rate'] * 100:.4g}% a year"
    worth = f"A new customer is expected to make {rounded(mean)} repeat purchases, {terms}."
    if money:
        worth = (
            f"A new customer's repeat purchases are expected to bring {rounded(mean, currency)}, at a margin of "
            f"{first['margin'] * 100:.4g}% and {terms}. This is the value on the day of the first order, without it."
        )
    worth = worth if m.known(mean) else "Without discounting, the lifetime has no finite value. Set a discount rate."
    what = "The value of a new customer" if money else "The number of discounted purchases"
    better = "There is one fitted cohort, so there is nothing to compare."
    better = findings.compare(values, "value", LEVEL, currency, what) if len(values) > 1 else better
    chart = None
    if values["value"].notna().any():
        measure = "Value" if money else "Purchases"
        plot = value_plots.value_by_cohort(values, "value", f"{measure}, {LEVEL:.0%} interval")
        chart = m.picture(plot, "Chart: each cohort's value with its interval")
    by_period = m.picture(purchases, "Chart: purchases a customer by period")
    return [
        m.key_figures(figures),
        m.card("What a customer is worth", m.paragraphs([worth])),
        m.grid(
            m.card("Which cohorts are better", m.paragraphs([better]), chart),
            m.card("How well the model forecasts", m.paragraphs([tested]), by_period),
        ),
    ]


def _doubts(values: pd.DataFrame, held_out: Plots) -> list[str]:
    said, errors = [], {label: _holdout_error(held_out[label]) for label in sorted(held_out)}
    if missed := [label for label, error in errors.items() if error > LARGE_ERROR]:
        worst = ("up to " if len(missed) > 1 else "") + percent(max(errors.values()))
        said.append(
            f"On held-out periods the counts for {m.some(missed)} were off by {worst} of the customers. The model "
            "forecasts poorly there, so the values may be far off."
        )
    if wide := list(values.loc[values["value_high"] > cautions.WIDE_INTERVAL * values["value_low"], "cohort"]):
        said.append(
            f"The lifetime value of {m.some(wide)} is poorly determined: the high end of its interval is over twice "
            "the low end."
        )
    return said


def _remedies(cohorts: Sequence[Cohort], money: bool) -> list[str]:
    said = []
    if any("--spike" in warning for cohort in cohorts for warning in cohort["warnings"]):
        said.append("Allow for the extra customers with one purchase by --spike or histograms.spike.")
    if not money:
        said.append("For values in money, give the mean order value with --spend or histograms.spend.")
    elif cohorts[0]["margin"] == 1:
        said.append("For profit, give --margin or value.margin.")
    return said


def _cautions(cohorts: Sequence[Cohort], money: bool) -> list[str]:
    warned: dict[str, list[str]] = {}
    for cohort in cohorts:
        outcome = "there is no value: " if cohort["status"] == "failed" else ""
        for warning in cohort["warnings"]:
            warned.setdefault(outcome + warning, []).append(cohort["cohort"])
    said = [f"For {m.some(labels)}, {cautions.plain(warning)}." for warning, labels in warned.items()]
    said = [*said[:8], f"{len(said) - 8} more such remarks are in the command's output."] if len(said) > 9 else said
    if not money:
        said.append("A mean order value is missing, so there are no values in money.")
    else:
        said.append(
            "Counts cannot show whether frequent buyers place larger or smaller orders. One order value is used for "
            "each cohort, and the intervals take it as exact."
        )
        if cohorts[0]["margin"] == 1:
            said.append(cautions.NO_MARGIN)
    return [*said, f"{cautions.ASSUMED} They are for the expected value, and leave out chance."]


def _tables(fitted: Sequence[Cohort], values: pd.DataFrame, money: bool, currency: str) -> list[str]:
    header = ["Cohort", "Customers", "Value" if money else "Discounted purchases", f"{LEVEL:.0%} interval"]
    if money:
        header += ["With the first order", "Order value", "Discounted purchases"]
    header.append("Median lifetime, periods")
    names = list(fitted[0]["params"])
    rows, parameters = [], []
    for cohort, value in zip(fitted, values.itertuples(), strict=True):
        row = [cohort["cohort"], number(cohort["customers"]), rounded(value.value, currency)]
        row.append(between(value.value_low, value.value_high, currency))
        if money:
            row += [rounded(cohort["clv_with_first"], currency), rounded(cohort["spend"], currency)]
            row.append(number(cohort["det"], 2))
        rows.append([*row, number(cohort["median_lifetime"], 1)])
        estimates = [f"{cohort['params'][name]:.4g}" for name in names]
        parameters.append([cohort["cohort"], cohort["status"], *estimates, number(cohort["log_likelihood"], 1)])
    return [
        m.heading("The cohorts", f"Values are for a customer at acquisition. A period is {fitted[0]['period']}."),
        m.table_card("Value by cohort", header, rows),
        m.folded("Pareto/NBD parameters", m.table(["Cohort", "Status", *names, "Log-likelihood"], parameters)),
    ]


def _figures(plots: Plots, counts: Plots, held_out: Plots, cohorts: int) -> list[str]:
    which = f" The charts show the {len(counts)} largest of the {cohorts} cohorts." if len(counts) < cohorts else ""
    captions = {
        "heterogeneity": ("How customers differ", "An upright line: all are alike."),
        "lifetime": ("The long run", "How many stay, and what one customer buys."),
        "distribution": ("How value varies", "Among simulated customers."),
    }
    cards = [m.plot_card(title, text, plots[name]) for name, (title, text) in captions.items() if name in plots]
    checks = []
    for label, plot in counts.items():
        checks.append(m.plot_card(f"{label}: fitted periods", "The bars of each pair should be about as high.", plot))
    for label, plot in held_out.items():
        checks.append(m.plot_card(f"{label}: held-out periods", "The model here saw only the earlier periods.", plot))
    return [
        m.heading("How the model sees the customers", f"After Fader, Hardie and Jerath (2007).{which}"),
        m.grid(*cards),
        m.heading("Actual and expected counts", "Customers by their number of purchases in each period."),
        m.grid(*checks),
    ]
