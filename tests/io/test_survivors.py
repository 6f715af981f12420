"""Tables of survivors, in Python and on the command line."""

import json

import pytest

import clvspark as clv
from clvspark.cli import main

LAYOUTS = [
    "cohort,period,customers\na,0,1000\na,1,631\na,2,468\na,3,382\nb,0,1000\nb,1,869\nb,2,743\n",
    "Year;a;b;Total\n0;1000;1000;2000\n1;631;869;1500\n2;468;743;1211\n3;382;;382\n",
    'Cohort,Size,Month 0,Month 1,Month 2,Month 3\na,"1,000","1,000",631,468,382\nb,"1,000","1,000",869,743,\n',
]


def fitted(folder, text):
    (folder / "survivors.csv").write_text(text)
    return clv.SBG("1 year").fit_survivors(str(folder / "survivors.csv"))


def test_every_layout_gives_the_same_fits(tmp_path):
    fits = [fitted(tmp_path, text) for text in LAYOUTS]
    assert [list(each.cohorts) for each in fits] == [["a", "b"]] * 3
    assert [each.pooled.customers for each in fits] == [2000] * 3
    assert all(each.pooled.params == pytest.approx(fits[0].pooled.params) for each in fits)


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("0,100\n1,60\n3,40", "none left out"),
        ("0,100\n1,60\n1,60", "each period once"),
        ("0,1\n1,0.6\n2,0.4", "not shares"),
        ("0,100%\n1,60%\n2,40%", "'100%'"),
        ("0,100\n1,60\n2,70", "more than before"),
        ("0,100\n1,60\n2,0", "blank"),
    ],
)
def test_a_table_that_would_mislead_is_refused(tmp_path, rows, said):
    with pytest.raises(clv.InputError, match=said):
        fitted(tmp_path, "period,customers\n" + rows)


def test_the_command_values_a_subscriber(tmp_path, capsys):
    expected = fitted(tmp_path, LAYOUTS[0]).cohorts["a"].retention(3)
    command = ["survivors", str(tmp_path / "survivors.csv"), "--period", "1 year", "--periods", "3"]
    main([*command, "--price", "100", "--margin", "50%", "--json"])
    values = [row["clv"] for row in json.loads(capsys.readouterr().out)[0]["retention"]]
    assert values == pytest.approx((50 * expected["discounted_remaining_periods"]).tolist())
    main(command)
    assert "remaining_periods" in capsys.readouterr().out


def test_cohorts_that_are_named_by_their_year_are_not_periods(tmp_path):
    fits = fitted(tmp_path, "year,0,1,2,3\n2020,1000,631,468,382\n2021,1000,869,743,\n")
    assert list(fits.cohorts) == ["2020", "2021"]
    assert fits.pooled.params == pytest.approx(fitted(tmp_path, LAYOUTS[0]).pooled.params)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("cohort,0,1,2,6\na,1000,631,468,262\n", "none left out"),
        ("cohort,0,1,2\na,1000,631,468\nb,,869,743\n", "its size in period 0"),
        ("cohort,period,customers\na,0,1000\na,1,631\nb,1,869\nb,2,743\n", "its size in period 0"),
    ],
)
def test_periods_are_never_shifted(tmp_path, text, said):
    with pytest.raises(clv.InputError, match=said):
        fitted(tmp_path, text)
