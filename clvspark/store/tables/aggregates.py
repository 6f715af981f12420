"""The tables that the aggregate stage writes."""

from clvspark.store.tables.declaration import AS_OF, COHORT, CUSTOMER_ID, Table, TableColumn

CUSTOMER_SUMMARY = Table(
    "customer_summary",
    (
        CUSTOMER_ID,
        COHORT,
        AS_OF,
        TableColumn("first_purchase_date", "date", "The day of the first purchase."),
        TableColumn("last_purchase_date", "date", "The day of the last purchase up to as_of."),
        TableColumn(
            "frequency", "bigint", "The number of repeat purchases; of all purchases if there is a signup_date."
        ),
        TableColumn(
            "recency", "double", "Time from the first purchase, or the signup_date, to the last, in time_unit."
        ),
        TableColumn("age", "double", "Time from the first purchase, or the signup_date, to as_of, in time_unit."),
        TableColumn("first_order_value", "double", "The value of the first purchase. Null without amounts."),
        TableColumn(
            "mean_order_value", "double", "The mean value of the purchases in frequency. Null if there are none."
        ),
        TableColumn("time_unit", "string", "The unit of recency and age."),
        TableColumn("cohort_start", "date", "The first day of the acquisition period. Null if it has none."),
        TableColumn("segment", "string", "The part of the cohort's label after the first |, or empty."),
        TableColumn("signup_date", "date", "The sign-up day, where that starts the customer's clock.", optional=True),
        TableColumn(
            "repeat_purchase_dates", "array<date>", "The day of each purchase in frequency, sorted.", optional=True
        ),
    ),
    comment="One row a customer: the purchase history that the models need.",
    written_by="aggregate",
)

COHORT_HISTOGRAMS = Table(
    "cohort_histograms",
    (
        COHORT,
        TableColumn("period", "int", "The period since each customer's own start, from 1."),
        TableColumn("purchases", "int", "A number of repeat purchases in that period."),
        TableColumn("customers", "bigint", "How many of those observed for the whole period made that number."),
        TableColumn("period_days", "double", "The length of a period in days."),
        TableColumn("or_more", "boolean", "True for an open top bin: that number of purchases or more."),
        TableColumn("mean_order_value", "double", "The mean value of the cohort's repeat purchases."),
        AS_OF,
    ),
    comment="One row a cohort, period and number of purchases.",
    written_by="aggregate",
)

COHORT_MONTHS = Table(
    "cohort_months",
    (
        COHORT,
        TableColumn("month", "date", "The first day of a calendar month in which the cohort did anything."),
        TableColumn("new_customers", "bigint", "The customers first seen in it."),
        TableColumn("active_customers", "bigint", "The customers who made a purchase in it."),
        TableColumn("purchases", "bigint", "Their purchases, first ones included."),
        TableColumn("revenue", "double", "Their value, less the month's refunds. Null without amounts."),
        AS_OF,
    ),
    comment="One row a cohort and past month: what the plans are made from. cohort_periods adds the forecast.",
    written_by="aggregate",
)

REJECTED_TRANSACTIONS = Table(
    "rejected_transactions",
    (
        TableColumn("reason", "string", "Why the row was left out."),
        TableColumn("raw", "string", "The row as JSON."),
    ),
    comment="The rows of the latest input that were left out.",
    written_by="aggregate",
)

CUSTOMER_STATE = Table(
    "customer_state",
    (
        *(column for column in CUSTOMER_SUMMARY.columns if column.name not in ("as_of", "age", "time_unit")),
        TableColumn("spelling", "string", "The id as results show it, where customer_id is its lower case.", True),
        TableColumn("rows", "bigint", "The customer's purchases and refunds, as rows of the input."),
        TableColumn("origin_day", "int", "The day on which the customer's clock starts, counted from 1970."),
        TableColumn("origin_tick", "bigint", "The same in days, or in seconds if the time unit is the hour."),
        TableColumn("signups_ignored", "boolean", "Whether the customer has a sign-up date that is not believed."),
        TableColumn("signups_at_purchase", "boolean", "Whether the customer signed up with the first purchase."),
        TableColumn("months", None, "For each month since 1970 with a row: the purchases and the revenue.", True),
        TableColumn("cells", "array<bigint>", "For histogram periods, 2^32 times the period plus the purchases in it."),
        TableColumn(
            "checkpoint", "string", "On one row without a customer: the input and settings of this state, as JSON."
        ),
        TableColumn("recent", "boolean", "Whether this row stands in for any other row of the same customer."),
    ),
    partition_by=("recent",),
    comment="What incremental runs started from, up to release 0.2. A run empties it, and it can be deleted.",
    written_by="aggregate",
)


CALIBRATION_SAMPLE = Table(
    "calibration_sample",
    (
        CUSTOMER_ID,
        COHORT,
        TableColumn("cohort_start", "date", "The first day of the acquisition period. Null if it has none."),
        TableColumn("day", "int", "The day of a purchase or a refund, counted from 1970."),
        TableColumn("refund", "boolean", "Whether the row adds up that day's refunds, and not its purchases."),
        TableColumn("amount", "double", "Their value, restated by any price index. Null without amounts."),
        AS_OF,
    ),
    comment="For clvspark's own use: the purchases of a bounded sample of customers, which calibration learns from.",
    written_by="aggregate",
)
