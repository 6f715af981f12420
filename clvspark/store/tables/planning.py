"""The tables for plans and budgets, which the score stage writes."""

from clvspark.store.tables.declaration import AS_OF, COHORT, Table, TableColumn
from clvspark.store.tables.results import COHORT_CLV, COHORT_FORECAST

_MONTH = TableColumn("month", "date", "The first day of a calendar month.")
_IN_BASE = ("as_of", "customers", "expected_", "mean_", "total_", "discounted_", "purchases_", "revenue_", "interval_")


def _number(name: str, comment: str, optional: bool = False) -> TableColumn:
    return TableColumn(name, "double", comment, optional)


def _forecast_of(name: str) -> tuple[TableColumn, ...]:
    return (
        _number(f"existing_{name}", f"The {name} expected on those days from today's customers."),
        _number(f"new_{name}", "The same from customers who are yet to be acquired, first orders included."),
        _number(name, "The sum of the two."),
        _number(f"{name}_low", "The lower end of its interval, chance and the model's own error included."),
        _number(f"{name}_high", "The upper end of that interval."),
        _number(f"{name}_so_far", f"The actual {name} of the month's days up to as_of."),
    )


BASE_CLV = Table(
    "base_clv",
    (
        *(each for each in COHORT_CLV.columns if each.name.startswith((*_IN_BASE, "minimum_churn", "horizon_days"))),
        _number("planned_revenue", "The revenue within the horizon from all customers, new ones included.", True),
        _number("planned_revenue_low", "The lower end of its interval.", True),
        _number("planned_revenue_high", "The upper end of that interval.", True),
        _number(
            "revenue_year_before",
            "The revenue of the 365 days up to as_of, whose first month counts by its share of open days. "
            "Null if the log is shorter.",
            True,
        ),
    ),
    comment="One row for each as_of: what all customers are worth. Its intervals are not sums of the cohorts'.",
    written_by="score",
)

COHORT_PERIODS = Table(
    "cohort_periods",
    (
        COHORT,
        _MONTH,
        TableColumn(
            "months_since_acquisition", "int", "Months since the one in which the cohort's first customer came."
        ),
        TableColumn("kind", "string", "actual for the days up to as_of, and forecast for those after it."),
        _number("active_customers", "The customers who buy on those days."),
        _number("purchases", "Their purchases, first ones included."),
        _number("revenue", "Their value, less refunds. Null without amounts."),
        AS_OF,
    ),
    comment="One row a cohort, month and kind: the latest cohort matrix, completed with the forecast.",
    written_by="score",
)

REVENUE_FORECAST = Table(
    "revenue_forecast",
    (
        *(column for column in COHORT_FORECAST.columns if column.type == "date"),
        _number("new_customers", "The customers to be acquired on those days, as planned or else as forecast."),
        *_forecast_of("revenue"),
        *_forecast_of("purchases"),
    ),
    comment="One row a future month, for each as_of: the whole business.",
    written_by="score",
)

COHORT_PAYBACK = Table(
    "cohort_payback",
    (
        COHORT,
        TableColumn("months_since_acquisition", "int", "The months since a customer's first purchase."),
        _number("value", "The discounted margin that a new customer has brought by then, first order included."),
        _number("acquisition_cost", "What a new customer cost."),
        AS_OF,
    ),
    comment="One row a cohort with a cost and number of months: the latest payback curves.",
    written_by="score",
)

COHORT_RETENTION = Table(
    "cohort_retention",
    (
        COHORT,
        TableColumn("period", "int", "A number of renewals, from 0."),
        _number("survival", "The share of the cohort who are expected to make at least that many."),
        _number("retention", "That share among those who made the renewal before."),
        _number("remaining_periods", "The further renewals expected of them. Null if the model puts no bound on it."),
        _number("discounted_remaining_periods", "The same, discounted to the day of that renewal."),
        AS_OF,
    ),
    comment="One row a cohort and period, for a model of subscriptions: the latest retention curves.",
    written_by="score",
)

FORECAST_CHECKS = Table(
    "forecast_checks",
    (
        TableColumn("forecast_as_of", "date", "The as_of of a row of revenue_forecast from before the month."),
        _MONTH,
        TableColumn("measure", "string", "purchases or revenue."),
        _number("forecast", "What the whole month was then expected to come to."),
        _number("low", "The lower end of its interval."),
        _number("high", "The upper end."),
        _number("actual", "What it came to."),
        TableColumn("inside", "boolean", "Whether that lies within the interval."),
        AS_OF,
    ),
    comment="One row an earlier forecast, month that has ended and measure: how the forecasts have held.",
    written_by="score",
)
