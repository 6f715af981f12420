"""Reading what the plans are made from, and writing them."""

import datetime as dt
from dataclasses import replace

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from clvspark.engines.frames_spark import collect
from clvspark.pipeline.runs import Run
from clvspark.pipeline.stored import table_rows
from clvspark.planning.forecast_checks import forecast_checks, surprises
from clvspark.planning.plans import Plans
from clvspark.store.tables import planning
from clvspark.store.tables.aggregates import COHORT_MONTHS
from clvspark.store.tables.declaration import Table


def small(run: Run, table: Table, where: Column) -> pd.DataFrame:
    """Some rows of a small table, with timestamps for dates and NaN for null numbers. It has none if it is absent."""
    kinds = {"date": "datetime64[ns]", "double": "float64", "string": "object"}
    frame: DataFrame | None = run.warehouse.find(table)
    declared = [each.name for each in table.columns if frame is not None and each.name in frame.columns]
    rows = pd.DataFrame(columns=table.required) if frame is None else collect(frame.where(where).select(declared))
    return rows.astype(
        {each.name: kinds[each.type] for each in table.columns if each.type in kinds and not each.optional}
    )


def past_months(run: Run, as_of: dt.date) -> pd.DataFrame:
    if (actual := small(run, COHORT_MONTHS, F.col("as_of") == F.lit(as_of))).empty:
        run.progress(
            "The summary has no past months, so no revenue is planned. Run `clvspark aggregate` again for that"
        )
    return actual


def write_plans(
    run: Run, plans: Plans, actual: pd.DataFrame, as_of: dt.date, chosen: Column | None, base: Table
) -> None:
    """`base` is the declaration of `base_clv`, with the columns of any further horizons."""
    store, of_today = run.warehouse, F.col("as_of") == F.lit(as_of)
    if chosen is not None:  # Some cohorts say nothing of the whole, and yesterday's whole would not match them.
        run.progress(f"With output.cohorts, base_clv and revenue_forecast get no rows as of {as_of}")
        plans = replace(plans, total=pd.DataFrame(), revenue=pd.DataFrame())
    earlier = small(run, planning.REVENUE_FORECAST, F.col("as_of") < F.lit(as_of))
    checks = forecast_checks(earlier, actual, pd.Timestamp(as_of)) if len(earlier) and len(actual) else pd.DataFrame()
    for table, rows, where in (
        (planning.COHORT_PERIODS, plans.periods, chosen),
        (planning.COHORT_PAYBACK, plans.payback, chosen),
        (planning.COHORT_RETENTION, plans.retention, chosen),
        (base, plans.total, of_today),
        (planning.REVENUE_FORECAST, plans.revenue, of_today),
        (planning.FORECAST_CHECKS, checks, None),
    ):
        if len(rows) or store.exists(table):
            store.replace(table, table_rows(rows), where)
    for warning in surprises(checks, earlier["as_of"].max()) if len(checks) else ():
        run.warn(warning)


def read_plans(run: Run, cohorts: pd.DataFrame, as_of: dt.date) -> Plans:
    tables = planning.BASE_CLV, planning.COHORT_PERIODS, planning.REVENUE_FORECAST, planning.COHORT_PAYBACK
    of_today = F.col("as_of") == F.lit(as_of)
    return Plans(cohorts, *(small(run, table, of_today) for table in (*tables, planning.COHORT_RETENTION)))
