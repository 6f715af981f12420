"""Fitted models as versioned JSON.

`params` are for people and other programs to read. `point`, `covariance`, `prior`, `ridges` (the likelihood's profiles)
and `draws` are in the optimiser's coordinates, which the family's parameters and each term's centre and scale define: a
release that changes those must raise `FORMAT_VERSION` and convert what it reads.
"""

from __future__ import annotations

import datetime as dt
import json
import os
from abc import ABC, abstractmethod
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from clvspark.customers.covariates.encoding import Feature
from clvspark.engines import paths
from clvspark.errors import InputError, StorageError
from clvspark.models.objective import Model, Term
from clvspark.models.registry import FAMILIES
from clvspark.optimize.convergence import LikelihoodProfile
from clvspark.optimize.trust_region import Prior
from clvspark.timeunits import check_unit
from clvspark.valuation.fitting.trained import TrainedModel

Stored = TypeVar("Stored", bound="Storable")

FORMAT_VERSION = 1
_CLASS_BY_KEY = {
    "format_version": "FittedModel",
    "pooled": "CohortFits",
    "spike": "FittedHistogramModel",
    "calibration_version": "CalibratedModel",
    "purchases": "ValueModel",
}
_ARRAYS = ("point", "covariance", "unsure", "draws")


class Storable(ABC):
    """Saving to a file, for whatever can be turned into JSON and back."""

    @abstractmethod
    def to_json(self) -> str:
        """Write the model as versioned JSON, which holds no customer data and which every later release reads.

        Returns
        -------
        str
            The text for `from_json`. For one model, it is what `cohort_models.model_json` holds.
        """

    @classmethod
    @abstractmethod
    def from_json(cls: type[Stored], text: str) -> Stored:
        """Read a model from JSON.

        Parameters
        ----------
        text : str
            What `to_json` of this class wrote.

        Returns
        -------
        An object of this class
        """

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model's JSON to a file.

        Parameters
        ----------
        path : str or path
            A local file, or a URI that Spark can reach. It is replaced if it exists. A missing folder is made.
        """
        with paths.written(path, what="a model to ") as file:
            Path(file).write_text(self.to_json(), encoding="utf-8")

    @classmethod
    def load(cls: type[Stored], path: str | os.PathLike[str]) -> Stored:
        """Read a model from a file.

        Parameters
        ----------
        path : str or path
            A file that `save` of this class wrote.

        Returns
        -------
        An object of this class
        """
        try:
            with paths.fetched(path) as file:
                return cls.from_json(Path(file).read_text(encoding="utf-8-sig"))
        except (OSError, UnicodeError, InputError) as error:
            raise StorageError(f"Cannot read a model from {path} ({error}). Name a file that `save` wrote.") from None


def parsed(text: str, reader: str) -> Any:
    """The JSON that the class named `reader` was given, unless it is for another class."""
    try:
        stored = json.loads(text)
        owner = next((name for key, name in _CLASS_BY_KEY.items() if key in stored), None)
    except (TypeError, ValueError) as error:
        raise StorageError(f"This is not a model that clvspark stored ({error}). Pass what `to_json` wrote.") from None
    if owner and owner != reader:
        raise StorageError(f"This is a stored {owner}, not a {reader}. Call `{owner}.load` or `{owner}.from_json`.")
    return stored


def _finite(numbers: dict[str, float]) -> dict[str, float]:
    return {name: value for name, value in numbers.items() if np.isfinite(value)}


def dumps(model: TrainedModel) -> str:
    stored = {
        "format_version": FORMAT_VERSION,
        "family": model.family.name,
        "options": model.family.options,
        "time_unit": model.time_unit,
        "source": model.source,
        "as_of": model.as_of and model.as_of.isoformat(),
        "status": model.status,
        "message": model.message,
        "params": model.params,
        "customers": model.customers,
        "weekly_log_likelihood": model.log_likelihood,
        "tallies": _finite(model.data_sums),
        "checks": _finite(model.checks),
        "include_first": model.include_first,
        "observed_mean": model.observed_mean,
        "features": [asdict(feature) for feature in model.features],
        "seasons": dict(model.seasons),
        "terms": [{k: v for k, v in asdict(term).items() if k != "column"} for term in model.model.terms],
        "ridges": [asdict(profile) for profile in model.profiles],
        "prior": model.prior and asdict(model.prior),
        **{name: getattr(model, name) for name in _ARRAYS},
    }
    return json.dumps(stored, allow_nan=False, default=lambda array: array.tolist())


def _tuples(value: object) -> Any:
    if isinstance(value, dict):
        return {key: _tuples(item) for key, item in value.items()}
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def loads(text: str) -> TrainedModel:
    stored = _tuples(parsed(text, "FittedModel"))
    try:
        if stored["format_version"] > FORMAT_VERSION or stored["family"] not in FAMILIES:
            raise StorageError(
                f"This {stored.get('family')} model has format version {stored['format_version']}, and this clvspark "
                f"reads versions up to {FORMAT_VERSION} of {', '.join(FAMILIES)}. Upgrade clvspark, or fit again."
            )
        family = FAMILIES[stored["family"]].with_options(stored.get("options", {}))  # Release 0.1 stored none.
        model = Model(family, tuple(Term(column=0, **term) for term in stored["terms"]))
        fields: dict[str, Any] = {name: stored[name] and np.array(stored[name]) for name in _ARRAYS}
        fields["log_likelihood"] = stored["weekly_log_likelihood"]
        prior = stored["prior"] and Prior(**{name: np.array(part) for name, part in stored["prior"].items()})
        ridges = [(r["coordinate"], np.array(r["points"]), np.array(r["roots"])) for r in stored["ridges"]]
        profiles = tuple(LikelihoodProfile(*ridge) for ridge in ridges)
        fields |= {name: stored[name] for name in ("status", "message", "customers", "checks")}
        fields |= {name: stored[name] for name in ("seasons", "include_first", "observed_mean", "source")}
        fields |= {"prior": prior, "profiles": profiles, "data_sums": stored["tallies"]}
        fields["features"] = tuple(Feature(**feature) for feature in stored["features"])
        fields["as_of"] = stored.get("as_of") and dt.date.fromisoformat(stored["as_of"])  # Release 0.1 stored none.
        return TrainedModel(model, time_unit=check_unit(stored["time_unit"]), **fields)
    except (KeyError, TypeError, ValueError) as error:
        raise StorageError(f"This is not a model that clvspark stored ({error!r}). Fit it again.") from None
