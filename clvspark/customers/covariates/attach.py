"""Finding each covariate that a model names, and attaching it to the summary."""

from __future__ import annotations

import datetime as dt
import difflib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from clvspark.config import fields
from clvspark.config.input import timezone
from clvspark.customers.columns import require
from clvspark.customers.covariates import attach_pandas
from clvspark.customers.covariates import columns as names
from clvspark.customers.covariates.encoding import BatchLayout
from clvspark.customers.covariates.tables import NUMBER, CovariateTable, Wanted
from clvspark.engines.frames_pandas import BatchTask
from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import InputError, SettingsError
from clvspark.findings import Warn
from clvspark.io.names import matching_columns, name_key
from clvspark.models.calendars import Calendar, Season
from clvspark.models.family import Family
from clvspark.models.registry import statistics_of
from clvspark.numerics.jets import Array
from clvspark.public import as_frame
from clvspark.timeunits import Date, date_of

MAX_CALENDAR_ROWS = 100_000
_PLACES = ("the static table", "the shared calendar", "the customers' own rows", "the seasons", "the summary")


@dataclass(frozen=True)
class Covariates:
    """Tables of covariates, for the `covariates` argument of fits and forecasts.

    A model names the covariates that it uses. Each is looked for in these tables, and then in the summary itself.

    Parameters
    ----------
    static : pandas or Spark DataFrame, optional
        `customer_id`, and a column for each covariate that does not change. One row a customer.
    time_varying : DataFrame, or a list of two, optional
        `date` and a column for each covariate; a value holds from its date until the next. Without `customer_id` it is
        one calendar for all customers, and with it there is a row whenever a customer's value changes. A list has one
        table of each kind.
    known_until : date or str, optional
        The last day that the time-varying tables cover. By default it is their last date plus their usual gap.
    timezone : str or tzinfo
        The zone whose calendar day a timestamp falls on, as for `summarize`.
    ignore_email_case : bool
        Whether ids that are e-mail addresses match in any letter case, as for `summarize`.

    Examples
    --------
    >>> import clvspark as clv
    >>> summary = clv.summarize(clv.simulate_orders(1000))
    >>> members = summary[["customer_id"]].assign(member=summary["customer_id"] % 2)
    >>> model = clv.BGNBD(purchase_covariates="member").fit(summary, covariates=clv.Covariates(static=members))
    >>> list(model.params)
    ['r', 'alpha', 'a', 'b', 'purchase.member']
    """

    static: Frame | None = None
    time_varying: Frame | Sequence[Frame] | None = None
    known_until: Date | None = None
    timezone: str | dt.tzinfo = "UTC"
    ignore_email_case: bool = True

    @classmethod
    def of(cls, given: Covariates | Frame | None) -> Covariates:
        """Read a `covariates` argument as fits and forecasts do.

        Parameters
        ----------
        given : Covariates, DataFrame or None
            A frame alone is time-varying if it has a `date` column, and otherwise static.

        Returns
        -------
        Covariates
        """
        if given is None or isinstance(given, Covariates):
            return given or cls()
        return cls(time_varying=given) if cls()._table(given, "covariates").dated else cls(static=given)

    def tables(self) -> tuple[CovariateTable | None, CovariateTable | None, CovariateTable | None]:
        """Sort the tables by their kind.

        Returns
        -------
        tuple
            The static table, the shared calendar and the customers' own rows. Each has a `frame`, or is None.
        """
        listed = self.time_varying if isinstance(self.time_varying, list | tuple) else [self.time_varying]
        varying = [self._table(frame, "covariates.time_varying") for frame in listed if frame is not None]
        shared, own = ([table for table in varying if table.by_customer is kind] for kind in (False, True))
        if len(shared) > 1 or len(own) > 1:
            raise SettingsError(
                "covariates.time_varying takes one shared calendar and one table of customers' own rows. "
                "Join the tables of the same kind."
            )
        static = None if self.static is None else self._table(self.static, "covariates.static")
        return static, next(iter(shared), None), next(iter(own), None)

    @property
    def vary_in_time(self) -> bool:
        """Whether there is a table of time-varying covariates."""
        return any(self.tables()[1:])

    def _table(self, table: Any, section: str) -> CovariateTable:
        if not isinstance(table, CovariateTable):
            zone = fields.argument("timezone", self.timezone, timezone)
            table = CovariateTable(
                as_frame(table), section=section, timezone=zone, ignore_email_case=self.ignore_email_case
            )
        engine_of(table.frame)  # refuses what is not a frame
        return table


GivenCovariates: TypeAlias = Covariates | Frame | None


@dataclass(frozen=True)
class Attached:
    """A summary narrowed to what the models read, with its covariates."""

    frame: Frame
    layout: BatchLayout
    shared: tuple[str, ...] = ()  # the covariates from the shared calendar's table
    known_until: dt.date | None = None


