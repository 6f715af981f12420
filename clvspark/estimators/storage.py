"""Fitted models as versioned JSON.

`params` are for people and other programs to read. `point`, `covariance`, `prior`, `ridges` (the likelihood's profiles)
and `draws` are in the optimiser's coordinates, which the family's parameters and each term's centre and scale define: a
release that changes those must raise `FORMAT_VERSION` and convert what it reads.
"""

from __future__ import annotations

import json
import os
from abc import ABC, abstractmethod
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from clvspark.covariates.encoding import Feature
from clvspark.errors import StorageError
from clvspark.estimation.convergence import FitResult, LikelihoodProfile
from clvspark.estimation.trust_region import Prior
from clvspark.models.objective import Model, Term
from clvspark.models.registry import FAMILIES
from clvspark.timeunits import check_unit

if TYPE_CHECKING:
    from clvspark.estimators.fitted import FittedModel

Stored = TypeVar("Stored", bound="Storable")

FORMAT_VERSION = 1
_ARRAYS = ("point", "covariance", "unsure", "draws")


class Storable(ABC):
    """Saving to a file, for whatever can be turned into JSON and back."""

    @abstractmethod
    def to_json(self) -> str: ...

    @classmethod
    @abstractmethod
    def from_json(cls: type[Stored], text: str) -> Stored: ...

    def save(self, path: str | os.PathLike[str]) -> None:
        Path(path).write_text(self.to_json(), encoding="utf-8")

    @classmethod
    def load(cls: type[Stored], path: str | os.PathLike[str]) -> Stored:
        try:
            return cls.from_json(Path(path).read_text(encoding="utf-8-sig"))
        except (OSError, UnicodeError) as error:
            raise StorageError(f"Cannot read a model from {path} ({error}). Name a file that `save` wrote.") from None


def _finite(numbers: dict[str, float]) -> dict[str, float]:
    return {name: value for name, value in numbers.items() if np.isfinite(value)}


def dumps(model: FittedModel) -> str:
    fit = model.estimate
    stored = {
        "format_version": FORMAT_VERSION,
        "family": model.family,
        "time_unit": model.time_unit,
        "source": model.source,
        "status": fit.status,
        "message": fit.message,
        "params": model.params,
        "customers": fit.customers,
        "weekly_log_likelihood": fit.log_likelihood,
        "tallies": _finite(fit.data_sums),
        "checks": _finite(fit.checks),
        "include_first": model.include_first,
        "observed_mean": model.observed_mean,
        "features": [asdict(feature) for feature in model.features],
        "seasons": dict(model.seasons),
        "terms": [{k: v for k, v in asdict(term).items() if k != "column"} for term in fit.model.terms],
        "ridges": [asdict(profile) for profile in fit.profiles],
        "prior": fit.prior and asdict(fit.prior),
        **{name: getattr(fit, name) for name in _ARRAYS},
    }
    return json.dumps(stored, allow_nan=False, default=lambda array: array.tolist())


def _tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tuples(item) for key, item in value.items()}
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def loads(text: str) -> dict[str, Any]:
    """The arguments of `FittedModel`."""
    try:
        stored = _tuples(json.loads(text))
        if stored["format_version"] > FORMAT_VERSION or stored["family"] not in FAMILIES:
            raise StorageError(
                f"This {stored.get('family')} model has format version {stored['format_version']}, and this clvspark "
                f"reads versions up to {FORMAT_VERSION} of {', '.join(FAMILIES)}. Upgrade clvspark, or fit again."
            )
        model = Model(FAMILIES[stored["family"]], tuple(Term(column=0, **term) for term in stored["terms"]))
        arrays: dict[str, Any] = {name: stored[name] and np.array(stored[name]) for name in _ARRAYS}
        fit = FitResult(
            model,
            log_likelihood=stored["weekly_log_likelihood"],
            prior=stored["prior"] and Prior(**{name: np.array(part) for name, part in stored["prior"].items()}),
            profiles=tuple(
                LikelihoodProfile(r["coordinate"], np.array(r["points"]), np.array(r["roots"]))
                for r in stored["ridges"]
            ),
            **{name: stored[name] for name in ("status", "message", "customers", "checks")},
            data_sums=stored["tallies"],
            **arrays,
        )
        return {
            "estimate": fit,
            "time_unit": check_unit(stored["time_unit"]),
            "features": tuple(Feature(**feature) for feature in stored["features"]),
            **{name: stored[name] for name in ("seasons", "include_first", "observed_mean", "source")},
        }
    except (KeyError, TypeError, ValueError) as error:
        raise StorageError(f"This is not a model that clvspark stored ({error!r}). Fit it again.") from None
