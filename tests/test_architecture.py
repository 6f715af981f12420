"""Imports run one way, as docs/architecture.md lists them."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import clvspark

ROOT = Path(clvspark.__file__).parent
FLOORS = [
    {"errors", "findings", "progress", "timeunits", "numerics", "decoding", "public"},
    {"models", "config", "engines", "page"},
    {"io", "store", "optimize", "simulation", "spark"},
    {"customers"},
    {"valuation"},
    {"calibration", "validation", "planning", "histogram", "report"},
    {"pipeline", "plots", "mlflow_model"},
    {"cli", "__init__", "__main__"},
]
RANK = {name: rank for rank, names in enumerate(FLOORS) for name in names}
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_bytes()
    )
    for path in ROOT.rglob("*.py")
}


def imports(package):
    """Every module that a package imports, at any depth of its code."""
    for file in [ROOT / f"{package}.py"] if (ROOT / f"{package}.py").exists() else (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((file.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{file} has a relative import"
                yield from ((file.name, f"{node.module}.{alias.name}") for alias in node.names)


def needs(package):
    """The other packages of clvspark that it imports."""
    ours = {name.split(".")[1] for _, name in imports(package) if name.startswith("clvspark.")}
    return ours - {package, "__version__"}


def test_every_package_has_a_floor():
    assert {path.relative_to(ROOT).parts[0].removesuffix(".py") for path in ROOT.rglob("*.py")} == set(RANK)


@pytest.mark.parametrize("package", sorted(RANK))
def test_a_package_imports_nothing_from_a_higher_floor(package):
    assert [other for other in needs(package) if RANK[other] > RANK[package]] == []


def test_the_packages_of_one_floor_import_each_other_one_way():
    assert len(list(TopologicalSorter({package: needs(package) for package in RANK}).static_order())) == len(RANK)


@pytest.mark.parametrize(
    ("packages", "banned"),
    [
        (["numerics", "models", "optimize"], ("pandas", "pyspark", "matplotlib")),
        (
            [
                "config",
                "page",
                "planning",
                "valuation/scoring",
                "calibration",
                "validation",
                "report",
                "histogram",
                "plots",
            ],
            ("pyspark",),
        ),
        (RANK, ("lifetimes", "benchmarks", "tests")),
    ],
)
def test_libraries_stay_where_they_belong(packages, banned):
    assert [found for package in packages for found in imports(package) if found[1].split(".")[0] in banned] == []


def test_only_the_files_named_for_an_engine_import_it_at_once():
    """The local engine works without PySpark, and Databricks without the deltalake package."""

    def at_once(tree, library):
        names = [getattr(node, "module", None) or node.names[0].name for node in tree.body if hasattr(node, "names")]
        return any(name.split(".")[0] == library for name in names)

    assert {name for name, tree in MODULES.items() if at_once(tree, "deltalake")} == {
        "clvspark.engines.delta_reader",
        "clvspark.store.delta_rs",
        "clvspark.store.delta_rs_paths",
    }
    on_spark = [name for name, tree in MODULES.items() if at_once(tree, "pyspark") and not name.endswith("_spark")]
    assert {name.rpartition(".")[0] for name in on_spark} == {
        "clvspark.engines.launcher",
        "clvspark.io.files",
        "clvspark.simulation",
    }


def test_the_optimiser_knows_no_model_by_name():
    shared = {"objective", "rows", "calendars", "clocks", "family"}
    assert {name.split(".")[2] for _, name in imports("optimize") if name.startswith("clvspark.models")} <= shared


def test_no_modules_import_each_other_in_a_circle():
    """Imports within functions and for type checking count too."""
    needs = {}
    for module, tree in MODULES.items():
        froms = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        named = [(f"{node.module}.{alias.name}", node.module) for node in froms for alias in node.names]
        needs[module] = {whole if whole in MODULES else parent for whole, parent in named} & MODULES.keys()
        needs[module] -= {"clvspark"}  # It is imported for its version, and itself imports nothing until asked.
    assert len(list(TopologicalSorter(needs).static_order())) == len(MODULES)


def test_a_class_name_has_one_meaning_and_hides_none_of_pyspark():
    names = [node.name for tree in MODULES.values() for node in tree.body if isinstance(node, ast.ClassDef)]
    names += ["Column", "DataFrame", "Row", "Window"]
    assert [name for name, count in Counter(names).items() if count > 1] == []
