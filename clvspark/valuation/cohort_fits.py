"""The models of one component, purchases or spend, for every cohort."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from operator import attrgetter
from types import MappingProxyType
from typing import Any

import pandas as pd

from clvspark.errors import StorageError
from clvspark.valuation import storage
from clvspark.valuation.fitted import FittedModel
from clvspark.valuation.fitting.trained import TrainedCohorts
from clvspark.valuation.forecasts import Forecasts

POOLED = "pooled"


@dataclass(frozen=True, repr=False)
class CohortFits(Forecasts, storage.Storable):
    """A model for each cohort, as `fit_cohorts` returns them. Forecasts give each customer their cohort's model.

    Parameters
    ----------
    pooled : FittedModel
        The model of all customers. It stands in for a cohort that has no model, or whose fit failed.
    cohorts : dict of FittedModel
        The model of each cohort that was fitted, by its label.
    """

    pooled: FittedModel
    cohorts: Mapping[str, FittedModel]
    _aliases = {
        "base": attrgetter("pooled"),
        "by_cohort": lambda fits: bool(fits.cohorts),
        "as_starts": attrgetter("_trained.as_starts"),
        "scorer": attrgetter("_scorer"),
    }

    def __post_init__(self) -> None:
        object.__setattr__(self, "cohorts", MappingProxyType(dict(sorted(self.cohorts.items()))))

    @property
    def _trained(self) -> TrainedCohorts:
        return TrainedCohorts(self.pooled._fit, {label: model._fit for label, model in self.cohorts.items()})

    def __reduce__(self) -> tuple[Any, ...]:
        return CohortFits, (self.pooled, dict(self.cohorts))

    def for_cohort(self, label: str) -> FittedModel:
        """Find the model that scores a cohort.

        Parameters
        ----------
        label : str
            The cohort's label, such as "2024-03".

        Returns
        -------
        FittedModel
            Its own, or `pooled` if it has none or its fit failed.
        """
        own = self.cohorts.get(label)
        return self.pooled if own is None or own.status == "failed" else own

    def to_json(self) -> str:
        cohorts = {label: json.loads(model.to_json()) for label, model in self.cohorts.items()}
        return json.dumps({"pooled": json.loads(self.pooled.to_json()), "cohorts": cohorts})

    @classmethod
    def from_json(cls, text: str) -> CohortFits:
        stored = storage.parsed(text, "CohortFits")
        try:
            pooled, cohorts = stored["pooled"], dict(stored["cohorts"])
        except (KeyError, TypeError, ValueError):
            raise StorageError("This is not a set of cohort models. Pass what `CohortFits.to_json` wrote.") from None
        models = {label: FittedModel.from_json(json.dumps(model)) for label, model in cohorts.items()}
        return cls(FittedModel.from_json(json.dumps(pooled)), models)

    def table(self) -> pd.DataFrame:
        """List the fits.

        Returns
        -------
        pandas.DataFrame
            One row a fit, with its `cohort`, `status`, `customers`, `log_likelihood`, parameters and `message`. The
            last is that of all customers, labelled `pooled`, or `(pooled)` if a cohort has that name.
        """
        return pd.DataFrame(
            {"cohort": label, "status": m.status, "customers": m.customers, "log_likelihood": m.log_likelihood}
            | {**m.params, "message": m.message}
            for label, m in labelled(self).items()
        )

    def __repr__(self) -> str:
        return f"{self.pooled.title} by cohort\n{self.table().drop(columns='message').to_string(index=False)}"


def cohort_fits(models: TrainedCohorts) -> CohortFits:
    return CohortFits(FittedModel(models.pooled), {label: FittedModel(fit) for label, fit in models.cohorts.items()})


def labelled(fits: CohortFits) -> dict[str, FittedModel]:
    """Each cohort's model, and last that of all customers, under a label that no cohort has."""
    label = POOLED
    while label in fits.cohorts:
        label = f"({label})"
    return {**fits.cohorts, label: fits.pooled}
