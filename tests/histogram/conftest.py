"""The Tuscan Lifestyles data, and its models."""

from pathlib import Path

import pytest

from clvspark.histogram.frames import read_histograms
from clvspark.histogram.model import HistogramModel


@pytest.fixture(scope="session")
def example():
    return Path(__file__).parents[2] / "examples" / "tuscan_lifestyles.csv"


@pytest.fixture(scope="session")
def tuscan(example):
    return read_histograms(example)


@pytest.fixture(scope="session")
def fits(tuscan):
    return HistogramModel(spike=True).fit_cohorts(tuscan)


@pytest.fixture(scope="session")
def published():
    """Fader, Hardie and Jerath (2007), Table 2."""
    rows = {"under 50": (32.83, 37.21, 12.13, 37.74, 0.63), "50 and over": (148.11, 142.07, 29.00, 98.26, 0.57)}
    names, model = ("r", "alpha", "s", "beta", "pi"), HistogramModel(spike=True)
    return {cohort: model.with_params(dict(zip(names, row, strict=True))) for cohort, row in rows.items()}
