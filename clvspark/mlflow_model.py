"""A model as MLflow stores it: one file of JSON, and this package to load it as a pyfunc."""

import json
import shutil
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from clvspark.calibration.model import CalibratedModel
from clvspark.config.fields import build
from clvspark.config.model import CALIBRATED, ValueSettings
from clvspark.config.record import plain
from clvspark.errors import StorageError
from clvspark.numerics.sums import Bins
from clvspark.valuation.cohort_fits import CohortFits
from clvspark.valuation.forecasts import ScoreFunction
from clvspark.valuation.scoring.lifecycle import Ranks
from clvspark.valuation.value_model import ValueModel, value_model

FORMAT_VERSION = 1
_TYPES = {"double": "double", "bigint": "long", "string": "string", "date": "datetime"}


def save(function: ScoreFunction, folder: Path) -> None:
    """Write a new folder in MLflow's format."""
    import mlflow

    model = function.model
    assert isinstance(model, ValueModel)
    models = (
        {"model": model, "spend": None}
        if model.family == CALIBRATED
        else {"model": model.purchases, "spend": model.spend}
    )
    stored = {name: each and json.loads(each.to_json()) for name, each in models.items()}
    stored |= {"format_version": FORMAT_VERSION, "value": plain(function.value)}
    stored["ranks"] = function.ranks and [function.ranks.bins.keys.tolist(), function.ranks.bins.sums.tolist()]
    (file := folder.with_name("clvspark.json")).write_text(json.dumps(stored), encoding="utf-8")
    # With a null, pandas holds whole numbers as floats. MLflow takes both only as any type, which it has from 2.19.
    whole = getattr(mlflow.types.schema, "AnyType", lambda: "long")()
    inputs, outputs = (
        mlflow.types.Schema([mlflow.types.ColSpec(kinds[kind], name) for name, kind in columns.items()])
        for columns, kinds in ((function.inputs, _TYPES | {"bigint": whole}), (function.outputs, _TYPES))
    )
    _copy_source(resources.files(__package__), code := folder.with_name(__package__))
    mlflow.pyfunc.save_model(
        str(folder),
        loader_module=__name__,
        data_path=str(file),
        signature=mlflow.models.ModelSignature(inputs, outputs),
        # clvspark itself goes along: under that name, a public index may have nothing, or something else.
        code_paths=[str(code)],
        pip_requirements=["numpy", "scipy", "pandas", "pyarrow", "PyYAML"],
    )
    file.unlink()  # MLflow has copied both.
    shutil.rmtree(code)


def _copy_source(package: Any, target: Path) -> None:
    """The package may lie in a zip file, as after --py-files."""
    target.mkdir()
    for each in package.iterdir():
        if each.name.endswith(".py"):
            (target / each.name).write_bytes(each.read_bytes())
        elif each.is_dir() and each.name != "__pycache__":
            _copy_source(each, target / each.name)


class _PyFunc:
    def __init__(self, function: ScoreFunction) -> None:
        self._function = function

    def predict(self, summary: pd.DataFrame, params: object = None) -> pd.DataFrame:
        return self._function(summary)


def _load_pyfunc(path: str) -> _PyFunc:
    """Stored models name this module and this function, so neither may move."""
    stored = json.loads(Path(path).read_text(encoding="utf-8"))
    if stored["format_version"] > FORMAT_VERSION:
        raise StorageError(f"This model has format version {stored['format_version']}. Upgrade clvspark to load it.")
    kind: Any = CalibratedModel if "calibration" in stored["model"] else CohortFits
    spend = stored["spend"] and CohortFits.from_json(json.dumps(stored["spend"]))
    model = kind.from_json(json.dumps(stored["model"]))
    ranks = Ranks(Bins(*map(np.array, stored["ranks"]))) if stored.get("ranks") else None
    return _PyFunc(ScoreFunction(value_model(model, spend), build(ValueSettings, stored["value"]), ranks=ranks))
