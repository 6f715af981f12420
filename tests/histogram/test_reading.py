"""Every way of writing a histogram gives the same cells. The expected ones are those typed into each test."""

import io

import openpyxl
import pandas as pd
import pytest

from clvspark.errors import InputError, SettingsError
from clvspark.histogram.frames import read_histograms
from clvspark.histogram.model import HistogramModel
from clvspark.histogram.reading.sources import MAX_FILE_BYTES
from clvspark.histogram.reading.tables import MAX_CELLS

A = {(1, "0"): 600, (1, "1"): 3500, (1, "2"): 2, (1, "3+"): 1, (2, "0"): 4100, (2, "1"): 2, (2, "3+"): 1}
B = {(1, "0"): 5, (1, "1"): 4, (2, "0"): 8, (2, "1"): 1}
WIDE_A = "purchases,Year 1,Year 2\n0,600,4100\n1,3500,2\n2,2,\n3+,1,1\n"
WIDE_B = "purchases,Year 1,Year 2\n0,5,8\n1,4,1\n"
LONG = "cohort,period,purchases,customers\n" + "".join(
    f"{label},{period},{bin_},{count}\n" for label, own in (("a", A), ("b", B)) for (period, bin_), count in own.items()
)


def cells_of(source, **options):
    cohorts = {}
    for row in read_histograms(source, **options).itertuples():
        cohorts.setdefault(row.cohort, {})[row.period, f"{row.purchases}{'+' * row.or_more}"] = row.customers
    return cohorts


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "counts.csv").write_bytes(text.encode(encoding))
        return tmp_path / "counts.csv"

    return save


