"""Choosing columns, and doubting a log that would be added up wrongly."""

import warnings

import numpy as np
import pandas as pd
import pytest

import clvspark as clv
from clvspark.config.input import Source
from clvspark.io.sources_spark import open_source

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SHOP = clv.simulate_orders(400, seed=1).assign(date=lambda log: log["date"].astype(str))
SUMMARY = clv.summarize(SHOP)
RNG = np.random.default_rng(0)
UNITS = RNG.integers(1, 5, len(SHOP))


def warned(log, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        clv.summarize(log, **options)
    return " ".join(str(each.message) for each in said if each.category is UserWarning)


@pytest.mark.parametrize(
    "names",
    [("Client No", "OrderDate", "Net Total"), ("Kundennummer", "Datum", "Betrag"), ("who", "when", "what"), (0, 1, 2)],
)
def test_the_only_plausible_reading_is_taken_and_told(names):
    with pytest.warns(UserWarning, match=f"the customer is '{names[0]}', the date is '{names[1]}'"):
        pd.testing.assert_frame_equal(clv.summarize(SHOP.set_axis(names, axis=1)), SUMMARY)


def test_all_that_is_missing_is_reported_with_candidates():
    columns = {
        "user_id": SHOP["customer_id"],
        "account_id": SHOP["customer_id"] // 2,
        "paid_at": SHOP["date"],
        "created": SHOP["date"],
    }
    columns |= {"gross_amount": SHOP["amount"], "net_amount": 1.5, **{f"note {i}": "" for i in range(40)}}
    with pytest.raises(clv.InputError) as raised:
        clv.summarize(pd.DataFrame(columns))
    lines = str(raised.value).splitlines()
    for line, pair in zip(lines, [("user_id", "account_id"), ("paid_at", "created"), ("gross_", "net_")], strict=False):
        assert all(name in line for name in pair)
    assert "note 39" in lines[3]


@pytest.mark.parametrize("wrong", [{"customer_id": "order_no"}, {"amount": "quantity"}, {"date": "birth_date"}])
def test_a_column_that_is_named_as_something_else_is_not_taken(wrong):
    with pytest.raises(clv.InputError, match=f"no column '{next(iter(wrong))}'"):
        clv.summarize(SHOP.rename(columns=wrong))


@pytest.mark.parametrize(
    ("columns", "message", "answer"),
    [
        ({"ccy": RNG.choice(["EUR", "JPY"], len(SHOP))}, "several currencies", {"currency": "none"}),
        ({"state": RNG.choice(["ok", "Failed"], len(SHOP))}, r"paid sales.*failed", {"drop": {"state": "failed"}}),
        ({"qty": UNITS}, "price of one unit", {"quantity": "qty"}),
        ({"amount_refunded": UNITS - 1}, "refunds, which are not taken off", {"refunded": "amount_refunded"}),
    ],
)
def test_a_column_that_no_setting_deals_with_is_doubted(columns, message, answer):
    with pytest.warns(UserWarning, match=message):
        clv.summarize(SHOP.assign(**columns))
    assert warned(SHOP.assign(**columns), **answer) == ""


def test_doubts_on_spark_count_every_row(spark):
    log = spark.range(6000, numPartitions=1).selectExpr(
        "id % 50 + 1 AS customer_id", "date_add('2024-01-01', int(id / 100)) AS date", "5 AS amount",
        "if(id < 5990, 'USD', 'GBP') AS currency",
    )  # fmt: skip
    with pytest.warns(UserWarning, match=r"USD \(5,990\), GBP \(10\)"):
        clv.summarize(log)


def test_sound_columns_raise_no_doubt():
    sound = {
        "qty": UNITS,
        "amount": SHOP["amount"] * UNITS,
        "currency": "EUR",
        "status": "paid",
        "order_id": SHOP.index,
    }
    assert warned(SHOP.assign(**sound, state=RNG.choice(["NY", "CA"], len(SHOP)))) == ""


def test_repeated_totals_are_doubted():
    assert "set input.order_id to 'order_no'" in warned(SHOP.assign(order_no=SHOP.index).loc[SHOP.index.repeat(UNITS)])


@pytest.mark.parametrize("placeholder", ["0", "-1", "guest", "noemail@shop.com"])
def test_placeholder_ids_are_flagged(placeholder):
    ids = (SHOP["customer_id"] + 1).astype(str).mask(SHOP.index % 6 == 0, placeholder)
    assert f"'{placeholder}' (" in warned(SHOP.assign(customer_id=ids))


def test_ids_that_never_recur():
    orders = SHOP.assign(order_id=SHOP.index)
    with pytest.warns(UserWarning, match="No id occurs on two days"), pytest.raises(clv.FitError, match="two days"):
        clv.estimate(orders, customer_id="order_id")


def test_customers_with_only_negative_amounts_are_counted():
    profit = SHOP.assign(amount=SHOP["amount"].mask(SHOP.index % 4 == 0, -1.0))
    gone = (profit.groupby("customer_id")["amount"].max() < 0).sum()
    assert f"{gone} of 400 customers have only negative amounts" in warned(profit)


def test_a_pandas_column_keeps_its_zone():
    times = pd.to_datetime(["2024-01-01 10:00", "2024-01-01 18:00"])
    for zone in ("America/Los_Angeles", "-08:00"):
        log = pd.DataFrame({"customer_id": 1, "date": [pd.Timestamp(t, tz=zone) for t in times], "amount": 1})
        assert [clv.summarize(log, **given)["frequency"][0] for given in ({}, {"timezone": "UTC"})] == [0, 1]
        assert clv.summarize(log.astype({"date": object}))["frequency"][0] == 0


def test_dates_by_month():
    months = SHOP.assign(date=SHOP["date"].str[:7])
    with pytest.raises(clv.InputError, match="written like '2023-0.'. Set input.date_format"):
        clv.summarize(months)
    periods = clv.summarize(months.assign(date=pd.PeriodIndex(months["date"], freq="M")), as_of="2024-12-31")
    pd.testing.assert_frame_equal(periods, clv.summarize(months, date_format="yyyy-MM", as_of="2024-12-31"))


def test_an_hourly_log_that_ends_at_noon():
    times = pd.date_range("2024-01-01", "2024-01-02 12:00", freq="10min")
    log = pd.DataFrame({"customer_id": np.arange(len(times)) % 20 + 1, "date": times, "amount": 1})
    assert "ends 12.0 hours before midnight" in warned(log, time_unit="hour")
    assert clv.summarize(log, time_unit="hour", as_of=times[-1])["age"].max() == 36


HEADERLESS = "760\t25\t11/6/2009\n860\t50\t9/28/2012\n760\t30\t10/25/2012\n"


def test_a_file_with_no_header_has_columns_by_position(tmp_path):
    (path := tmp_path / "purchases.txt").write_text(HEADERLESS)
    with pytest.raises(clv.InputError, match="The columns are: '1', '2', '3'"):
        clv.summarize(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert clv.summarize(path, customer_id=1, amount=2)["first_order_value"].tolist() == [25, 50]


def test_spark_keeps_the_first_row_of_a_file_with_no_header(spark, tmp_path):
    (path := tmp_path / "purchases.txt").write_text(HEADERLESS)
    rows = open_source(spark, Source(path=str(path)), columns=["1", "3"]).frame.collect()
    assert [row["1"] for row in rows] == ["760", "860", "760"]


def test_shift_jis_is_named_and_then_read(tmp_path):
    (path := tmp_path / "orders.csv").write_bytes("customer_id,date,amount\n山田1,2024-01-01,5\n".encode("shift_jis"))
    with pytest.raises(clv.InputError, match="line 2 .* shift_jis"):
        clv.summarize(path)
    assert clv.summarize(path, encoding="shift_jis")["customer_id"].tolist() == ["山田1"]


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_names_of_two_words_are_not_split_at_their_spaces(tmp_path, separator):
    SHOP.set_axis(["Customer", "Order Date", "Total Amount"], axis=1).to_csv(
        tmp_path / "a.csv", sep=separator, index=False
    )
    assert "the date is 'Order Date', the amount is 'Total Amount'" in warned(tmp_path / "a.csv")


def test_a_blank_line_or_a_title_loses_no_row_of_a_file_with_no_header(tmp_path):
    for text in (HEADERLESS.replace("\n", "\n\n", 1), f"Purchases\n{HEADERLESS}"):
        (tmp_path / "a.txt").write_text(text)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            assert clv.summarize(tmp_path / "a.txt", customer_id=1, amount=2)["frequency"].sum() == 1


def pick(*values):
    return RNG.choice(values, len(SHOP))


ONE_NEGATIVE = SHOP["amount"].mask(SHOP.index == 9, -3)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"currency": pick("USD", "JPY"), "store_currency": "USD"}, {}, "several currencies"),
        ({"status": pick("paid", "cancelled", "failed")}, {"drop": {"status": "failed"}}, "sales: cancelled"),
        ({"status": pick("paid", "shipped")}, {"keep": {"status": ["paid", "shiped"]}}, "log has 'shipped'"),
        ({"amount": ONE_NEGATIVE, "refunded": UNITS}, {}, "not taken off"),
        ({"amount": ONE_NEGATIVE, "type": pick("sale", "refund")}, {}, "sales: refund"),
        ({"is_cancelled": pick(True, False)}, {}, "mark some orders as not paid"),
        ({"customer_id": SHOP["customer_id"].mask(UNITS == 1), "email": SHOP["customer_id"].astype(str) + "@x.com"},
         {"fallback_id": "email"}, "count as two customers"),
    ],
)  # fmt: skip
def test_a_doubt_is_not_silenced_by_a_half_answer(columns, options, message):
    assert message in warned(SHOP.assign(**columns), **options)


