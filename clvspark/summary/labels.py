"""The words in cohort labels. Labels sort by time and then by amount."""

from collections.abc import Sequence

from clvspark.config.cohorts import CohortSettings
from clvspark.summary.plan import ROUNDING

MISSING = "(missing)"


def merged_label(cohorts: CohortSettings) -> str:
    """The bracket makes it sort before every year."""
    return f"(before {cohorts.merge_before})"


def whole_label(cohorts: CohortSettings) -> str:
    """The label for `period: none`."""
    return f"(from {cohorts.merge_before})" if cohorts.merge_before else "all"


def amount_bands(breaks: Sequence[float]) -> list[tuple[float, str]]:
    """The lowest first order and the label of each band. 16.1 + 33.9 is in the band from 50, however it rounds."""
    edges = [f"{edge:.15g}" for edge in breaks]
    width = len(edges[-1].split(".")[0])
    edges = ["0" * (width - len(edge.split(".")[0])) + edge for edge in edges]
    names = [f"{low}..{high}" for low, high in zip(["0", *edges], edges, strict=False)] + [f"{edges[-1]}+"]
    return [(low * (1 - ROUNDING), f"first_order={name}") for low, name in zip([0.0, *breaks], names, strict=True)]
