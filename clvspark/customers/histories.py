"""The kernel's tables, as the rest of the package reads them from either engine."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager

import pandas as pd

from clvspark.customers.kernel.tallies import BY_MONTH, COUNTED
from clvspark.customers.plan import Plan
from clvspark.engines.protocol import Frame

# Of each table beside the summary: its keys, and how its other columns combine over blocks of customers.
TOTALS = {
    "counts": (["cohort", "block"], dict.fromkeys(COUNTED, "sum") | {"most_rows": "max"}),
    "months": (["cohort", "month"], dict.fromkeys(BY_MONTH, "sum")),
    "cells": (["cohort", "period", "purchases"], {"customers": "sum"}),
}
SAMPLE_COLUMNS = ["customer_id", "cohort", "cohort_start", "day", "refund", "amount"]


class Histories(ABC):
    """Each customer's history under a plan. A table is there only if the plan asks for it."""

    plan: Plan

    @abstractmethod
    def cached(self) -> AbstractContextManager[Histories]:
        """The same, computed only once within the block."""

    def in_files_for(self, customers: int) -> Histories:
        """The same, in as many parts as a table of so many customers should have files."""
        return self

    def rejected_rows(self) -> Frame | None:
        """If they came along."""
        return None

    @abstractmethod
    def summary(self) -> Frame: ...

    @abstractmethod
    def totals(self, name: str, limit: int | None = None) -> pd.DataFrame:
        """One of the `TOTALS`. Rows beyond the limit may be left out."""

    @abstractmethod
    def highest(self, column: str, count: int, among: str | None = None) -> list[tuple[object, int]]:
        """The ids with the highest `rows` or `frequency`, and those values. `among` is a column that must be true."""

    @abstractmethod
    def sample(self, share: float) -> Frame:
        """The rows of `calibration_sample`, for the customers whose id has a CRC-32 in its lowest `share`."""
