"""Purchases and spend together: the one kind of model that the stages fit, store and score with."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from typing import Any

from clvspark.engines.protocol import Frame
from clvspark.errors import StorageError
from clvspark.valuation import storage
from clvspark.valuation.cohort_fits import CohortFits, cohort_fits
from clvspark.valuation.fit_summary import FitSummary, summarise
from clvspark.valuation.fitting.trained import TrainedCohorts
from clvspark.valuation.forecasts import Forecasts, trained, trained_spend


@dataclass(frozen=True, eq=False, repr=False)
class ValueModel(Forecasts, storage.Storable):
    """A model of purchases with its model of spend, so that its forecasts need no `spend`.

    Attributes
    ----------
    purchases : CohortFits
        The purchase model of each cohort.
    spend : CohortFits or None
        The Gamma-Gamma models, where the log has amounts.
    """

    purchases: CohortFits
    spend: CohortFits | None

    @property
    def _trained(self) -> TrainedCohorts:
        return trained(self.purchases)

    @property
    def family(self) -> str:
        """Its name in `model.family`."""
        family = self._trained.pooled.family
        return family.correlates or family.name

    @property
    def scoring_fits(self) -> list[CohortFits]:
        """The fits that its scores rest on: that of purchases, and any of spend."""
        return [fits for fits in (self.purchases, self.spend) if fits is not None]

    def _components(self, summary: Frame, spend: Forecasts | None) -> tuple[TrainedCohorts, TrainedCohorts | None]:
        return self._trained, trained_spend(spend or self.spend)

    def _described(self) -> list[str]:
        return []

    def _held_fixed(self) -> list[str]:
        return []

    def summary(self, level: float = 0.95) -> FitSummary:
        """Describe the model: what was learned, the estimates for all customers, and how each cohort's fit ended.

        Parameters
        ----------
        level : float
            How often an interval is meant to hold the true parameter.

        Returns
        -------
        FitSummary
            Print it. Its `table`, `covariance` and `checks` are those of the purchase model of all customers.
        """
        parts, pooled = ["\n".join(self._described())], self.purchases.pooled
        criteria = pooled.log_likelihood, pooled.aic, pooled.bic
        own = summarise(self._trained.pooled, pooled.summary(level).covariance, criteria, level, self._held_fixed())
        for fits in self.scoring_fits:
            parts.append((own if fits is self.purchases else fits.pooled.summary(level)).text)
            parts.append(repr(fits) if len(fits.cohorts) > 1 else "")
        return replace(own, text="\n\n".join(filter(None, parts)))

    def to_json(self) -> str:
        fits = {"purchases": self.purchases, "spend": self.spend}
        return json.dumps({name: each and json.loads(each.to_json()) for name, each in fits.items()})

    @classmethod
    def from_json(cls, text: str) -> ValueModel:
        return cls(*stored_fits(storage.parsed(text, "ValueModel")))


def stored_fits(stored: dict[str, Any]) -> tuple[CohortFits, CohortFits | None]:
    if "purchases" not in stored:
        raise StorageError("This holds no model of purchases. Pass what `to_json` wrote.")
    spend = stored.get("spend") and CohortFits.from_json(json.dumps(stored["spend"]))
    return CohortFits.from_json(json.dumps(stored["purchases"])), spend


def value_model(purchases: Forecasts, spend: Forecasts | None) -> ValueModel:
    """From the two arguments that the papers' models take. A model that has its own spend keeps it."""
    if isinstance(purchases, ValueModel):
        return purchases
    orders = trained_spend(spend)
    return ValueModel(cohort_fits(trained(purchases)), cohort_fits(orders) if orders else None)
