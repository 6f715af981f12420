"""Whether a validation was made from the log behind a summary."""

from __future__ import annotations

import datetime as dt
from typing import Any

import pandas as pd

from clvspark.engines import frames
from clvspark.errors import SettingsError
from clvspark.validation.holdout import Holdout

_SAMPLE = 200
_KEYS = ["customer_id", "first_purchase_date"]


def require_same_log(summary: Any, as_of: dt.date, holdout: Holdout) -> None:
    """Most customers of one must be in the other, with the same first purchase. Either may be a part of the log."""
    frames.require(summary, _KEYS, "a report with a validation")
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


def _firsts(summary: Any, until: dt.date, ids: list[str] | None = None) -> set[tuple[str, str]]:
    """The id and first day, as text, of some customers known by `until`, or of those among them with these ids."""
    if frames.is_spark(summary):
        known = summary.selectExpr("string(customer_id) AS id", "string(date(first_purchase_date)) AS day")
        known = known.where(known["day"] <= str(until))
        known = known if ids is None else known.where(known["id"].isin(ids))
        return {(row[0], row[1]) for row in known.take(_SAMPLE)}
    days = pd.to_datetime(summary["first_purchase_date"])
    known = pd.DataFrame({"id": summary["customer_id"].astype(str), "day": days})[days <= pd.Timestamp(until)]
    known = (known if ids is None else known[known["id"].isin(ids)]).head(_SAMPLE)
    return set(zip(known["id"], known["day"].dt.strftime("%Y-%m-%d"), strict=True))
