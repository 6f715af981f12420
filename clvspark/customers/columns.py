"""What a summary that is passed in has: its columns, its time unit and its date."""

import datetime as dt
from collections.abc import Sequence

from clvspark.config.fields import argument
from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import InputError
from clvspark.timeunits import check_unit, date_of


def require(summary: Frame, columns: Sequence[str], purpose: str, remedy: str = "Make it with `summarize`.") -> None:
    engine_of(summary)  # refuses what is not a frame
    if missing := [name for name in columns if name not in summary.columns]:
        found = ", ".join(map(str, summary.columns))
        raise InputError(
            f"The summary has no column {', '.join(missing)}, which {purpose} needs. It has: {found}. {remedy}"
        )


def time_unit_of(summary: Frame, stated: str | None = None) -> str:
    """The unit that the summary carries; for one made by hand, the stated unit or else weeks."""
    stated = stated and argument("time_unit", stated, check_unit)
    carried = None
    if "time_unit" in summary.columns:
        first = engine_of(summary).collect(summary[["time_unit"]], 1)
        carried = check_unit(first.iloc[0, 0]) if len(first) else None
    if stated and carried and stated != carried:
        raise InputError(f"time_unit is {stated!r}, but the summary is in {carried}s. Leave the argument out.")
    return carried or stated or "week"


def as_of_date(summary: Frame) -> dt.date | None:
    """The `as_of` that all rows share, if there is one."""
    if "as_of" not in summary.columns:
        return None
    engine = engine_of(summary)
    day = engine.column(summary, "as_of", "day")
    dated = ("min", engine.column(summary, "as_of", "known"))
    first, last, always = engine.totals(summary, first=("min", day), last=("max", day), always=dated).iloc[0]
    return date_of(first) if first == last and always else None


def first_as_of(summary: Frame) -> dt.date | None:
    """The `as_of` of the first row, which needs no pass over the others."""
    return as_of_date(engine_of(summary).collect(summary[["as_of"]], 1)) if "as_of" in summary.columns else None


def has_signups(summary: Frame) -> bool:
    """Whether a sign-up date starts any customer's clock."""
    if "signup_date" not in summary.columns:
        return False
    engine, dates = engine_of(summary), summary[["signup_date"]]
    return len(engine.collect(dates[engine.column(dates, "signup_date", "known") > 0], 1)) > 0
