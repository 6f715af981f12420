"""What a model must provide. A new family is one subclass, and one line in `registry.py`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from clvspark.models.clocks import Clocks
from clvspark.models.rows import Rows
from clvspark.models.statistics import Statistic
from clvspark.numerics import jets
from clvspark.numerics.jets import Array, Floats, Number
from clvspark.numerics.special import log_mixture

# A family's quantities by parameter name, per week: each a scalar or one value a row, with or without derivatives.
Values = dict[str, Number]


@dataclass(frozen=True)
class Parameter:
    """One of the quantities that a family is written in: a mean, or a dispersion (1 / shape).

    The optimiser moves its log. If the best fit can be at zero, it moves log(1 + value / `soft`) instead, which
    reaches the limit in a few steps. `at_lower` and `at_upper` tell the user what each limit means.
    """

    name: str
    lower: float
    upper: float
    at_lower: str
    at_upper: str
    soft: float | None = None
    signed: bool = False  # may be negative, and is moved as it is
    level: bool = False  # a mean that may drift from cohort to cohort
    moot_without: str | None = None  # means nothing once that parameter is at its lower limit

    def coordinate(self, value: float) -> float:
        if self.signed:
            return value
        return float(np.log1p(value / self.soft) if self.soft else np.log(value))

    def predictor(self, coordinate: Number) -> Number:
        """The scale on which covariates add their effects: the log of the value."""
        return jets.log(self.soft * jets.expm1(coordinate)) if self.soft else coordinate

    def value(self, predictor: Number) -> Number:
        return predictor if self.signed else jets.exp(predictor)

    @classmethod
    def dispersion(cls, name: str, what: str, parameters: str, moot_without: str | None = None) -> Parameter:
        at_lower = (
            f"no heterogeneity in {what}: the best fit gives all customers the same, so only the ratio of {parameters} "
            "has meaning; the scores are those of that limit"
        )
        at_upper = f"extreme heterogeneity in {what}: {parameters} tend to zero, and the scores rest on few customers"
        return cls(name, 1e-9, 1e4, at_lower, at_upper, soft=1.0, moot_without=moot_without)


_NO_PURCHASES = "the purchase rate tends to zero, so hardly any purchases are forecast"
_BURSTS = "the purchase rate grows without limit: purchases come in bursts that this model does not describe"
RATE = Parameter("rate", 1e-9, 1e7, _NO_PURCHASES, _BURSTS, level=True)
RATE_DISPERSION = Parameter.dispersion("rate_dispersion", "purchase rates", "r and alpha")
NO_DROPOUT = (
    "no dropout: the data shows no sign that customers leave, so everyone counts as alive and `clv` assumes that "
    "they buy for ever; prefer `horizon_clv`"
)
# A dropout rate below this is the limit of no dropout, where an undiscounted lifetime has no finite value.
NEVER = 1e-8
_QUICK_WEEKS = 3.8  # a mean gap that a log dated by month cannot have


class Family(ABC):
    """A likelihood, and the translation between its `parameters` and those that the papers print."""

    name: ClassVar[str]
    title: ClassVar[str]
    kind: ClassVar[str]  # what it describes, which is `component` in cohort_models: purchases, spend or histogram
    # The summary's columns that every family of its kind reads, and the statistics that this one needs besides.
    columns: ClassVar[tuple[str, ...]] = ()
    statistics: ClassVar[tuple[Statistic, ...]] = ()
    reads_first_order: ClassVar[bool] = False  # as the column `first` of its rows
    reads_dates: ClassVar[bool] = False  # as the column `start` of its rows, if the summary has an `as_of`
    # Fields of a dataclass that are no parameters: the settings of the same names, and what `variants` chooses.
    option_names: ClassVar[tuple[str, ...]] = ()
    correlates: ClassVar[str | None] = None  # the family that `correlation` turns into this one
    parameters: ClassVar[tuple[Parameter, ...]]
    published_names: ClassVar[tuple[str, ...]]
    signed_names: ClassVar[tuple[str, ...]] = ()  # the others are above zero
    # For each process that takes static covariates, the parameters that a coefficient moves, and in which direction.
    effects: ClassVar[Mapping[str, Mapping[str, int]]] = {}
    # For each process that takes time-varying covariates, the clock that they drive.
    varying: ClassVar[Mapping[str, str]] = {}
    # Parameters whose values with all covariates at zero are needed too, as `base_<parameter>`.
    base_parameters: ClassVar[tuple[str, ...]] = ()
    # Whether the likelihood and the forecasts let every parameter differ between rows of another `cohort`.
    mixes_cohorts: ClassVar[bool] = False
    at_constraint: ClassVar[tuple[str, str]] = ("", "")  # the parameter that `constraints` limits, and what that means

    def __init_subclass__(cls) -> None:
        cls.mixes_cohorts = vars(cls).get("mixes_cohorts", False)  # A promise about one likelihood is not inherited.

    @abstractmethod
    def log_likelihood(self, v: Values, rows: Rows, clocks: Clocks) -> Number:
        """Each row's log-likelihood, unweighted."""

    @abstractmethod
    def to_params(self, v: Values, unit: float) -> dict[str, Number]:
        """The published parameters, for a time unit of `unit` weeks."""

    @abstractmethod
    def from_params(self, params: Mapping[str, float], unit: float) -> Values:
        """The inverse of `to_params`."""

    @abstractmethod
    def starts(self, rows: Rows) -> list[Values]:
        """Start values from the data, the most promising first."""

    @property
    def options(self) -> dict[str, Any]:
        """What a stored model needs besides its parameters."""
        return {name: value for name in self.option_names if (value := getattr(self, name)) is not None}

    def with_options(self: Any, given: Mapping[str, Any]) -> Any:
        """The family with those of its options that are `given`."""
        own = {name: given[name] for name in self.option_names if given.get(name) is not None}
        return replace(self, **own) if own else self

    def variants(self, rows: Rows) -> Iterable[Family]:
        """The family with its open options settled for a sample. Several are fitted in turn, while they get better."""
        return [self]

    def simpler(self) -> Family | None:
        """A family nested in this one, whose best fit is a start that this one can only improve on."""
        return None

    def extend(self, v: Values) -> Values:
        """The values at which this family equals the simpler one at `v`."""
        return v

    def constraints(self, v: Values) -> list[Number]:
        """Quantities that must not be negative, beyond the parameters' own limits."""
        return []

    def derived(self, v: Values) -> dict[str, float]:
        """Figures that are easier to read than the parameters, for a fit's summary."""
        return {}

    def prepared(self, rows: Rows) -> Rows:
        """The rows as the likelihood and the forecasts are to see them."""
        return rows

    def model_error(self, years: float) -> float:
        """The standard deviation of the log of a total that lies this far ahead, from the model not being true."""
        return 0.0

    def closed_days(self) -> int:
        """Those of the closures that are known to begin within a year."""
        return 0

    def lifetime_errors(self) -> tuple[float, float]:
        """Further ones for a whole lifetime, downwards and upwards."""
        return 0.0, 0.0

    def readings(self) -> Mapping[str, float]:
        """Factors on the total value where the data can be read in two ways, by the ending of each one's column."""
        return {}

    def for_new_customers(self) -> Family:
        """The family for customers who are known to be new, where some of a cohort only seem to be."""
        return self

    def assumptions(self) -> dict[str, float]:
        """What the forecasts assume and no data has shown, as columns of cohort_clv."""
        return {}

    def alternatives(self) -> dict[str, Family]:
        """The family under other assumptions, by the ending of the column that holds the total value under each."""
        return {}

    def informative(self, rows: Rows) -> Any:
        """Which rows it can be fitted to."""
        return True

    def events(self, rows: Rows) -> Floats:
        """At how many times each row's likelihood is a density, and so changes with the unit of time."""
        return 0.0

    def data_sums(self, v: Values, rows: Rows) -> dict[str, Any]:
        """Quantities to add up over the customers."""
        return {}

    def why_unidentified(self, data_sums: Mapping[str, float]) -> str | None:
        """Why nothing can be learned from data with these sums, if so."""
        return None

    def why_unreliable(self, v: Values, data_sums: Mapping[str, float]) -> str | None:
        """Why a fit with these values must not be taken at face value, if so."""
        return None

    def why_unsuited(self, data_sums: Mapping[str, float]) -> str | None:
        """Why data with these sums calls for another family or other options, if so."""
        return None


