"""How a table is declared, and the columns that tables share. The declarations are in the files beside this one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class TableColumn:
    """`type` is Spark SQL's name for it, or None to keep the frame's own, as for customer ids.

    A column that the frame lacks is written as null, or left out if it is `optional`.
    """

    name: str
    type: str | None
    comment: str
    optional: bool = False


@dataclass(frozen=True)
class Table:
    """`written_by` names the command that makes the table, for the message when it is missing."""

    name: str
    columns: Sequence[TableColumn]
    partition_by: Sequence[str] = ()
    format_version: int = 1
    comment: str = ""
    written_by: str = "run"

    def with_columns(self, further: Iterable[TableColumn]) -> "Table":
        """For columns that depend on the settings."""
        return replace(self, columns=(*self.columns, *further))

    @property
    def required(self) -> list[str]:
        return [column.name for column in self.columns if not column.optional]


AS_OF = TableColumn("as_of", "date", "The last day of the data used.")
COHORT = TableColumn("cohort", "string", "The acquisition period, then any further splits, each after a |.")
CUSTOMER_ID = TableColumn("customer_id", None, "The customer's id, of the type that the input has.")
RUN_ID = TableColumn("run_id", "string", "The run that wrote this row; see the table runs.")
# A table whose format_version has a comment that names clvspark is ours to replace.
FORMAT_VERSION = TableColumn("format_version", "int", "The version of clvspark's layout of this table.")