@pytest.mark.parametrize(
    "text",
    [
        WIDE_A,
        ",1,2\n0,600,4100\n1,3500,2\n2,2,-\n3 or more,1,1\n",
        'Repeat orders\n\n# Orders,Y1,Y2,Total\n0,600,"4,100","4,700"\n1,"3,500",2,"3,502"\n2,2,,2\n>2,1,1,2\n'
        'Total,"4,103","4,103","8,206"\nSource: the 2024 ledger\n',
        "sep=;\r\nKäufe;Jahr 1;Jahr 2\r\n0;600;4.100\r\n1;3.500;2\r\n2;2;\r\n3 oder mehr;1;1\r\n",
        "x\t1st year\t2nd year\n0.0\t600,0\t4\u00a0100\n1.0\t3 500\t2\n2.0\t2\tNA\n≥3\t1\t1\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_one_wide_table(saved, text, encoding):
    assert cells_of(saved(text, encoding)) == {"all": A}


@pytest.mark.parametrize(
    "text",
    [
        LONG,
        LONG.replace(",", ";").replace("cohort;period;purchases;customers", "Segment;Year;No. of orders;Count"),
        "a\n" + WIDE_A + "\nb\n" + WIDE_B,
        WIDE_A.replace("purchases", "a") + WIDE_B.replace("purchases", "b"),
        "purchases,1,2\na\n0,600,4100\n1,3500,2\n2,2,\n3+,1,1\nb\n0,5,8\n1,4,1\n",
        "cohort,purchases,1,2\na,0,600,4100\n,1,3500,2\n,2,2,\n,3+,1,1\nb,0,5,8\n,1,4,1\nTotal,7,4112,4112\n",
        # As the paper prints it.
        "a,,,b,,\n# Orders,Year,,# Orders,Year,\n,1,2,,1,2\n0,600,4100,0,5,8\n1,3500,2,1,4,1\n2,2,,,,\n3+,1,1,,,\n",
        ",a,,b,\npurchases,1,2,1,2\n0,600,4100,5,8\n1,3500,2,4,1\n2,2,,,\n3+,1,1,,\n",
        "a,,,,b,,\norders,1,2,,orders,1,2\n0,600,4100,,0,5,8\n1,3500,2,,1,4,1\n2,2,,,,,\n3+,1,1,,,,\n",
    ],
)
def test_several_cohorts(saved, text):
    assert cells_of(saved(text)) == {"a": A, "b": B}


def test_a_sheet_a_cohort(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["These counts are from the ledger."])
    for label, text in (("a", WIDE_A), ("b", WIDE_B)):
        sheet = book.create_sheet(label)
        for line in text.splitlines():
            sheet.append([None] + [int(cell) if cell.isdigit() else cell or None for cell in line.split(",")])
    book.save(tmp_path / "counts.xlsx")
    assert cells_of(tmp_path / "counts.xlsx") == {"a": A, "b": B}
    assert cells_of(tmp_path / "counts.xlsx", sheet="b") == {"all": B}


def test_frames(tuscan, saved):
    expected = cells_of(tuscan)
    by_cohort = tuscan.pivot_table("customers", ["cohort", "purchases"], "period")
    side_by_side = tuscan.pivot_table("customers", "purchases", ["cohort", "period"])
    for frame in (by_cohort, by_cohort.reset_index(), side_by_side, tuscan.set_index("cohort"), tuscan.iloc[::-1]):
        assert cells_of(frame) == expected
    # The sparse rows of large counts hold numbers such as 1 and 2, which must not be taken for headings.
    assert cells_of(saved(by_cohort.to_csv())) == expected
    assert cells_of(pd.read_csv(io.StringIO(WIDE_A), index_col=0)) == {"all": A}
    assert cells_of(read_histograms(saved(LONG))) == {"a": A, "b": B}


def test_european_order_values(saved):
    text = "Kohorte;Periode;Käufe;Kunden;spend;or_more\nMüller;1;0;1.200;1.046,20 €;FALSCH\nMüller;1;1;30;;WAHR\n"
    table = read_histograms(saved(text, "cp1252"))
    assert table[["cohort", "customers", "mean_order_value", "or_more"]].values.tolist() == [
        ["Müller", 1200, 1046.2, False],
        ["Müller", 30, 1046.2, True],
    ]


@pytest.mark.parametrize(
    "text, message",
    [
        (WIDE_A.replace("3500", "-3"), "row 3, column 2: the count '-3' is negative"),
        (LONG.replace("3500", "35.5"), "row 3: the count '35.5' is fractional"),
        (WIDE_A.replace("3500", "<5"), "'<5' is not a number"),
        (WIDE_A.replace("600", "13%"), "'13%' is not a number"),
        (WIDE_A.replace("3500", "3.500"), "could be 3.500 or 3500"),
        (LONG + "a,1,1,7\n", "row 13: a duplicate cell.*at .*row 3"),
        (WIDE_A + "4,1,\n", r"bins 3\+ and 4 of period 1 overlap"),
        (WIDE_A.replace("3+", "3-5"), "'3-5' is not a number of purchases"),
        (LONG.replace("a,1,2,", "a,1,-2,"), "'-2' is not a number of purchases"),
        (LONG.replace("a,1,2,", "a,1.5,2,"), "'1.5' is not a period"),
        (LONG.replace("a,1,2,2", "a,1,2,"), "number of customers is missing"),
        (LONG.replace("a,1,2,2", "a;1;2;2"), "all in one cell"),
        (WIDE_A + "Total,4103,4113\n", "total of period 2 is 4113, but its cells add up to 4,103"),
        (WIDE_A.replace("Year 2", "Yaer 2"), "'Yaer 2' is not a period"),
        ("orders,one,2,3\n0,50,60,70\n1,30,20,10\n", "'one' is not a period"),
        ("Year 2,Year 1,orders\n70,50,0\n2,1,1\n", "Move them left"),
        ("year,0,1,2\n1,50,30,20\n2,70,20,10\n", "transpose"),
        ("customer_id,date,amount\n1,2024-01-01,5\n", "holds no histogram"),
        ("", "holds no histogram"),
    ],
)
def test_faults_are_named(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_histograms(saved(text))


def test_limits(tmp_path):
    with open(tmp_path / "log.csv", "wb") as stream:
        stream.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 32 MB"):
        read_histograms(tmp_path / "log.csv")
    with pytest.raises(InputError, match="more than 500,000 cells"):
        read_histograms(pd.DataFrame({"period": range(MAX_CELLS + 1), "purchases": 0, "customers": 1}))


def test_the_length_of_a_period_comes_from_the_table(saved):
    monthly = saved("orders,Month 1,Month 2,Month 3\n0,50,70,80\n1,30,20,15\n2,20,10,5\n")
    assert str(HistogramModel().fit(monthly).period) == "1 month"
    assert str(HistogramModel(period="4 weeks").fit(monthly).period) == "4 weeks"
    with pytest.raises(SettingsError, match="set to 1 year, but cohort 'all' has periods of 1 month by its headings"):
        HistogramModel(period="1 year").fit(monthly)


def test_a_cohort_that_grows_is_doubted(saved):
    fit = HistogramModel().fit(saved("orders,1,2,3\n0,50,700,80\n1,30,20,15\n2,20,10,5\n"))
    assert "period 2 counts 730 customers and period 1 only 100" in fit.message
