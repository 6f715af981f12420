"""The tables of validation and of the choice of a model."""

from clvspark.store.tables.declaration import AS_OF, COHORT, CUSTOMER_ID, Table, TableColumn

_DATES = (
    TableColumn("as_of", "date", "The last day of the data used, which ends the holdout."),
    TableColumn("cutoff", "date", "The last day that the models were fitted on."),
)
_FAMILY = TableColumn("family", "string", "The purchase model, such as pareto_nbd.")

VALIDATION_METRICS = Table(
    "validation_metrics",
    (
        *_DATES,
        TableColumn("cohort", "string", "The cohort's label, or all."),
        TableColumn("family", "string", "The purchase model, or naive for the forecast that the past repeats."),
        TableColumn("metric", "string", "What is measured, such as purchases_mae."),
        TableColumn("value", "double", "Its value. Null for a share of a total that is not above zero."),
    ),
    comment="One row a cohort, family and metric, for each as_of: how forecasts did on held-out data.",
    written_by="validate",
)

VALIDATION_CURVES = Table(
    "validation_curves",
    (
        *_DATES,
        _FAMILY,
        TableColumn("curve", "string", "What x is: tracking, chance, frequency or recency."),
        TableColumn("x", "double", "Days from the cutoff, the lowest chance, the frequency or the highest recency."),
        TableColumn("customers", "double", "The customers in the group. Null for tracking."),
        TableColumn("actual", "double", "The purchases made; for chance, the customers who bought."),
        TableColumn("expected", "double", "The same, as the model expected."),
        TableColumn("low", "double", "For tracking with a bootstrap: the lower end of the band around expected."),
        TableColumn("high", "double", "For tracking with a bootstrap: the upper end of the band around expected."),
    ),
    comment="One row a family and point of a chart: the latest validation.",
    written_by="validate",
)

CUSTOMER_VALIDATION = Table(
    "customer_validation",
    (
        CUSTOMER_ID,
        COHORT,
        *_DATES,
        _FAMILY,
        TableColumn("frequency", "bigint", "The number of repeat purchases up to the cutoff."),
        TableColumn(
            "recency", "double", "Time from the first purchase to the last up to the cutoff, in the time unit."
        ),
        TableColumn("age", "double", "Time from the first purchase to the cutoff, in the time unit."),
        TableColumn("p_purchase", "double", "The predicted chance of at least one purchase in the holdout."),
        TableColumn("expected_purchases", "double", "The purchases predicted for the holdout."),
        TableColumn("naive_purchases", "double", "The purchases if the customer's past rate had gone on."),
        TableColumn("actual_purchases", "bigint", "The purchases made in the holdout."),
        TableColumn("expected_revenue", "double", "The revenue predicted for the holdout. Null without amounts."),
        TableColumn("naive_revenue", "double", "naive_purchases at the customer's past mean order value."),
        TableColumn("actual_revenue", "double", "The repeat spend in the holdout, net of refunds as the settings say."),
    ),
    comment="One row a customer known at the cutoff: the latest validation's forecast beside the outcome.",
    written_by="validate",
)

MODEL_CHOICE = Table(
    "model_choice",
    (
        *_DATES,
        _FAMILY,
        TableColumn("chosen", "boolean", "True for the family that was then fitted to all the data."),
        TableColumn("purchases_rmse", "double", "Its error on the holdout. Null if it could not be fitted."),
        TableColumn("reason", "string", "Why it won, lost or was left out."),
    ),
    comment="One row a family, for each as_of: what model.family: auto chose, and why.",
    written_by="fit",
)


BACKTESTS = Table(
    "backtests",
    (
        AS_OF,
        TableColumn("origin", "date", "The last day that the method saw."),
        TableColumn("horizon_days", "double", "The number of days after the origin that it forecast."),
        TableColumn("method", "string", "calibrated, pareto_nbd, or naive for the forecast that the past repeats."),
        TableColumn("metric", "string", "What is measured on the sampled customers, as in validation_metrics."),
        TableColumn("value", "double", "Its value. Null for a share of a total that is not above zero."),
    ),
    comment="One row an origin, method and metric, for each as_of: how the forecasts did on the log's own past.",
    written_by="fit",
)
