"""What the pages must own up to."""

import re

import numpy as np
import pandas as pd
import pytest

import clvspark as clv
from clvspark.cli import main
from clvspark.page import markup
from clvspark.report import cautions, findings, value_plots
from tests.report.test_page import TUSCAN, words
from tests.validation.logs import CUTOFF, PARETO, SPEND, cdnow, simulated

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def page(tmp_path):
    return lambda summary, model=PARETO, **more: words(clv.write_report(tmp_path / "r.html", summary, model, **more))


def careful(text):
    return text[text.index("What to be careful of") : text.index("The cohorts")]


def test_faults_of_the_log_reach_the_page_and_settings_stay_below(page):
    till = pd.DataFrame({"customer_id": 0, "date": pd.date_range("1997-01-01", "1998-06-30"), "amount": 1.0})
    text = page(clv.summarize(pd.concat([cdnow(), till]), as_of="1998-09-30"), spend=SPEND)
    assert cautions.SHARED_ID in text and cautions.ENDS_EARLY in text
    assert "value.margin" in text and not re.search(r"value\.margin|as_of|input\.", careful(text))
    log = cdnow()
    log.loc[log["date"] >= "1998-06-10", "date"] += pd.Timedelta(days=365)
    log.loc[0, "date"] = pd.Timestamp("1996-10-01")
    text = page(clv.summarize(log))
    assert cautions.QUIET_END in text and cautions.QUIET_START in text


def test_a_swollen_cohort_is_not_ranked(page):
    log = simulated(6000, 1460)
    summary = clv.summarize(log[log["date"] >= "2017-01-01"], cohort_period="year")
    text = page(summary, clv.ParetoNBD().fit_cohorts(summary), spend=clv.GammaGamma().fit(summary))
    assert cautions.LEFT_CENSORED in text and "The ranking leaves out 2017," in text
    assert "Fewer than two cohorts" in text and "clearly better" not in text
    assert "The interval is for the expected value. It leaves out chance" in text


def test_a_validation_must_be_of_the_same_log(page):
    result = clv.validate(cdnow(), CUTOFF, model=PARETO, spend=SPEND)
    for other in (simulated(300, 700), cdnow().assign(date=lambda rows: rows["date"] + pd.Timedelta(days=9))):
        with pytest.raises(clv.SettingsError, match="another log"):
            page(clv.summarize(other), validation=result)
    text = page(clv.summarize(cdnow(), as_of="1997-12-31")[::3], validation=result)
    assert "30 June 1998, after the date of these values" in text
    assert "revenue" not in text.lower() and "interval of the expected value" not in text


def test_bg_nbd_and_a_wide_interval_get_cautions(page):
    summary = clv.summarize(cdnow(), as_of="1997-04-15", cohort_period=None)
    text = page(summary, clv.BGNBD().fit(summary), spend=SPEND)
    assert f"bought only once ({(summary['frequency'] == 0).mean():.0%} of the customers)" in text
    text = page(summary, clv.ParetoNBD().fit(summary), spend=clv.GammaGamma().fit(summary))
    assert "poorly determined" in text and "bought only once" not in text
    summary = clv.summarize(cdnow(), cohort_period=None)
    text = page(summary, clv.ParetoNBD().fit(summary), spend=clv.GammaGamma().fit(summary))
    for absent in (
        "poorly determined",
        cautions.SHARED_ID,
        cautions.LEFT_CENSORED,
        cautions.QUIET_END,
        cautions.ENDS_EARLY,
    ):
        assert absent not in text


def test_sign_ups_are_expected_to_have_bought(page):
    random, size, days = np.random.default_rng(0), 30_000, 730
    start = random.integers(0, days, size)
    life = np.minimum(random.exponential(7 / random.gamma(0.6, 1 / 15, size)), days - start)
    who = np.repeat(np.arange(size), random.poisson(random.gamma(0.8, 1 / 280, size) * life))
    dates = {"joined": start[who], "date": start[who] + np.ceil(random.random(len(who)) * life[who])}
    log = pd.DataFrame({name: pd.Timestamp("2015-01-01") + pd.to_timedelta(day, "D") for name, day in dates.items()})
    log = log.assign(customer_id=who, amount=10.0)
    truth = clv.ParetoNBD().with_params({"r": 0.8, "alpha": 40, "s": 0.6, "beta": 15})
    options = {"signup_date": "joined", "cohort_period": None}

    curve = clv.plots.tracking(clv.validate(log, "26 weeks", model=truth, spend=False, **options)).data
    for part in (curve[:-26], curve[-26:]):  # About 8,000 and 1,500 purchases, so chance is near 2% and 4%.
        assert part["expected"].sum() == pytest.approx(part["actual"].sum(), rel=0.1)
    summary = clv.summarize(log, **options)
    counts = clv.plots.counts(summary, truth).data
    assert counts["expected"][0] == 0
    np.testing.assert_allclose(counts["expected"][1:3], counts["actual"][1:3], rtol=0.07)
    assert clv.plots.describe(summary)["repeat_share"] == pytest.approx((summary["frequency"] > 1).mean())
    text = page(summary, truth, spend=SPEND)
    assert "A sign-up, who may never buy, is worth" in text and "new customer's repeat" not in text
    with pytest.warns(UserWarning, match="no sign-up who never bought"):
        clv.histograms(log, "26 weeks", **options)


