"""Every table that clvspark writes, by name."""

from clvspark.store.tables import aggregates, planning, results, runs, validation
from clvspark.store.tables.declaration import Table

TABLES = {
    table.name: table
    for module in (aggregates, results, planning, validation, runs)
    for table in vars(module).values()
    if isinstance(table, Table)
}
