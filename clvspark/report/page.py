"""The report on a customer base: the answers first, then the evidence."""

import pandas as pd

from clvspark.errors import plural
from clvspark.page import markup as m
from clvspark.page.markup import Html, between, counted, number, percent, rounded
from clvspark.report import cautions, data_plots, decisions, findings, fit_plots, value_plots
from clvspark.report.facts import Facts, HoldoutFacts

_METRICS = (
    ("Purchases forecast", "purchases_predicted", number),
    ("Purchases made", "purchases_actual", number),
    ("Error in total purchases", "purchases_bias", lambda value: percent(value, True)),
    ("Purchases a customer: mean error (MAE)", "purchases_mae", lambda value: number(value, 3)),
    ("Purchases a customer: RMSE", "purchases_rmse", lambda value: number(value, 3)),
    ("Revenue forecast", "revenue_predicted", number),
    ("Revenue made", "revenue_actual", number),
    ("Error in total revenue", "revenue_bias", lambda value: percent(value, True)),
    ("Revenue a customer: mean error (MAE)", "revenue_mae", lambda value: number(value, 2)),
    ("Revenue a customer: RMSE", "revenue_rmse", lambda value: number(value, 2)),
    ("Share of revenue from the predicted top tenth", "revenue_top_decile_share", percent),
    ("Share of purchases from the predicted top tenth", "purchases_top_decile_share", percent),
    ("Chance of buying: mean gap to the outcome", "p_purchase_calibration_error", percent),
)


def render(facts: Facts) -> str:
    first, last = findings.day(facts.description["first_day"]), findings.day(facts.description["as_of"])
    groups = plural(len(facts.cohorts), "cohort")
    subtitle = f"{facts.customers:,} customers in {groups}, from their purchases between {first} and {last}"
    parts = [*_opening(facts), *_cohorts(facts), *_holdout(facts), *_fit(facts), *_data(facts), *_models(facts)]
    return m.document(facts.title, subtitle, parts, cautions.remedies(facts), facts.footer)


def _key_figures(facts: Facts) -> Html:
    total, currency, ends = facts.total(), facts.unit, findings.total_interval(facts)
    near = f"next {facts.horizon}"
    gain = "revenue" if facts.margin == 1 else "profit"
    name = f"All future {gain}, discounted" if facts.lifetime else f"Discounted {gain}, {near}"
    name = name if facts.money else f"Purchases, {near}"
    remark = "No interval" if ends == "–" else f"{facts.level:.0%} {'interval' if facts.money else 'range'}: {ends}"
    items = [(name, rounded(total, currency) if facts.money else counted(total), remark)]
    if facts.money:
        purchases = f"from {counted(facts.total('expected_purchases'))} purchases of these customers"
        items.append((f"Revenue, {near}", rounded(facts.total("expected_revenue"), currency), purchases))
    alive = facts.total("expected_alive")
    items.append(("Likely still customers", percent(alive / facts.customers), f"{alive:,.0f} of {facts.customers:,}"))
    if test := facts.backtest:
        remark = f"in {test.kind} over {findings.length(test.days)}, mean of {plural(len(test.errors), 'date')}"
        return m.key_figures([*items, ("Error in backtests", percent(test.typical()), remark)])
    if facts.holdout is None:
        return m.key_figures([*items, ("Error on held-out data", "Not tested", "no validation yet")])
    model = facts.holdout.of(facts.holdout.family)
    kind = "revenue" if "revenue_bias" in model else "purchases"
    time = findings.length((facts.holdout.as_of - facts.holdout.cutoff).days)
    error = ("Error on held-out data", percent(model[f"{kind}_bias"], True), f"in {kind}, over {time}")
    return m.key_figures([*items, error])


def _interval(facts: Facts) -> str:
    """Only the interval on purchases includes chance, so the two kinds never share a name."""
    return f"{facts.level:.0%} {'interval of the expected value' if facts.money else 'range of outcomes'}"


def _opening(facts: Facts) -> list[str]:
    values, level = facts.cohorts, _interval(facts)
    if facts.lifetime and values["new_customer_clv"].notna().any():
        what = "Value of a sign-up" if facts.from_signup else "Repeat value of a new customer"
        plot = value_plots.value_by_cohort(values, "new_customer_clv", f"{what}, {level}", facts.unranked)
    else:
        ends = zip(("each", "each_low", "each_high"), _interval_columns(facts), strict=True)
        each = values.assign(**{name: values[column] / values["customers"] for name, column in ends})
        what = "Value" if facts.money else "Purchases"
        plot = value_plots.value_by_cohort(each, "each", f"{what} a customer, {level}")
    tracking = None
    if facts.holdout is not None and len(rows := facts.holdout.tracking()) > 1:
        rows = rows.assign(from_signup=facts.from_signup)
        tracking = m.picture(fit_plots.tracking(rows, facts.holdout.cutoff), "Chart: actual and expected purchases")
    tested = m.paragraphs(findings.holdout(facts)), tracking
    if test := facts.backtest:
        misses = [[findings.day(day), *(percent(error, True) for error in row)] for day, row in test.errors.iterrows()]
        header = ["As of", "This model", *["Plain Pareto/NBD"] * (len(test.errors.columns) > 2), "The past repeats"]
        tested = m.paragraphs(findings.backtest(test)), m.table(header, misses)
    cohorts = m.paragraphs(findings.cohorts(facts)), m.picture(plot, "Chart: each cohort's value with its interval")
    return [
        _key_figures(facts),
        m.card("What the customer base is worth", m.paragraphs(findings.worth(facts))),
        *decisions.cards(facts),
        m.grid(m.card("How well the model forecasts", *tested), m.card("Which cohorts are better", *cohorts)),
        *_learned(facts),
        m.card("What to be careful of", m.bullets(cautions.cautions(facts)), kind="careful"),
    ]


