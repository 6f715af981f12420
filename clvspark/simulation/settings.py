"""What `clvspark simulate` is asked for."""

import datetime as dt
import math
from dataclasses import dataclass

from clvspark.config.fields import date, horizon, number, setting, whole
from clvspark.timeunits import Duration

MAX_ROWS = 10**11
MAX_ROWS_A_CUSTOMER = 10**4

_positive = number(1e-3, 1e9)


@dataclass(frozen=True)
class Simulation:
    """Pareto/NBD purchases, in weeks, with Gamma-Gamma spend. The defaults are near CDNOW's estimates."""

    customers: int = setting(1000, whole(1, 10**10))
    seed: int = setting(0, whole(0, 2**32))
    r: float = setting(0.55, _positive)
    alpha: float = setting(10.6, _positive)
    s: float = setting(0.6, _positive)
    beta: float = setting(11.7, _positive)
    p: float = setting(6.25, _positive)
    q: float = setting(3.74, number(0.1, 1e9))
    gamma: float = setting(15.4, _positive)
    acquisition: Duration = setting(Duration(52, "week"), horizon)
    span: Duration = setting(Duration(104, "week"), horizon)
    end: dt.date = setting(dt.date(2024, 12, 31), date)

    def conflicts(self) -> list[str]:
        if self.acquisition.days > self.span.days:
            return [f"The acquisition time ({self.acquisition}) is longer than the span ({self.span}). Shorten it."]
        if self.end.year - self.span.in_unit("year") < 1700:
            return [f"A log of {self.span} up to {self.end} would begin before 1700. Move its end."]
        if (rows := self.expected_rows()) > min(MAX_ROWS, MAX_ROWS_A_CUSTOMER * self.customers):
            return [
                f"This would make about {rows:.2g} rows. The limits are {MAX_ROWS:.0e} in all and "
                f"{MAX_ROWS_A_CUSTOMER:,} a customer. Lower the customers, the span or r / alpha."
            ]
        return []

    def expected_rows(self) -> float:
        """The first purchases, and the mean repeat purchases at ten evenly spread ages."""
        ages = [self.span.weeks - self.acquisition.weeks * (i + 0.5) / 10 for i in range(10)]
        logs, shape = [math.log1p(age / self.beta) for age in ages], 1 - self.s
        alive = sum(self.beta * (math.expm1(shape * log) / shape if shape else log) for log in logs) / 10
        return self.customers * (1 + self.r / self.alpha * alive)
