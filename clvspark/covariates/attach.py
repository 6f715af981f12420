"""Finding each covariate that a model names, and attaching it to the summary."""

from __future__ import annotations

import datetime as dt
import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from clvspark.config import fields
from clvspark.config.input import timezone
from clvspark.covariates import attach_pandas
from clvspark.covariates import columns as names
from clvspark.covariates.encoding import BatchLayout
from clvspark.covariates.tables import NUMBER, CovariateTable
from clvspark.engines import frames
from clvspark.engines.collecting import collected
from clvspark.errors import InputError, SettingsError
from clvspark.io.names import name_key
from clvspark.models.calendars import Calendar, Season
from clvspark.numerics.jets import Array
from clvspark.timeunits import date_of

MAX_CALENDAR_ROWS = 100_000


@dataclass(frozen=True)
class Covariates:
    """Tables of covariates, as pandas or Spark frames. A covariate may also be a column of the summary itself.

    `static` has `customer_id` and one row a customer. `time_varying` has `date`: one calendar for all customers, or
    with `customer_id` a row whenever a customer's value changes, or a list of one of each. `known_until` is the last
    day that they cover; by default their last date plus the usual gap between their dates. `timezone`
    is the zone whose calendar day a timestamp falls on, as for `summarize`.
    """

    static: Any = None
    time_varying: Any = None
    known_until: dt.date | str | None = None
    timezone: str = "UTC"

    @classmethod
    def of(cls, given: Any) -> Covariates:
        """A frame alone is time-varying if it has a `date` column, and otherwise static."""
        if given is None or isinstance(given, Covariates):
            return given or cls()
        return cls(time_varying=given) if _table(given, "covariates").dated else cls(static=given)

    def tables(self) -> tuple[CovariateTable | None, CovariateTable | None, CovariateTable | None]:
        """The static table, the shared calendar, and the customers' own rows."""
        listed = self.time_varying if isinstance(self.time_varying, list | tuple) else [self.time_varying]
        varying = [_table(frame, "covariates.time_varying", self.timezone) for frame in listed if frame is not None]
        shared, own = ([table for table in varying if table.by_customer is kind] for kind in (False, True))
        if len(shared) > 1 or len(own) > 1:
            raise SettingsError(
                "covariates.time_varying takes one shared calendar and one table of customers' own rows. "
                "Join the tables of the same kind."
            )
        static = None if self.static is None else _table(self.static, "covariates.static")
        return static, next(iter(shared), None), next(iter(own), None)


def _table(frame: Any, section: str, zone: str = "UTC") -> CovariateTable:
    table = (
        frame
        if isinstance(frame, CovariateTable)
        else CovariateTable(frame, section=section, timezone=fields.argument("timezone", zone, timezone))
    )
    frames.is_spark(table.frame)
    return table


@dataclass(frozen=True)
class Attached:
    """A summary narrowed to what the models read, with its covariates."""

    frame: Any
    layout: BatchLayout
    shared: tuple[str, ...] = ()  # the covariates from the shared calendar's table
    known_until: dt.date | None = None


def _locate(name: str, places: Mapping[str, CovariateTable | None], summary: Any, seasons: Mapping[str, Season]) -> str:
    if name_key(name) in ("frequency", "recency", "age"):
        raise InputError(
            f"The covariate {name!r} has the name of a column of the purchase history, which cannot be one. "
            f"If it is something else, rename it, for example to customer_{name}."
        )
    found = [place for place, table in places.items() if table is not None and table.has(name)]
    found += ["the seasons"] if name in seasons else []
    if len(found) > 1:
        raise InputError(f"The covariate {name!r} is in both {found[0]} and {found[1]}. Rename one.")
    if found or CovariateTable(summary).has(name):
        return found[0] if found else "the summary"
    offered = [*seasons, *(str(c) for table in places.values() if table is not None for c in table.frame.columns)]
    close = difflib.get_close_matches(name, [*offered, *map(str, summary.columns)], n=1)
    raise InputError(
        f"The covariate {name!r} is not a column of the summary or of a table of covariates, and not a season. "
        + (f"Did you mean {close[0]!r}?" if close else "Pass its table as `covariates`, or correct the name.")
    )


