"""Gamma-mixed Poisson purchases until a dropout that can come at any moment. A subclass gives the survival curve.

With N(t) the likelihood of x purchases in a time t, S the survival curve and f = -S', a history's likelihood is

    N(T) S(T) + integral from t_x to T of N(t) f(t) dt.

All terms are positive, and no hypergeometric function is needed.
"""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from clvspark.models.clocks import Clocks
from clvspark.models.family import PurchaseFamily, Values
from clvspark.models.rows import Rows
from clvspark.numerics import jets
from clvspark.numerics.hashing import distinct
from clvspark.numerics.jets import Array, Floats, Number, take, value
from clvspark.numerics.quadrature import LogIntegrand, log_integral
from clvspark.numerics.special import log_mixture, log_nbd_factor, log_nbd_kernel, log_rising
from clvspark.numerics.tails import Spans

# exp(-40) of today's value is nothing, so a discounted lifetime ends there.
DISCOUNTED_AWAY = 40.0


def purchase_pace(rate: Number, dispersion: Number, count: Floats, reading: Number) -> Array:
    """A bound on how fast log N changes, and on the nearness of its singularity, from `reading` on."""
    rate, dispersion = value(rate), value(dispersion)
    return rate * (1 + (count + 2) * dispersion) / (1 + dispersion * rate * value(reading))


