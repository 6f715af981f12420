"""Replacing some scores and not others: named cohorts, and earlier dates."""

from urllib.parse import unquote

import pandas as pd
import pytest

from clvspark.errors import SettingsError, StorageError
from clvspark.pipeline.partitions import check_labels
from tests.operations.support import LAST_DAY, read, stored_log, versions

SHOPS = ["O'Neil \"x') OR ('1'='1", "../a/b\\c 100%2F*", "東京 Ünï مصر", "plain"]
LABELS = [f"all|shop={shop}" for shop in SHOPS]


def test_named_cohorts_with_awkward_labels_and_a_customer_who_moves(run, out, tmp_path):
    def aggregate_then(stages, log, changes=()):
        log.to_parquet(tmp_path / "log.parquet")
        usual = {"input.path": tmp_path / "log.parquet", "cohorts.period": "none", "cohorts.by": "shop"}
        return run(["aggregate", *stages], usual | {"as_of": LAST_DAY} | dict(changes))

    def scores():
        return read(out, "customer_clv")

    number = stored_log()["customer_id"].str[1:].astype(int)
    log = stored_log().assign(customer_id=2**53 + number, shop=[SHOPS[n % 4] for n in number])
    aggregate_then(["score"], log)
    first = scores()
    assert first["customer_id"].tolist() == [2**53 + n for n in range(48)]
    assert first["cohort"].tolist() == LABELS * 12
    folders = {unquote(file.parent.name) for file in (out / "customer_clv").glob("cohort=all*/*.parquet")}
    assert folders == {f"cohort={label}" for label in LABELS}

    # The first customer's shop is corrected, which moves them from the first cohort to the second.
    moved, before = log.assign(shop=log["shop"].where(number != 0, SHOPS[1])), versions(out)["customer_clv"]
    with pytest.raises(SettingsError, match="1 customer.* changed cohort") as refusal:
        aggregate_then(["score"], moved, {"output.cohorts": LABELS[1]})
    assert f"Add {LABELS[0]!r}" in str(refusal.value) and versions(out)["customer_clv"] == before

    done = aggregate_then(["score"], moved, {"output.cohorts": LABELS[:3], "value.margin": 0.5})
    second, named = scores(), first["cohort"] != LABELS[3]
    assert second["cohort"].tolist() == [LABELS[1], *first["cohort"][1:]]
    assert [warning.partition(",")[0] for warning in done.warnings if "margin" in warning] == ["value.margin is 0.5"]
    assert second["clv"][named].tolist() == pytest.approx((first["clv"][named] / 2).tolist())
    pd.testing.assert_frame_equal(second[~named], first[~named])
    cohorts = read(out, "cohort_clv").tail(4).set_index("cohort")
    assert cohorts["total_clv"].to_dict() == pytest.approx(second.groupby("cohort")["clv"].sum().to_dict())


def test_a_label_too_long_for_a_folder_is_refused():
    check_labels(["a" * 248, "東" * 82, "/" * 82])
    for label in ("a" * 249, "東" * 83, "/" * 83):
        with pytest.raises(SettingsError, match="249 bytes .* limit of 248"):
            check_labels([label])
    with pytest.raises(SettingsError, match="252 bytes .* Spark needs fewer"):
        check_labels(["я" * 42], is_local=True)


def test_scores_are_not_replaced_by_those_of_an_earlier_date(run, out):
    run("aggregate", {"as_of": "2024-07-31", "output.replace_later": True})
    before = versions(out)
    with pytest.raises(StorageError, match="customer_clv is as of 2024-09-30.*earlier 2024-07-31"):
        run("score")
    assert versions(out) == before


def test_some_cohorts_are_not_set_against_the_revenue_of_the_whole_business(run, out):
    whole = run(["aggregate", "fit", "score"], {"as_of": LAST_DAY})
    one = run("score", {"output.cohorts": min(read(out, "customer_clv")["cohort"])})
    assert not [text for text in one.warnings if "revenue plan" in text and text not in whole.warnings]
