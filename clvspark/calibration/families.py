"""The calibration in the form of families, so that fitting and scoring need to know nothing of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from clvspark.calibration.activity import Activity, Standing, with_returning
from clvspark.calibration.follow_ups import visits
from clvspark.calibration.order_value import OrderValue
from clvspark.calibration.trading import TradingCalendar
from clvspark.models.clocks import Clocks, VaryingClocks
from clvspark.models.continuous import DISCOUNTED_AWAY
from clvspark.models.family import Family, Values
from clvspark.models.gamma_gamma import GammaGammaFamily
from clvspark.models.objective import Belief, Model
from clvspark.models.pareto_nbd import ParetoNBDFamily
from clvspark.models.posterior import PosteriorPredictive, forecast
from clvspark.models.rows import Rows
from clvspark.models.statistics import ACTIVITY, FOLLOW_UPS, ORDER_VALUES, Statistic
from clvspark.numerics.hashing import distinct
from clvspark.numerics.jets import Array, Floats, Number, take
from clvspark.timeunits import YEAR_DAYS, continuous_rate

PLAIN = ParetoNBDFamily()
# Stated priors: the standard deviations of the logs of a cohort's purchases and of its order value, just ahead.
PURCHASE_ERROR, ORDER_ERROR = 0.16, 0.07
# What is learned does not depend on the `value` settings, which may change at scoring.
USUAL_CHURN, USUAL_DISCOUNT = 0.15, continuous_rate(0.1)


def error_growth(years: Floats) -> Floats:
    """As for a random walk, the variance grows in step with the distance: it doubles in two years."""
    return np.sqrt(1 + years / 2)


def higher_floor(minimum_churn: float) -> float:
    """Twice the floor, but no more than halfway to everyone."""
    return min(2 * minimum_churn, (1 + minimum_churn) / 2)


@dataclass(frozen=True)
class VisitFamily(ParetoNBDFamily):
    """The Pareto/NBD of visits on the calendar's clock, for customers who were observed up to the day `as_of`.

    With a `dropout_shape`, that is `s`. The likelihood then ignores its coordinate, which `beliefs` hold in place, so
    that the fit can be stored as any other Pareto/NBD.
    """

    as_of: int
    calendar: TradingCalendar = TradingCalendar()
    follow_up_chance: float = 0.0
    dropout_shape: float | None = None
    statistics: ClassVar[tuple[Statistic, ...]] = (FOLLOW_UPS,)
    mixes_cohorts = True

    @property
    def held(self) -> Values:
        return {"dropout_dispersion": 1 / self.dropout_shape} if self.dropout_shape else {}

    @property
    def beliefs(self) -> tuple[Belief, ...]:
        return tuple(Belief(name, np.log(value), 1e-3) for name, value in self.held.items())

    def log_likelihood(self, v: Values, rows: Rows, clocks: Clocks) -> Number:
        return super().log_likelihood(v | self.held, rows, self._past_clocks(rows, clocks))

    def alive(self, v: Values, rows: Rows, clocks: Clocks) -> list[tuple[Array, Values]]:
        return PLAIN.alive(v, rows, self._past_clocks(rows, clocks))

    def _past_clocks(self, rows: Rows, clocks: Clocks) -> Clocks:
        """The rows' times are on the dropout clock. After a long closure, that of purchases differs from it."""
        if "acquired" not in rows.columns:
            return clocks
        begins, speeds = self.calendar.purchase_steps(self.as_of)
        begins = np.append(np.append(rows["acquired"], begins).min(initial=0.0) - 1, begins)
        return VaryingClocks.build(rows["acquired"], begins[None], {"purchase": np.append(1.0, speeds)})

    def prepared(self, rows: Rows) -> Rows:
        columns = {name: column for name, column in rows.columns.items() if name not in rows.statistics}
        columns["frequency"] = x = visits(rows.columns, self.follow_up_chance)
        columns["recency"] = recency = np.where(x > 0, rows["recency"], 0.0)
        if self.calendar != TradingCalendar():
            first = np.round(self.as_of - 7 * rows["age"], 6)
            columns["age"] = self.calendar.of_dropout.weeks_between(first, self.as_of)
            last = np.minimum(np.round(first + 7 * recency, 6), self.as_of)
            columns["recency"] = self.calendar.of_dropout.weeks_between(first, last)
            if len(self.calendar.purchase_steps(self.as_of)[0]):
                columns["acquired"] = -columns["age"]
        return replace(rows, columns=columns, statistics={})

    def standing(self, params: Mapping[str, float], rows: Rows) -> Standing:
        """What a plain model with these weekly parameters makes of the rows."""
        seen = VisitFamily.prepared(self, Rows(rows.columns, rows.weight, statistics=rows.statistics))
        seen = Rows({name: seen[name] for name in (*PLAIN.columns, "acquired") if name in seen.columns}, seen.weight)
        model = Model(VisitFamily(self.as_of, self.calendar))
        watched = self._past_clocks(seen, Clocks(len(seen))).reading("purchase", seen["age"])

        def alive(posterior: PosteriorPredictive) -> dict[str, Array]:
            return {"p_alive": posterior.p_alive}

        p_alive = forecast(model, model.from_params(params, 1.0), seen, 0.0, alive)["p_alive"]
        return Standing(rows.columns, p_alive, (params["r"] + seen["frequency"]) / (params["alpha"] + watched))


