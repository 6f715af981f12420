"""Each table's schema, and all Delta reading and writing."""

from clvspark.tables.declaration import Column, Table
from clvspark.tables.store import Warehouse

__all__ = ["Column", "Table", "Warehouse"]
