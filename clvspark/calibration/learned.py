"""What the calibration has learned, as it is stored and as the families need it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from clvspark.calibration.activity import Activity
from clvspark.calibration.closures import Dip
from clvspark.calibration.families import CalibratedFamily, VisitFamily
from clvspark.calibration.old_customers import OldCustomers
from clvspark.calibration.order_value import OrderValue
from clvspark.calibration.plain_fits import DropoutShape
from clvspark.calibration.schedules import Schedules
from clvspark.calibration.trading import TradingCalendar
from clvspark.customers.quiet_days import Stretch

METHOD = 2  # It goes up when the same log would get other values. That of release 0.2 was 1.


@dataclass(frozen=True)
class Calibration:
    """All that was learned, up to the day `as_of`. A part that is None is left out. `notes` are for the user.

    `unseen_error` is the standard deviation of the log of any total, from the log being too short to show a rhythm.
    Each default is what a stored calibration that lacks the field has to be scored with.
    """

    as_of: int
    customers: int
    season: Sequence[float] | None = None
    follow_up_chance: float = 0.0
    params: Mapping[str, float] | None = None
    activity: Activity | None = None
    order_value: OrderValue | None = None
    notes: Sequence[str] = ()
    old_customers: OldCustomers | None = None
    schedules: Schedules | None = None
    months: Sequence[Stretch] = ()
    closures: Sequence[Stretch] = ()
    dip: Dip | None = None
    misfit: float = 1.0
    dropout_shape: DropoutShape | None = None
    unseen_error: float = 0.0
    method: int = 1

    @property
    def has_shoppers(self) -> bool:
        """Whether some customers buy at random times, so that the Pareto/NBD is fitted."""
        return self.schedules is None or self.schedules.has_shoppers

    @property
    def calendar(self) -> TradingCalendar:
        return TradingCalendar(self.season, tuple(self.months), tuple(self.closures))

    def dip_at(self, as_of: int) -> Dip | None:
        """Values of another day have nothing to do with it."""
        return self.dip if self.dip and self.dip.days.last == as_of else None

    def visits(self, as_of: int) -> VisitFamily:
        shape = self.dropout_shape
        return VisitFamily(as_of, self.calendar, self.follow_up_chance, shape.s if shape else None)

    def forecasts(self, as_of: int, minimum_churn: float) -> CalibratedFamily:
        shape, dip = self.dropout_shape, self.dip_at(as_of)
        return CalibratedFamily(
            as_of,
            self.calendar,
            self.follow_up_chance,
            minimum_churn=minimum_churn,
            activity=self.activity,
            params=self.params,
            unseen_error=self.unseen_error,
            shape_errors=(shape.below, shape.above) if shape else (0.0, 0.0),
            dip_readings=dip.readings if dip else None,
        )

    def noting(self, *notes: str) -> Calibration:
        return replace(self, notes=(*self.notes, *notes))

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Calibration:
        readers: dict[str, Any] = {
            "activity": lambda part: Activity(**part),
            "order_value": lambda part: OrderValue(**part),
            "old_customers": lambda part: OldCustomers(**part),
            "schedules": Schedules.from_dict,
            "months": lambda part: [Stretch(*each) for each in part],
            "closures": lambda part: [Stretch(*each) for each in part],
            "dip": lambda part: Dip(Stretch(*part["days"]), part["if_passes"]),
            "dropout_shape": lambda part: DropoutShape(**part),
        }
        return cls(**{name: readers[name](part) if part and name in readers else part for name, part in stored.items()})
