"""The tables of validation and of the choice of a model."""

from clvspark.tables.columns import CUSTOMER_ID
from clvspark.tables.declaration import Column, Table

_DATES = (
    Column("as_of", "date", "The last day of the data used, which ends the holdout."),
    Column("cutoff", "date", "The last day that the models were fitted on."),
)
_FAMILY = Column("family", "string", "The purchase model, such as pareto_nbd.")

VALIDATION_METRICS = Table(
    "validation_metrics",
    (
        *_DATES,
        Column("cohort", "string", "The cohort's label, or all."),
        Column("family", "string", "The purchase model, or naive for the forecast that the past repeats."),
        Column("metric", "string", "What is measured, such as purchases_mae."),
        Column("value", "double", "Its value. Null for a share of a total that is not above zero."),
    ),
    comment="One row a cohort, family and metric, for each as_of: how forecasts did on held-out data.",
    written_by="validate",
)

VALIDATION_CURVES = Table(
    "validation_curves",
    (
        *_DATES,
        _FAMILY,
        Column("curve", "string", "What x is: tracking, chance, frequency or recency."),
        Column("x", "double", "Days from the cutoff, the lowest chance, the frequency or the highest recency."),
        Column("customers", "double", "The customers in the group. Null for tracking."),
        Column("actual", "double", "The purchases made; for chance, the customers who bought."),
        Column("expected", "double", "The same, as the model expected."),
        Column("low", "double", "For tracking with a bootstrap: the lower end of the band around expected."),
        Column("high", "double", "For tracking with a bootstrap: the upper end of the band around expected."),
    ),
    comment="One row a family and point of a chart: the latest validation.",
    written_by="validate",
)

CUSTOMER_VALIDATION = Table(
    "customer_validation",
    (
        CUSTOMER_ID,
        Column("cohort", "string", "The acquisition period, then any further splits, each after a |."),
        *_DATES,
        _FAMILY,
        Column("frequency", "bigint", "The number of repeat purchases up to the cutoff."),
        Column("recency", "double", "Time from the first purchase to the last up to the cutoff, in the time unit."),
        Column("age", "double", "Time from the first purchase to the cutoff, in the time unit."),
        Column("p_purchase", "double", "The predicted chance of at least one purchase in the holdout."),
        Column("expected_purchases", "double", "The purchases predicted for the holdout."),
        Column("naive_purchases", "double", "The purchases if the customer's past rate had gone on."),
        Column("actual_purchases", "bigint", "The purchases made in the holdout."),
        Column("expected_revenue", "double", "The revenue predicted for the holdout. Null without amounts."),
        Column("naive_revenue", "double", "naive_purchases at the customer's past mean order value."),
        Column("actual_revenue", "double", "The repeat spend in the holdout, net of refunds as the settings say."),
    ),
    comment="One row a customer known at the cutoff: the latest validation's forecast beside the outcome.",
    written_by="validate",
)

MODEL_CHOICE = Table(
    "model_choice",
    (
        *_DATES,
        _FAMILY,
        Column("chosen", "boolean", "True for the family that was then fitted to all the data."),
        Column("purchases_rmse", "double", "Its error on the holdout. Null if it could not be fitted."),
        Column("reason", "string", "Why it won, lost or was left out."),
    ),
    comment="One row a family, for each as_of: what model.family: auto chose, and why.",
    written_by="fit",
)
