"""Exports of known platforms, with no settings. The rows here are made up, under the platforms' own headers."""

import pandas as pd
import pytest

import clvspark as clv
from clvspark import pipeline
from tests.operations import support

# From the README of the reference data.
TOTALS = {
    "shopify": (1474, 4496, 320665.64),
    "stripe": (1472, 4720, 304281.94),
    "woocommerce": (1418, 4151, 270282.61),
    "online_retail": (543, 2124, 1018872.75),
}


def totals(summary):
    revenue = summary["first_order_value"].sum() + (summary["frequency"] * summary["mean_order_value"]).sum()
    return len(summary), len(summary) + summary["frequency"].sum(), round(revenue, 2)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", TOTALS)
def test_sample_exports(reference, name):
    path = reference / "exports" / f"{name}.csv.gz"
    summary = clv.summarize(path, **({"guests": "skip"} if name == "online_retail" else {}))
    assert totals(summary) == TOTALS[name]
    if name != "online_retail":
        clean = clv.summarize(reference / "exports" / f"{name}_clean.csv.gz")
        pd.testing.assert_frame_equal(summary.assign(customer_id=summary["customer_id"].str.lower()), clean)


@pytest.mark.slow
def test_a_sample_export_through_the_stage(spark, reference, tmp_path):
    source = {"path": str(reference / "exports" / "shopify.csv.gz")}
    pipeline.run({"input": source, "output": {"path": str(tmp_path)}}, spark, "aggregate")
    summary, record = support.read(tmp_path, "customer_summary"), support.read(tmp_path, "runs").iloc[0]
    assert totals(summary) == TOTALS["shopify"]
    assert record.filter(regex="^rows_(?!read)").sum() == record["rows_read"] == 8055
    assert "Shopify" in record["reading"]
    assert support.read(tmp_path, "calibration_sample")["amount"].sum() == pytest.approx(TOTALS["shopify"][2])


SHOPIFY = """
Name | Email | Financial Status | Total | Subtotal | Created at                | Lineitem name | Refunded Amount | Phone
#1   |       | paid             | 11    | 10       | 2024-01-01 23:00:00 -0500 | Tea           | 0               | +1555
#1   |       |                  |       |          | 2024-01-01 23:00:00 -0500 | Cup           |                 |
#2   |       | refunded         | 22    | 20       | 2024-01-02 10:00:00 -0500 | Tea           | 22              | +1555
#3   |       | pending          | 33    | 30       | 2024-01-03 10:00:00 -0500 | Tea           | 0               | +1555
#4   |       | gifted           | 44    | 40       | 2024-01-04 10:00:00 -0500 | Tea           | 0               | +1555
#5   |       | paid             | 55    | 50       | 2024-01-05 10:00:00 -0500 | Tea           | 0               |
"""


def test_shopify_with_phones_for_ids(read):
    assert read(SHOPIFY) == {"+1555": (2, 11)}
    assert "The preset left out 1 row for a value of 'Financial Status' that it does not know (gifted)" in read.warnings
    assert "1 of 6 rows have no customer id" in read.warnings


def test_the_users_settings_win(read):
    assert read(SHOPIFY, keep={"financial_status": ["paid", "pending"]}) == {"+1555": (2, 44)}
    assert read(SHOPIFY, amount="Subtotal", timezone="UTC") == {"+1555": (1, 10)}  # A refunded order is left out.
    read(SHOPIFY.replace("| 0               | +1555", "| 1               | +1555"), amount="Subtotal")
    assert "'Refunded Amount' seems to tell of refunds" in read.warnings
    with pytest.raises(clv.InputError, match="no customer id: 1"):
        read(SHOPIFY, guests="reject")


def test_stripe_without_a_column_of_refunds(read):
    rows = """
    Created (UTC)    | Amount | Currency | Captured | Status   | Customer ID | Customer Email
    2024-01-01 10:00 | 10,50  | eur      | true     | Paid     | cus_1       | a@b.com
    2024-01-02 10:00 | 20,00  | eur      | true     | Refunded | cus_1       | a@b.com
    2024-01-03 10:00 | 30,00  | eur      | false    | Paid     | cus_1       | a@b.com
    2024-01-04 10:00 | 40,00  | usd      | false    | Failed   | cus_1       | a@b.com
    2024-01-05 10:00 | 50,00  | eur      | true     | Paid     |             | guest@b.com
    """
    assert read(rows) == {"cus_1": (1, 10.5), "guest@b.com": (1, 50)}


