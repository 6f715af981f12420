"""The columns that tables of different stages share."""

from clvspark.tables.declaration import TableColumn

AS_OF = TableColumn("as_of", "date", "The last day of the data used.")
COHORT = TableColumn("cohort", "string", "The acquisition period, then any further splits, each after a |.")
CUSTOMER_ID = TableColumn("customer_id", None, "The customer's id, of the type that the input has.")