def _learned(facts: Facts) -> list[str]:
    if not facts.learned:
        return []
    cards = [m.card("What was learned, and what is assumed", m.paragraphs(facts.learned))]
    if facts.season is not None:
        text = "How much more or less customers buy in each month than on average."
        cards.append(m.plot_card("The season", text, value_plots.season(facts.season)))
    return [m.grid(*cards)]


def _interval_columns(facts: Facts) -> tuple[str, str, str]:
    stem = facts.measure.removeprefix("expected_")
    return facts.measure, f"{stem}_low", f"{stem}_high"


def _cohorts(facts: Facts) -> list[str]:
    interval = _interval(facts)
    measure, low, high = _interval_columns(facts)
    name = "Future value" if facts.lifetime else f"{'Value' if facts.money else 'Purchases'}, next {facts.horizon}"
    header = ["Cohort", "Customers", "Still customers", name, interval, "Each"]
    if facts.lifetime and facts.from_signup:  # The first order is in that value already.
        header += ["Value of a sign-up", interval]
    elif facts.lifetime:
        header += ["New customer, repeat value", interval, "With the first order"]

    def cells(row: pd.Series) -> list[str]:
        count = row["customers"]
        shown = [row["cohort"], number(count), percent(row["expected_alive"] / count), rounded(row[measure])]
        shown += [between(row[low], row[high]), rounded(row[measure] / count)]
        if facts.lifetime:
            new, with_first = (rounded(row[f"new_customer_clv{end}"]) for end in ("", "_with_first"))
            shown += [new, between(row["new_customer_clv_low"], row["new_customer_clv_high"]), with_first]
        return shown[: len(header)]

    text = (
        "A cohort is the customers acquired in one period or group. An older cohort has less value left because more "
        "of its customers have gone, which does not make it worse."
    )
    if facts.lifetime:
        start = "sign-up" if facts.from_signup else "first order"
        text += f" Compare cohorts by what a new customer is worth on the day of the {start}."
    if facts.unit:  # The currency is named once, as in every cell it would push the last column out of view.
        text += f" Amounts are in {facts.unit}."
    rows = [cells(row) for _, row in facts.cohorts.iterrows()]
    return [m.heading("The cohorts", text), m.table_card("Value by cohort", header, rows)]


def _holdout(facts: Facts) -> list[str]:
    test = facts.holdout
    if test is None:
        return []
    cutoff = findings.day(test.cutoff)
    model, curves = test.of(test.family), test.curves[test.curves["family"] == test.family]
    text = (
        f"The model was fitted again to the {number(model['customers'])} customers known on {cutoff}, without anything "
        f"later, and its forecasts were set against what they did until {findings.day(test.as_of)}."
    )
    if model["new_customers"]:
        text += f" The {number(model['new_customers'])} first seen in that time are left out."
    families = [test.family, *sorted(set(test.metrics["family"]) - {test.family, "naive"}), "naive"]
    names = {test.family: "This model", "naive": "The past repeats"}
    found = [test.of(family) for family in families]
    rows = [[label, *(shown(each[key]) for each in found)] for label, key, shown in _METRICS if key in model]
    parts: list[str] = [m.heading("The test on held-out data", text)]
    parts.append(m.card("Accuracy", m.table(["Measure", *(names.get(name, name) for name in families)], rows)))
    if len(curves):
        parts.append(_holdout_plots(test, curves, facts.description["time_unit"], facts.from_signup))
    labels = sorted(set(test.metrics["cohort"]) - {"all"})
    if len(labels) > 1:
        parts.append(_holdout_by_cohort(test, labels))
    return parts


def _holdout_plots(test: HoldoutFacts, curves: pd.DataFrame, unit: str, from_signup: bool) -> Html:
    start = "sign-up on, of those who bought by the cut-off" if from_signup else "first purchase on"
    cards = []
    if len(tracked := test.tracking()):
        text = (
            f"The line here and at the top is what the model expects from the {start}. The forecasts in the table "
            "also use each customer's history."
        )
        plot = fit_plots.tracking(tracked.assign(from_signup=from_signup), test.cutoff, cumulative=True)
        cards.append(m.plot_card("Purchases added up over time", text, plot))
    return m.grid(
        *cards,
        m.plot_card(
            "Can the chances be believed?",
            "Of the customers given a 30% chance of buying, 30% should have bought. Points above the line are "
            "customers who were underrated.",
            fit_plots.chances(curves),
        ),
        m.plot_card(
            "By how often they had bought",
            "The model should follow the points from light buyers to heavy ones.",
            fit_plots.holdout_by_frequency(curves),
        ),
        m.plot_card(
            "By how long they had kept buying",
            "Those who were still buying late should buy more afterwards.",
            fit_plots.holdout_by_recency(curves, unit),
        ),
    )


