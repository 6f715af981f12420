"""Each table's schema, and all Delta reading and writing."""

from clvspark.tables.declaration import Table, TableColumn
from clvspark.tables.store import Warehouse

__all__ = ["TableColumn", "Table", "Warehouse"]
