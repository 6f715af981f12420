"""The numbers behind the plots, against references and direct computation."""

import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import clvspark as clv
from tests.validation.logs import CDNOW_PARAMS, CUTOFF, PARETO, SPEND, apparel, by_hand, cdnow

LOG = cdnow()
SUMMARY = clv.summarize(LOG, as_of=CUTOFF, purchase_dates=True)
REPEATERS = SUMMARY[SUMMARY["frequency"] > 0]


@pytest.fixture(scope="module")
def validation():
    return clv.validate(LOG, CUTOFF, model=PARETO, spend=False)


def test_tracking_and_counts_match_clvtools(reference):
    params = json.loads((reference / "expected" / "peer_fits.json").read_text())["apparel_pnbd"]["params"]
    result = clv.validate(apparel(reference), "2006-12-31", model=clv.ParetoNBD().with_params(params), spend=False)
    theirs = pd.read_csv(reference / "expected" / "apparel_pnbd_tracking.csv", parse_dates=["period.until"])
    theirs = theirs.pivot(index="period.until", columns="variable", values="value").dropna()
    ours = clv.plots.tracking(result).data
    assert ours["period_end"].tolist() == theirs.index.tolist()
    assert ours["actual"].tolist() == theirs["Actual"].tolist()
    np.testing.assert_allclose(ours["expected"], theirs["Pareto/NBD Standard"], rtol=1e-6, atol=1e-12)

    theirs = pd.read_csv(reference / "expected" / "apparel_pnbd_pmf.csv").groupby("variable")["value"]
    ours = clv.plots.counts(result).data
    assert ours["actual"].tolist() == theirs.get_group("Actual").tolist()
    np.testing.assert_allclose(ours["expected"], theirs.get_group("Pareto/NBD Standard"), rtol=1e-6)


def test_tracking_sums_the_closed_form_over_staggered_first_purchases(validation):
    data = clv.plots.tracking(validation, cumulative=True).data
    r, alpha, s, beta = CDNOW_PARAMS.values()
    days = data["period_end"].to_numpy()[:, None] - SUMMARY["first_purchase_date"].to_numpy()
    weeks = np.maximum(days / np.timedelta64(7, "D"), 0)
    # E[X(t)] of Schmittlein, Morrison and Colombo (1987).
    expected = (r * beta / (alpha * (s - 1)) * (1 - (beta / (beta + weeks)) ** (s - 1))).sum(axis=1)
    np.testing.assert_allclose(data["cumulative_expected"], expected, rtol=1e-8)
    assert data["cumulative_actual"].iloc[-1] == 2457 + 1882  # before and after the cut-off, as CLVTools counts


def test_tracking_and_counts_with_a_season_equal_sums_over_new_customers():
    model = clv.BGNBD(seasons={"june": "June"}).with_params(
        {"r": 0.5, "alpha": 8, "a": 0.8, "b": 2.4, "purchase.june": 1.0, "purchase.vip": 0.4}
    )
    log = by_hand("a 2020-04-01 1; a 2020-06-10 1; b 2020-05-04 1; c 2020-06-12 1; c 2020-06-20 1; d 2020-06-20 1")
    summary = clv.summarize(log, purchase_dates=True).assign(vip=[0, 1, 1, 0])
    asked = [
        {"values": {"vip": row.vip}, "horizon": f"{row.age} weeks", "acquired": row.first_purchase_date}
        for row in summary[:3].itertuples()
    ]
    expected = sum(model.new_customer(**each)["expected_purchases"] for each in asked)
    assert clv.plots.tracking(summary, model).data["cumulative_expected"].iloc[-1] == pytest.approx(expected)
    chances = sum(model.count_probabilities([0, 1, 2], **each) for each in asked) + [1, 0, 0]  # d has had no time
    np.testing.assert_allclose(clv.plots.counts(summary, model, top=3).data["expected"][:3], chances)


def test_several_models_share_a_plot_and_a_bootstrap_gives_a_band():
    plot = clv.plots.tracking(SUMMARY, {"given": PARETO, "drawn": clv.BGNBD().fit(SUMMARY, bootstrap=20)})
    given, drawn = (plot.data[plot.data["family"] == name].iloc[1:] for name in ("given", "drawn"))
    assert given["low"].isna().all()
    assert ((drawn["low"] < drawn["expected"]) & (drawn["expected"] < drawn["high"])).all()
    assert len(plot.figure.axes[0].collections) == 1


def test_plots_of_the_data_count_every_customer_once():
    counted = SUMMARY["frequency"].clip(upper=7).value_counts().sort_index()
    assert clv.plots.frequency(SUMMARY, top=7).data["customers"].tolist() == counted.tolist()
    for plot, values in (
        (clv.plots.spend(SUMMARY), REPEATERS["mean_order_value"]),
        (clv.plots.time_between_purchases(SUMMARY), REPEATERS["recency"] / REPEATERS["frequency"]),
    ):
        direct = [((low <= values) & (values < high)).sum() for low, high in plot.data[["low", "high"]].to_numpy()]
        assert plot.data["customers"].tolist() == direct
        assert sum(direct) == len(REPEATERS)
    assert clv.plots.purchases_over_time(SUMMARY, period="1 day").data["actual"].sum() == 2457
    about = clv.plots.describe(SUMMARY)
    assert (about["customers"], about["repeat_purchases"], str(about["first_day"])) == (2357, 2457, "1997-01-01")
    assert about["mean_repeat_order"] == pytest.approx(
        np.average(REPEATERS["mean_order_value"], weights=REPEATERS["frequency"])
    )
    assert clv.plots.timings(SUMMARY, [1]).data["date"].tolist() == LOG["date"][:3].tolist()
    correlation = clv.plots.spend_by_frequency(SUMMARY).data["correlation"].iloc[0]
    assert correlation == pytest.approx(REPEATERS["frequency"].corr(REPEATERS["mean_order_value"]))