def test_woocommerce_with_a_row_for_each_item(read):
    rows = """
    Order Number | Order Status | Order Date       | Email (Billing) | Order Total Amount | Order Refund Amount
    1            | Completed    | 2024-01-01 10:00 | a@b.com         | 30                 | 5
    1            | Completed    | 2024-01-01 10:00 | a@b.com         | 30                 | 5
    2            | On hold      | 2024-01-02 10:00 | a@b.com         | 40                 | 0
    3            | wc-processing| 2024-01-03 10:00 | A@b.com         | 50                 | 0
    """
    assert read(rows) == {"a@b.com": (2, 75)}


def test_square(read):
    rows = """
    Date | Gross Sales | Net Sales | Partial Refunds | Total Collected | Transaction ID | Event Type | Customer ID
    2024-01-01 | $1,000.00 | $1,000.00 | $0.00  | $1,080.00 | t1 | Payment | C1
    2024-01-09 | $0.00     | $0.00     | -$5.00 | -$5.00    | t1 | Refund  | C1
    2024-01-09 | $9.00     | $9.00     | $0.00  | $9.00     | t2 | Payment |
    """
    assert read(rows, guests="skip") == {"C1": (1, 1075)}
    assert read.warnings == ""


def test_paypal(read):
    rows = """
    Date       | Type                     | Status    | Currency | Gross  | From Email Address | To Email Address
    01/20/2024 | Express Checkout Payment | Completed | USD      | 50.00  | a@b.com            | shop@b.com
    01/20/2024 | Shopping Cart Item       | Completed | USD      | 50.00  | a@b.com            | shop@b.com
    01/21/2024 | Payment Refund           | Completed | USD      | -20.00 | shop@b.com         | a@b.com
    01/22/2024 | Website Payment          | Pending   | USD      | 70.00  | a@b.com            | shop@b.com
    01/23/2024 | Express Checkout Payment | Completed | USD      | -90.00 | shop@b.com         | supplier@b.com
    01/24/2024 | Payment Refund           | Completed | USD      | 90.00  | supplier@b.com     | shop@b.com
    01/25/2024 | General Withdrawal       | Completed | USD      | -30.00 | shop@b.com         |
    """
    assert read(rows) == {"a@b.com": (1, 30)}


def test_a_preset_follows_the_columns_that_the_user_names():
    woo = {"order_id": [1, 1], "order_date": "2024-01-01", "status": ["completed", None], "order_total": 30}
    woo = pd.DataFrame(woo | {"customer_id": 7, "billing_email": "a@b.com", "line": [10, 15]})
    found = clv.summarize(woo, date="order_date", amount="line")
    assert found[["customer_id", "first_order_value"]].values.tolist() == [[7, 25]]
    stripe = {"Created (UTC)": ["2024-01-01"], "Customer ID": "c", "Amount": 100, "Currency": "jpy"}
    stripe = pd.DataFrame(stripe | {"Converted Amount": 0.7, "Converted Currency": "usd"})
    assert clv.summarize(stripe, currency="Currency", exchange_rates={"JPY": 0.01})["first_order_value"][0] == 1


def test_shopify_counts_no_cancelled_order_unpaid_balance_tip_or_gift_card(read):
    rows = """
    Name | Email | Financial Status | Total | Created at | Lineitem name | Lineitem price | Lineitem quantity | Cancelled at | Outstanding Balance | Refunded Amount
    #1 | a@b.com | paid           | 73 | 2024-01-01 | Gift card holder       | 10 | 2 |            | 0  | 5
    #1 | a@b.com |                |    | 2024-01-01 | Tip                    | 3  | 1 |            |    |
    #1 | a@b.com |                |    | 2024-01-01 | Acme Gift Card - $25   | 25 | 2 |            |    |
    #2 | a@b.com | paid           | 40 | 2024-01-02 | Tea                    | 20 | 1 | 2024-01-03 | 0  | 0
    #2 | a@b.com |                |    | 2024-01-02 | Cup                    | 20 | 1 |            |    |
    #3 | a@b.com | partially_paid | 90 | 2024-01-03 | Tea                    | 90 | 1 |            | 60 | 0
    #4 | a@b.com | paid           | 25 | 2024-01-04 | Gift Card              | 25 | 1 |            | 0  | 0
    #5 | a@b.com | paid           | 10 | 2024-01-05 | Tea                    | 10 | 1 |            | -4 | 0
    """  # noqa: E501
    assert read(rows) == {"a@b.com": (3, 15 + 30 + 10)} and read.warnings == ""
    assert read(rows, subtract="none", keep={"Cancelled at": [None, "2024-01-03"]}) == {"a@b.com": (5, 233)}


