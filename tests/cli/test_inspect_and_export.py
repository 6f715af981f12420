"""Looking at a file before a run, and taking a table away after it."""

import datetime as dt
import os
import subprocess
import sys

import openpyxl
import pandas as pd
import pytest

from clvspark import cli
from clvspark.config import load_settings
from clvspark.config.output import OutputSettings
from clvspark.errors import SettingsError
from clvspark.store.backend import Write
from clvspark.store.opening import backend_for
from clvspark.store.tables.results import CUSTOMER_CLV

ORDERS = """Commandes de janvier
Client;Créé le;Total;Status
Zoé;31.01.2024;10,50;paid
Zoé;02.02.2024;20,00;failed
Zoé;02.02.2024;4,00;paid
;03.02.2024;5,00;paid
"""


def test_inspect_needs_no_java_prints_in_any_locale_and_gives_settings_that_load(tmp_path):
    (path := tmp_path / "orders.csv").write_text(ORDERS, encoding="cp1252")
    bare = os.environ | {"JAVA_HOME": "/nowhere", "PYTHONIOENCODING": "ascii"}
    done = subprocess.run([sys.executable, "-m", "clvspark", "inspect", path], env=bare, capture_output=True, text=True)
    shown = " ".join(done.stdout.split())
    assert done.returncode == 0
    for expected in (
        "cp1252, separated by ';', header in row 2",
        "1 are rejected: no customer id",
        "failed (1)",
        "34.50",
    ):
        assert expected in shown


def test_the_settings_that_inspect_suggests_answer_its_doubts(tmp_path, capsys):
    (path := tmp_path / "orders.csv").write_text(ORDERS, encoding="utf-8")
    cli.main(["inspect", str(path)])
    suggested = capsys.readouterr().out.split("out`:")[1].replace("# drop", "drop").replace("# guests", "guests")
    (settings := tmp_path / "settings.yaml").write_text(suggested, encoding="utf-8")
    cli.main(["inspect", str(path), str(settings)])
    assert "net revenue of 14.50.\n\nNothing looks suspicious" in capsys.readouterr().out


def test_a_settings_file_in_another_encoding(tmp_path):
    (path := tmp_path / "settings.yaml").write_bytes("report: {title: 顧客の価値}".encode("shift_jis"))
    with pytest.raises(SettingsError, match="Save the settings as a UTF-8 file"):
        load_settings(path)


def test_exported_text_stays_text(engine, tmp_path, capsys):
    ids = ["+15551234", "007", "=1+1", "Zoé\x01"]
    rows = [{"customer_id": each, "cohort": "all", "as_of": dt.date(2024, 1, 1), "clv": -1.5} for each in ids]
    backend_for(OutputSettings(path=str(tmp_path)), None).write(Write(CUSTOMER_CLV, rows), "test", "")
    for kind in ("csv", "xlsx", "parquet"):
        cli.main(
            ["export", "--engine", engine.name, "--output", str(tmp_path), "--to", str(tmp_path / f"scores.{kind}")]
        )

    assert pd.read_parquet(tmp_path / "scores.parquet")["customer_id"].tolist() == ids
    text = pd.read_csv(tmp_path / "scores.csv", dtype={"customer_id": str})
    assert text[["customer_id", "clv"]].values.tolist() == [
        [each, -1.5] for each in ("'+15551234", "007", "'=1+1", ids[3])
    ]
    assert "before 2 values that would be run as a formula" in capsys.readouterr().err
    header, *cells = openpyxl.load_workbook(tmp_path / "scores.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in cells[:3]] == [(each, "s") for each in ids[:3]]
