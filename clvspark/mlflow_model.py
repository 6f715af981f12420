"""A model as MLflow stores it: one file of JSON, which MLflow loads through this module as a pyfunc."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from clvspark.calibration.model import CalibratedModel
from clvspark.config.fields import build
from clvspark.config.model import CALIBRATED, ValueSettings
from clvspark.config.record import plain
from clvspark.errors import StorageError
from clvspark.valuation.cohort_fits import CohortFits
from clvspark.valuation.forecasts import ScoreFunction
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
    (file := folder.with_name("clvspark.json")).write_text(json.dumps(stored), encoding="utf-8")
    inputs, outputs = (
        mlflow.types.Schema([mlflow.types.ColSpec(_TYPES[kind], name) for name, kind in columns.items()])
        for columns in (function.inputs, function.outputs)
    )
    mlflow.pyfunc.save_model(
        str(folder),
        loader_module=__name__,
        data_path=str(file),
        signature=mlflow.models.ModelSignature(inputs, outputs),
        # Not clvspark itself: under that name, a public index may have nothing, or something else.
        pip_requirements=["numpy", "scipy", "pandas", "pyarrow", "PyYAML"],
    )
    file.unlink()  # MLflow has copied it.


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
    return _PyFunc(ScoreFunction(value_model(model, spend), build(ValueSettings, stored["value"])))
