"""From a batch of a summary to the distinct rows that a fit passes over."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from clvspark.customers.covariates.encoding import BatchLayout, Feature, by_cohort
from clvspark.models.rows import Rows
from clvspark.valuation.fitting.specification import Specification


@dataclass(frozen=True)
class RowReader:
    """Turns a batch into each cohort's distinct rows."""

    specification: Specification
    features: tuple[Feature, ...]
    layout: BatchLayout
    split: bool
    resampled: bool  # by the bootstrap, which needs equal rows merged, and those of different seasons kept apart

    def __call__(self, batch: pd.DataFrame) -> dict[str, Rows]:
        family = self.specification.family
        rows = self.layout.rows(batch, family, self.features, self.specification.include_first, with_sums=True)
        used = (rows.weight > 0) & family.informative(rows)
        parts = {label: index[used[index]] for label, index in by_cohort(batch, self.split)}
        taken = ((label, rows.take(index)) for label, index in parts.items() if len(index))
        return {label: own.distinct(with_sums=self.resampled)[0] for label, own in taken}

    def blocks(self, batch: pd.DataFrame) -> Iterator[tuple[int, tuple[str, Rows]]]:
        return ((len(block), (label, block)) for label, rows in self(batch).items() for block in rows.blocks())
