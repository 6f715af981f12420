"""Covariates and settings as people save them, and the limits that no other test reaches."""

import gzip

import pandas as pd
import pytest

import clvspark as clv
from clvspark.config import load_settings
from clvspark.config.input import Source
from clvspark.customers.covariates.attach import read_calendar
from clvspark.pipeline.runs import Run
from clvspark.pipeline.stored import covariate_tables


def test_a_calendar_reads_the_same_however_it_was_saved(engine, tmp_path):
    german = "Preise;\r\n;\r\nList Price;DATE\r\n1.234,50 €;31.01.1997\r\n;\r\n(1,125);01.02.1997\r\n"
    lines = '{"date": "31 Jan 1997", "list_price": 1234.5}\n{"date": "1 Feb 1997", "list_price": -1.125}'
    exports = {
        "german.csv": german.encode("cp1252"),
        "unicode.txt": "Date\tList price\n1/31/97\t$1,234.50\n2/1/97\t-1.125\n".encode("utf-16"),
        "bars.gz": gzip.compress("date|list_price\n19970201|-1.125\n19970131|1234.5\n".encode("utf-8-sig")),
        "lines.jsonl": lines.encode(),
    }
    for name, content in exports.items():
        (tmp_path / name).write_bytes(content)
    book = pd.DataFrame({"Date": pd.to_datetime(["1997-01-31", "1997-02-01"]), "List Price": [1234.5, -1.125]})
    book.to_excel(tmp_path / "book.xlsx", index=False, startrow=2)
    run = Run(engine.spark, load_settings(overrides={"output.path": tmp_path / "out"}))
    for name in (*exports, "book.xlsx"):
        (table,) = covariate_tables(run, [Source(path=str(tmp_path / name))], "covariates.time_varying")
        days, values = read_calendar(table, ["list_price"])
        # 31 January 1997 is 9,892 days after 1 January 1970.
        assert (days.tolist(), values[:, 0].tolist()) == ([9892, 9893], [1234.5, -1.125]), name


@pytest.mark.parametrize("written", ["10%", "10 %", "0.1", "0,1"])
def test_a_discount_rate_of_ten_percent(written):
    assert load_settings(overrides=f"value.annual_discount_rate={written}").value.annual_discount_rate == 0.1


@pytest.mark.parametrize(
    ("setting", "value", "message"),
    [
        ("value.horizon", "201 years", "limit of 200 years"),
        ("value.more_horizons", [f"{n} weeks" for n in range(1, 26)], "limit of 24"),
        ("cohorts.first_amount_breaks", list(range(1, 102)), "100"),
        ("model.bootstrap", 10_001, "10,?000"),
    ],
)
def test_settings_beyond_a_limit_are_refused(setting, value, message):
    with pytest.raises(clv.SettingsError, match=message):
        load_settings(overrides={setting: value})


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_histograms_beyond_the_limit_on_cells_are_refused():
    # 800 cohorts of one customer, each seen for more than 700 periods.
    log = pd.DataFrame({"customer_id": range(800), "date": "2023-01-01", "amount": 1.0, "shop": range(800)})
    with pytest.raises(clv.SettingsError, match="more than 500,000 cells"):
        clv.histograms(log, "1 day", by="shop", as_of="2024-12-31")
