import datetime as dt
import gzip
import json
import zipfile

import openpyxl
import pandas as pd
import pytest

from clvspark.config.input import InputSettings, Source
from clvspark.errors import InputError
from clvspark.io.logs.rows_spark import parse_spark_transactions
from clvspark.io.sources_spark import open_source

COLUMNS = ["customer_id", "date", "amount"]
HEADER = "customer_id,date,amount\n"
PLAIN = HEADER + "007,1997-01-31,1234.5\nŠü,1997-02-01,-1.125\n"
LOG = [("007", dt.date(1997, 1, 31), 1234.5, None), ("Šü", dt.date(1997, 2, 1), -1.125, None)]
RECORDS = [
    {"customer_id": "007", "date": "1997-01-31", "amount": 1234.5},
    {"amount": -1.125, "date": "1997-02-01", "Customer ID": "Šü"},
]
JSON_LINES = "\n".join(json.dumps(record, ensure_ascii=False) for record in RECORDS)
GERMAN = (
    "Umsätze;;\r\nStand: 1997;;\r\n;;\r\nDate;Amount;Customer ID\r\n31.01.1997;1.234,50 €;007\r\n;;\r\n"
    "01.02.1997;(1,125);Šü\r\nSumme;1.233,38;\r\n"
)
EXPORTS = {
    "plain [1].csv": PLAIN.encode(),
    "mark.csv": ('"customer_id"' + PLAIN.removeprefix("customer_id")).encode("utf-8-sig"),
    "unicode.txt": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "unmarked.txt": PLAIN.encode("utf-16-le"),
    "german.csv": GERMAN.encode("cp1252"),
    "bars.csv.gz": gzip.compress(("sep=|\n" + PLAIN.replace(",", "|")).encode()),
    "spaces.txt": (" " + PLAIN.replace(",", "   ") + "Total  1233.375\n").encode(),
    "breaks.csv": 'note,customer_id,date,amount\n"a ""b"",\nc",007,1/31/97,"1,234.50"\n,Šü,2/1/97,-1.125\n'.encode(),
    "lines.jsonl": JSON_LINES.encode(),
    "array.json": json.dumps(RECORDS, indent=1).encode("utf-16"),
}


def read(spark, path, **settings):
    settings = InputSettings(path=str(path), **settings)
    parsed = parse_spark_transactions(open_source(spark, settings, columns=COLUMNS).frame, settings)
    return sorted((tuple(row) for row in parsed.drop("raw", "spelling").collect()), key=str)


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def test_every_export_of_a_log_reads_the_same(spark, tmp_path):
    write(tmp_path, {**EXPORTS, "_SUCCESS": "", "~$book.xlsx": "lock", "nothing.csv": "\n"})
    with zipfile.ZipFile(tmp_path / "packed.zip", "w") as archive:
        archive.writestr("log.csv", PLAIN)
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Sales")
    for row in [["Sales"], [], ["Customer ID", "Date", "Amount"], *(row[:3] for row in LOG), ["Total", None, 1233.375]]:
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    # These two have their own decimal mark or order of dates. The rest are read together, for speed.
    for name in ("german.csv", "breaks.csv"):
        assert read(spark, tmp_path / name) == LOG
        (tmp_path / name).unlink()
    assert read(spark, tmp_path) == sorted(LOG * len(EXPORTS), key=str)


def test_a_uri_is_read_through_spark(spark, tmp_path):
    names = ("plain [1].csv", "bars.csv.gz", "unicode.txt")
    files = {**{name: EXPORTS[name] for name in names}, "old file.csv": PLAIN.encode("cp1252")}
    files["breaks.csv"] = EXPORTS["breaks.csv"]
    assert read(spark, f"file://{write(tmp_path, files)}") == sorted(LOG * 5, key=str)


def test_what_comes_late_in_a_file_counts(spark, tmp_path):
    text = "customer_id,date,amount,note\n" + "a,01/02/1997,1,\n" * 9000 + 'Šü,13/02/1997,2,"x\nb,01/02/1997,5,y"\n'
    rows = read(spark, write(tmp_path, {"log.csv": text.encode("cp1252")}))
    assert len(rows) == 9001
    assert set(rows) == {("a", dt.date(1997, 2, 1), 1, None), ("Šü", dt.date(1997, 2, 13), 2, None)}