@dataclass(frozen=True)
class CalibratedFamily(VisitFamily):
    """Its forecasts. Each year at least the share `minimum_churn` of the living leave.

    Horizons and discounting run on the calendar's clock, on which a year is still a year.
    """

    minimum_churn: float = 0.0
    activity: Activity | None = None
    params: Mapping[str, float] | None = None  # of the plain model that `activity` corrects
    # Of a cohort: the share who bought before the log began, and a new customer's purchases over its usual member's.
    old_share: float = 0.0
    new_rate: float = 1.0
    only_new: bool = False
    unseen_error: float = 0.0
    shape_errors: tuple[float, float] = (0.0, 0.0)
    dip_readings: Mapping[str, float] | None = None
    statistics = ACTIVITY
    mixes_cohorts = True

    @property
    def _floor(self) -> float:
        return float(-np.log1p(-self.minimum_churn) * 7 / YEAR_DAYS)

    def _weeks(self, horizon: Floats) -> Any:
        if self.calendar == TradingCalendar() or np.all(horizon == np.inf):
            return horizon
        return self.calendar.weeks_between(self.as_of, self.as_of + 7 * horizon)

    def prepared(self, rows: Rows) -> Rows:
        seen, logs = super().prepared(rows), np.zeros(len(rows))
        if self.activity and self.params and len(rows):
            # Whoever has only just been acquired has no activity to judge.
            logs = np.where(rows["age"] > 0, np.log(self.activity.factors(self.standing(self.params, rows))), 0.0)
        return replace(seen, columns=seen.columns | {"activity": logs}, statistics={"activity": False})

    def alive(self, v: Values, rows: Rows, clocks: Clocks) -> list[tuple[Array, Values]]:
        ((chance, survivor),) = super().alive(v, rows, clocks)
        chance = with_returning(chance, self.activity.returning if self.activity else 0.0)
        factor = self.new_rate if self.only_new else np.exp(rows["activity"])
        return [(chance, survivor | {"rate": survivor["rate"] * factor})]

    def _above_floor(self, time: Floats, dropout: Array, dispersion: Array) -> Floats:
        """The part of `time` in which the hazard, dropout / (1 + dispersion dropout t), is above the floor."""
        if not self._floor:
            return time
        return np.minimum(time, np.maximum((1 / self._floor - 1 / dropout) / dispersion, 0.0))

    def log_survival(self, time: Number, *lifetime: Number) -> Number:
        early = self._above_floor(time, *lifetime)
        return super().log_survival(early, *lifetime) - self._floor * (time - early)

    def log_density(self, time: Number, *lifetime: Number) -> Number:
        dropout, dispersion = lifetime
        hazard = np.maximum(dropout / (1 + dispersion * dropout * time), self._floor)
        return self.log_survival(time, *lifetime) + np.log(hazard)

    def dropout_pace(self, start: Array, end: Array, *lifetime: Array) -> Array:
        return super().dropout_pace(start, end, *lifetime) + self._floor

    def expected(self, v: Values, clocks: Clocks, horizon: float, discount: float) -> Array:
        """A closure that is still to come loses its purchases, and customers go on leaving meanwhile."""
        coming = [each for each in self.calendar.one_offs if each.last > self.as_of]
        if_open = replace(self, calendar=self.calendar.without(coming)) if coming else self

        def within(weeks: float) -> Array:
            weeks = if_open._weeks(min(weeks, horizon))
            if self._floor:  # Nobody is left by then.
                weeks = min(weeks, DISCOUNTED_AWAY / (self._floor + discount))
            return VisitFamily.expected(self, v, clocks, weeks, discount)

        found = within(horizon)
        for closure in coming:
            if (start := max(closure.first - 1 - self.as_of, 0) / 7) < horizon:
                found = found - (1 - closure.factor) * (within((closure.last - self.as_of) / 7) - within(start))
        return (1 + self.follow_up_chance) * found

    def expected_pairs(self, v: Values, clocks: Clocks, horizon: float) -> Array:
        # Rates differ from customer to customer, but the integral depends on the lifetime alone.
        first, position = distinct(*clocks.keys(), *self._lifetime(v))
        alike = {name: take(part, first) for name, part in v.items()} | {"rate": 1.0, "rate_dispersion": 0.0}
        area = super().expected_pairs(alike, clocks.take(first), self._weeks(horizon))[position]
        return ((1 + self.follow_up_chance) * v["rate"]) ** 2 * (1 + v["rate_dispersion"]) * area

    def survival(self, v: Values, clocks: Clocks, horizon: float) -> Array:
        return super().survival(v, clocks, self._weeks(horizon))

    def count_probability(self, v: Values, clocks: Clocks, horizon: Floats, count: Array) -> Array:
        return super().count_probability(v, clocks, self._weeks(horizon), count)

    def exceeds(self, v: Values, clocks: Clocks, horizon: float, count: Array) -> Array:
        visits_needed = np.floor(count / (1 + self.follow_up_chance))
        return super().exceeds(v, clocks, self._weeks(horizon), visits_needed)

    def model_error(self, years: float) -> float:
        return float(np.hypot(PURCHASE_ERROR * error_growth(years), self.unseen_error))

    def closed_days(self) -> int:
        soon = [each for each in self.calendar.one_offs if each.first - YEAR_DAYS <= self.as_of < each.last]
        return sum(each.last - max(each.first - 1, self.as_of) for each in soon)

    def lifetime_errors(self) -> tuple[float, float]:
        return self.shape_errors

    def readings(self) -> Mapping[str, float]:
        return self.dip_readings or {}

    def for_new_customers(self) -> Family:
        return replace(self, only_new=True)

    def assumptions(self) -> dict[str, float]:
        return {"minimum_churn": self.minimum_churn, "old_share": self.old_share}

    def alternatives(self) -> dict[str, Family]:
        higher = higher_floor(self.minimum_churn)
        return {"no_floor": replace(self, minimum_churn=0.0), "higher_floor": replace(self, minimum_churn=higher)}


def usual_lifetime(v: Values, size: int = 1) -> Array:
    """The discounted purchases of customers who are alive. Ratios of these hardly depend on the user's terms."""
    return CalibratedFamily(0, minimum_churn=USUAL_CHURN).expected(v, Clocks(size), np.inf, USUAL_DISCOUNT)


class UncertainSpendFamily(GammaGammaFamily):
    """The Gamma-Gamma model where it stands in for the calibrated order value."""

    def model_error(self, years: float) -> float:
        return ORDER_ERROR * float(error_growth(years))


@dataclass(frozen=True)
class CalibratedSpendFamily(UncertainSpendFamily):
    """The calibrated order value. It takes the place of the Gamma-Gamma model, whose parameters it does not use."""

    order_value: OrderValue
    statistics = ORDER_VALUES
    reads_first_order = True

    def moments(self, v: Values, rows: Rows) -> tuple[Array, Array, Array]:
        mean = self.order_value.expected(rows.columns)
        return mean, mean**2 * (1 + self.order_value.variation**2), mean**2

    def first_orders(self, rows: Rows, paid: Array) -> Array:
        return self.order_value.typical_first(rows.columns)

    def why_unreliable(self, v: Values, data_sums: Mapping[str, float]) -> None:
        return None
