"""sBG (Fader and Hardie 2007) and BdW (Fader, Hardie, Liu, Davin and Steenburgh 2018), on a log of payments.

A subscriber makes at least t renewals with probability S(t) = B(gamma, delta + t^c) / B(gamma, delta); sBG has c = 1.
The next renewal is due one period of the calendar after the last payment. If a share w of those who renew would have
paid by now, t renewals and none since have the likelihood S(t) - w S(t + 1). So w is 0 for a renewal that is not yet
due, and 1 for a customer who has lapsed. After a trial, the first renewal has a date and a chance of its own.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from clvspark.models.clocks import Clocks
from clvspark.models.family import Family, Parameter, Values
from clvspark.models.periodic import DROPOUT, PeriodicFamily, dates
from clvspark.models.rows import Rows
from clvspark.numerics import jets
from clvspark.numerics.hashing import distinct
from clvspark.numerics.jets import Array, Floats, Number, take
from clvspark.numerics.special import log_stays
from clvspark.timeunits import UNIT_DAYS

_QUANTILES = (np.arange(100) + 0.5) / 100
_OFF_SCHEDULE = 0.1  # the share of payments that may be extra or missing
_TRIAL_DAYS, _FEWEST_TRIALS = 31, 10  # the longest trial of a plan with a shorter period, and the gaps that show one


@dataclass(frozen=True)
class SBGFamily(PeriodicFamily):
    """`lateness` holds the percentiles of the days by which a renewal is paid late.

    `trial_days` is the time to the first renewal, where that is not a period. `conversion` is the chance of that
    renewal after a trial, and S then counts from it.
    """

    lateness: Sequence[float] = (0.0,)
    trial_days: float | None = None
    conversion: float | None = None
    name = "sbg"
    title = "sBG"
    contractual = True
    option_names = ("period", "lateness", "trial_days", "conversion")
    parameters: ClassVar[tuple[Parameter, ...]] = DROPOUT
    published_names: ClassVar[tuple[str, ...]] = ("gamma", "delta")
    effects = {"dropout": {"dropout": 1}}
    survival_names: ClassVar[tuple[str, ...]] = ("dropout", "dropout_dispersion", "renewals")

    def _log_stays(self, v: Values, renewals: Floats) -> Number:
        return log_stays(v["dropout"], v["dropout_dispersion"], renewals)

    def _log_survival(self, v: Values, renewals: Floats) -> Number:
        if self.conversion is None:
            return self._log_stays(v, renewals)
        return self._log_stays(v, np.maximum(renewals - 1, 0)) + np.log(self.conversion) * np.minimum(renewals, 1)

    def _periods(self, rows: Rows) -> tuple[Array, Array]:
        """Those from the first payment to the last, and those since. A trial counts as a whole one."""
        if (key := f"subscription {self.period} {self.trial_days}") not in rows.memo:
            period, days = self.length, dates(rows)
            roughly = rows["recency"] / period.weeks, (rows["age"] - rows["recency"]) / period.weeks
            spanned, silent = (period.elapsed(*days[:2]), period.elapsed(*days[1:])) if days else roughly
            if self.trial_days is not None:
                renewed, rest = rows["frequency"] > 0, 1 - self.trial_days / period.days
                spanned, silent = renewed * (roughly[0] + rest), np.where(renewed, silent, roughly[1] + rest)
            rows.memo[key] = spanned, silent
        return tuple(rows.memo[key])

    def _days_late(self, periods: Array) -> Array:
        return np.round((periods - 1) * self.length.days)

    def _history(self, rows: Rows) -> tuple[Array, Array]:
        """t and w. There are no more renewals than periods, of which the first may be cut short by a billing day."""
        spanned, silent = self._periods(rows)
        paid_by_now = np.searchsorted(self.lateness, self._days_late(silent), side="right") / len(self.lateness)
        return np.minimum(rows["frequency"], np.ceil(spanned - 0.1)), paid_by_now

    def _log_silence(self, v: Values, t: Array, w: Array) -> Number:
        """log(1 - w S(t + 1) / S(t))."""
        leaves = -jets.expm1(self._log_survival(v, t + 1) - self._log_survival(v, t))
        return jets.log(w * leaves + (1 - w))

    def log_likelihood(self, v: Values, rows: Rows, clocks: Clocks) -> Number:
        if (key := (self.period, self.trial_days, tuple(self.lateness))) not in rows.memo:
            t, w = self._history(rows)
            first, position = distinct(t, w, *rows.static_columns())
            rows.memo[key] = t[first], w[first], first, position
        t, w, first, position = rows.memo[key]
        own = {name: take(part, first) for name, part in v.items()}
        return take(self._log_survival(own, t) + self._log_silence(own, t, w), position)

    def alive(self, v: Values, rows: Rows, clocks: Clocks) -> list[tuple[Array, Values]]:
        t, w = self._history(rows)
        timing = {"renewals": t, "silent": self._periods(rows)[1]}
        if days := dates(rows):
            sooner = 0 if self.trial_days is None else round(self.length.days - self.trial_days)
            timing |= {"last_day": days[1] - sooner * (rows["frequency"] == 0), "today": days[2]}
        chance = np.where(w < 1, (1 - w) * np.exp(-self._log_silence(v, t, w)), 0.0)
        return [(chance, v | {name: np.where(w < 1, part, 0.0) for name, part in timing.items()})]

    def reaches(self, v: Values, chance: Floats) -> Array:
        return np.asarray(np.exp(self._log_survival(v, v["renewals"] + chance) - self._log_survival(v, v["renewals"])))

    def _due(self, v: Values, horizon: Floats) -> Array:
        """How many renewals fall due within the horizon. One of whole months is of months on the calendar."""
        periods, months = v["silent"] + horizon / self.length.weeks, 7 * horizon / UNIT_DAYS["month"]
        if "today" in v and np.all(horizon < np.inf):
            by_day = self.length.elapsed(v["last_day"], v["today"] + np.floor(7 * horizon + 1e-6))
            periods = np.where(np.abs(months - np.round(months)) < 1e-6, periods, by_day)
        return np.asarray(np.maximum(np.floor(periods + 1e-9), 0.0) * (horizon > 0))

    def expected(self, v: Values, clocks: Clocks, horizon: float, discount: float) -> Array:
        wait = np.maximum(1 - v["silent"], 0.0) * self.length.weeks
        return np.exp(-discount * wait) * self.discounted_chances(v, clocks.size, self._due(v, horizon), discount)

    def expected_pairs(self, v: Values, clocks: Clocks, horizon: float) -> Array:
        return self.chances(v, clocks.size, self._due(v, horizon), lambda m: 2 * (m - 1))

    def survival(self, v: Values, clocks: Clocks, horizon: float) -> Array:
        return self.reaches(v, self._due(v, horizon))

    def exceeds(self, v: Values, clocks: Clocks, horizon: Floats, count: Array) -> Array:
        return np.where(count < self._due(v, horizon), self.reaches(v, count + 1), 0.0)

    def _trial(self, rows: Rows) -> float | None:
        """The days of a first gap that most customers have in common, if hardly any has one of a period."""
        once, period = rows["frequency"] == 1, self.length.days
        if rows.weight[once].sum() < _FEWEST_TRIALS:
            return self.trial_days
        days, position = np.unique(np.round(7 * rows["recency"][once]), return_inverse=True)
        shares = np.bincount(position, rows.weight[once]) / rows.weight[once].sum()
        usual = float(days[shares.argmax()])
        is_trial = shares[np.abs(days - usual) <= 1].sum() > 0.4 and shares[np.abs(days / period - 1) < 0.1].sum() < 0.1
        return usual if is_trial and usual <= max(period, _TRIAL_DAYS) else None

    def variants(self, rows: Rows) -> Iterable[Family]:
        """Those who have renewed once show when the first renewal is due, and how late a renewal is paid."""
        own = replace(self, trial_days=self._trial(rows))
        spanned = own._periods(rows)[0]
        once = (rows["frequency"] == 1) & (spanned < 1.5)
        late, position = np.unique(np.maximum(self._days_late(spanned[once]), 0.0), return_inverse=True)
        if late.any():
            counts = np.cumsum(np.bincount(position, rows.weight[once]))
            own = replace(own, lateness=tuple(late[np.searchsorted(counts, _QUANTILES * counts[-1])].tolist()))
        if own.trial_days is not None or own.conversion is not None:
            t, w = own._history(rows)
            converted, lapsed = rows.weight @ (t > 0), rows.weight @ (w * (t == 0))
            own = replace(own, conversion=float((converted + (own.conversion or 0.5)) / (converted + lapsed + 1)))
        return [own]

    def data_sums(self, v: Values, rows: Rows) -> dict[str, Any]:
        spanned = np.round(self._periods(rows)[0])
        return {"repeats": self._history(rows)[0], "payments": rows["frequency"], "periods": spanned}

    def why_unsuited(self, data_sums: Mapping[str, float]) -> str | None:
        payments, periods, renewals = (data_sums[name] for name in ("payments", "periods", "repeats"))
        if renewals >= (1 - _OFF_SCHEDULE) * max(payments, periods):
            return None
        return (
            f"these are not payments every {self.period}: {payments:,.0f} repeat purchases span {periods:,.0f} "
            "periods, so the values are wrong; correct model.period, or use `bg_bb` if customers skip periods"
        )

    def to_params(self, v: Values, unit: float) -> dict[str, Number]:
        return {"gamma": v["dropout"] / v["dropout_dispersion"], "delta": 1.0 / v["dropout_dispersion"]}

    def from_params(self, params: Mapping[str, float], unit: float) -> Values:
        return {"dropout": params["gamma"] / params["delta"], "dropout_dispersion": 1 / params["delta"]}

    def starts(self, rows: Rows) -> list[Values]:
        renewed, lapsed = (rows.weight @ each + 0.5 for each in self._history(rows))
        return [{"dropout": lapsed / renewed, "dropout_dispersion": min(lapsed / renewed, 1.0) / 2}]


@dataclass(frozen=True)
class BdWFamily(SBGFamily):
    """With c above 1, a subscriber's own risk of leaving grows with time."""

    name = "bdw"
    title = "BdW"
    parameters = (
        *DROPOUT,
        Parameter(
            "c",
            0.01,
            10.0,
            "whoever renews once hardly ever leaves, so lifetimes rest on what the data cannot show",
            "customers leave all at once after some time, which this model can only approach",
            moot_without="dropout",
        ),
    )
    published_names = ("gamma", "delta", "c")
    survival_names = (*SBGFamily.survival_names, "c")

    def _log_stays(self, v: Values, renewals: Floats) -> Number:
        return super()._log_stays(v, jets.exp(v["c"] * np.log(np.maximum(renewals, 1))) * np.minimum(renewals, 1))

    def tail_power(self, v: Values) -> Floats:
        return v["c"] * super().tail_power(v)

    def to_params(self, v: Values, unit: float) -> dict[str, Number]:
        return super().to_params(v, unit) | {"c": v["c"]}

    def from_params(self, params: Mapping[str, float], unit: float) -> Values:
        return super().from_params(params, unit) | {"c": params["c"]}

    def starts(self, rows: Rows) -> list[Values]:
        return [start | {"c": 1.3} for start in super().starts(rows)]

    def simpler(self) -> Family:
        return SBGFamily(**self.options)

    def extend(self, v: Values) -> Values:
        return v | {"c": 1.0}
