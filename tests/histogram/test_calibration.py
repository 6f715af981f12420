"""Standard errors and the test of the spike, against what happens when the whole study is repeated."""

import numpy as np
import pytest
from scipy import stats

from clvspark.histogram.estimates import estimate, information, spike_ratio_test
from clvspark.histogram.likelihood import HistogramFamily, SpikedHistogramFamily
from clvspark.histogram.simulation import simulate_histogram
from clvspark.models.objective import Model
from clvspark.optimize.starts import SearchOptions, fit_rows

# Customers differ much and stay long, so the periods of one customer say much the same.
TRUTH = {"rate": 0.06, "rate_dispersion": 1.0, "dropout": 0.003, "dropout_dispersion": 1.0}
SIZES = {period: 20_000 if period < 7 else 12_000 for period in range(1, 9)}
TOPS = dict.fromkeys(SIZES, 9)
STUDIES = 120
FAMILIES = (HistogramFamily(), SpikedHistogramFamily())


@pytest.fixture(scope="module")
def studies():
    """Histograms without a spike, and their fits. Starting at the truth only saves time."""
    search = SearchOptions(start=lambda model, rows: model.point_at({**TRUTH, "spike": 1e-3}))
    tables = [simulate_histogram(TRUTH, 52.0, SIZES, TOPS, seed) for seed in range(STUDIES)]
    return [(cells, *(fit_rows(Model(family), cells.rows(52.0), search) for family in FAMILIES)) for cells in tables]


@pytest.mark.slow
def test_standard_errors_match_the_spread_of_repeated_studies(studies):
    actual = np.std([plain.point for _, plain, _ in studies], axis=0, ddof=1)
    stated = (
        np.mean([np.diag(estimate(False, cells, 52.0, 0).covariance) for cells, _, _ in studies[:5]], axis=0) ** 0.5
    )
    naive = np.mean([np.diag(plain.covariance) for _, plain, _ in studies], axis=0) ** 0.5
    # A standard deviation of 120 draws is itself uncertain by 1 / sqrt(240), or 6.5%. This allows three times that.
    assert stated == pytest.approx(actual, rel=0.2)
    assert naive[0] < 0.8 * actual[0]  # For the purchase rate, the usual standard error would fail this test.


@pytest.mark.slow
def test_the_spike_is_found_by_chance_as_often_as_the_test_says(studies):
    p_values = np.array([spike_ratio_test(plain, spiked, cells, 52.0, 0).p_value for cells, plain, spiked in studies])
    for level in (0.05, 0.25):
        low, high = stats.binom(STUDIES, level).interval(0.99)
        assert low <= (p_values < level).sum() <= high
    low, high = stats.binom(STUDIES, 0.5).interval(0.99)
    assert low <= (p_values == 1).sum() <= high


def test_the_variance_counts_each_pair_of_occasions_by_the_customers_they_share():
    score = np.array([[1.0], [-1.0]])
    variance, curvature = information([score, 2 * score], [10, 4])
    # Six customers have the score 1, and four have 1 + 2.
    assert (variance.item(), curvature.item()) == (6 * 1 + 4 * 9, 10 * 1 + 4 * 4)