class ContinuousDropout(PurchaseFamily):
    """The lifetime methods take a reading of the dropout clock, then the values of `lifetime_parameters` in order."""

    lifetime_parameters: ClassVar[tuple[str, ...]]

    @abstractmethod
    def log_survival(self, time: Number, *lifetime: Number) -> Number: ...

    @abstractmethod
    def log_density(self, time: Number, *lifetime: Number) -> Number: ...

    @abstractmethod
    def dropout_pace(self, start: Array, end: Array, *lifetime: Array) -> Array:
        """As `purchase_pace`, for log S and log f between two readings."""

    @abstractmethod
    def aged(self, v: Values, time: Number) -> Values:
        """The values for the remaining life of someone who is alive at `time`."""

    @abstractmethod
    def mean_life(self, v: Values) -> Array:
        """The integral of the survival curve, which may be infinite."""

    def powers(self, v: Values, x: Array, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        """If N f is a product of powers, what `log_integral` needs to know of them."""
        return None

    def _lifetime(self, v: Values) -> list[Number]:
        return [v[name] for name in self.lifetime_parameters]

    def log_likelihood(self, v: Values, rows: Rows, clocks: Clocks) -> Number:
        x, recency, age = rows["frequency"], rows["recency"], rows["age"]
        if clocks.steady and (shared := _shared_spans(rows)):
            return self._from_tails(v, rows, *shared)
        left = self._log_left(v, x, recency, age) if clocks.steady else self._log_left_in_pieces(v, rows, clocks)
        stayed = self._log_stayed(v, x, clocks.reading("purchase", age), clocks.reading("dropout", age))
        return jets.logaddexp(stayed, left) + log_factor(v, x)

    def _log_stayed(self, v: Values, x: Array, bought: Number, lived: Number) -> Number:
        return log_mixture(v["rate_dispersion"], v["rate"] * bought, x) + self.log_survival(lived, *self._lifetime(v))

    def _steady_integral(self, lifetime_term: LogIntegrand, v: Values, x: Array, lower: Any, upper: Any) -> Number:
        def integrand(t: Array, x: Array, rate: Number, dispersion: Number, *lifetime: Number) -> Number:
            return log_mixture(dispersion, rate * t, x) + lifetime_term(t, *lifetime)

        lifetime = self._lifetime(v)
        buying = (v["rate"], v["rate_dispersion"])
        pace = purchase_pace(*buying, x, lower) + self.dropout_pace(lower, upper, *map(value, lifetime))
        powers = self.powers(v, x, lower, upper)
        return log_integral(integrand, (x, *buying, *lifetime), lower, upper, 1 / pace, smooth=True, powers=powers)

    def _log_left(self, v: Values, x: Array, lower: Floats, upper: Floats) -> Number:
        return self._steady_integral(self.log_density, v, x, lower, upper)

    def _from_tails(self, v: Values, rows: Rows, by_recency: Spans, by_age: Spans) -> Number:
        """The likelihood as a term in (x, t_x) plus a term in (x, T), each computed once for all who share it.

        Integrating by parts up to a common end E, the first is the integral of N f from t_x to E, and the second is
        N(E) S(E) plus the integral of -N' S from T to E. Both are positive, so their sum loses no digits.
        """
        end = rows["age"].max()
        own, x = {name: take(part, by_recency.row) for name, part in v.items()}, rows["frequency"][by_recency.row]
        left = by_recency.log_tails(self._log_left(own, x, by_recency.lower, by_recency.upper)) + log_factor(own, x)
        own, x = {name: take(part, by_age.row) for name, part in v.items()}, rows["frequency"][by_age.row]
        bought = by_age.log_tails(self._steady_integral(self.log_survival, own, x + 1, by_age.lower, by_age.upper))
        bought = bought + jets.log(own["rate"] * (1.0 + own["rate_dispersion"] * x))
        rest = jets.logaddexp(self._log_stayed(own, x, end, end), bought) + log_factor(own, x)
        return jets.logaddexp(take(left, by_recency.position), take(rest, by_age.position))

    def _log_left_in_pieces(self, v: Values, rows: Rows, clocks: Clocks) -> Number:
        def integrand(t: Array, *args: Number) -> Number:
            x, dispersion, exposure, rate, lived, speed, *life = args
            leaving = self.log_density(lived + speed * t, *life) + jets.log(speed)
            return log_mixture(dispersion, exposure + rate * t, x) + leaving

        pieces = clocks.pieces(rows["recency"], rows["age"])
        by_row = (rows["frequency"], v["rate"], v["rate_dispersion"], *self._lifetime(v))
        x, rate, dispersion, *life = (take(part, pieces.row) for part in by_row)
        (bought, lived), (buying, living) = pieces.reading.values(), pieces.speed.values()
        leaving = self.dropout_pace(value(lived), value(lived) + value(living) * pieces.length, *map(value, life))
        pace = value(buying) * purchase_pace(rate, dispersion, x, bought) + value(living) * leaving
        args = (x, dispersion, rate * bought, rate * buying, lived, living, *life)
        return log_integral(integrand, args, 0.0, pieces.length, 1 / pace, owner=pieces.row, smooth=True)

    def alive(self, v: Values, rows: Rows, clocks: Clocks) -> list[tuple[Array, Values]]:
        x, age = rows["frequency"], rows["age"]
        bought, lived = clocks.reading("purchase", age), clocks.reading("dropout", age)
        log_alive = self._log_stayed(v, x, bought, lived) + log_factor(v, x) - self.log_likelihood(v, rows, clocks)
        chance = np.where(rows["recency"] >= age, 1.0, np.exp(np.minimum(log_alive, 0.0)))
        return [(chance, after_purchases(self.aged(v, lived), x, bought))]

    def _ahead(
        self, term: LogIntegrand, v: Values, clocks: Clocks, horizon: Floats, *args: Number, pace: Floats, smooth: bool
    ) -> Number:
        """log of the integral up to the horizon of exp(term(t, C, C', M, M', *args, *lifetime))."""

        def integrand(
            t: Array, start: Array, bought: Array, buying: Floats, lived: Array, living: Floats, *rest: Number
        ) -> Number:
            return term(start + t, bought + buying * t, buying, lived + living * t, living, *rest)

        pieces = clocks.pieces(0.0, horizon)
        (bought, lived), (buying, living) = pieces.reading.values(), pieces.speed.values()
        rest = [take(part, pieces.row) for part in (*args, *self._lifetime(v))]
        leaving = self.dropout_pace(lived, lived + living * pieces.length * smooth, *map(value, rest[len(args) :]))
        pace = take(pace, pieces.row) + living * leaving
        all_args = (pieces.start, bought, buying, lived, living, *rest)
        return log_integral(integrand, all_args, 0.0, pieces.length, 1 / pace, owner=pieces.row, smooth=smooth)

    def expected(self, v: Values, clocks: Clocks, horizon: float, discount: float) -> Array:
        # The time alive depends on the lifetime parameters alone, which many customers share.
        first, position = distinct(*clocks.keys(), *self._lifetime(v))
        own, clocks = {name: take(part, first) for name, part in v.items()}, clocks.take(first)

        def term(t: Array, bought: Array, buying: Floats, lived: Array, living: Floats, *life: Array) -> Array:
            return self.log_survival(lived, *life) + np.log(buying) - discount * t

        forever = horizon == np.inf and not discount
        end = clocks.settled() if forever else min(horizon, DISCOUNTED_AWAY / discount) if discount else horizon
        time = np.exp(self._ahead(term, own, clocks, end, pace=discount, smooth=not clocks.steady))
        if forever:
            lived, (buying, living) = clocks.reading("dropout", end), clocks.pieces(end + 1, end + 1).speed.values()
            still = np.exp(self.log_survival(lived, *self._lifetime(own)))
            time = time + still * buying / living * self.mean_life(self.aged(own, lived))
        return v["rate"] * time[position]

    def expected_pairs(self, v: Values, clocks: Clocks, horizon: float) -> Array:
        def term(t: Array, bought: Array, buying: Floats, lived: Array, living: Floats, *life: Array) -> Array:
            return self.log_survival(lived, *life) + np.log(2 * bought * buying)

        area = np.exp(self._ahead(term, v, clocks, horizon, pace=0.0, smooth=False))
        return v["rate"] ** 2 * (1 + v["rate_dispersion"]) * area

    def survival(self, v: Values, clocks: Clocks, horizon: float) -> Array:
        return np.exp(self.log_survival(clocks.reading("dropout", horizon), *self._lifetime(v)))

    def log_count_probability(self, v: Values, clocks: Clocks, horizon: Floats, count: Array) -> Number:
        """Fader and Hardie (2006), equation 16, as a sum over the moment of dropout."""

        def term(t: Array, bought: Array, buying: Floats, lived: Array, living: Floats, *args: Number) -> Number:
            rate, dispersion, count, *life = args
            return log_nbd_kernel(rate, dispersion, count, bought) + self.log_density(lived, *life) + np.log(living)

        nbd = (v["rate"], v["rate_dispersion"], count)
        left = self._ahead(term, v, clocks, horizon, *nbd, pace=purchase_pace(*nbd[:2], 0, 0.0), smooth=False)
        stayed = self.log_survival(clocks.reading("dropout", horizon), *self._lifetime(v))
        stayed = stayed + log_nbd_kernel(*nbd, clocks.reading("purchase", horizon))
        return jets.logaddexp(stayed, left) + log_nbd_factor(*nbd)

    def log_exceeds(self, v: Values, clocks: Clocks, horizon: Floats, count: Array) -> Number:
        """The chance that purchase number count + 1 comes before both the horizon and the dropout."""

        def term(t: Array, bought: Array, buying: Floats, lived: Array, living: Floats, *args: Number) -> Number:
            rate, dispersion, count = args[:3]
            arrival = log_nbd_kernel(rate, dispersion, count, bought) - jets.log1p(dispersion * rate * bought)
            return arrival + self.log_survival(lived, *args[3:]) + np.log(buying)

        rate, dispersion = v["rate"], v["rate_dispersion"]
        pace = purchase_pace(rate, dispersion, 0, 0.0)
        area = self._ahead(term, v, clocks, horizon, rate, dispersion, count, pace=pace, smooth=False)
        return area + log_nbd_factor(rate, dispersion, count + 1) + np.log(count + 1)

    def count_probability(self, v: Values, clocks: Clocks, horizon: Floats, count: Array) -> Array:
        return np.exp(self.log_count_probability(v, clocks, horizon, count))

    def exceeds(self, v: Values, clocks: Clocks, horizon: float, count: Array) -> Array:
        return np.exp(self.log_exceeds(v, clocks, horizon, count))


def after_purchases(v: Values, count: Array, time: Array) -> Values:
    """The posterior of the purchase rate: (r, alpha) become (r + count, alpha + time)."""
    rate, dispersion = v["rate"], v["rate_dispersion"]
    grown = 1 + dispersion * count
    return {**v, "rate": rate * grown / (1 + dispersion * rate * time), "rate_dispersion": dispersion / grown}


def log_factor(v: Values, x: Array) -> Number:
    """log of Gamma(r + x) / (Gamma(r) alpha^x)."""
    dispersion = v["rate_dispersion"]
    first, position = distinct(x, value(dispersion))
    return take(log_rising(take(dispersion, first), x[first]), position) + x * jets.log(v["rate"])


def _shared_spans(rows: Rows) -> tuple[Spans, Spans] | None:
    """The spans between recencies and between ages, if enough rows share a frequency and covariates to save work."""
    if "spans" not in rows.memo:
        rows.memo["spans"] = None
        if len(rows) > 500:
            first, group = distinct(rows["frequency"], rows.columns.get("cohort"), *rows.static_columns())
            if len(first) < len(rows) / 5:
                rows.memo["spans"] = tuple(Spans.between(group, rows[t], rows["age"].max()) for t in ("recency", "age"))
    return rows.memo["spans"]
