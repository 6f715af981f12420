"""The general means of reading a log. Every expected figure is worked out by hand from the rows above it."""

import numpy as np
import pandas as pd
import pytest

import clvspark as clv
from clvspark.config import load_settings
from clvspark.customers.steps import make_plan, parse_log
from clvspark.findings import ignore

LINES = """
order | customer_id | date       | status | amount | refunded
1     | ann         | 2024-01-01 | Paid   | 30     | 10
1     |             |            |        |        |
2     | ann         | 2024-01-05 | paid   | 20     | 0
2     | ann         | 2024-01-05 | paid   | 20     | 0
3     | bob         | 2024-01-02 | failed | 99     |
3     | bob         | 2024-01-02 |        |        |
4     | bob         | 2024-01-03 | paid   | 15     | -18
      | cy          | 2024-01-03 | paid   | 5      |
      | cy          | 2024-01-03 | paid   | 5      |
5     | dee         | 2024-01-04 | paid   | 40     |
5     | dee         | 2024-01-04 | paid   | -10    |
5     | dee         | 2024-01-06 | paid   | -5     |
6     |             | 2024-01-06 | paid   | 7      |
"""
BY_ORDER = {"order_id": "order", "refunded": "refunded", "keep": {"status": "paid"}, "guests": "skip"}


def test_an_order_counts_once_and_its_lines_share_its_status(read):
    assert read(LINES, **BY_ORDER) == {"ann": (2, 40), "bob": (1, 0), "cy": (1, 10), "dee": (1, 25)}
    assert read.warnings == ""


def test_every_row_is_accounted_for():
    header, *rows = ([cell.strip() for cell in line.split("|")] for line in LINES.strip().splitlines())
    log = parse_log(pd.DataFrame(rows, columns=header), load_settings(overrides={"input": BY_ORDER}))
    counts = {name: rows for name, rows in make_plan(log, None, ignore).window.counts.items() if rows}
    expected = {"read": 13, "used": 6, "refunds": 1, "dropped": 2, "guests": 1, "order_lines": 3}
    assert counts == {f"rows_{name}": rows for name, rows in expected.items()}


def test_lines_with_amounts_of_their_own_are_not_taken_for_one_total(read):
    lines = "order | customer_id | date | amount | units\n1 | a | 2024-01-01 | 5 | 2\n1 | a | 2024-01-01 | 7 | 1"
    with pytest.raises(clv.InputError, match="several totals: 2.*input.line_amounts: true"):
        read(lines, order_id="order")
    assert read(lines, order_id="order", line_amounts=True) == {"a": (1, 12)}
    assert read(lines, order_id="order", quantity="units") == read(lines, amount="units*amount") == {"a": (1, 17)}


def test_drop_and_rows_of_refunds(read):
    rows = """
    customer_id | date       | amount | kind   | shop
    a           | 2024-01-01 | 50     | sale   | 1
    a           | 2024-01-02 | 20     | Refund | 1
    a           | 2024-01-03 | -5     | refund | 1
    a           | oops       | oops   | sale   |
    b           | 2024-01-03 | 9      | sale   | 2
    """
    assert read(rows, drop={"Shop": [None, 2]}, refund_rows={"kind": "refund"}) == {"a": (1, 25)}
    with pytest.raises(clv.InputError, match=r"kind is not in input.keep \(5\)"):
        read(rows, keep={"kind": "sales"})


CURRENCIES = """
customer_id | date       | amount | currency
a           | 2024-01-01 | $10    | USD
a           | 2024-01-10 | €10    | eur
b           | 2024-02-10 | €10    | EUR
"""


def test_exchange_rates_hold_from_their_date(read):
    rates = pd.DataFrame(
        {"currency": ["usd", "EUR", "EUR"], "rate": [1, 2, 3], "date": [None, "2024-01-10", "2024-02-01"]}
    )
    assert read(CURRENCIES, currency="currency", exchange_rates=rates) == {"a": (2, 30), "b": (1, 30)}
    with pytest.raises(clv.InputError, match="no exchange rate: 1"):
        read(CURRENCIES, currency="currency", exchange_rates=rates.iloc[[0, 2]])


