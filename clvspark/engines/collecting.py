"""Bringing a small Spark frame to the driver."""

from __future__ import annotations

import datetime as dt
from typing import Any

import pandas as pd


def collected(frame: Any) -> pd.DataFrame:
    """A small Spark frame in pandas. Spark hands over instants as the driver's local time, so they get a zone."""
    instants = [kind == "timestamp" for _, kind in frame.dtypes]
    rows = [
        [v.astimezone(dt.timezone.utc) if v and mark else v for v, mark in zip(row, instants, strict=True)]
        for row in frame.collect()
    ]
    return pd.DataFrame(rows, columns=frame.columns)
