"""Logs of no known platform with rows that are not sales, or with a layout or dates that would be misread."""

import re

import numpy as np
import pandas as pd
import pytest
import yaml

import clvspark as clv
from tests.io.logs.test_guesses import SHOP, SUMMARY, warned

SOME = np.arange(len(SHOP)) % 7 == 3


@pytest.mark.parametrize(
    ("name", "usual", "marked"),
    [
        ("test", "FALSE", "TRUE"),
        ("is_test", 0, 1),
        ("livemode", True, False),
        ("Refunded", "no", "yes"),
        ("cancelled_at", None, "2024-01-05 10:00"),
        ("paid_at", "2024-01-05", None),
        ("Status", "Sales Order", "Quotation"),
        ("STATUS", "SUCCESS", "QUEUED"),
        ("payment_status", "paid", "under review"),
        ("kind", "capture", "authorization"),
        ("Transaction Type", "Invoice", "Payment"),
        ("type", "charge", "payout"),
        ("event_name", "purchase", "add_to_cart"),
        ("mode", "live", "test"),
        ("column 7", "ok", "declined"),
        ("cancelled", "Nein", "Ja"),
        ("void", None, "VOID"),
        ("cancel_reason", None, "customer"),
        ("date_cancelled", None, "2024-01-05"),
        ("is_paid", "true", None),
        ("test_account", 0, -1),
        ("line_item_status", "pending", "cancelled"),
        ("status", "Authorised", "Refused"),
        ("subscription_payment_status", "paid", "renewal_failed"),
    ],
)
def test_the_setting_to_paste_leaves_the_marked_rows_out(name, usual, marked):
    log = SHOP.assign(**{name: [marked if each else usual for each in SOME]})
    ((key, value),) = re.findall(r"To paste: input\.(\w+): (\{.*?\]\})", warned(log))
    assert warned(log, **(answer := {key: yaml.safe_load(value)})) == ""
    pd.testing.assert_frame_equal(clv.summarize(log, **answer), clv.summarize(SHOP[~SOME]))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("test", ["A", "B"]),
        ("test", [False]),
        ("state", ["OK", "TX", "New York"]),
        ("payment_type", ["invoice", "transfer", "gift card"]),
        ("payment", ["Visa 4242", None]),
        ("order_type", ["scheduled", "instant"]),
        ("store_email", [f"store{i}@shop.com" for i in range(30)]),
        ("status", ["completed", "processing", "shipped", "ready for pickup", "partially paid"]),
        ("payment_type", ["card", "transfer", "gift card"]),
        ("product_type", ["Draft beer", "Test", "Sale"]),
        ("order_type", ["purchase", "subscription", "wholesale"]),
        ("campaign", ["sale", "spring", "returning"]),
        ("paid_at", ["2024-01-05", "2024-02-06"]),
        ("cancelled_at", [None]),
        ("refunded", ["0.00"]),
        ("sales_rep_email", [f"rep{i}@shop.com" for i in range(30)]),
    ],
)
def test_a_clean_log_is_free_of_warnings(name, values):
    assert warned(SHOP.assign(**{name: np.resize(np.array(values, object), len(SHOP))})) == ""


