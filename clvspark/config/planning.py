"""The `planning` section: what new customers cost, and how many are planned."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from clvspark.config import fields, needs
from clvspark.config.input import source


def figures(value: Any) -> Any:
    """One number for all, pairs of a label and its number, a `Source`, or in Python a frame."""
    value = value.to_dict() if type(value).__name__ == "Series" else value
    if isinstance(value, numbers.Real):
        return fields.number(0)(value)
    if isinstance(value, Mapping) and not {"path", "table"} & set(value):
        return tuple(fields.mapping(fields.number(0))(value).items())
    return value if hasattr(value, "columns") else source(value)


@dataclass(frozen=True)
class PlanningSettings:
    acquisition_costs: Any = fields.setting(None, figures, needs.AMOUNTS)
    """What a customer costs: a number, or a table of cost_per_customer or total_cost by cohort, month or attribute."""
    new_customers: Any = fields.setting(None, figures, needs.WHOLE_BUSINESS)
    """The planned number of new customers a month, or a table of month and new_customers. By default it is forecast."""
