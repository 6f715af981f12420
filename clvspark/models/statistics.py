"""How a family asks for more of a customer's purchases than their number, their dates' range and their mean value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Purchase:
    """Columns with a row for each purchase that `frequency` counts. Times are in weeks, whatever the time unit."""

    time: Any  # since the customer's clock started
    gap: Any  # since the purchase before, or the sign-up
    until_last: Any  # until the customer's last purchase
    amount: Any  # before refunds, and restated by any price index


@dataclass(frozen=True)
class Statistic:
    """The sum of a term over a customer's purchases. It becomes the column `name` of the summary and of `Rows`.

    `term` is written once for both engines. It gets the `Purchase`, and either `numpy` or `pyspark.sql.functions` for
    functions that both have, such as `log`, `exp` and `floor`. A condition counts as 0 or 1, and a term that is not
    finite is left out. No term can depend on `as_of`, so the sum holds until the customer's rows change, and it is 0
    for a customer without purchases. The engines differ at the edges, so compare them in a test: Spark refuses to
    divide by zero or to multiply by a condition, and has its own rules for `round`, `%` and the log of zero.

    It is `linear` if it enters the log-likelihood only as itself times a function of the parameters. It then changes
    no forecast, and histories that differ in nothing else are merged with its mean.
    """

    name: str
    comment: str
    term: Callable[[Purchase, Any], Any]
    linear: bool = False