def test_square_counts_sales_only(read):
    rows = """
    Date | Gross Sales | Net Sales | Gift Card Sales | Tip | Total Collected | Transaction ID | Event Type | Customer ID
    2024-01-01 | $20.00  | $20.00  | $50.00 | $3.00  | $74.60  | t1 | Payment | C1
    2024-01-02 | $0.00   | $0.00   | $25.00 | $0.00  | $25.00  | t2 | Payment | C1
    2024-01-09 | -$10.00 | -$10.00 | $0.00  | -$1.50 | -$12.30 | t1 | Refund  | C1
    """
    assert read(rows) == {"C1": (1, 10.8)} and read.warnings == ""
    assert read(rows, subtract="Net Sales") == {"C1": (1, 0.8)}  # The user's adds to the preset's.


def test_paypal_gives_a_chargeback_back_and_takes_that_for_no_purchase(read):
    rows = """
    Date       | Type                | Status    | Currency | Gross  | From Email Address | To Email Address
    01/20/2024 | Website Payment     | Completed | USD      | 50.00  | a@b.com            | shop@b.com
    01/21/2024 | Chargeback          | Completed | USD      | -50.00 | shop@b.com         | A@b.com
    01/25/2024 | Chargeback Reversal | Completed | USD      | 50.00  | a@b.com            | shop@b.com
    01/20/2024 | Website Payment     | Completed | USD      | 80.00  | c@b.com            | shop@b.com
    01/22/2024 | Payment Refund      | Completed | USD      | -10.00 | shop@b.com         | c@b.com
    01/23/2024 | Chargeback          | Completed | USD      | -70.00 | shop@b.com         | c@b.com
    01/26/2024 | Chargeback Reversal | Completed | USD      | 70.00  | c@b.com            | shop@b.com
    01/28/2024 | Website Payment     | Completed | USD      | 9.00   | c@b.com            | shop@b.com
    01/29/2024 | Payment Refund      | Completed | USD      | -9.00  | shop@b.com         | c@b.com
    01/26/2024 | Chargeback Reversal | Completed | USD      | 30.00  | earlier@b.com      | shop@b.com
    """
    assert read(rows) == {"a@b.com": (1, 50), "c@b.com": (2, 70)} and read.warnings == ""
    assert read.summary.set_index("customer_id")["first_order_value"]["c@b.com"] == 70
    assert read(
        rows.replace("| 50.00  | a@b.com            | shop@b.com\n    01/20", "| 20 | a@b.com | shop@b.com\n01/20")
    )["a@b.com"] == (1, 20)
    assert {who: days for who, (days, _) in read(rows, amount=None).items()} == {"a@b.com": 1, "c@b.com": 2}


CHARGES = """
customer | created    | amount | amount_refunded | currency | livemode | status    | captured
cus_1    | 1705312800 | 2500   | 0               | usd      | TRUE     | succeeded | TRUE
cus_1    | 1705412800 | 9900   | 0               | usd      | FALSE    | succeeded | TRUE
cus_1    | 1705512800 | 700    | 0               | usd      | TRUE     | failed    | FALSE
cus_2    | 1705612800 | 3000   | 1000            | jpy      | TRUE     | succeeded | TRUE
"""


def test_a_table_of_stripes_charges_is_in_minor_units(read):
    rates = {"exchange_rates": {"USD": 1, "JPY": 0.01}}
    assert read(CHARGES, preset="stripe", **rates) == {"cus_1": (1, 25), "cus_2": (1, 20)} and read.warnings == ""
    assert read(CHARGES, preset="stripe", minor_units=False, **rates)["cus_1"] == (1, 2500)
    assert read(CHARGES.replace("2500", "2500.0"), preset="stripe", **rates)["cus_1"] == (1, 25)
    assert read(CHARGES.replace("2500", "25.5"), preset="stripe", **rates)["cus_1"] == (1, 25.5)
    read(CHARGES, customer_id="customer", date="created")
    assert "input.minor_units: true" in read.warnings and "livemode: ['false']" in read.warnings


def test_stripe_with_a_new_customer_for_each_payment(read):
    header = "Created (UTC) | Amount | Captured | Customer ID | Customer Email"
    rows = "\n".join([header, *(f"2024-01-{i + 1:02} | 5 | true | cus_{i} | {i % 4}@b.com" for i in range(12))])
    assert len(read(rows)) == 12 and "input.customer_id: Customer Email" in read.warnings
    assert len(read(rows, customer_id="Customer Email")) == 4 and read.warnings == ""
