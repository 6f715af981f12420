"""The manual builds, its reference is current, and its examples run and print what it says.

Blocks marked `py`, and shell lines that are not clvspark's, need a platform or an installation and are not run.
"""

import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml

from clvspark.cli import main
from clvspark.config import load_settings
from scripts import reference

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# In this order, each finds the tables that it needs.
ON_SPARK = ["../README", "tutorial", "running", "querying", "validation", "report", "exports", "operations", "serving"]
NEEDS_SPARK = r"clvspark (run|validate|report|export|simulate)\b|pipeline\."
NUMBER = r"\d[\d,]*\.?\d*"


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def steps(page):
    """Each piece of code, with its language and any output that the page shows for it."""
    found = blocks(page)
    for (language, code), (following, shown) in zip(found, [*found[1:], ("", "")], strict=False):
        for piece in code.splitlines() if language == "sh" else [code]:
            if language in ("python", "sql") or piece.startswith("clvspark "):
                yield language, piece, shown if following == "text" else None


def execute(language, code, names):
    if language == "python":
        exec(code, names)
    else:
        main(shlex.split(code, comments=True)[1:])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The files that the pages name. `orders.csv` ends earlier than the tutorial's export, and is of the same shop."""
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / "shop_export.py"))
    export = pd.read_csv("orders_export.csv").query("`Financial Status` == 'paid' and `Created at` < '2024-11'")
    orders = {"customer_id": export["Email"], "date": export["Created at"].str[:10], "amount": export["Total"]}
    pd.DataFrame(orders).dropna().to_csv("orders.csv", index=False)
    Path("survivors.csv").write_text("period,customers\n0,1000\n1,631\n2,468\n3,382\n")
    Path("settings.yaml").write_text(dict(blocks(ROOT / "docs" / "tutorial.md"))["yaml"])
    Path("examples").symlink_to(ROOT / "examples")


def test_the_reference_is_current():
    stale = [path.name for path, text in reference.files().items() if path.read_text(encoding="utf-8") != text]
    assert not stale, "Run `make reference`."


@pytest.mark.slow
def test_the_site_builds_with_no_broken_link(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "-d", tmp_path], cwd=ROOT, check=True)
    assert "fit_survivors" in (tmp_path / "reference" / "api" / "index.html").read_text(encoding="utf-8")


def test_the_settings_load(tmp_path):
    examples = [code for page in PAGES for language, code in blocks(page) if language == "yaml"]
    assert len(examples) >= 10
    for code in examples:
        (tmp_path / "settings.yaml").write_text(code)
        settings = load_settings(tmp_path / "settings.yaml")
        assert all(getattr(settings, name) != getattr(load_settings(), name) for name in yaml.safe_load(code))


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if any(steps(page))], ids=lambda page: page.stem)
def test_the_examples_without_spark(page, folder, capsys):
    names = {}
    for language, code, shown in steps(page):
        if language != "sql" and not re.search(NEEDS_SPARK, code):
            execute(language, code, names)
            printed = capsys.readouterr().out
            if shown:
                assert re.sub(NUMBER, "", printed).split() == re.sub(NUMBER, "", shown).split()
                ours, theirs = (re.findall(NUMBER, text.replace(",", "")) for text in (printed, shown))
                for found, written in zip(ours, theirs, strict=True):
                    last_digit = 0.1 ** len(written.partition(".")[2])  # Another machine may round it the other way.
                    assert float(found) == pytest.approx(float(written), rel=0.01, abs=1.1 * last_digit)


@pytest.mark.slow
def test_the_examples_on_spark(spark, folder):
    pages = [(ROOT / "docs" / f"{name}.md").resolve() for name in ON_SPARK]
    wanted = {page: [s for s in steps(page) if s[0] == "sql" or re.search(NEEDS_SPARK, s[1])] for page in PAGES}
    assert {page for page, found in wanted.items() if found} == set(pages)
    for language, code, _ in dict.fromkeys(step for page in pages for step in wanted[page]):
        if language != "sql":
            execute(language, code, {})
            continue
        query = re.sub(r"(FROM|JOIN) ([a-z_]+)", rf"\1 delta.`{Path.cwd()}/out/\2`", code)
        assert bool(spark.sql(query).collect()) != ("EXCEPT" in code), code  # That one looks for faults.
