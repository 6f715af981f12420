"""The record of what ran."""

from clvspark.store.tables.declaration import AS_OF, Table, TableColumn

RUNS = Table(
    "runs",
    (
        TableColumn("stage", "string", "The stage, such as aggregate, fit or score."),
        TableColumn("status", "string", "succeeded, or failed if any stage of its command did. A killed one has none."),
        TableColumn("message", "string", "Why the stage failed."),
        TableColumn("warnings", "array<string>", "What the stage warned of."),
        TableColumn("started_at", "timestamp", "When the stage began."),
        TableColumn("finished_at", "timestamp", "When the stage ended."),
        AS_OF,
        TableColumn("input_version", "string", "The version of the input that was read."),
        TableColumn("rows_read", "bigint", "Rows in the input: the sum of the other rows_ columns."),
        TableColumn("rows_used", "bigint", "Rows that are part of a purchase."),
        TableColumn("rows_refunds", "bigint", "Rows with a negative amount."),
        TableColumn("rows_after_as_of", "bigint", "Rows dated after as_of."),
        TableColumn("rows_rejected", "bigint", "Rows in rejected_transactions."),
        TableColumn("rows_before_start", "bigint", "Rows dated before input.start."),
        TableColumn("rows_excluded", "bigint", "Rows of the customers in input.exclude_customers."),
        TableColumn("rows_dropped", "bigint", "Rows that input.keep, input.drop or a preset left out."),
        TableColumn("rows_guests", "bigint", "Rows with no customer id that were skipped as guests."),
        TableColumn("rows_order_lines", "bigint", "Further lines of orders whose total is counted on one row."),
        TableColumn("reading", "string", "Which columns were used, and which rows were left out."),
        TableColumn("customers", "bigint", "Customers summarised, fitted or scored."),
        TableColumn("refund_only_customers", "bigint", "Customers with refunds and no purchase, who get no row."),
        TableColumn("aggregation", "string", "For the aggregate stage: full, or up to release 0.2 also incremental."),
        TableColumn(
            "aggregation_reason", "string", "Up to release 0.2: why it was full, or how the changed rows were found."
        ),
        TableColumn("changed_customers", "bigint", "Up to release 0.2: the customers that were aggregated again."),
        TableColumn("settings", "string", "The settings as JSON, without the values of Spark's."),
        TableColumn("clvspark_version", "string", "The version of clvspark."),
        TableColumn("spark_version", "string", "The version of Spark. Null for the local engine."),
        TableColumn("findings", "string", "As JSON, the code, the severity and the figures of each of the warnings."),
        TableColumn("table_versions", "map<string,bigint>", "The Delta version of each table that the command wrote."),
    ),
    comment="One row a stage of a run, written after all other tables of its command.",
)
