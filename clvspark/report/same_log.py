"""Whether a validation was made from the log behind a summary."""

import datetime as dt

from clvspark.customers.columns import require
from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import SettingsError
from clvspark.timeunits import day_number
from clvspark.validation.holdout import Holdout

_SAMPLE = 200
_KEYS = ["customer_id", "first_purchase_date"]


def require_same_log(summary: Frame, as_of: dt.date, holdout: Holdout) -> None:
    """Most customers of one must be in the other, with the same first purchase. Either may be a part of the log."""
    require(summary, _KEYS, "a report with a validation")
    until = min(as_of, holdout.cutoff)
    for one, other in ((summary, holdout.calibration), (holdout.calibration, summary)):
        sample = _firsts(one, until)
        found = sample & _firsts(other, until, [customer for customer, _ in sample])
        if 2 * len(found) > len(sample):
            return
    raise SettingsError(
        f"The validation is of another log ({holdout.first_day} to {holdout.as_of}) than the summary (as of {as_of}): "
        "they share too few customers with the same first purchase. Validate on the summary's transactions, with "
        "the same `start`, or leave out `validation`."
    )


def _firsts(summary: Frame, until: dt.date, ids: list[str] | None = None) -> set[tuple[str, float]]:
    """The id and first day of some customers known by `until`, or of those among them with these ids."""
    engine = engine_of(summary)
    firsts = {"id": engine.column(summary, "customer_id", "text"), "day": engine.column(summary, _KEYS[1], "day")}
    known = engine.with_columns(summary[_KEYS], firsts)[list(firsts)]
    known = known[known["day"] <= day_number(until)]
    rows = engine.collect(known if ids is None else known[known["id"].isin(ids)], _SAMPLE)
    return set(zip(rows["id"], rows["day"], strict=True))
