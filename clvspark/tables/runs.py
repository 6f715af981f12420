"""The record of what ran."""

from clvspark.tables.columns import AS_OF
from clvspark.tables.declaration import Column, Table

RUNS = Table(
    "runs",
    (
        Column("stage", "string", "The stage, such as aggregate, fit or score."),
        Column("status", "string", "succeeded or failed. A stage that was killed has no row."),
        Column("message", "string", "Why the stage failed."),
        Column("warnings", "array<string>", "What the stage warned of."),
        Column("started_at", "timestamp", "When the stage began."),
        Column("finished_at", "timestamp", "When the stage ended."),
        AS_OF,
        Column("input_version", "string", "The version of the input that was read."),
        Column("rows_read", "bigint", "Rows in the input: the sum of the other rows_ columns."),
        Column("rows_used", "bigint", "Rows that are part of a purchase."),
        Column("rows_refunds", "bigint", "Rows with a negative amount."),
        Column("rows_after_as_of", "bigint", "Rows dated after as_of."),
        Column("rows_rejected", "bigint", "Rows in rejected_transactions."),
        Column("rows_before_start", "bigint", "Rows dated before input.start."),
        Column("rows_excluded", "bigint", "Rows of the customers in input.exclude_customers."),
        Column("customers", "bigint", "Customers summarised, fitted or scored."),
        Column("refund_only_customers", "bigint", "Customers with refunds and no purchase, who get no row."),
        Column("aggregation", "string", "For the aggregate stage: full or incremental."),
        Column("aggregation_reason", "string", "Why it was full, or how the changed rows were found."),
        Column("changed_customers", "bigint", "Customers that an incremental run aggregated again."),
        Column("settings", "string", "The settings as JSON, without the values of Spark's."),
        Column("clvspark_version", "string", "The version of clvspark."),
        Column("spark_version", "string", "The version of Spark."),
    ),
    comment="One row a stage of a run, written after the stage's other tables.",
)
