"""A family in one file, which reads two statistics that no other family needs."""

from clvspark.models.family import Parameter
from clvspark.models.pareto_nbd import ParetoNBDFamily
from clvspark.models.statistics import Statistic

LOG_GAPS = Statistic(
    "log_gaps", "The sum of the logs of the gaps.", lambda purchase, f: f.log(purchase.gap), linear=True
)
LARGE_ORDERS = Statistic("large_orders", "The number of orders above 50.", lambda purchase, f: purchase.amount > 50)


class GapFamily(ParetoNBDFamily):
    """The Pareto/NBD times two normal likelihoods, whose maxima are plain means.

    `gap` is the mean log of a gap, and `large` the mean square of a customer's number of large orders. Each large order
    adds the customer's purchase rate once more to their forecasts.
    """

    name = "gaps"
    title = "Pareto/NBD with gaps"
    statistics = (LOG_GAPS, LARGE_ORDERS)
    parameters = (
        *ParetoNBDFamily.parameters,
        *(Parameter(n, -500, 500, "", "", signed=True) for n in ("gap", "large")),
    )
    signed_names = ("gap", "large")
    published_names = (*ParetoNBDFamily.published_names, *signed_names)

    def log_likelihood(self, v, rows, clocks):
        gaps = v["gap"] * rows["log_gaps"] - v["gap"] * v["gap"] * rows["frequency"] / 2
        miss = v["large"] - rows["large_orders"] ** 2
        return super().log_likelihood(v, rows, clocks) + gaps - miss * miss / 2

    def alive(self, v, rows, clocks):
        ((chance, survivor),) = ParetoNBDFamily().alive(v, rows, clocks)
        return [(chance, survivor | {"rate": survivor["rate"] * (1 + rows["large_orders"])})]

    def to_params(self, v, unit):
        return super().to_params(v, unit) | {name: v[name] for name in self.signed_names}

    def from_params(self, params, unit):
        return super().from_params(params, unit) | {name: params[name] for name in self.signed_names}

    def starts(self, rows):
        return [start | {"gap": 0.0, "large": 0.0} for start in super().starts(rows)]