@pytest.mark.parametrize(
    "columns",
    [
        {"segment": pick("New", "Returning"), "product": pick("Draft beer", "Tea"), "refundable": pick(0, 1)},
        {"qty": 1 + (SHOP.index % 50 == 0), "amount": SHOP["amount"] * (1 + (SHOP.index % 50 == 0))},
        {"tags": [{1}] * len(SHOP), "tax": (SHOP["amount"] * 0.2).round(2)},
    ],
)
def test_harmless_columns(columns):
    assert warned(SHOP.assign(**columns)) == ""


def test_further_lines_with_no_amount_are_named_as_such():
    orders = SHOP.assign(bill=SHOP.index)
    with pytest.raises(clv.InputError, match="set input.order_id to 'bill'"):
        clv.summarize(pd.concat([orders, orders.assign(amount=np.nan)]).sort_values("bill"))


def test_a_likelier_name_does_not_settle_what_the_values_leave_open():
    log = SHOP.rename(columns={"customer_id": "Customer Name", "amount": "Price"})
    assert "customer is 'Customer Name'" in warned(log.assign(user_id=UNITS, **{"Sales Rep": UNITS}))
    with pytest.raises(clv.InputError, match="could be 'Value' .*'Price'"):
        clv.summarize(log.assign(Value=UNITS))