class PurchaseFamily(Family):
    """A model of repeat purchases and dropout, on rows with `frequency`, `recency` and `age`.

    A customer who is alive after any history behaves from then on as a new customer with other values. `alive`
    gives those values, so the forecasts below only have to describe a customer who is alive at time zero.
    """

    kind = "purchases"
    columns = ("frequency", "recency", "age")
    contractual: ClassVar[bool] = False  # whether each purchase renews a subscription

    @property
    def period_days(self) -> float | None:
        """The time between chances to buy, unless they come at every moment."""
        return None

    @abstractmethod
    def alive(self, v: Values, rows: Rows, clocks: Clocks) -> list[tuple[Array, Values]]:
        """The posterior at each row's age as a mixture of living customers. The weights add up to P(alive)."""

    @abstractmethod
    def expected(self, v: Values, clocks: Clocks, horizon: float, discount: float) -> Array:
        """Purchases up to the horizon, which may be infinite, at a continuous discount rate per week."""

    @abstractmethod
    def expected_pairs(self, v: Values, clocks: Clocks, horizon: float) -> Array:
        """E[N (N - 1)] for the number of purchases N up to the horizon."""

    @abstractmethod
    def survival(self, v: Values, clocks: Clocks, horizon: float) -> Array:
        """The chance of being alive at the horizon."""

    @abstractmethod
    def count_probability(self, v: Values, clocks: Clocks, horizon: Floats, count: Array) -> Array:
        """P(N = count)."""

    @abstractmethod
    def exceeds(self, v: Values, clocks: Clocks, horizon: float, count: Array) -> Array:
        """P(N > count)."""

    def components(self, v: Values, rows: Rows, clocks: Clocks) -> list[tuple[PurchaseFamily, Array, Values]]:
        """The mixture of `alive`, each part with the family that forecasts it."""
        return [(self, weight, survivor) for weight, survivor in self.alive(v, rows, clocks)]

    def buying_chance(self, v: Values, purchases: Array, weeks: float) -> Array:
        """The chance of a purchase in a short time, for someone who is expected to make so many in it."""
        return -np.expm1(log_mixture(v["rate_dispersion"], purchases, 0.0))

    def watched(self, rows: Rows) -> Array:
        """The horizon, from the first purchase, that holds the chances to buy which each row has had."""
        return rows["age"]

    def events(self, rows: Rows) -> Floats:
        """Whoever signed up on the last day is in the log only for having bought on it, which says nothing."""
        return np.where((rows.columns.get("buyers_only", 0.0) > 0) & (rows["age"] == 0), 0.0, rows["frequency"])

    def data_sums(self, v: Values, rows: Rows) -> dict[str, Any]:
        sums = {"events": self.events(rows), "age": rows["age"], "signed_up": rows.columns.get("buyers_only", 0.0)}
        x, recency = rows["frequency"], rows["recency"]
        return sums | {"repeaters": x > 0, "recency": recency, "quick": recency < x * _QUICK_WEEKS}

    def why_unsuited(self, data_sums: Mapping[str, float]) -> str | None:
        if not data_sums.get("recency"):
            return None
        by_chance = data_sums["repeaters"] * -np.expm1(-_QUICK_WEEKS * data_sums["events"] / data_sums["recency"])
        if by_chance < 20 or data_sums["quick"] > by_chance / 50:
            return None
        return (
            "hardly anyone buys again within four weeks, so purchases follow a schedule or the log is dated by month "
            "or year, and this model can be several times too high; use model.family: calibrated or auto"
        )

    def why_unidentified(self, data_sums: Mapping[str, float]) -> str | None:
        if not data_sums["events"]:
            return (
                "no customer made a repeat purchase, as no id occurs on two days; check that the id names the customer "
                "and not the order, or use a longer log"
            )
        if not data_sums["age"]:
            return "every customer's age is zero, so no rate can be estimated; use a later `as_of`"
        return None


class SpendFamily(Family):
    """A model of order values, on rows with a number of `orders` and their mean `value`."""

    kind = "spend"
    columns = ("frequency", "mean_order_value")
    borrowed: ClassVar[tuple[str, ...]] = ()  # columns of the purchase model's rows that `moments` reads, if they exist

    @abstractmethod
    def moments(self, v: Values, rows: Rows) -> tuple[Array, Array, Array]:
        """Given each history: the mean of a future order, of its square, and of the product of two of them."""

    def first_orders(self, rows: Rows, paid: Array) -> Array:
        """What the first orders that were `paid` count for in the value of a new customer."""
        return paid

    def informative(self, rows: Rows) -> Array:
        return rows["value"] > 0
