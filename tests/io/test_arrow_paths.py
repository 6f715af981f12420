"""Arrow reads files and cells as Python does."""

import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import clvspark as clv
from clvspark.config.input import Source
from clvspark.errors import InputError
from clvspark.io.files import tables_pandas
from clvspark.io.parsing import arrow_text, date_rules, expressions_pandas

CELLS = ["7", "Ann", "", "é東", '"a,b"', '"say ""hi"""', '""', '"two\nlines"', '"x\r\ny"', "NULL", "1.50"]
FAULTS = ['12" pizza', '"open', '"a"b', "a,b", ' "a,b"', "\x00"]


@pytest.mark.parametrize("seed", range(60))
def test_a_file_is_read_alike_either_way(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    cells = rng.choice(np.array(CELLS, object), (30, 3))
    if has_fault := seed % 3 == 0:
        cells[rng.integers(30), rng.integers(3)] = FAULTS[seed // 3 % len(FAULTS)]
    title = [[], ['"Orders,\nall"', ""], ["sep=,"]][rng.integers(3)]
    text = rng.choice(["\n", "\r\n", "\r"][: 3 - bool(title)]).join([*title, "id,date,amount", *map(",".join, cells)])
    (tmp_path / "log.csv").write_bytes(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))

    def read():
        columns = ["id", "date", "amount"]
        try:
            return tables_pandas.LocalFile(str(tmp_path / "log.csv"), Source(), columns).frame(columns)
        except InputError as error:
            return pd.DataFrame({"id": [str(error)]})

    found = read()
    monkeypatch.setattr(tables_pandas, "read_well_formed", lambda *_: None)
    assert has_fault or found["id"].dtype == "string"
    pd.testing.assert_frame_equal(found.astype(object), read().astype(object))


def test_the_casts_read_times_as_the_patterns_do():
    rng = np.random.default_rng(0)
    moments = pd.to_datetime(rng.integers(-(2**31), 2**32 - 2**28, 3000), unit="s")
    endings = rng.choice(["", ".5", ".123456789Z", "Z", "+05:30", " -0500", "-0000", " +14:00"], len(moments))
    text = [
        f"{moment:%Y-%m-%d{rng.choice(['T', ' '])}%H:%M:%S}{end}" for moment, end in zip(moments, endings, strict=True)
    ]
    text += ["2024-02-29", "2000-02-29", "1900-02-29", "2023-02-29", "2024-04-31", "2024-01-01 24:00:00"]
    rules = date_rules.rules_for_clues({date_rules.CLOCK_CLUE}, "date", "input")
    expected = expressions_pandas.written_times(pd.Series(text, dtype=object), rules)
    np.testing.assert_array_equal(arrow_text.iso_times(pa.array(text)), expected)


ORDERS = pd.DataFrame({"customer_id": list("aab"), "date": ["2024-01-01"] * 2 + ["2024-01-09"], "amount": [50, 50, 20]})


def test_a_number_and_its_text_are_one_value():
    found = clv.summarize(ORDERS.assign(order=[1001, "1001", 1002], store=[1, "1", 2]), order_id="order", by="store")
    assert found[["first_order_value", "store"]].to_numpy().tolist() == [[50, "1"], [20, "2"]]


def test_long_decimals_and_bytes_stay_apart():
    orders = [decimal.Decimal(10**18 + each) for each in range(3)]
    found = clv.summarize(ORDERS.assign(order=orders, customer_id=[b"\xff", b"\xff", b"\xfe"]), order_id="order")
    assert sorted(found["first_order_value"]) == [20, 100]
    assert clv.summarize(ORDERS.assign(customer_id=[b"\xff", b"\xff", b"\xfe"]))["customer_id"].tolist() == [
        b"\xfe",
        b"\xff",
    ]
    assert len(clv.summarize(ORDERS.assign(customer_id=orders), exclude_customers=[10**18 + 1])) == 2
