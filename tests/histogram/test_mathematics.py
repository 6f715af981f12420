"""The model against the paper's closed forms at high precision, finite differences and simulation."""

import math

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from clvspark.errors import InputError, SettingsError
from clvspark.histogram.estimates import row_scores
from clvspark.histogram.likelihood import PARETO, SpikedHistogramFamily, cell_rows
from clvspark.histogram.model import HistogramModel
from clvspark.histogram.value import cell_probability, open_bin_mean
from clvspark.models.objective import Model

UNLIKE = {"r": 0.8, "alpha": 0.4, "s": 0.7, "beta": 1.5}


@mp.workdps(60)
def equation_4(r, alpha, s, beta, t, x):
    """Fader, Hardie and Jerath (2007), equations 4 to 6."""
    r, alpha, s, beta = map(mp.mpf, (r, alpha, s, beta))
    top, second = max(alpha, beta + t), s + 1 if alpha >= beta + t else r + x

    def term(i, shift):
        gap = abs(alpha - beta - t) / (top + shift)
        return mp.hyp2f1(r + s + i, second, r + s + x + 1, gap) / (top + shift) ** (r + s + i)

    braces = term(0, 0) - sum(mp.rf(r + s, i) / mp.factorial(i) * term(i, 1) for i in range(x + 1))
    stayed = mp.rf(r, x) / mp.factorial(x) * alpha**r / (alpha + 1) ** (r + x) * (beta / (beta + t + 1)) ** s
    gone = (x == 0) * (1 - (beta / (beta + t)) ** s)
    return float(gone + stayed + alpha**r * beta**s * mp.beta(r + x, s + 1) / mp.beta(r, s) * braces)


def equation_9(r, alpha, s, beta, t):
    return r * beta / (alpha * (s - 1)) * ((beta / (beta + t)) ** (s - 1) - (beta / (beta + t + 1)) ** (s - 1))


@pytest.mark.parametrize("params", [UNLIKE, {"r": 148.11, "alpha": 142.07, "s": 29.0, "beta": 98.26}])
@pytest.mark.parametrize("period", [1, 4])
def test_cells_follow_equations_4_and_8(params, period):
    plain = np.array([equation_4(**params, t=period - 1, x=x) for x in range(9)])
    expected = 0.7 * plain + 0.3 * (np.arange(9) == 1) if period == 1 else plain
    v = SpikedHistogramFamily().from_params({**params, "pi": 0.3}, 52.0)
    assert cell_probability(v, 52.0, period, np.arange(9), False) == pytest.approx(expected, rel=1e-9, abs=0)
    beyond = 1 - expected.cumsum()[:5]
    assert cell_probability(v, 52.0, period, np.arange(1, 6), True) == pytest.approx(beyond, rel=1e-9)


def test_cells_match_the_reference_probabilities(reference):
    table = pd.read_csv(reference / "expected" / "pnbd_count_probabilities.csv")
    for row in table.to_dict("records"):
        period = row["start"] / row["length"] + 1
        found = cell_probability(PARETO.from_params(row, 1.0), row["length"], period, row["purchases"], False)
        assert found[0] == pytest.approx(row["probability"], rel=1e-9, abs=0), row


def test_derivatives_match_finite_differences():
    model = Model(SpikedHistogramFamily())
    rows = cell_rows(
        np.array([1, 1, 1, 1, 3, 3, 3]), [0, 1, 1, 4, 0, 2, 3], [0, 0, 1, 1, 0, 0, 1], 13.0, np.arange(1, 8)
    )
    point, steps = np.array([-2.0, 0.6, 5.0, 0.4, 0.3]), 1e-5 * np.eye(5)
    totals = model.totals(point, rows)
    around = [(model.totals(point + step, rows), model.totals(point - step, rows)) for step in steps]
    assert totals.gradient == pytest.approx([(a.log_likelihood - b.log_likelihood) / 2e-5 for a, b in around], abs=1e-6)
    assert totals.curvature == pytest.approx(np.array([(b.gradient - a.gradient) / 2e-5 for a, b in around]), abs=1e-6)
    assert rows.weight @ row_scores(model, point, rows) == pytest.approx(totals.gradient)


@pytest.mark.parametrize(
    "period, years, rate", [("1 year", 1, 0.1), ("1 month", 1 / 12, 0.01), ("1 day", 1 / 365.25, 0.2)]
)
def test_det_is_equation_12_summed_to_the_end(period, years, rate):
    t = np.arange(400_000.0)
    terms = equation_9(**UNLIKE, t=t) * np.exp(-np.log1p(rate) * years * (t + 0.5))
    model = HistogramModel(period=period).with_params(UNLIKE)
    assert model.det(rate) == pytest.approx(terms.sum(), rel=1e-8)
    assert model.det(rate, f"{2.5 * years} years") == pytest.approx(terms[:2].sum() + terms[2] / 2)
    assert model.expected_purchases(3)["expected_purchases"].tolist() == pytest.approx(equation_9(**UNLIKE, t=t[:3]))
    values = model.simulate_values(annual_discount_rate=rate, customers=20_000)["discounted_purchases"]
    assert values.mean() == pytest.approx(terms.sum(), abs=4 * values.sem())


def test_the_limits_of_equation_9():
    # At s = 1 it tends to (r beta / alpha) log((beta + t + 1) / (beta + t)).
    at_one = HistogramModel().with_params({**UNLIKE, "s": 1})
    assert at_one.expected_purchases(2)["expected_purchases"].iloc[1] == pytest.approx(3 * math.log(3.5 / 2.5))
    # Undiscounted, its sum is r beta / (alpha (s - 1)) for s > 1, and diverges otherwise.
    assert HistogramModel().with_params({**UNLIKE, "s": 1.2}).det(0) == pytest.approx(15, rel=1e-9)
    assert at_one.det(0) == at_one.mean_lifetime() == math.inf
    with pytest.raises(SettingsError, match="infinite"):
        at_one.simulate_values(annual_discount_rate=0)