def test_a_cohort_of_totals_is_left_out_and_json_lines_are_read(tmp_path):
    table = clv.read_histograms(TUSCAN)
    total = table.groupby(["period", "purchases"], as_index=False)["customers"].sum()
    for label in ("Total", "Everyone"):
        pd.concat([table, total.assign(cohort=label)]).to_json(tmp_path / "a.jsonl", orient="records", lines=True)
        with pytest.warns(UserWarning, match=f"'{label}' is the sum of the others"):
            pd.testing.assert_frame_equal(clv.read_histograms(tmp_path / "a.jsonl"), table)
    total.loc[0, "customers"] += 1
    assert clv.read_histograms(pd.concat([table, total.assign(cohort="Total")]))["cohort"].nunique() == 3


def test_the_histogram_page_warns_of_a_poor_holdout(tmp_path):
    table = clv.read_histograms(TUSCAN).query("cohort == 'under 50'").copy()
    late = table["period"] >= 4
    table.loc[late & (table["purchases"] > 0), "customers"] *= 3
    buyers = table[table["purchases"] > 0].groupby("period")["customers"].sum()
    table.loc[late & (table["purchases"] == 0), "customers"] = 4657 - buyers[[4, 5]].to_numpy()
    table.to_csv(tmp_path / "a.csv", index=False)
    main(["histogram", str(tmp_path / "a.csv"), "--report", str(tmp_path / "r.html")])
    text = words(tmp_path / "r.html")
    assert "The model forecasts poorly there" in text and "Revenue from a new customer" in text
    assert "--margin" in text and "--" not in careful(text)


def test_figures_read_naturally_and_the_axis_title_fits():
    assert (findings.length(3652), findings.length(2000)) == ("10 years", "5.5 years")
    assert [markup.counted(value) for value in (25.58, 2.54, 12345)] == ["26", "2.5", "12,300"]
    values = pd.DataFrame({"cohort": ["W" * 40, "M" * 40], "v": [1.0, 2.0]})
    label = "Repeat value of a new customer, 90% interval of the expected value"
    figure = value_plots.value_by_cohort(values, "v", label).figure
    figure.draw_without_rendering()
    box = figure.texts[0].get_window_extent()
    assert 0 < box.x0 < box.x1 < figure.bbox.x1


def test_a_young_cohort_is_not_ranked(page):
    log = simulated(6000, 800)
    summary = clv.summarize(log, cohort_period="year")
    text = page(summary, clv.ParetoNBD().fit_cohorts(summary), spend=clv.GammaGamma().fit(summary))
    assert "It is too early to rank 2017," in text
    values = pd.DataFrame({"cohort": ["2016", "2017"], "value": [1.0, 2.0]})
    figure = value_plots.value_by_cohort(values, "value", "", ["2017"]).figure
    assert [line.get_xdata().tolist() for line in figure.axes[0].lines if line.get_label() == "Not ranked"] == [[2.0]]


def test_no_dropout_comes_before_a_harmless_boundary_with_its_share_of_the_value(page):
    rng, age = np.random.default_rng(0), np.full(600, 100.0)
    x = rng.poisson(rng.gamma(2, 0.05, 600) * age)
    stay = pd.DataFrame({"frequency": x, "recency": np.where(x > 0, 99.9, 0), "age": age, "cohort": "b"})
    life = np.full(600, 30.0)  # Lives are more alike than any one rate of dropout makes them.
    x = rng.poisson(rng.gamma(2, 0.2, 600) * life)
    leave = pd.DataFrame({"frequency": x, "recency": life * x / (x + 1), "age": age, "cohort": "a"})
    summary = pd.concat([leave, stay], ignore_index=True).assign(customer_id=range(1200), mean_order_value=20.0)
    summary["first_purchase_date"] = pd.Timestamp("2020-01-01")
    summary["as_of"] = pd.Timestamp("2020-01-01") + pd.Timedelta(weeks=100)
    summary["last_purchase_date"] = summary["first_purchase_date"] + pd.to_timedelta(7 * summary["recency"], "D")
    text = careful(page(summary.assign(first_order_value=20.0), clv.ParetoNBD().fit_cohorts(summary, pooling="none")))
    assert re.search(r"fit for b .*?no dropout.*?That affects 100% .*?fit for a .*?treated as alike", text)


def test_one_huge_order_does_not_hide_that_spend_rises_with_frequency(page):
    summary = clv.summarize(simulated(3000, 730), cohort_period=None)
    summary["mean_order_value"] *= (1 + summary["frequency"]) ** 0.4
    summary.loc[summary.index[summary["frequency"] == 1][0], "mean_order_value"] = 168_470
    assert "frequent buyers place larger orders" in careful(page(summary, spend=SPEND))


@pytest.mark.parametrize("seed", range(3))
def test_a_peak_each_december_is_no_fault_of_the_log(page, seed, recwarn):
    log = simulated(18_000, 4018, seed)
    log["date"] -= pd.Timedelta(days=31)
    kept = np.random.default_rng(seed).random(len(log)) < np.where(log["date"].dt.month == 12, 1.0, 0.2)
    text = page(clv.summarize(log[kept], cohort_period="year"))
    assert not [each for each in recwarn if "first 30 days" in str(each.message)]
    assert cautions.QUIET_END not in text and cautions.LEFT_CENSORED not in text
