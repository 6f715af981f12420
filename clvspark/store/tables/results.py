"""The tables that the fit and score stages write."""

from clvspark.store.tables.declaration import AS_OF, COHORT, CUSTOMER_ID, Table, TableColumn

_SOURCES = "partial (the cohort's, drawn towards the others), cohort (the cohort's alone) or pooled (all customers')."
_MODEL_SOURCE = TableColumn("model_source", "string", f"Which purchase model was used: {_SOURCES}")
_SPEND_SOURCE = TableColumn("spend_source", "string", f"Which spend model was used: {_SOURCES} Null without amounts.")
_HORIZON = TableColumn("horizon_days", "double", "The length of the horizon, in days.")
_NO_LIFETIME = "Null where the sum over all time is not finite or covariates are not known for ever."


def _number(name: str, comment: str, optional: bool = False) -> TableColumn:
    return TableColumn(name, "double", comment, optional)


def _bounds(name: str, meaning: str, kind: str = "double", optional: bool = False) -> tuple[TableColumn, TableColumn]:
    return (
        TableColumn(f"{name}_low", kind, f"The lower end of the interval for {meaning}.", optional),
        TableColumn(f"{name}_high", kind, f"The upper end of the interval for {meaning}.", optional),
    )


def _estimate(name: str, comment: str) -> tuple[TableColumn, ...]:
    return _number(name, comment), *_bounds(name, f"{name}, from the parameters and, if calibrated, model error")


COHORT_MODELS = Table(
    "cohort_models",
    (
        AS_OF,
        TableColumn("cohort", "string", "The cohort's label, or pooled for the model of all customers."),
        TableColumn("component", "string", "What the model describes: purchases, spend, calibration or histogram."),
        TableColumn("family", "string", "The kind of model, such as pareto_nbd."),
        TableColumn("params", "map<string,double>", "The estimates by name. Empty if the fit failed."),
        TableColumn(
            "std_errors", "map<string,double>", "Their standard errors; null on a boundary or if not determined."
        ),
        _number("log_likelihood", "Of the cohort's own data, without any penalty or prior."),
        _number("aic", "Akaike's information criterion; lower is better."),
        _number("bic", "The Bayesian information criterion; lower is better."),
        TableColumn(
            "customers", "bigint", "The customers it was fitted to; for spend, those with a positive mean order."
        ),
        TableColumn("status", "string", "converged, boundary (the best fit is a limit) or failed."),
        TableColumn("message", "string", "Which boundary and what it means for the scores, or why the fit failed."),
        TableColumn("model_json", "string", "The whole model, for from_json of FittedModel or FittedHistogramModel."),
        TableColumn("time_unit", "string", "The unit of time in which the parameters are stated."),
    ),
    comment="One row a cohort and component, for each as_of: the fitted models.",
    written_by="fit",
)

# Scores that depend on the horizon. Each further horizon repeats them, with its length after the name.
BY_HORIZON = {
    "p_purchase": "The chance of at least one purchase within {}.",
    "expected_purchases": "The expected number of purchases within {}.",
    "expected_revenue": "Expected revenue within {}, neither discounted nor multiplied by the margin.",
    "horizon_clv": "Expected margin within {}, discounted to as_of.",
}
_BOOTSTRAPPED = ("p_alive", "expected_purchases", "expected_order_value", "expected_revenue", "horizon_clv", "clv")

CUSTOMER_CLV = Table(
    "customer_clv",
    (
        CUSTOMER_ID,
        COHORT,
        AS_OF,
        TableColumn("frequency", "bigint", "The number of repeat purchases so far."),
        _number("recency", "Time from the first purchase to the last, in time_unit; not the time since the last."),
        _number("age", "Time from the first purchase to as_of, in the summary's time_unit."),
        _number("p_alive", "The chance that the customer has not left by as_of."),
        *(_number(name, comment.format("the horizon")) for name, comment in BY_HORIZON.items()),
        _number("expected_order_value", "The expected value of a future purchase. Null without amounts."),
        _number("discounted_purchases", f"All expected future purchases, discounted to as_of. {_NO_LIFETIME}"),
        _number("clv", f"All expected future margin, discounted to as_of; none of the past. {_NO_LIFETIME}"),
        _MODEL_SOURCE,
        _SPEND_SOURCE,
        _HORIZON,
        _number("past_revenue", "What the customer has spent so far, less refunds.", True),
        _number("total_value", "The margin on past_revenue, plus clv.", True),
        _number("value_percentile", "From 0 to 100: the rank of the future value. Null with output.cohorts.", True),
        TableColumn("lifecycle", "string", "new, active, at risk or lost, by the model's own chances.", True),
        _number("days_to_next_purchase", "The median wait. Null unless a purchase within a year is likely.", True),
        _number("remaining_periods", "A subscriber's expected renewals to come. Null if they have no bound.", True),
        _number("p_alive_later", "The chance of still being a customer value.alive_after from as_of.", True),
        _number("p_alive_if_silent", "The same chance, if the customer buys nothing until then.", True),
        *_bounds("purchases", "the number of purchases that the customer will make within the horizon", "bigint", True),
        *(column for name in _BOOTSTRAPPED for column in _bounds(name, f"{name}, from the bootstrap", optional=True)),
    ),
    partition_by=("cohort",),
    comment="One row a customer: the latest scores.",
    written_by="score",
)

