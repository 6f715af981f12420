"""The notebooks are in Databricks' source format, and run as plain Python."""

import ast
import runpy
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent.parent / "notebooks"


@pytest.mark.parametrize("notebook", sorted(FOLDER.glob("*.py")), ids=lambda path: path.stem)
def test_a_notebook_has_databricks_cells_and_no_logic_of_its_own(notebook):
    text = notebook.read_text()
    assert text.startswith("# Databricks notebook source\n")
    for cell in text.partition("\n")[2].split("# COMMAND ----------"):
        magic = [line.startswith("# MAGIC") for line in cell.strip().splitlines()]
        assert all(magic) or not any(magic)
    logic = (ast.FunctionDef, ast.ClassDef, ast.Lambda, ast.If, ast.For, ast.While)
    assert not [node for node in ast.walk(ast.parse(text)) if isinstance(node, logic)]


@pytest.mark.slow
def test_quick_start(spark):
    names = runpy.run_path(str(FOLDER / "quick_start.py"))
    count, total = names["result"].customers.selectExpr("count(clv)", "sum(clv)").first()
    assert names["spark"] is spark
    assert count == 2357  # the size of the CDNOW sample
    assert total == pytest.approx(names["result"].total["total_clv"].item())


def test_covariates_and_seasons():
    names = runpy.run_path(str(FOLDER / "covariates_and_seasons.py"))
    assert names["seasonal"].status == "converged"
    assert {"purchase.christmas", "purchase.several_cds"} < set(names["seasonal"].params)
    assert len(names["result"].revenue) == 12
    assert list(names["validation"].models) == ["plain", "first order", "with season"]


def test_tuscan_lifestyles():
    names = runpy.run_path(str(FOLDER / "tuscan_lifestyles.py"))
    # The values at the maximum of the likelihood, found by direct optimisation of the paper's equation 7.
    assert names["values"] == pytest.approx({"under 50": 45.47, "50 and over": 87.77}, abs=0.02)
