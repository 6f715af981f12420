"""Imports run one way, as docs/architecture.md lists them."""

import ast
from pathlib import Path

import pytest

import clvspark

ROOT = Path(clvspark.__file__).parent
LAYERS = [
    {"errors"},
    {"timeunits", "decoding", "numerics"},
    {"models"},
    {"estimation"},
    {"config"},
    {"engines"},
    {"io", "tables", "spark"},
    {"summary", "covariates", "simulation"},
    {"fitting"},
    {"scoring"},
    {"estimators"},
    {"validation"},
    {"report"},
    {"histogram"},
    {"plots", "pipeline"},
    {"cli"},
    {"__init__", "__main__"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
# These still import from above.
TANGLED = {"numerics", "engines", "summary", "scoring"}


def imports(package):
    """Every module that a package imports, at any depth of its code."""
    for file in [ROOT / f"{package}.py"] if (ROOT / f"{package}.py").exists() else (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((file.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{file} has a relative import"
                yield from ((file.name, f"{node.module}.{alias.name}") for alias in node.names)


def test_every_package_has_a_layer():
    assert {path.relative_to(ROOT).parts[0].removesuffix(".py") for path in ROOT.rglob("*.py")} == set(RANK)


@pytest.mark.parametrize("package", sorted(RANK.keys() - TANGLED))
def test_a_package_imports_only_lower_layers(package):
    ours = [
        (file, name) for file, name in imports(package) if name.startswith("clvspark.") and "__version__" not in name
    ]
    upward = [
        (f, name) for f, name in ours if name.split(".")[1] != package and RANK[name.split(".")[1]] >= RANK[package]
    ]
    assert upward == []


@pytest.mark.parametrize(
    ("packages", "banned"),
    [
        (["numerics", "models", "estimation"], ("pandas", "pyspark", "matplotlib")),
        (["config", "report"], ("pyspark",)),
        (RANK, ("lifetimes", "deltalake", "benchmarks", "tests")),
    ],
)
def test_libraries_stay_where_they_belong(packages, banned):
    assert [found for package in packages for found in imports(package) if found[1].split(".")[0] in banned] == []


def test_the_optimiser_knows_no_model_by_name():
    shared = {"objective", "rows", "calendars", "clocks", "family"}
    assert {name.split(".")[2] for _, name in imports("estimation") if name.startswith("clvspark.models")} <= shared
