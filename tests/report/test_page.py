"""What the report says, and what it must never hold."""

import base64
import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import clvspark as clv
from clvspark.cli import main
from clvspark.page.markup import rounded
from clvspark.report.cautions import of_findings
from clvspark.report.findings import compare
from tests.validation.logs import CUTOFF, PARETO, SPEND, cdnow, simulated

pytestmark = pytest.mark.filterwarnings("ignore:.*first cohort includes them")
TUSCAN = Path(__file__).parents[2] / "examples" / "tuscan_lifestyles.csv"


def words(path):
    """The page's text, with that of its pictures."""
    page = path.read_text(encoding="utf-8")
    pictures = [base64.b64decode(data).decode() for data in re.findall(r'src="data:image/svg\+xml;base64,(.*?)"', page)]
    assert len(pictures) == page.count("<img") > 0
    assert not re.search(r"<script|<link|href=|url\(|@import", page)
    text = html.unescape(re.sub(r"<style.*?</style>|<[^>]*>", " ", "".join([page, *pictures]), flags=re.DOTALL))
    assert not re.search(r"\b(nan|inf|None)\b", text)
    return text


def test_the_opening_gives_the_value_its_interval_and_the_holdout(tmp_path):
    log = cdnow()
    summary, validation = clv.summarize(log), clv.validate(log, CUTOFF, model=PARETO, spend=SPEND)
    purchases, spend = clv.ParetoNBD().fit_cohorts(summary), clv.GammaGamma().fit_cohorts(summary)
    options = {"spend": spend, "margin": 0.3}
    text = words(clv.write_report(tmp_path / "r.html", summary, purchases, validation=validation, **options))

    cohorts = purchases.cohort_values(summary, **options)
    pooled = purchases.pooled.cohort_values(summary.drop(columns="cohort"), spend=spend.pooled, margin=0.3).iloc[0]
    total = cohorts["total_clv"].sum()
    low, high = (total * pooled[f"total_clv_{end}"] / pooled["total_clv"] for end in ("low", "high"))
    assert f"bring {rounded(total)} of profit, at a margin of 30%" in text
    assert f"90% interval: {rounded(low)} to {rounded(high)}" in text
    assert "forecast 1,666 purchases for the next 39 weeks. Customers made 1,882. The forecast was 11% too low" in text
    assert "No cohort is clearly better" in text
    assert "No margin is set" not in text


def test_what_is_missing_is_said(tmp_path):
    log, path = cdnow()[:1500], tmp_path / "r.html"
    text = words(clv.write_report(path, clv.summarize(log, amount=None, cohort_period=None), PARETO))
    for sentence in ("has not been tested on held-out data", "No amounts were modelled", "nothing to compare"):
        assert sentence in text
    text = words(clv.write_report(path, clv.summarize(log), PARETO, spend=SPEND, annual_discount_rate=0))
    assert "There is no lifetime value, only that of the next 52 weeks" in text
    assert "bring 0.00 of profit" in words(clv.write_report(path, clv.summarize(log), PARETO, spend=SPEND, margin=0))


def test_120_cohorts_fold_away_ids_stay_out_and_users_text_stays_text(tmp_path):
    log = simulated(2400, 1826)
    number = log["customer_id"].str[7:].astype(int)
    log["shop"] = np.where(number % 2, "<script>&", "$a^$")
    log["amount"] *= 1 + log.groupby("customer_id")["date"].transform("size") / 5  # frequent buyers spend more
    summary = clv.summarize(log, by="shop")
    path = clv.write_report(tmp_path / "r.html", summary, PARETO, spend=SPEND, title="<b>A & B</b>", currency="<i>")
    text, page = words(path), path.read_text(encoding="utf-8")
    assert "<summary>Value by cohort (120 rows)</summary>" in page
    assert "secret-" not in text
    assert "&lt;b&gt;A &amp; B&lt;/b&gt;" in page
    assert "<i>" not in page
    assert text.count("2015-01|shop=$a^$") >= 2  # in the table and in the chart
    assert "frequent buyers place larger orders" in text


def intervals(*values):
    value = np.array(values, dtype=float)
    labels = [f"c{i}" for i in range(len(value))]
    return pd.DataFrame({"cohort": labels, "v": value, "v_low": value / 1.1, "v_high": value * 1.1})


def test_a_cohort_is_called_better_only_where_the_intervals_bear_it_out():
    assert compare(intervals(100, 115), "v", 0.9, "", "It").startswith("No cohort is clearly better")
    assert compare(intervals(100, 140, 135), "v", 0.9, "", "It").startswith("c1 is clearly better than c0. ")
    assert compare(intervals(100, 140, *[120] * 118), "v", 0.9, "", "It").startswith("No cohort")
    assert "from 100 in c0 to 115 in c1. The intervals overlap" in compare(
        intervals(100, 115), "v", 0.9, "", "It", True
    )
    assert "none can be called better" in compare(intervals(100, np.nan), "v", 0.9, "", "It")


@pytest.mark.parametrize(
    ("value", "shown"),
    [(1234567, "1.23 million"), (999_700, "1.00 million"), (45_649, "45,600"), (78.9, "78.90"), (0, "0.00")],
)
def test_estimates_are_rounded(value, shown):
    assert rounded(value) == shown


def test_a_validation_of_another_model_is_refused(tmp_path):
    log = cdnow()
    other = clv.BGNBD().with_params({"r": 0.24, "alpha": 4.4, "a": 0.79, "b": 2.4})
    with pytest.raises(clv.SettingsError, match="Validate that model"):
        clv.write_report(tmp_path / "r.html", clv.summarize(log), other, validation=clv.validate(log, model=PARETO))


def test_the_histogram_command_writes_a_report(tmp_path):
    path = tmp_path / "new" / "page.html"
    main(["histogram", str(TUSCAN), "--spike", "--margin", "0.42", "--currency", "$", "--report", str(path)])
    text = words(path)
    assert "“50 and over” is clearly better than “under 50”" in text
    # The values at the maximum of the likelihood, found by direct optimisation of the paper's equation 7.
    assert re.search(r"\$87\.7\d in “50 and over”, against \$45\.4\d in “under 50”", text)
    assert "no differences between customers in purchase rates" in text
    assert "under 50: held-out periods" in text


def test_a_page_never_replaces_another_kind_of_file(tmp_path):
    from clvspark.page.markup import save

    (tmp_path / "log.csv").write_text("kept")
    with pytest.raises(clv.StorageError, match="left alone"):
        save("page", tmp_path / "log.csv")
    assert (tmp_path / "log.csv").read_text() == "kept"


def test_a_warning_that_names_customers_is_retold_without_them():
    till = pd.DataFrame({"customer_id": "secret-till", "date": [pd.Timestamp("2015-03-01")] * 3000, "amount": 1.0})
    log = pd.concat([simulated(200, 300), till, till.head(3).assign(date=pd.NaT)])
    with pytest.warns(UserWarning):
        found = clv.customer_base(log, exclude_customers=["secret-unknown"]).findings
    assert [each.code for each in found if "secret-" in each.text] == ["unmatched_ids", "shared_id"]
    said = " ".join(of_findings(found))
    assert "secret-" not in said
    for sentence in ("If guests or tills share them", f"3 of the log's {len(log):,} rows", "1 further warning"):
        assert sentence in said
