"""What the user believes before a fit: likely values of parameters, or that the business is like a stored model's."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from clvspark.errors import SettingsError
from clvspark.models.family import Family
from clvspark.models.objective import Belief
from clvspark.timeunits import weeks_in
from clvspark.valuation import storage
from clvspark.valuation.fitting.specification import Specification
from clvspark.valuation.fitting.trained import TrainedModel

# Of the log of a parameter about a single likely value. Nine times in ten it is then within a factor of 2.3.
_DEVIATION = 0.5
_RANGE = 3.29  # the width of a 90% range, in deviations


@dataclass(frozen=True)
class _AnyModel(storage.Storable):
    """A stored model of any class."""

    text: str

    def to_json(self) -> str:
        return self.text

    @classmethod
    def from_json(cls, text: str) -> "_AnyModel":
        return cls(text)

    def of_all_customers(self, kind: str) -> TrainedModel | None:
        try:
            stored = json.loads(self.text)
            stored = stored[kind] if "purchases" in stored else stored
            text = stored and json.dumps(stored.get("pooled", stored))
        except (AttributeError, KeyError, TypeError, ValueError):
            text = self.text  # The reader says what is wrong with it.
        model = storage.loads(text).usable() if text else None
        return model if model and model.family.kind == kind else None


def stored_model(prior: Any, kind: str) -> TrainedModel | None:
    """The model of purchases or of spend that `prior` holds, if it holds one."""
    if not prior or isinstance(prior, Mapping):
        return None
    return (_AnyModel.load(prior) if isinstance(prior, str) else _AnyModel(prior.to_json())).of_all_customers(kind)


def with_prior(wanted: Specification, prior: Any, unit: str) -> Specification:
    """`prior` is as `model.prior` has it."""
    if isinstance(prior, Mapping):
        beliefs = [_belief(wanted, *each, weeks_in(unit)) for each in prior.items()]
        return replace(wanted, beliefs=(*wanted.beliefs, *beliefs))
    family = wanted.family
    if (model := stored_model(prior, family.kind)) is None and family.kind == "spend":
        return wanted
    if model is None or _kind(model.family) != _kind(family):
        raise SettingsError(
            f"prior is a model of {_kind(model.family) if model else 'spend'}, but {_kind(family)} is to be fitted. "
            "Name the same model.family and model.period."
        )
    values, beliefs = model.model.typical(model.point), []
    for each in family.parameters:
        # A value that may be zero is not known to be exactly that.
        floor = None if each.signed else (each.soft or 0.0) / 10
        centre = values[each.name] if floor is None else math.log(values[each.name] + floor)
        beliefs.append(Belief(each.name, centre, _DEVIATION, floor))
    chosen = model.family.options | {name: value for name, value in family.options.items() if name == "k"}
    return replace(wanted, family=family.with_options(chosen), beliefs=tuple(beliefs))


def _kind(family: Family) -> str:
    days = getattr(family, "period_days", None)
    return f"{family.name} with a period of {days:g} days" if days else family.name


def _belief(wanted: Specification, name: str, given: object, unit: float) -> Belief:
    ends = given if isinstance(given, tuple) else (given, given)
    positive = name in wanted.family.published_names and name not in wanted.family.signed_names
    if name in wanted.family.option_names:
        raise SettingsError(f"prior: {name} is chosen, and takes no prior. To fix it, set model.{name}.")
    if positive and ends[0] <= 0:
        raise SettingsError(f"prior: {name} is {given!r}, but it must be above zero. Correct it.")
    low, high = map(math.log, ends) if positive else ends
    return Belief(name, (low + high) / 2, (high - low) / _RANGE or _DEVIATION, 0.0 if positive else None, unit)