def test_damaged_rows_are_rejected_and_hide_no_others(spark, tmp_path):
    files = {
        "a.csv": HEADER + 'a,1997-01-31,12,50\nb,"1997-01-31,1\nc,1997-01-31,1,\n',
        "b.jsonl": '{"customer_id": "d", "date": "1997-01-31", "amount": 1}\n{"customer_id": "e", "da\n',
    }
    assert {row[0]: row[3] for row in read(spark, write(tmp_path, files))} == {
        "[malformed row] a,1997-01-31,12,50": "malformed row",
        '[malformed row] {"customer_id": "e", "da': "malformed row",
        "b": "unreadable date",
        "c": None,
        "d": None,
    }


def test_clean_csv_is_split_between_tasks(spark, tmp_path):
    write(tmp_path, {"log.csv": HEADER + '"a",1997-01-31,1\n' * 5000})
    before = spark.conf.get("spark.sql.files.maxPartitionBytes")
    spark.conf.set("spark.sql.files.maxPartitionBytes", "30000")
    try:
        frame = open_source(spark, Source(path=str(tmp_path))).frame
        assert frame.count() == 5000
        assert frame.selectExpr("spark_partition_id()").distinct().count() > 1
    finally:
        spark.conf.set("spark.sql.files.maxPartitionBytes", before)


def test_the_listing_is_fixed_and_folders_give_columns(spark, tmp_path):
    source = Source(path=str(write(tmp_path, {"shop=01/a.csv": PLAIN})))
    opened = open_source(spark, source)
    write(tmp_path, {"shop=01/b.csv": PLAIN})
    assert [row.shop for row in opened.frame.collect()] == ["01", "01"]
    assert opened.version != open_source(spark, source).version
    opened.check_unchanged()
    write(tmp_path, {"shop=01/a.csv": HEADER})
    with pytest.raises(InputError, match="a.csv changed"):
        opened.check_unchanged()


def test_parquet_from_pandas(spark, tmp_path):
    frame = pd.DataFrame([row[:3] for row in LOG], columns=COLUMNS).astype({"date": "datetime64[ns]"})
    frame.to_parquet(tmp_path / "nanos.parquet", version="2.6")
    frame.rename(columns={"customer_id": "Customer ID"}).to_parquet(tmp_path / "micros.pq", coerce_timestamps="us")
    assert read(spark, tmp_path, timezone="America/New_York") == sorted(LOG * 2, key=str)


def test_a_delta_table_is_pinned(spark, tmp_path):
    path = str(tmp_path / "log")
    spark.range(2).write.format("delta").save(path)
    spark.sql(f"CREATE TABLE ingest_log USING delta LOCATION '{path}'")
    try:
        sources = (Source(path=path), Source(path=f"file://{path}"), Source(table="ingest_log"))
        opened = [open_source(spark, source) for source in sources]
        spark.range(3).write.format("delta").mode("append").save(path)
        assert [(each.version, len(each.frame.collect())) for each in opened] == [("Delta version 0", 2)] * 3
    finally:
        spark.sql("DROP TABLE ingest_log")
    with pytest.raises(InputError, match="inside the Delta table"):
        open_source(spark, Source(path=f"{path}/*.parquet"))


def test_a_view(spark):
    spark.range(2).createOrReplaceTempView("ingest_view")
    opened = open_source(spark, Source(table="ingest_view"))
    assert opened.frame.count() == 2 and "Delta" not in opened.version
    with pytest.raises(InputError, match="no table ingest_missing"):
        open_source(spark, Source(table="ingest_missing"))


@pytest.mark.parametrize(
    "files, message",
    [
        ({}, "no file at"),
        ({"a.csv": ""}, "is empty"),
        ({"a.csv": HEADER}, "no rows"),
        ({"a.csv": "id,date,amount\n1,1997-01-31,1\n"}, "no column 'customer_id'.*input.customer_id"),
        ({"a.csv": PLAIN, "b.csv": "customer_id,date,price\n"}, "b.csv has no column 'amount'"),
        ({"a.csv": "customer_id,date,amount,amount\n"}, "2 columns called 'amount'"),
        ({"a.csv.gz": gzip.compress(PLAIN.encode())[:-12]}, "complete, readable file"),
        ({"a.parquet": "PAR1"}, "cannot be read as Parquet"),
        ({"a.xls": b"\xd0\xcf\x11\xe0"}, "Save it as .xlsx"),
    ],
)
def test_inputs_that_cannot_be_used(spark, tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        read(spark, write(tmp_path / "log", files))