def test_survival_and_rate_distributions_match_scipy():
    model = HistogramModel(period="3 months").with_params(UNLIKE)
    assert model.survival(6)["alive"].tolist() == pytest.approx(stats.lomax(0.7, scale=1.5).sf(np.arange(7)))
    assert model.median_lifetime() == pytest.approx(stats.lomax(0.7, scale=1.5).median())
    for process, shape, rate in (("purchase", 0.8, 0.4), ("dropout", 0.7, 1.5)):
        own = model.rate_distributions(1000).query(f"process == '{process}'").iloc[20:]
        assert own["density"].tolist() == pytest.approx(stats.gamma(shape, scale=1 / rate).pdf(own["rate"]), rel=1e-3)
        assert own["share_below"].tolist() == pytest.approx(stats.gamma(shape, scale=1 / rate).cdf(own["rate"]))


def test_parameters_in_another_unit():
    in_weeks = {**UNLIKE, "alpha": 0.4 * 13, "beta": 1.5 * 13}
    assert HistogramModel(period="13 weeks").with_params(in_weeks, "week").params == pytest.approx(UNLIKE)


@pytest.mark.parametrize("top", [2, 14])
def test_the_mean_of_an_open_bin(top):
    params = {"r": 32.83, "alpha": 37.21, "s": 12.13, "beta": 37.74}
    x = np.arange(top, top + 16)
    chance = [equation_4(**params, t=1, x=int(count)) for count in x]
    # Far out, the tail is taken to be geometric, which is right to a hundredth of a purchase.
    expected = pytest.approx(np.average(x, weights=chance), abs=1e-8 if top == 2 else 1e-2)
    assert open_bin_mean(PARETO.from_params(params, 1.0), 1.0, 2, top) == expected


def test_open_bins_and_shrinking_periods_recover_the_truth():
    truth = HistogramModel(spike=True, period="6 months").with_params({**UNLIKE, "pi": 0.2})
    table = truth.simulate([200_000, 200_000, 120_000, 60_000, 20_000], seed=4)
    table = table.assign(purchases=table["purchases"].clip(upper=5), or_more=table["purchases"] >= 5)
    table = table.groupby(["period", "purchases", "or_more", "period_days"], as_index=False)["customers"].sum()
    fit = HistogramModel(spike=True).fit(table)
    assert (fit.status, str(fit.period), fit.customers) == ("converged", "6 months", 200_000)
    for name, param in truth.params.items():
        assert abs(fit.params[name] - param) < 3 * fit.std_errors[name] < 0.2 * param
    errors = fit.period_errors(table)
    assert errors["actual_purchases"].tolist() == pytest.approx(errors["expected_purchases"].tolist(), rel=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_customers_who_are_all_alike_do_not_make_it_climb_noise(seed):
    truth = HistogramModel(spike=True).with_params({"r": 1e12, "alpha": 1e12, "s": 3e11, "beta": 1e12, "pi": 0})
    table = truth.simulate(5000, 5, seed=seed)
    fit = HistogramModel(spike=True).fit(table)
    # No model beats the observed shares, and twice the gain over the truth is about a chi-squared with 5 degrees.
    ceiling = table["customers"] @ np.log(table["customers"] / 5000)
    assert truth.log_likelihood_of(table) <= fit.log_likelihood <= min(ceiling, truth.log_likelihood_of(table) + 15)
    assert fit.log_likelihood == pytest.approx(fit.log_likelihood_of(table), abs=1e-4)
    assert abs(fit.det() - truth.det()) < 3.5 * fit.det_std_error()


def test_no_dropout_is_reported():
    rising = {period: np.round(10_000 * stats.poisson(1.8 + period / 10).pmf(np.arange(15))) for period in (1, 2, 3)}
    fit = HistogramModel().fit(pd.DataFrame(rising))
    assert fit.status == "boundary" and "no dropout" in fit.message
    # Two purchases a year for ever, at mid-year: 2 x 1.1^0.5 / 0.1.
    assert fit.det() == pytest.approx(20 * 1.1**0.5, rel=1e-3)
    assert fit.det(0) == fit.median_lifetime() == math.inf


@pytest.mark.parametrize(
    "spike, columns, message",
    [
        (False, {1: [50, 30, 20]}, "too few periods to identify the model: it has 1 and needs at least 2"),
        (True, {1: [50, 30, 20], 2: [70, 20, 10]}, "it has 2 and needs at least 3 with the spike"),
        (True, {2: [5, 3], 3: [7, 1], 4: [7, 1]}, "period 1, which is missing"),
        (False, {1: [50, 0], 2: [50, 0]}, "no customer made a repeat purchase"),
        (False, {1: {1: 30, 2: 20}, 2: {1: 20, 2: 5}}, "no period counts the customers with 0 purchases"),
        (False, {1: {"0": 30, "1+": 20}, 2: {"0": 40, "1+": 10}}, "too few bins"),
        (False, {2021: [50, 30], 2022: [70, 10]}, "period 2022 is beyond the limit of 1,000.*not by the calendar"),
        (False, {1: {0: 5, 10**9: 1}, 2: {0: 6}}, "1,000,000,000 purchases is beyond the limit"),
    ],
)
def test_tables_that_cannot_identify_the_model(spike, columns, message):
    model, table = HistogramModel(spike), pd.DataFrame(columns)
    with pytest.raises(InputError, match=message):
        model.fit(table)
    assert model.fit_cohorts(table)["all"].status == "failed"
