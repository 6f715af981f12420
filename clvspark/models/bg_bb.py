"""BG/BB (Fader, Hardie and Shang 2010): one chance to buy in each period of the calendar.

A customer buys with probability p ~ Beta(alpha, beta), and before each chance leaves with theta ~ Beta(gamma, delta).
With N(u) the probability of the customer's x purchases in u periods and S(u) that of living through them,

    L = N(n) S(n) + sum from u = t_x to n - 1 of N(u) (S(u) - S(u + 1)).

If a share f of a period's purchases usually comes by today, a customer who has not yet bought in this period has had
their chance with probability f. The likelihood mixes the L with that period and the L without it, and future chances
fall within their periods as past ones did. Where the log is dated by period alone, a period counts once its date has
come, and future chances are spread evenly.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from clvspark.models.bg_nbd import shared_log_stays
from clvspark.models.calendars import month_of
from clvspark.models.clocks import Clocks
from clvspark.models.family import Family, Parameter, Values
from clvspark.models.periodic import DROPOUT, Period, PeriodicFamily, dates
from clvspark.models.rows import Rows
from clvspark.models.statistics import Purchase, Statistic
from clvspark.numerics import jets
from clvspark.numerics.hashing import distinct
from clvspark.numerics.jets import Array, Floats, Number, take
from clvspark.numerics.special import log_stays
from clvspark.numerics.tails import Spans

_USUAL_PERIODS = ("1 week", "1 month", "3 months", "1 year")
_PARTS = 48  # of a period, for the timing of purchases within it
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
    `timing` is the share of a period's purchases that has come at each of evenly spaced moments, from 0 to 1.
    """

    per_period: float = 1.0
    timing: Sequence[float] | None = None
    name = "bg_bb"
    title = "BG/BB"
    option_names = ("period", "per_period", "timing")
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
        """x, t_x and n. With a `timing`, n includes the period that has begun."""
        if (key := f"bg_bb {self.period} {self.timing is None}") not in rows.memo:
            period = self.length
            if days := dates(rows):
                first, last, current = (period.number(day, month_of(day)) for day in days)
                t = last - first
                n = current - first if self.timing else t + np.floor(period.elapsed(*days[1:]))
            else:
                t = np.round(rows["recency"] / period.weeks)
                n = np.maximum(np.floor(rows["age"] / period.weeks + 1e-6), t)
            x = np.minimum(rows.columns.get(self.statistics[0].name, rows["frequency"]), t)
            rows.memo[key] = x, t, n
        return tuple(rows.memo[key])

    def _is_timed(self, rows: Rows) -> bool:
        return self.timing is not None and "start" in rows.columns

    def _clock(self, today: Array, days_later: Floats = 0.0) -> Array:
        """The chances from the start of today's period to the end of a day, each counted as far as it has come."""
        assert self.timing is not None
        periods = self.length.position(today + 1 + days_later) - np.floor(self.length.position(today + 0.5))
        return np.asarray(np.floor(periods) + np.interp(periods % 1, np.linspace(0, 1, len(self.timing)), self.timing))

    def _open(self, rows: Rows) -> tuple[Array, Array, Array]:
        """Today, n without a period whose chance may be yet to come, and the probability that it is."""
        if (key := (self.period, *(self.timing or ()))) not in rows.memo:
            (_, t, n), days = self._history(rows), dates(rows)
            assert days is not None
            rows.memo[key] = days[2], np.maximum(n - 1, t), np.clip((n > t) * (1 - self._clock(days[2])), 0.0, 1.0)
        return tuple(rows.memo[key])

    def _grid(self, rows: Rows) -> tuple[Spans, Array]:
        """Each period up to the last, for each group of rows that share their terms. `position` is that of period 0."""
        if (key := f"bg_bb grid {self.period} {self.timing is None}") not in rows.memo:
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
        seen = take(bought, grid.position + n.astype(int))
        if self._is_timed(rows):
            _, fewer, waiting = self._open(rows)
            waiting = np.clip(waiting, 1e-15, 1 - 1e-15)
            without = take(bought, grid.position + fewer.astype(int))
            seen = jets.logaddexp(seen + np.log1p(-waiting), without + np.log(waiting))
        return jets.logaddexp(take(left, grid.position + t.astype(int)), seen)

    def alive(self, v: Values, rows: Rows, clocks: Clocks) -> list[tuple[Array, Values]]:
        """As in the paper, alive means being there for the next chance. It is `open` if it is in today's period."""
        log_likelihood = self.log_likelihood(v, rows, clocks)
        chance, survivor = self._alive_after(v, rows, self._history(rows)[2], log_likelihood)
        if not self._is_timed(rows):
            return [(chance, survivor)]
        today, fewer, waiting = self._open(rows)
        open_chance, open_survivor = self._alive_after(v, rows, fewer, log_likelihood)
        return [
            ((1 - waiting) * chance, survivor | {"today": today, "open": 0.0}),
            (waiting * open_chance, open_survivor | {"today": today, "open": 1.0}),
        ]

    def _alive_after(self, v: Values, rows: Rows, n: Array, log_likelihood: Array) -> tuple[Array, Values]:
        x = self._history(rows)[0]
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
        return np.exp(stayed - log_likelihood), survivor

    def reaches(self, v: Values, chance: Floats) -> Array:
        return np.asarray(np.exp(log_stays(v["dropout"], v["dropout_dispersion"], chance - 1)))

    def _ahead(self, v: Values, horizon: Floats) -> tuple[Any, Any]:
        """The whole chances within the horizon, and the share of the next."""
        periods = horizon / self.length.weeks
        if "today" in v and np.all(horizon < np.inf):
            now, then = self._clock(v["today"]), self._clock(v["today"], 7 * horizon)
            periods = np.maximum(then - 1, 0.0) + v["open"] * np.minimum((then - now) / np.maximum(1 - now, 1e-15), 1)
        else:  # 365 days make a year.
            near = np.abs(periods - np.round(periods)) * self.length.days < (0.8 if self.length.months >= 12 else 1e-6)
            periods = np.where(near & (periods > 0.5), np.round(periods), periods)
        return np.floor(periods), np.nan_to_num(periods - np.floor(periods))

    def _discounts(self, v: Values, rate: float, share: Floats) -> tuple[Any, Any]:
        """The factors for the time until the first chance, and for that until the `share` of a chance."""
        if self.timing is None or "today" not in v:
            return special.exprel(-rate), special.exprel(-rate * share)
        passed = self.length.position(v["today"] + 0.5) % 1
        factor = np.exp(-rate * np.maximum(2 - v["open"] - np.mean(self.timing) - passed, 0.0))
        return factor, factor

    def expected(self, v: Values, clocks: Clocks, horizon: float, discount: float) -> Array:
        (whole, share), rate = self._ahead(v, horizon), discount * self.length.weeks
        of_whole, of_share = self._discounts(v, rate, share)
        chances = self.discounted_chances(v, clocks.size, whole, discount) * of_whole
        if np.any(share):
            chances = chances + self.reaches(v, whole + 1) * np.exp(-rate * whole) * share * of_share
        return np.asarray(v["per_period"] * v["buying"] / (1 + v["buying"]) * chances)

    def expected_pairs(self, v: Values, clocks: Clocks, horizon: float) -> Array:
        (whole, share), odds, dispersion = self._ahead(v, horizon), v["buying"], v["buying_dispersion"]
        pairs = self.chances(v, clocks.size, whole, lambda m: m - 1) + share * whole * self.reaches(v, whole + 1)
        twice = 2 * pairs * odds / (1 + odds) * (odds + dispersion) / (1 + odds + dispersion)
        return np.asarray(v["per_period"] ** 2 * twice + (v["per_period"] - 1) * self.expected(v, clocks, horizon, 0.0))

    def survival(self, v: Values, clocks: Clocks, horizon: float) -> Array:
        whole, share = self._ahead(v, horizon)
        return np.asarray((1 - share) * self.reaches(v, whole + 1) + share * self.reaches(v, whole + 2))

    def exceeds(self, v: Values, clocks: Clocks, horizon: Floats, count: Array) -> Array:
        """A sum over the chance at which the customer buys for the next time after `count` times."""
        (whole, share), count = self._ahead(v, horizon), np.floor(count / v["per_period"])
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
        return rows["age"] if self._is_timed(rows) else self._history(rows)[2] * self.length.weeks

    def variants(self, rows: Rows) -> Iterable[Family]:
        per_period = rows.weight @ (rows["frequency"] + 1) / (rows.weight @ (self._history(rows)[0] + 1))
        return [replace(self, per_period=round(float(per_period), 4), timing=self._timing(rows))]

    def _timing(self, rows: Rows) -> Sequence[float] | None:
        """From last purchases. Those of the period before today's count little, as today's has replaced some."""
        if not (days := dates(rows)):
            return None
        last, today = (self.length.position(day + 0.5) for day in days[1:])
        if len(np.unique(days[1])) == len(np.unique(np.floor(last))):
            return None
        ago = np.floor(today) - np.floor(last)
        weight = rows.weight * (rows["frequency"] > 0) * np.select([ago > 1, ago == 1], [20.0, 1.0])
        shares = weight / max(weight.sum(), 1e-9)
        excess = np.bincount((last % 1 * _PARTS).astype(int), shares, _PARTS) - shares.sum() / _PARTS
        # As much of the unevenness as chance would give is taken out.
        believed = np.clip(1 - shares @ shares / max(excess @ excess, 1e-12), 0.0, 0.9999)
        return (0.0, *np.round(np.cumsum(1 / _PARTS + believed * excess), 9).tolist())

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
