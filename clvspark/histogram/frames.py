"""Histogram tables as the API takes and returns them."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from clvspark.engines.protocol import Frame
from clvspark.errors import InputError, SettingsError, some_of
from clvspark.histogram.reading.sources import load_histograms
from clvspark.histogram.reading.tables import CohortHistogram
from clvspark.timeunits import UNIT_DAYS, Duration

# What users pass, and also that once it has been read.
TableSource: TypeAlias = str | os.PathLike[str] | Frame
HistogramTable: TypeAlias = TableSource | CohortHistogram | Mapping[str, CohortHistogram]

_DEFAULT_PERIOD = Duration(1, "year")


def read_histograms(
    source: TableSource, *, sheet: str | None = None, decimal_mark: str | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """Read and check a table of cohort histograms.

    A histogram says how many of a cohort's customers made 0, 1, 2, ... repeat purchases in a period. Periods
    are numbered from 1 and run from each customer's own first purchase. The top bin may be open, as in `5+`.

    The long layout has the columns `period`, `purchases`, `customers` and, if there are several, `cohort`. The
    wide one has a row for each number of purchases and a column for each period.

    Parameters
    ----------
    source : DataFrame or path
        A pandas or Spark frame, or a CSV, JSON or Excel file.
    sheet : str, optional
        The sheet of a workbook. By default all visible sheets that hold a histogram.
    decimal_mark : {"point", "comma"}, optional
        Needed only where the numbers leave it open.
    encoding : str, optional
        Needed only for a file in neither Unicode nor Windows-1252.

    Returns
    -------
    pandas.DataFrame
        The long layout: `cohort`, `period`, `purchases`, `customers`, `period_days`, `or_more` (true for an
        open bin) and `mean_order_value`. What the source does not say is NaN. A lone cohort without a name is
        called "all".

    Examples
    --------
    >>> import clvspark as clv
    >>> import pandas as pd
    >>> wide = pd.DataFrame({"purchases": ["0", "1", "2+"], "Year 1": [60, 30, 10], "Year 2": [80, 15, 5]})
    >>> clv.read_histograms(wide)[["period", "purchases", "or_more", "customers"]]
       period  purchases  or_more  customers
    0       1          0    False         60
    1       1          1    False         30
    2       1          2     True         10
    3       2          0    False         80
    4       2          1    False         15
    5       2          2     True          5
    """
    cohorts = load_histograms(source, sheet=sheet, decimal_mark=decimal_mark, encoding=encoding)
    return pd.concat([long_frame(table) for table in cohorts.values()], ignore_index=True)


def long_frame(table: CohortHistogram) -> pd.DataFrame:
    cells = table.cells
    return pd.DataFrame(
        {
            "cohort": table.cohort,
            "period": cells.period,
            "purchases": cells.purchases,
            "customers": cells.customers,
            "period_days": table.period_days or table.unit_days or np.nan,
            "or_more": cells.or_more,
            "mean_order_value": np.nan if table.mean_order_value is None else table.mean_order_value,
        }
    )


def cohorts_of(table: HistogramTable) -> Mapping[str, CohortHistogram]:
    if isinstance(table, CohortHistogram):
        return {table.cohort: table}
    if isinstance(table, Mapping) and table and all(isinstance(part, CohortHistogram) for part in table.values()):
        return table
    return load_histograms(table)


def one_cohort(table: HistogramTable, cohort: str | None, preferred: str | None = None) -> CohortHistogram:
    """The cohort that is named, or else the preferred one if it is there, or else the only one."""
    cohorts = cohorts_of(table)
    label = str(cohort) if cohort is not None else preferred if preferred in cohorts else None
    listed = some_of([repr(name) for name in cohorts], 20)
    if label is None and len(cohorts) > 1:
        raise InputError(
            f"The table has {len(cohorts)} cohorts: {listed}. Choose one with cohort=..., or use `fit_cohorts`."
        )
    if label is not None and label not in cohorts:
        raise InputError(f"The table has no cohort {label!r}. Choose one of: {listed}.")
    found = next(iter(cohorts.values())) if label is None else cohorts[label]
    if fault := found.beyond_limits():
        raise InputError(f"Cohort {found.cohort!r}: {fault}.")
    return found


def period_of(table: CohortHistogram, stated: Duration | None) -> Duration:
    """The length of the table's periods. A wrong one would change every discounted value, so a conflict is refused."""
    days = table.period_days or table.unit_days
    if days is None:
        return stated or _DEFAULT_PERIOD
    # A heading says Month as readily for 30 days or 4 weeks. A number of days is meant, give or take rounding.
    if stated and not math.isclose(stated.days, days, rel_tol=0.005 if table.period_days else 0.09):
        raise SettingsError(
            f"The period is set to {stated}, but cohort {table.cohort!r} has periods of {_in_words(days)} by its "
            f"{'period_days' if table.period_days else 'headings'}. Leave the period unset, or correct one of the two."
        )
    return stated or _in_words(days)


def _in_words(days: float) -> Duration:
    for unit in ("year", "month", "week"):
        if math.isclose(count := round(days / UNIT_DAYS[unit]), days / UNIT_DAYS[unit], rel_tol=1e-9):
            return Duration(count, unit)
    return Duration(days, "day")