def _holdout_by_cohort(test: HoldoutFacts, labels: list[str]) -> Html:
    own = test.metrics[test.metrics["family"] == test.family]
    table = own.pivot(index="cohort", columns="metric", values="value").astype(float).loc[labels]
    shown = [each for each in _METRICS if each[1] in table and each[1].endswith(("predicted", "actual", "bias"))]
    rows = [[label, *(show(row[key]) for _, key, show in shown)] for label, row in table.iterrows()]
    return m.table_card("Accuracy by cohort", ["Cohort", *(label for label, _, _ in shown)], rows)


def _fit(facts: Facts) -> list[str]:
    tables, unit, cards = facts.tables, facts.description["time_unit"], []
    if "concentration" in tables:
        plot = value_plots.concentration(tables["concentration"], "value" if facts.money else "purchases")
        text = "The steeper the start, the more the future rests on a few customers."
        cards.append(m.plot_card("How concentrated the forecast is", text, plot))
    if "counts" in tables:
        text = "The model should give about as many customers with each number of purchases as there are."
        title = "Customers by purchases since signing up" if facts.from_signup else "Customers by repeat purchases"
        cards.append(m.plot_card(title, text, fit_plots.counts(tables["counts"])))
    if "spend_density" in tables:
        plot = data_plots.histogram(tables["spend_density"], "Mean order value")
        text = "Repeat buyers by their mean order. A smooth curve cannot follow peaks at popular prices."
        cards.append(m.plot_card("Order values", text, plot))
    if "spend_by_frequency" in tables:
        text = f"The model assumes so. {findings.spend_dependence(facts)[1]} Bars are two standard errors."
        plot = data_plots.spend_by_frequency(tables["spend_by_frequency"])
        cards.append(m.plot_card("Is order value independent of frequency?", text, plot))
    if "surface" in tables:
        plot = fit_plots.surface(tables["surface"], "p_alive", "Chance of still being a customer", unit)
        cards.append(m.plot_card("Who is still a customer", "A long pause is most telling in a frequent buyer.", plot))
        plot = fit_plots.surface(tables["surface"], "expected_purchases", "Expected purchases", unit)
        cards.append(m.plot_card("Who will buy most", f"Purchases expected in the next {facts.horizon}.", plot))
    return [m.heading("How the model sees the customers", "These use all the data."), m.grid(*cards)] if cards else []


def _data(facts: Facts) -> list[str]:
    about, unit = facts.description, facts.description["time_unit"]
    rows = [
        ["Customers", number(about["customers"])],
        ["Share who bought again", percent(about["repeat_share"])],
        ["Repeat purchases", number(about["repeat_purchases"])],
        ["Repeat purchases per customer", number(about["mean_frequency"], 2)],
        [f"Mean {unit}s as a customer", number(about["mean_age"], 1)],
        [f"Mean {unit}s between purchases", number(about["mean_time_between_purchases"], 1)],
    ]
    orders = (("Mean first order", "mean_first_order"), ("Mean repeat order", "mean_repeat_order"))
    rows += [[label, rounded(about[key], facts.currency)] for label, key in orders if key in about]
    cards = [m.card("The log in figures", m.table(["Measure", "Value"], rows))]
    if "time_between_purchases" in facts.tables:
        plot = data_plots.histogram(facts.tables["time_between_purchases"], f"{unit.capitalize()}s")
        who = "Buyers, by their mean gap from sign-up." if facts.from_signup else "Repeat buyers, by their mean gap."
        cards.append(m.plot_card("Time between purchases", who, plot))
    text = f"A customer's orders {'in one second' if unit == 'hour' else 'on one day'} count as one purchase."
    return [m.heading("The data", text), m.grid(*cards)]


def _models(facts: Facts) -> list[str]:
    titles = dict(zip(facts.models["component"], facts.models["title"], strict=True))
    text = f"Purchases and leaving follow the {titles['purchases']} model"
    text += f", and order values the {titles['spend']} model." if "spend" in titles else "."
    if facts.choice:
        text += f" It was chosen on the held-out data, which flatters its test a little: {facts.choice}"
    parts: list[str] = [m.heading("The models", text)]
    for title, fits in facts.models.groupby("title", sort=False):
        names = list(dict.fromkeys(name for params in fits["params"] for name in params))
        rows = [
            [fit.cohort, fit.status, number(fit.customers)]
            + [f"{fit.params[name]:.4g}" if name in fit.params else "–" for name in names]
            for fit in fits.itertuples()
        ]
        parts.append(m.folded(f"{title} parameters", m.table(["Cohort", "Status", "Customers", *names], rows)))
    return parts
