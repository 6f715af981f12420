"""BG/BB (Fader, Hardie and Shang 2010): one chance to buy in each period of the calendar.

A customer buys with probability p ~ Beta(alpha, beta), and before each chance leaves with theta ~ Beta(gamma, delta).
With N(u) the probability of the customer's x purchases in u periods and S(u) that of living through them,

    L = N(n) S(n) + sum from u = t_x to n - 1 of N(u) (S(u) - S(u + 1)).

A period that has begun counts once the day of the customer's last purchase has come round in it. Future chances are
spread evenly over their periods, so that forecasts grow smoothly with the horizon.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from clvspark.models.bg_nbd import shared_log_stays
from clvspark.models.clocks import Clocks
from clvspark.models.family import Family, Parameter, Values
from clvspark.models.periodic import DROPOUT, Period, PeriodicFamily, as_months, dates
from clvspark.models.rows import Rows
from clvspark.models.statistics import Purchase, Statistic
from clvspark.numerics import jets
from clvspark.numerics.hashing import distinct
from clvspark.numerics.jets import Array, Number, take
from clvspark.numerics.special import log_stays
from clvspark.numerics.tails import Spans

_USUAL_PERIODS = ("1 week", "1 month", "3 months", "1 year")
_NEVER_BUY = "the chance of buying in a period tends to zero, so hardly any purchases are forecast"
_ALWAYS_BUY = "customers buy in every period until they leave, which `sbg` describes directly"


def _periods_bought(period: Period) -> Statistic:
    def is_first(purchase: Purchase, f: Any) -> Any:
        own, before = (period.number(*date, f.floor) for date in zip(purchase.days, purchase.months, strict=True))
        return own != before

    length = f"{period.months} months" if period.months else f"{period.days:g} days"
    comment = f"The periods of {length} with a purchase, not counting that of the first."
    return Statistic(f"periods_of_{length}".replace(" ", "_").replace(".", "_"), comment, is_first, optional=True)


def _log_buys(v: Values, x: Array, periods: Array) -> Number:
    """log N: the periods without a purchase, and then those with one."""
    odds, dispersion, without = v["buying"], v["buying_dispersion"], periods - x
    bought = log_stays((1.0 + dispersion * without) / odds, dispersion / odds, x)
    return shared_log_stays(odds, dispersion, without) + bought


@dataclass(frozen=True)
class BGBBFamily(PeriodicFamily):
    """`buying` is the odds alpha / beta, and its dispersion is 1 / beta.

    Several purchases in a period count once. Forecasts give them back: `per_period` is the log's mean number.
    """

    per_period: float = 1.0
    name = "bg_bb"
    title = "BG/BB"
    option_names = ("period", "per_period")
    parameters = (
        Parameter("buying", 1e-9, 1e4, _NEVER_BUY, _ALWAYS_BUY, level=True),
        Parameter.dispersion("buying_dispersion", "purchase probabilities", "alpha and beta"),
        *DROPOUT,
    )
    published_names = ("alpha", "beta", "gamma", "delta")
    effects = {"purchase": {"buying": 1}, "dropout": {"dropout": 1}}
    survival_names = ("dropout", "dropout_dispersion")

    def __post_init__(self) -> None:
        periods = [self.period] if self.period else _USUAL_PERIODS
        object.__setattr__(self, "statistics", tuple(_periods_bought(Period.of(each)) for each in periods))

    def _history(self, rows: Rows) -> tuple[Array, Array, Array]:
        """x, t_x and n."""
        if (key := f"bg_bb {self.period}") not in rows.memo:
            period = self.length
            if days := dates(rows):
                first, last = (period.number(day, as_months(day)) for day in days[:2])
                t = last - first
                n = t + np.floor(period.elapsed(*days[1:]))
            else:
                t = np.round(rows["recency"] / period.weeks)
                n = np.maximum(np.floor(rows["age"] / period.weeks + 1e-6), t)
            x = np.minimum(rows.columns.get(self.statistics[0].name, rows["frequency"]), t)
            rows.memo[key] = x, t, n
        return tuple(rows.memo[key])

    def _grid(self, rows: Rows) -> tuple[Spans, Array]:
        """Each period up to the last, for each group of rows that share their terms. `position` is that of period 0."""
        if (key := f"bg_bb grid {self.period}") not in rows.memo:
            x, t, n = self._history(rows)
            first, group = distinct(x, *rows.static_columns())
            low, high = np.full(len(first), np.inf), np.zeros(len(first))
            np.minimum.at(low, group, t)
            np.maximum.at(high, group, n)
            stops = np.cumsum(counts := (high - low + 1).astype(np.int64))
            zero = stops - 1 - high.astype(np.int64)
            u = np.arange(stops[-1]) - np.repeat(zero, counts).astype(float)
            rows.memo[key] = Spans(np.repeat(first, counts), zero[group], u, u + 1, stops), u == np.repeat(high, counts)
        return tuple(rows.memo[key])

    def log_likelihood(self, v: Values, rows: Rows, clocks: Clocks) -> Number:
        """Summed by parts up to a common end, L is a term in (x, t_x) plus one in (x, n), both of them positive."""
        (x, t, n), (grid, is_last) = self._history(rows), self._grid(rows)
        own, x, u = {name: take(part, grid.row) for name, part in v.items()}, x[grid.row], grid.lower
        both = _log_buys(own, x, u) + shared_log_stays(own["dropout"], own["dropout_dispersion"], u)
        staying = 1.0 + own["dropout_dispersion"] * u
        buying = own["buying"] + own["buying_dispersion"] * x
        buys = buying / (buying + 1.0 + own["buying_dispersion"] * (u - x))
        steps = (own["dropout"], staying * buys)  # to leave before the next chance, or to stay for it and buy
        left, bought = (
            grid.log_tails(both + jets.log(jets.where(is_last, 0.5, step / (staying + own["dropout"]))))
            for step in steps
        )
        return jets.logaddexp(take(left, grid.position + t.astype(int)), take(bought, grid.position + n.astype(int)))

    def alive(self, v: Values, rows: Rows, clocks: Clocks) -> list[tuple[Array, Values]]:
        """As in the paper, alive means being there for the next chance."""
        x, _, n = self._history(rows)
        stayed = _log_buys(v, x, n) + shared_log_stays(v["dropout"], v["dropout_dispersion"], n + 1)
        missed, lived = 1 + v["buying_dispersion"] * (n - x), 1 + v["dropout_dispersion"] * (n + 1)
        survivor = {
            "buying": (v["buying"] + v["buying_dispersion"] * x) / missed,
            "buying_dispersion": v["buying_dispersion"] / missed,
            "dropout": v["dropout"] / lived,
            "dropout_dispersion": v["dropout_dispersion"] / lived,
        }
        # The customer's own purchases a period, with two periods of the usual kind.
        own = (rows["frequency"] + 1 + 2 * self.per_period) / (x + 3)
        survivor["per_period"] = np.where(rows["age"] > 0, own, self.per_period)
        return [(np.exp(np.minimum(stayed - self.log_likelihood(v, rows, clocks), 0.0)), survivor)]

    def reaches(self, v: Values, chance: Any) -> Array:
        return np.asarray(np.exp(log_stays(v["dropout"], v["dropout_dispersion"], chance - 1)))

    def _ahead(self, horizon: Any) -> tuple[Any, Any]:
        """The whole periods within the horizon, and the share of the next. 365 days make a year."""
        periods = horizon / self.length.weeks
        near = np.abs(periods - np.round(periods)) * self.length.days < (0.8 if self.length.months >= 12 else 1e-6)
        periods = np.where(near & (periods > 0.5), np.round(periods), periods)
        return np.floor(periods), np.nan_to_num(periods - np.floor(periods))

    def expected(self, v: Values, clocks: Clocks, horizon: float, discount: float) -> Array:
        (whole, share), rate = self._ahead(horizon), discount * self.length.weeks
        chances = self.discounted_chances(v, clocks.size, whole, discount) * special.exprel(-rate)
        if share:
            chances = chances + self.reaches(v, whole + 1) * np.exp(-rate * whole) * share * special.exprel(
                -rate * share
            )
        return np.asarray(v["per_period"] * v["buying"] / (1 + v["buying"]) * chances)

    def expected_pairs(self, v: Values, clocks: Clocks, horizon: float) -> Array:
        (whole, share), odds, dispersion = self._ahead(horizon), v["buying"], v["buying_dispersion"]
        pairs = self.chances(v, clocks.size, whole, lambda m: m - 1) + share * whole * self.reaches(v, whole + 1)
        twice = 2 * pairs * odds / (1 + odds) * (odds + dispersion) / (1 + odds + dispersion)
        return np.asarray(v["per_period"] ** 2 * twice + (v["per_period"] - 1) * self.expected(v, clocks, horizon, 0.0))

    def survival(self, v: Values, clocks: Clocks, horizon: float) -> Array:
        whole, share = self._ahead(horizon)
        return np.asarray((1 - share) * self.reaches(v, whole + 1) + share * self.reaches(v, whole + 2))

    def exceeds(self, v: Values, clocks: Clocks, horizon: Any, count: Array) -> Array:
        """A sum over the chance at which the customer buys for the next time after `count` times."""
        (whole, share), count = self._ahead(horizon), np.floor(count / v["per_period"])
        total, odds, dispersion = np.zeros(len(count)), v["buying"], v["buying_dispersion"]
        term = log_stays(1 / odds, dispersion / odds, count + 1)
        term = term + log_stays(v["dropout"], v["dropout_dispersion"], count)
        for missed in range(int(np.max(whole + 1 - count, initial=0))):
            chance = count + 1 + missed
            total += np.exp(term) * np.clip(whole + share - chance + 1, 0.0, 1.0)
            misses = (1 + dispersion * missed) / (1 + odds + dispersion * chance)
            stays = 1 / (1 + v["dropout"] / (1 + v["dropout_dispersion"] * (chance - 1)))
            term = term + np.log(misses * stays * chance / (missed + 1))
        return total

    def buying_chance(self, v: Values, purchases: Array, weeks: float) -> Array:
        return super().buying_chance(v, purchases / v["per_period"], weeks)

    def watched(self, rows: Rows) -> Array:
        return self._history(rows)[2] * self.length.weeks

    def variants(self, rows: Rows) -> Iterable[Family]:
        per_period = rows.weight @ (rows["frequency"] + 1) / (rows.weight @ (self._history(rows)[0] + 1))
        return [replace(self, per_period=round(float(per_period), 4))]

    def data_sums(self, v: Values, rows: Rows) -> dict[str, Any]:
        x = self._history(rows)[0]
        return {"repeats": x, "uncounted": 0.0 if rows.statistics else rows["frequency"] - x}

    def why_unsuited(self, data_sums: Mapping[str, float]) -> str | None:
        if data_sums["uncounted"] <= 0.02 * data_sums["repeats"]:
            return None
        return (
            f"some customers buy several times in {self.period}, and the summary does not say in which periods; make "
            "it with `summarize(..., family='bg_bb')`, or shorten the period"
        )

    def to_params(self, v: Values, unit: float) -> dict[str, Number]:
        beta, delta = 1.0 / v["buying_dispersion"], 1.0 / v["dropout_dispersion"]
        return {"alpha": v["buying"] * beta, "beta": beta, "gamma": v["dropout"] * delta, "delta": delta}

    def from_params(self, params: Mapping[str, float], unit: float) -> Values:
        alpha, beta, gamma, delta = (params[name] for name in self.published_names)
        buying = {"buying": alpha / beta, "buying_dispersion": 1 / beta}
        return buying | {"dropout": gamma / delta, "dropout_dispersion": 1 / delta}

    def starts(self, rows: Rows) -> list[Values]:
        x, t, n = (rows.weight @ each + 0.5 for each in self._history(rows))
        odds = x / max((t + n) / 2 - x, x / 20)
        buying = {"buying": odds, "buying_dispersion": min(odds, 1.0)}
        scale = min(rows.weight.sum() / n, 1.0)  # of one chance in a mean age
        return [{**buying, "dropout": each * scale, "dropout_dispersion": each * scale} for each in (1.5, 0.2)]