COHORT_CLV = Table(
    "cohort_clv",
    (
        AS_OF,
        COHORT,
        TableColumn("customers", "bigint", "The customers acquired, whether they have left or not."),
        _number("expected_alive", "How many of them are expected not to have left by as_of."),
        *_estimate("mean_clv", "The mean of the customers' clv."),
        *_estimate("total_clv", "The sum of the customers' clv."),
        *_estimate("new_customer_clv", "The value of a customer like these at acquisition, repeat purchases only."),
        _number(
            "new_customer_clv_with_first",
            "The same, plus the margin on the cohort's mean first order. "
            "That is never below 0, and if calibrated, huge ones are capped.",
        ),
        *_estimate("total_horizon_clv", "The sum of the customers' horizon_clv."),
        *_estimate("discounted_purchases", "The sum of the customers' discounted_purchases."),
        _number("expected_purchases", "The purchases expected within the horizon."),
        *_bounds("purchases", "the purchases that will be made within the horizon, chance included"),
        _number("expected_revenue", "The revenue expected within the horizon."),
        *_bounds("revenue", "the revenue that will come in within the horizon, chance included"),
        _number("interval_level", "How often the intervals are meant to hold the truth, such as 0.9."),
        _number("minimum_churn", "For calibrated: the share of the living assumed to leave each year, at least.", True),
        _number("total_clv_no_floor", "For calibrated: total_clv if minimum_churn were 0.", True),
        _number("total_clv_higher_floor", "For calibrated: total_clv if it were twice as high, or halfway to 1.", True),
        _number("total_clv_if_dip_passes", "If the log ends in a dip: total_clv if purchases come back.", True),
        _number("total_clv_if_dip_lasts", "The same if they stay as low as in the dip.", True),
        _number("old_share", "For calibrated: the share who seem to have bought before the log begins.", True),
        _number("acquisition_cost", "What a new customer cost, from planning.acquisition_costs.", True),
        _number("value_to_cost", "new_customer_clv_with_first over acquisition_cost.", True),
        _number("payback_months", "When the discounted margin reaches that cost. Null if not within ten years.", True),
        TableColumn("pays_back", "boolean", "Whether it ever does.", True),
        _number("own_share", "From 0 to 1: how much of the purchase forecast rests on the cohort's own data."),
        _MODEL_SOURCE,
        _SPEND_SOURCE,
        _HORIZON,
        TableColumn("histogram_status", "string", "How the histogram model's fit ended. Null if there was none."),
        _number("histogram_det", "A new customer's discounted repeat purchases, by the histogram model."),
        _number("histogram_det_std_error", "Its standard error, with parameters on a boundary held there."),
        _number("histogram_clv", "The margin on those purchases: the histogram model's new_customer_clv."),
        _number("histogram_clv_with_first", "The same, plus the margin on one more order of the same value."),
    ),
    comment="One row a cohort, for each as_of: what it is worth.",
    written_by="score",
)

COHORT_FORECAST = Table(
    "cohort_forecast",
    (
        AS_OF,
        COHORT,
        TableColumn("month", "date", "The first day of a calendar month within the horizon."),
        TableColumn("first_day", "date", "The first day of that month that the row covers."),
        TableColumn("last_day", "date", "The last day of that month that the row covers."),
        _number("expected_purchases", "The purchases expected on those days from today's customers."),
        _number("expected_revenue", "Their revenue, neither discounted nor multiplied by the margin."),
    ),
    comment="One row a cohort and future month, for each as_of.",
    written_by="score",
)

_SIDES = {"baseline": "under covariates.time_varying", "alternative": "under covariates.scenario"}
_COMPARED = tuple(
    _number(f"{side}_{name}", f"{what} within the horizon, {how}.")
    for name, what in (
        ("purchases", "Expected purchases"),
        ("revenue", "Expected revenue"),
        ("horizon_clv", "Discounted margin"),
    )
    for side, how in {**_SIDES, "incremental": "the alternative less the baseline"}.items()
)
CUSTOMER_SCENARIO = Table(
    "customer_scenario",
    (CUSTOMER_ID, COHORT, AS_OF, *_COMPARED),
    partition_by=("cohort",),
    comment="One row a customer: the latest comparison of two futures.",
    written_by="score",
)
COHORT_SCENARIO = Table(
    "cohort_scenario",
    (AS_OF, COHORT, *_COMPARED),
    comment="One row a cohort: the latest comparison of two futures.",
    written_by="score",
)
