"""The user's tables for planning: what acquisition cost, and how many new customers are planned."""

from dataclasses import dataclass, replace

import pandas as pd

from clvspark.config import Settings
from clvspark.config.input import Source
from clvspark.engines.protocol import Session
from clvspark.errors import InputError
from clvspark.io.names import find_column, listed, matching_columns, name_key
from clvspark.io.parsing.columns_pandas import as_labels, parse_dates, parse_numbers
from clvspark.io.small_tables import SmallTable, small_table

EACH, TOTAL = "cost_per_customer", "total_cost"
_COST_NAMES = {EACH: (EACH, "acquisition_cost", "cac"), TOTAL: (TOTAL, "spend")}


@dataclass(frozen=True)
class PlanningInputs:
    """`costs` has one of `EACH` and `TOTAL`, and any columns that say whom a row is for. `planned` is by month."""

    costs: pd.DataFrame | None = None
    planned: pd.Series | float | None = None
    knows_first_purchases: bool = False
    is_whole_business: bool = True  # Some cohorts alone get no revenue plan.

    @classmethod
    def read(cls, settings: Settings, spark: Session | None) -> "PlanningInputs":
        costs, planned = settings.planning.acquisition_costs, settings.planning.new_customers
        return cls(
            None if costs is None else _costs(costs, settings.cohorts.by, spark),
            planned if planned is None or isinstance(planned, float) else _planned(planned, spark),
            bool(settings.input.first_purchase_date),
            not settings.output.cohorts,
        )


def _months(frame: pd.DataFrame, name: str, source: Source) -> pd.Series:
    """Of dates, or of text such as 2025-03."""
    whole_months = as_labels(frame, name).str.fullmatch(r"\d{4}[-/]\d\d?").all()
    days = parse_dates(frame, name, replace(source, date_format="yyyy-MM") if whole_months else source)
    return days.dt.to_period("M").dt.start_time


def _checked(rows: pd.DataFrame, frame: pd.DataFrame, figure: str) -> pd.DataFrame:
    rows = rows[(frame.fillna("").astype(str) != "").any(axis=1)]
    keys = [name for name in rows if name != figure]
    for bad, remedy in (
        (rows.isna().any(axis=1) | (rows[figure] < 0), "Write months as 2025-03, and no blank or negative"),
        (rows.duplicated(keys) if keys else rows.index.to_series() > 0, "Another is for the same customers: keep one"),
    ):
        if bad.any():
            raise InputError(f"it has the row ({', '.join(map(str, frame.loc[bad.idxmax()]))}). {remedy}.")
    return rows


def _planned(table: SmallTable, spark: Session | None) -> pd.Series:
    columns = ("month", "new_customers")
    table = pd.DataFrame(table, columns=columns) if isinstance(table, tuple) else table
    with small_table(table, "planning.new_customers", columns, spark) as (frame, source):
        month, count = (find_column(frame.columns, name) for name in columns)
        rows = pd.DataFrame({"month": _months(frame, month, source), "count": parse_numbers(frame, count, source)})
        return _checked(rows, frame, "count").set_index("month")["count"]


def _costs(table: SmallTable, attributes: tuple[str, ...], spark: Session | None) -> pd.DataFrame:
    if isinstance(table, float):
        return pd.DataFrame({EACH: [table]})
    table = pd.DataFrame(table, columns=["cohort", EACH]) if isinstance(table, tuple) else table
    with small_table(table, "planning.acquisition_costs", ("cohort", "month", EACH, TOTAL), spark) as (frame, source):
        names = [str(name) for name in frame.columns]
        found = [
            (kind, own) for kind, spelled in _COST_NAMES.items() for n in spelled for own in matching_columns(names, n)
        ]
        if len(found) != 1:
            raise InputError(
                f"it needs one column, {EACH} or {TOTAL}, that says which it holds. It has: {listed(names)}."
            )
        (kind, cost), keys = found[0], {name_key(key): key for key in ("cohort", "month", *attributes)}
        rows = {kind: parse_numbers(frame, cost, source)}
        for name in (name for name in names if name != cost):
            if (key := keys.get(name_key(name))) is None:
                raise InputError(
                    f"customers are not split by its column {name!r}. Add that to cohorts.by, or remove it."
                )
            rows[key] = _months(frame, name, source) if key == "month" else as_labels(frame, name)
        return _checked(pd.DataFrame(rows), frame, kind)