def test_spend_density_is_the_mixture_of_beta_primes():
    data, x = clv.plots.spend_density(SUMMARY, SPEND).data, REPEATERS["frequency"].to_numpy()[:, None]
    below = stats.betaprime(6.25 * x, 3.74, scale=15.44 / x).cdf(data["high"].to_numpy()).sum(axis=0)
    np.testing.assert_allclose(data["expected"].cumsum(), below, rtol=1e-9)


def test_holdout_plots_are_group_means_of_the_predictions(validation):
    rows = validation.predictions()
    rows["bought"] = rows["actual_purchases"] > 0
    purchases = ["actual_purchases", "expected_purchases"]
    for plot, key, columns in (
        (clv.plots.holdout_by_frequency(validation), rows["frequency"].clip(upper=7), purchases),
        (clv.plots.holdout_by_recency(validation), np.ceil(rows["recency"] / (272 / 7) * 10), purchases),
        (clv.plots.calibration(validation), np.floor(rows["p_purchase"] * 10), ["bought", "p_purchase"]),
    ):
        np.testing.assert_allclose(plot.data[["actual", "expected"]], rows.groupby(key)[columns].mean())


def test_surfaces_and_concentration_agree_with_the_scores():
    grid = clv.plots.expected_purchases(PARETO, "39 weeks", "39 weeks").data
    direct = PARETO.predict(grid[["frequency", "recency", "age"]], "39 weeks")
    np.testing.assert_allclose(grid["expected_purchases"], direct["expected_purchases"])
    np.testing.assert_allclose(clv.plots.p_alive(PARETO, "39 weeks").data["p_alive"], direct["p_alive"])
    scores = PARETO.predict(SUMMARY[:2000], spend=SPEND)
    shares = clv.plots.concentration(scores).data["value_share"]
    top = scores["clv"].nlargest(200).sum() / scores["clv"].sum()
    assert shares[[0, 10, 100]].tolist() == pytest.approx([0, top, 1], abs=1e-4)


def test_labels_are_text_not_formulas():
    values = pd.DataFrame({"cohort": [r"$5 to $\bad{", "_x"], "mean_clv": [1.0, 2.0]})
    figure, data = clv.plots.value_by_cohort(values, "mean_clv")
    figure.savefig(io.BytesIO(), format="png")
    assert data["cohort"].tolist() == values["cohort"].tolist()
    assert figure.axes[0].get_yticklabels()[0].get_text() == r"\$5 to \$\bad{"


def test_histogram_figures_at_the_published_parameters():
    table = pd.read_csv(Path(__file__).parents[2] / "examples" / "tuscan_lifestyles.csv")
    # Table 2 of Fader, Hardie and Jerath (2007).
    published = {"r": 32.83, "alpha": 37.21, "s": 12.13, "beta": 37.74, "pi": 0.63}
    fits = {"under 50": clv.HistogramModel(spike=True).with_params(published)}
    assert clv.plots.histogram_purchases(fits, table).data["error"].mean() == pytest.approx(0.098, abs=5e-4)  # Table 3
    life = clv.plots.histogram_lifetime(fits).data
    np.testing.assert_allclose(life["alive"], (37.74 / (37.74 + life["period"])) ** 12.13)
    counts = clv.plots.histogram_counts(fits, table).data.groupby("period")[["actual", "fitted"]].sum()
    np.testing.assert_allclose(counts, 4657)  # the cohort's size in Table 1
    assert clv.plots.histogram_holdout(fits, table, 3).data["period"].unique().tolist() == [4, 5]
    assert clv.plots.histogram_value_distribution(fits).data["share"].sum() == pytest.approx(1)
    rates = clv.plots.histogram_heterogeneity(fits).data.query("process == 'purchase'")
    np.testing.assert_allclose(rates["share_below"], stats.gamma(32.83, scale=1 / 37.21).cdf(rates["rate"]), rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: clv.plots.tracking(SUMMARY.drop(columns="repeat_purchase_dates"), PARETO), "purchase_dates=True"),
        (lambda: clv.plots.tracking(SUMMARY), "Pass a fitted purchase model"),
        (lambda: clv.plots.counts(SUMMARY, [PARETO, PARETO]), "cannot be told apart"),
        (lambda: clv.plots.calibration(SUMMARY), "result of `validate`"),
        (lambda: clv.plots.timings(SUMMARY, ["nobody"]), "no customer 'nobody'"),
        (lambda: clv.plots.frequency(SUMMARY[:0]), "no customers"),
        (lambda: clv.plots.spend(SUMMARY.assign(mean_order_value=np.nan)), "nothing to plot"),
        (lambda: clv.plots.concentration(pd.DataFrame({"clv": [1, np.nan]})), "horizon_clv"),
        (lambda: clv.plots.value_by_cohort(pd.DataFrame({"cohort": "a", "x": [1, 2]}), "x"), "one as_of"),
    ],
)
def test_a_mistake_is_explained(call, message):
    with pytest.raises(clv.ClvsparkError, match=message):
        call()


def test_matplotlib_is_imported_only_for_plots_and_pyplot_never():
    code = """
import sys, clvspark, clvspark.report.page
assert not [name for name in sys.modules if name.startswith("clvspark.pipeline")]
clvspark.plots
assert not {"matplotlib.pyplot", "pyspark"} & set(sys.modules)
"""
    first = "import sys, clvspark; clvspark.validate; assert not {'matplotlib', 'pyspark'} & set(sys.modules)"
    for script in (first, code):
        assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr == ""