def test_several_currencies_are_never_added_up(read):
    assert read(CURRENCIES, currency="currency", exchange_rates={"USD": 1, "EUR": 1.5}) == {"a": (2, 25), "b": (1, 15)}
    assert read(CURRENCIES, currency="currency", keep={"currency": "EUR"}) == {"a": (1, 10), "b": (1, 10)}
    with pytest.raises(clv.InputError, match=r"several currencies: EUR \(2\), USD \(1\)"):
        read(CURRENCIES, currency="currency")
    with pytest.raises(clv.InputError, match=r"no rate for some of 'currency': USD \(1\)"):
        read(CURRENCIES, currency="currency", exchange_rates={"EUR": 1})


IDS = """
customer_id   | phone | date       | amount
Ann@Shop.com  |       | 2024-01-01 | 1
ann@shop.com  | 555   | 2024-01-02 | 2
0             | 777   | 2024-01-02 | 4
              | 777   | 2024-01-03 | 8
Bo\xa0Lee     |       | 2024-01-03 | 16
Bo Lee        |       | 2024-01-04 | 32
bo lee        |       | 2024-01-04 | 64
"""


def test_the_spellings_of_an_id_are_one_customer_under_the_first(read):
    ids = {"fallback_id": "phone", "guest_ids": [0]}
    others = {"777": (2, 12), "Bo\xa0Lee": (2, 48), "bo lee": (1, 64)}
    assert read(IDS, **ids) == {"Ann@Shop.com": (2, 3), **others}
    assert read(IDS, **ids, exclude_customers=["ANN@shop.com"]) == others
    assert read(IDS, **ids, ignore_email_case=False) == {"Ann@Shop.com": (1, 1), "ann@shop.com": (1, 2), **others}


def test_offsets_are_applied_ignored_or_supplied(read):
    def day(written, **options):
        read(f"customer_id | date | amount\na | {written} | 1", **options)
        return str(read.summary["first_purchase_date"][0])[:10]

    assert day("2024-03-01 22:00:00 -0500") == "2024-03-02"
    assert day("2024-03-01 22:00:00 -0500", times="as_written") == "2024-03-01"
    assert day("2024-03-02 03:00:00", times="utc", timezone="America/New_York") == "2024-03-01"


def test_as_of_may_have_a_time(read):
    rows = "customer_id | date | amount\n" + "\n".join(f"a | 2024-01-01 {hour:02}:00:00 | 1" for hour in (9, 11, 13))
    assert read(rows, time_unit="hour", as_of="2024-01-01 12:30", timezone="Asia/Tokyo") == {"a": (2, 2)}
    assert read.summary["age"].tolist() == [3.5]


@pytest.mark.parametrize("excluded", [7, 7.0, np.int64(7), "7", "7.0"])
def test_float_ids_can_be_excluded(excluded):
    log = pd.DataFrame({"customer_id": [7.0, 8.0], "date": "2024-01-01", "amount": 1})
    assert clv.summarize(log, exclude_customers=[excluded])["customer_id"].tolist() == [8]


@pytest.mark.parametrize("seed", range(5))
def test_splitting_orders_into_lines_changes_nothing(seed):
    rng, orders = np.random.default_rng(seed), clv.simulate_orders(60, seed=seed).rename_axis("order").reset_index()
    lines = orders.loc[orders.index.repeat(rng.integers(1, 4, len(orders)))].astype({"customer_id": "Int64"})
    for name in ("customer_id", "date", "amount"):
        lines[name] = lines[name].mask(lines["order"].duplicated() & (rng.random(len(lines)) < 0.5))
    found = clv.summarize(lines.sample(frac=1, random_state=seed), order_id="order")
    pd.testing.assert_frame_equal(found, clv.summarize(orders), check_dtype=False)