def warn_of_unused_tables(covariates: GivenCovariates, used: Collection[str], warn: Warn) -> None:
    for table in filter(None, Covariates.of(covariates).tables()):
        if not any(map(table.has, used)):
            remedy = "List those to use in model.purchase_covariates, and fit again."
            warn("no_effect", f"{table.section} has no effect, as the model uses none of its columns. {remedy}", "note")


def locate(name: str, covariates: Covariates, summary: Frame, seasons: Mapping[str, Season]) -> str:
    """One of `_PLACES`."""
    places = dict(zip(_PLACES, covariates.tables(), strict=False))
    if name_key(name) in ("frequency", "recency", "age"):
        raise InputError(
            f"The covariate {name!r} has the name of a column of the purchase history, which cannot be one. "
            f"If it is something else, rename it, for example to customer_{name}."
        )
    found = [place for place, table in places.items() if table is not None and table.has(name)]
    if name in seasons:
        found.append("the seasons")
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


def _form_for(frame: Frame) -> Any:
    if not engine_of(frame).DISTRIBUTED:
        return attach_pandas
    from clvspark.customers.covariates import attach_spark

    return attach_spark


def map_customers(frame: Frame, compute: BatchTask, keep: Sequence[str], new: Mapping[str, str]) -> Frame:
    """Those of the columns in `keep` that an attached frame has, as the summary had them, and then computed ones."""
    return _form_for(frame).map_customers(frame, compute, keep, new)


def of_customers(
    covariates: GivenCovariates, summary: Frame, wanted: Collection[str], ids: pd.Series
) -> tuple[Covariates, pd.DataFrame]:
    """On the driver, what some customers need: the tables, and in their order those `wanted` that the summary has."""

    def theirs(table: CovariateTable) -> CovariateTable:
        return _form_for(table.frame).of_customers(table, ids) if table.by_customer else table.collected()

    covariates, columns = Covariates.of(covariates), pd.DataFrame(index=ids.index)
    static, *varying = (table and theirs(table) for table in covariates.tables())
    if own := [column for name in wanted for column in matching_columns(summary.columns, name)]:
        table = theirs(CovariateTable(summary[["customer_id", *own]]))
        columns = table.frame[own].iloc[attach_pandas.positions(ids, table.frame["customer_id"], table)]
    return replace(covariates, static=static, time_varying=varying), columns.set_axis(ids.index)


def read_calendar(table: CovariateTable, wanted: Sequence[str]) -> tuple[Array, Array]:
    """The sorted days of a shared calendar, and its values."""
    table = table.collected(MAX_CALENDAR_ROWS + 1)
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
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"The covariate {wanted[column]!r} has no number on {date_of(days[row])}. Time-varying covariates are "
            "numbers or booleans in every row; fill it in, and write text as 0/1 columns."
        )
    return days, values.astype(float)


def usual_gap(days: Array) -> float:
    return float(np.median(np.diff(days))) if len(days) > 1 else 1.0


def attach(
    summary: Frame,
    unit: str,
    covariates: GivenCovariates,
    kinds: Mapping[str, str],
    seasons: Mapping[str, Season],
    families: Sequence[Family],
    weights: str | None = None,
) -> Attached:
    """`kinds` says how to read each covariate that is needed: as a number, as text, or as its values suggest."""
    covariates = Covariates.of(covariates)
    static, shared, own = covariates.tables()
    where = {name: locate(name, covariates, summary, seasons) for name in kinds}
    in_static, in_shared, in_own, in_seasons, in_summary = (
        [name for name in kinds if where[name] == place] for place in _PLACES
    )
    columns = {name: names.static(i) for i, name in enumerate(in_summary + in_static)}
    varying = (*in_seasons, *in_shared, *in_own)
    require(summary, ["customer_id"] if in_static or in_own else [], "a table of customers' covariates")
    require(summary, ["as_of", "age"] if varying else [], "a time-varying covariate")
    require(summary, [weights] if weights else [], "`weights`", "Name another column.")

    def wanted(among: list[str]) -> Wanted:
        return {columns[name]: (name, kinds[name]) for name in among}

    form, statistics = _form_for(summary), [each.name for each in statistics_of(families)]
    frame = form.narrow(summary, statistics, weights, bool(varying), wanted(in_summary))
    if any(each.reads_dates for each in families) and "as_of" in summary.columns and names.AS_OF not in frame.columns:
        frame[names.AS_OF] = attach_pandas.day_numbers(CovariateTable(summary), "as_of")  # Spark's frames have it.
    layout = BatchLayout(unit, columns, varying, own_count=len(in_own))
    if in_static:
        frame = form.with_static(frame, static, wanted(in_static))
    if in_own:
        frame, arrays = form.with_own(frame, own, in_own)
        layout = replace(layout, own_arrays=arrays)
    if varying:
        dated = read_calendar(shared, in_shared) if shared and in_shared else (None, None)
        layout = replace(layout, calendar=Calendar(tuple(seasons[name] for name in in_seasons), *dated))
    until = covariates.known_until and fields.argument("known_until", covariates.known_until, fields.date)
    return Attached(frame, layout, tuple(in_shared), until or None)
