"""How a family asks for more of a customer's purchases than their number, their dates' range and their mean value."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal


@dataclass(frozen=True)
class Purchase:
    """Columns with a row for each purchase that `frequency` counts. Times are in weeks, whatever the time unit."""

    time: Any  # since the customer's clock started
    gap: Any  # since the purchase before, or the sign-up
    until_last: Any  # until the customer's last purchase
    amount: Any  # before refunds, and restated by any price index
    # Its date and that of the purchase before, each as a day and a month counted from 1970.
    days: tuple[Any, Any] = (None, None)
    months: tuple[Any, Any] = (None, None)


@dataclass(frozen=True)
class Statistic:
    """The sum, or the largest, of a term over a customer's purchases. It is the column `name` of a summary.

    `term` gets the `Purchase`, whose columns are arrays, and `numpy`. It must work row by row, and may use nothing that
    Spark's executors lack. A condition counts as 0 or 1, and a term that is not finite is left out. The total is 0 for
    a customer without purchases.

    It is `linear` if it enters the log-likelihood only as itself times a function of the parameters. It then changes
    no forecast, and histories that differ in nothing else are merged with its mean. One that is `optional` is left
    out of the rows if the summary lacks it.
    """

    name: str
    comment: str
    term: Callable[[Purchase, Any], Any]
    linear: bool = False
    total: Literal["sum", "max"] = "sum"
    optional: bool = False


def _recent(purchase: Purchase, f: Any, half_life_days: float) -> Any:
    return f.exp(purchase.until_last * (-7 * math.log(2) / half_life_days))


# What `model.family: calibrated` reads. Weights halve back from the last purchase, so that they hold for any `as_of`.
HALF_LIFE_DAYS = {"recent_purchases": 30.0, "weighted_purchases": 135.0}
FOLLOW_UP_DAYS = 2
FOLLOW_UPS = Statistic(
    "follow_ups",
    "The repeat purchases that came within two days of the one before.",
    lambda purchase, f: purchase.gap < (FOLLOW_UP_DAYS + 0.5) / 7,
)
LOG_GAPS = Statistic("log_gaps", "The sum of the logs of the weeks between purchases.", lambda p, f: f.log(p.gap))
ACTIVITY = (
    FOLLOW_UPS,
    *(
        Statistic(
            name,
            f"The repeat purchases, each weighted by a half for every {days:g} days before the last.",
            partial(_recent, half_life_days=days),
        )
        for name, days in HALF_LIFE_DAYS.items()
    ),
    LOG_GAPS,
)
ORDER_VALUES = (
    ACTIVITY[2],
    Statistic(
        "weighted_spend",
        "The values of the repeat purchases before refunds, weighted as in weighted_purchases.",
        lambda purchase, f: purchase.amount * _recent(purchase, f, HALF_LIFE_DAYS["weighted_purchases"]),
    ),
    Statistic("largest_order", "The largest repeat purchase before refunds, or 0.", lambda p, f: p.amount, total="max"),
    Statistic(
        "last_order",
        "The last repeat purchase before refunds, or 0.",
        lambda p, f: p.amount * (1 - f.sign(p.until_last)),
    ),
)
FIRST_GAP = Statistic(
    "first_gap", "The weeks until the first repeat purchase, or 0.", lambda p, f: p.gap * (1 - f.sign(p.time - p.gap))
)
CALIBRATION = (*ACTIVITY, FIRST_GAP, *ORDER_VALUES[1:])
