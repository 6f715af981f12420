"""The kernel on a pandas frame, all of which is one block."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext

import numpy as np
import pandas as pd
import pyarrow as pa

from clvspark.customers.histories import SAMPLE_COLUMNS, TOTALS, Histories
from clvspark.customers.kernel.blocks import Block
from clvspark.customers.kernel.customers import summarise
from clvspark.customers.kernel.ends import NEVER
from clvspark.customers.plan import Plan
from clvspark.io.parsing import arrow_text
from clvspark.io.parsing.columns_pandas import by_row, in_arrow


class PandasHistories(Histories):
    """`rows` are the used rows of a `PandasLog`."""

    def __init__(self, rows: pd.DataFrame, plan: Plan) -> None:
        self.plan = plan
        customer, self._ids = _numbered(rows["customer_id"])
        columns = {"customer": customer, "day": rows["day"].to_numpy(np.int32)}
        if plan.seconds:
            columns["second"] = rows["second"].to_numpy(np.int64)
        if "amount" in rows:
            columns["amount"] = rows["amount"].to_numpy(float)
        for name in {"signup_day", "signup_second", "known_day"} & set(rows):
            columns[name] = rows[name].fillna(NEVER).to_numpy(np.int64)
        spelling = ["spelling"] if "spelling" in rows and rows["spelling"].notna().any() else []
        for name in [*plan.attribute_columns, *spelling]:
            place, distinct = _numbered(rows[name])
            columns[name] = pa.DictionaryArray.from_arrays(place, _as_bytes(distinct), mask=place < 0)
        blocks = [Block.of(pa.table(columns))]
        self._tables = summarise(blocks, len(self._ids), plan.recipe(), _as_bytes(self._ids))

    def cached(self) -> AbstractContextManager[PandasHistories]:
        return nullcontext(self)

    def _ids_of(self, table: pa.Table) -> pd.Index:
        if "spelling" in table.column_names:
            return pd.Index(_in_pandas(table["spelling"]), dtype=object)
        return self._ids.take(table["customer"].to_numpy())

    def summary(self) -> pd.DataFrame:
        plan, customers = self.plan, self._tables["customers"]
        of_the_run = {"as_of": np.datetime64(plan.as_of, "ns"), "time_unit": plan.settings.time_unit}
        columns = {"customer_id": self._ids_of(customers), **of_the_run}
        for name, source in plan.summary_columns.items():
            columns[name] = columns.pop(name) if name in columns else _in_pandas(customers[source])
        return pd.DataFrame(columns)

    def totals(self, name: str, limit: int | None = None) -> pd.DataFrame:
        keys, totals = TOTALS[name]
        found = pd.DataFrame({column: _in_pandas(self._tables[name][column]) for column in (*keys, *totals)})
        return found.groupby(keys, as_index=False, dropna=False).agg(totals)

    def highest(self, column: str, count: int, among: str | None = None) -> list[tuple[object, int]]:
        customers = self._tables["customers"]
        values = pd.Series(customers[column].to_numpy())
        most = (values[customers[among].to_numpy()] if among else values).nlargest(count)
        return list(zip(self._ids_of(customers.take(most.index.to_numpy())).tolist(), most.tolist(), strict=True))

    def sample(self, share: float) -> pd.DataFrame:
        rows = self._tables["sample"]
        rows = rows.filter(rows["id_hash"].to_numpy() < share * 2**32)
        columns = {name: _in_pandas(rows[name]) for name in SAMPLE_COLUMNS[1:]}
        return pd.DataFrame({"customer_id": self._ids_of(rows), **columns})


def _numbered(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each row's place among the sorted distinct values, or -1 for a null, and those values."""
    place, distinct = pd.factorize(values, sort=True)
    return place, pd.Index(distinct.to_numpy(object), dtype=object) if distinct.dtype.name == "category" else distinct


def _as_bytes(values: pd.Index) -> pa.Array:
    if values.dtype.kind in "iu":
        return pa.array(values.to_numpy()).cast(pa.string()).cast(pa.binary())
    if values.inferred_type == "string":
        return in_arrow(values.to_numpy(object)).cast(pa.binary())
    return pa.array([each if isinstance(each, bytes) else str(each) for each in values.tolist()], pa.binary())


def _in_pandas(values: pa.ChunkedArray) -> np.ndarray | pd.Series:
    """Dates as timestamps, but as dates in lists, and text as objects that equal values share."""
    if pa.types.is_date(values.type):
        return values.to_numpy().astype("datetime64[ns]")
    if pa.types.is_list(values.type):
        lists = values.combine_chunks()
        days, edges = lists.values.to_numpy(zero_copy_only=False).tolist(), lists.offsets.to_numpy().tolist()
        return pd.Series([days[start:end] for start, end in zip(edges, edges[1:], strict=False)], dtype=object)
    if values.type not in (pa.binary(), pa.string()):
        return values.to_numpy()
    codes, text = arrow_text.encoded(values.cast(pa.string()))
    return by_row(arrow_text.in_python(text), codes, None)
