"""The part of the report that plans are made from: revenue, the cohort matrix, payback and lifecycle."""

import pandas as pd

from clvspark.page import markup as m
from clvspark.page.markup import Html, number, percent, rounded
from clvspark.report import plan_plots
from clvspark.report.facts import Facts

_MEANINGS = (
    "New customers first bought within 90 days and have not come back. Active ones will probably buy within a year, "
    "and lost ones have less than one chance in ten of it. Those at risk lie between: start with the most valuable."
)


def cards(facts: Facts) -> list[str]:
    found, plans, measure = [], facts.plans, "revenue" if facts.money else "purchases"
    if len(plans.revenue):
        plot = plan_plots.revenue_by_year(plans.periods, plans.revenue, measure)
        found.append(
            m.plot_card(f"{measure.capitalize()} by year of acquisition", _outlook(facts, plans.revenue, measure), plot)
        )
        customers = facts.cohorts.set_index("cohort")["customers"]
        text = "Each row is a cohort, and the forecast begins at the dashed line. Rows that stay dark keep buying."
        found.append(
            m.plot_card("The cohort matrix", text, plan_plots.cohort_matrix(plans.periods, customers, measure))
        )
    if len(plans.payback) and (plans.payback["acquisition_cost"] > 0).any():
        found.append(_payback(facts, plans.payback))
    if len(facts.tables.get("lifecycle", ())):
        found.append(_lifecycle(facts, facts.tables["lifecycle"]))
    return [m.grid(*found)] if found else []


def _outlook(facts: Facts, revenue: pd.DataFrame, measure: str) -> str:
    total, new = revenue[measure].sum(), revenue[f"new_{measure}"].sum()
    said = f"The next {facts.horizon} should bring {rounded(total, facts.unit)}{'' if facts.money else ' purchases'}"
    if new > 0:
        said += f", {percent(new / total)} of it from {number(revenue['new_customers'].sum())} customers yet to come"
    names = ["planned_revenue_low", "planned_revenue_high", "revenue_year_before"]
    low, high, before = facts.plans.total.reindex(columns=names).astype(float).max()
    if m.known(low):
        said += f". Its {facts.level:.0%} interval is {rounded(low, facts.unit)} to {rounded(high, facts.unit)}"
    if m.known(before):
        said += f", and the year before brought {rounded(before, facts.unit)}"
    return f"{said}. The forecast begins at the dashed line, and the thin bars are its {facts.level:.0%} intervals."


def _payback(facts: Facts, curves: pd.DataFrame) -> Html:
    cohorts = facts.cohorts[facts.cohorts["acquisition_cost"] > 0]
    ranked = cohorts.sort_values(["value_to_cost", "payback_months"], ascending=[True, False])["cohort"].tolist()
    never, months = cohorts["pays_back"].eq(False), cohorts["payback_months"].dropna()
    said = ["A cohort has paid for its acquisition where it crosses the dashed line."]
    if len(months):
        span = " to ".join(dict.fromkeys(f"{each:.1f}" for each in (months.min(), months.max())))
        said.append(f"That takes {span} months.")
    if never.any():
        said.append(f"These never do: {m.some(list(cohorts.loc[never, 'cohort']))}.")
    labels = list(dict.fromkeys([*ranked[-3:], *ranked[:3]]))
    said += ["The best and the worst are in colour."] if len(ranked) > len(labels) else []
    return m.plot_card("Payback", " ".join(said), plan_plots.payback(curves, labels))


def _lifecycle(facts: Facts, totals: pd.DataFrame) -> Html:
    rows = [
        [
            str(name).capitalize(),
            number(row.customers),
            rounded(row.value),
            percent(row.value / (totals["value"].sum() or 1)),
            rounded(row.value / row.customers),
        ]
        for name, row in totals.iterrows()
    ]
    header = ["Lifecycle", "Customers", "Future value" if facts.money else "Purchases", "Share", "Each"]
    return m.card("Whom to act on", m.paragraphs([_MEANINGS], "note"), m.table(header, rows))