def _as_pandas(table: CovariateTable, limit: int | None = None) -> CovariateTable:
    if not frames.is_spark(table.frame):
        return table
    return replace(table, frame=collected(table.frame if limit is None else table.frame.limit(limit + 1)))


def read_calendar(table: CovariateTable, wanted: Sequence[str]) -> tuple[Array, Array]:
    """The sorted days of a shared calendar, and its values."""
    table = _as_pandas(table, MAX_CALENDAR_ROWS)
    if not 0 < len(table.frame) <= MAX_CALENDAR_ROWS:
        raise InputError(
            f"The shared calendar must have from 1 to {MAX_CALENDAR_ROWS:,} rows, one a date. "
            "If its rows belong to customers, name their column customer_id."
        )
    days = attach_pandas.day_numbers(table, table.date_column)
    if (unreadable := days == names.UNREADABLE_DAY).any():
        written = table.frame[table.date_column].iloc[int(unreadable.argmax())]
        raise InputError(f"The shared calendar has the date {written!r}, which cannot be read. Correct it.")
    order = np.argsort(days)
    days, values = days[order], np.column_stack([attach_pandas.parsed(table, n, NUMBER) for n in wanted])[order]
    if (twice := days[1:] == days[:-1]).any():
        raise InputError(
            f"The shared calendar has two rows for {date_of(days[twice.argmax()])}. Keep one a date; if its rows "
            "belong to customers, name their column customer_id."
        )
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(
            f"The covariate {wanted[column]!r} has no number on {date_of(days[row])}. Time-varying covariates are "
            "numbers or booleans in every row; fill it in, and write text as 0/1 columns."
        )
    return days, values.astype(float)


def usual_gap(days: Array) -> float:
    return float(np.median(np.diff(days))) if len(days) > 1 else 1.0


def attach(
    summary: Any,
    unit: str,
    covariates: Any,
    kinds: Mapping[str, str],
    seasons: Mapping[str, Season],
    weights: str | None = None,
) -> Attached:
    """`kinds` says how to read each covariate that is needed: as a number, as text, or as its values suggest."""
    covariates = Covariates.of(covariates)
    static, shared, own = covariates.tables()
    places = {"the static table": static, "the shared calendar": shared, "the customers' own rows": own}
    where = {name: _locate(name, places, summary, seasons) for name in kinds}
    in_static, in_shared, in_own, in_seasons, in_summary = (
        [name for name in kinds if where[name] == place] for place in (*places, "the seasons", "the summary")
    )
    columns = {name: names.static(i) for i, name in enumerate(in_summary + in_static)}
    varying = (*in_seasons, *in_shared, *in_own)
    frames.require(summary, ["customer_id"] if in_static or in_own else [], "a table of customers' covariates")
    frames.require(summary, ["as_of", "age"] if varying else [], "a time-varying covariate")
    frames.require(summary, [weights] if weights else [], "`weights`", "Name another column.")

    def wanted(among: list[str]) -> dict[str, tuple[str, str]]:
        return {columns[name]: (name, kinds[name]) for name in among}

    backend: Any = attach_pandas
    if frames.is_spark(summary):
        from clvspark.covariates import attach_spark as backend
    else:
        static, own = (table and _as_pandas(table) for table in (static, own))
    frame = backend.narrow(summary, weights, bool(varying), wanted(in_summary))
    layout = BatchLayout(unit, columns, varying, own_count=len(in_own))
    if in_static:
        frame = backend.with_static(frame, static, wanted(in_static))
    if in_own:
        frame, arrays = backend.with_own(frame, own, in_own)
        layout = replace(layout, own_arrays=arrays)
    if varying:
        dated = read_calendar(shared, in_shared) if shared and in_shared else (None, None)
        layout = replace(layout, calendar=Calendar(tuple(seasons[name] for name in in_seasons), *dated))
    until = covariates.known_until and fields.argument("known_until", covariates.known_until, fields.date)
    return Attached(frame, layout, tuple(in_shared), until or None)