def test_doubts_do_not_end_with_the_first_rows(engine):
    place = np.arange(12_000)
    days = (np.datetime64("2024-01-01") + place // 100).astype(str)
    log = pd.DataFrame({"customer_id": place % 997 + 1, "date": days, "price": 5 + place % 11})
    log["test"], log["gateway"] = np.where(place == 7001, "true", ""), np.where(place == 6002, "failed", "ok")
    log["refund"], log["units"] = np.where(place == 8003, "4.50", ""), np.where(place > 8000, 1 + place % 5, 1)
    said = warned(engine.spark.createDataFrame(log) if engine.spark else log, amount="price")
    assert all(f"To paste: input.{each}" in said for each in ("keep: {test", "drop: {gateway", "refunded", "quantity"))


def test_a_charge_that_is_created_a_cycle_early_raises_a_question():
    def log(days):
        created = (pd.to_datetime(SHOP["date"]) - pd.Timedelta(days=days)).astype(str)
        return SHOP.rename(columns={"date": "PROCESSED_AT"}).assign(CREATED_AT=created)

    with pytest.raises(clv.InputError, match="could be 'CREATED_AT' .*'PROCESSED_AT'"):
        clv.summarize(log(30))
    assert "the date is 'CREATED_AT'" in warned(log(0))


def test_an_order_that_is_sent_again(read):
    rows = """
    order | customer_id | date       | amount
    T1    | a           | 2024-01-01 | 10
    T1    | a           | 2024-01-06 | 10
    T2    | a           | 2024-01-07 | 20
    T2    | a           | 2024-01-09 | -5
    1     | b           | 2024-01-01 | 3
    1     | c           | 2024-01-02 | 3
    1     | b           | 2024-01-03 | 3
    """
    assert read(rows, order_id="order")["a"] == (3, 35) and "1 order came again" in read.warnings
    assert read(rows, order_id="order", resent_orders="drop") == {"a": (2, 25), "b": (2, 6), "c": (1, 3)}
    assert read(rows, order_id="order", resent_orders="keep")["a"] == (3, 35) and read.warnings == ""


@pytest.mark.parametrize(
    ("written", "misread", "field"), [("%d/%m/%y", "%y/%m/%d", "year"), ("%d/%m/%Y", "%m/%d/%Y", "month")]
)
def test_dates_that_a_spreadsheet_has_turned(written, misread, field):
    log = clv.simulate_orders(1500, seed=2).loc[lambda log: log["date"] > "2024-03-01"]
    log = log[log["date"] < "2024-08-01"].assign(date=lambda log: log["date"] - pd.DateOffset(years=4))
    turned = pd.to_datetime(log["date"].dt.strftime(written), format=misread, errors="coerce")
    assert "spreadsheet" not in warned(log)
    log["date"] = turned.where(log["date"].dt.day <= 12, log["date"])
    assert f"day and {field} were exchanged. A spreadsheet" in warned(log, max_rejected_share=1)


def test_events_of_google_analytics(read):
    rows = """
    event_timestamp  | user_pseudo_id       | purchase_revenue
    1705312800000000 | 123456789.1705312800 | AU $12.50
    1705399200000000 | 123456789.1705312800 | AUD $1,000.00
    """
    assert read(rows) == {"123456789.1705312800": (2, 1012.5)}
    assert str(read.summary["last_purchase_date"][0])[:10] == "2024-01-16"


def test_a_refusal_shows_an_example_and_no_customer(read):
    with pytest.raises(clv.InputError, match="'unreadable amount' has .*amount '12 dollars'") as refusal:
        read("customer_id | date | amount \n ann | 2024-01-01 | 12 dollars")
    assert "ann" not in str(refusal.value)


def test_yearly_files_are_one_log(tmp_path):
    for year, rows in SHOP.groupby(SHOP["date"].str[:4]):
        rows.to_parquet(tmp_path / f"{year}.parquet", index=False)
    for given in (tmp_path, tmp_path / "20*.parquet", sorted(tmp_path.iterdir()), [*map(str, tmp_path.iterdir())] * 2):
        pd.testing.assert_frame_equal(clv.summarize(given), SUMMARY)


ODOO = """
Order Reference | Customer | Order Date          | Total | Status      | Order Lines/Product | Order Lines/Subtotal
S1              | Ann      | 2024-01-01 10:00:00 | 33    | Sales Order | Desk                | 10
                |          |                     |       |             | Chair               | 20
S2              | Bob      | 2024-01-02 10:00:00 | 99    | Quotation   | Desk                | 40
                |          |                     |       |             | Lamp                | 50
S3              | Ann      | 2024-01-03 10:00:00 | 11    | Sales Order | Pen                 | 7
                |          |                     |       |             | Ink                 | 2
                |          |                     |       |             | Pad                 | 1
"""


@pytest.mark.parametrize("order", [None, "Order Reference"])
def test_blank_cells_are_those_of_the_order_above(read, order):
    assert read(ODOO, order_id=order) == {"Ann": (2, 44), "Bob": (1, 99)} and "quotation (1)" in read.warnings
    lines = {"amount": "Order Lines/Subtotal", "line_amounts": bool(order), "drop": {"Status": "quotation"}}
    assert read(ODOO, order_id=order, **lines) == {"Ann": (2, 40)}
    with pytest.raises(clv.InputError, match="no customer id: 4"):
        read(ODOO, fill_down=False)


def test_totals_are_not_taken_for_lines():
    totals = pd.DataFrame({"amount": [10.0, 20, 30], "product": ["Net sales", "VAT", "Gross sales"]})
    said = warned(pd.concat([SHOP.assign(product="tea"), totals]))
    assert "3 of" in said and "To paste: input.fill_down: true" in said


def test_a_drop_that_misses_one_spelling_of_a_mark():
    log = SHOP.assign(is_test=np.resize(["false", "true", "1"], len(SHOP)))
    assert "'is_test' seems to mark" in warned(log, drop={"is_test": "true"})


def test_ten_digits_that_could_be_a_packed_time_are_refused():
    with pytest.raises(clv.InputError, match="1701011030, which are dates only with a unit"):
        clv.summarize(pd.DataFrame({"customer_id": 1, "date": [1701011030, 1802280900], "amount": 1}))


QUICKBOOKS = """Sales by Customer Detail
,Date,Transaction Type,Num,Product/Service,Amount
Ann Ltd,,,,,
,01/15/2024,Invoice,1001,Fees,100.00
,02/15/2024,Invoice,1002,Fees,50.00
Total for Ann Ltd,,,,,$150.00
Bob,,,,,
,01/20/2024,Invoice,1003,Fees,10.00
Total for Bob,,,,,$10.00
"""


def test_a_report_with_customers_as_headings_is_named(engine, tmp_path):
    (path := tmp_path / "sales.csv").write_text(QUICKBOOKS)
    given = {"input": {"path": str(path), "customer_id": "Product/Service"}, "output": {"path": str(tmp_path / "out")}}
    for attempt in (lambda: engine.run(given, "aggregate"), lambda: clv.summarize(pd.read_csv(path, skiprows=1))):
        with pytest.raises(clv.InputError, match="report with headings .*'Total for Ann Ltd'"):
            attempt()


def test_refunds_from_after_an_earlier_date_are_warned_of():
    log = SHOP.assign(back=SOME * 1.5)
    assert "refunds from after 2024-06-30" in warned(log, refunded="back", as_of="2024-06-30")
    assert warned(log, refunded="back", as_of="2024-12-30") == warned(SHOP, as_of="2024-06-30") == ""
