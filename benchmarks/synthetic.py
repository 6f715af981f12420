"""Customers drawn from each model's own story, with no use of clvspark. The tests use them as an independent check."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

# Near the CDNOW estimates, in weeks.
PARAMS = {
    "pareto_nbd": {"r": 0.55, "alpha": 10.6, "s": 0.61, "beta": 11.7},
    "bg_nbd": {"r": 0.24, "alpha": 4.4, "a": 0.8, "b": 2.4},
    "mbg_nbd": {"r": 0.52, "alpha": 6.2, "a": 0.9, "b": 1.6},
    "ggom_nbd": {"r": 0.9, "alpha": 6.0, "b": 0.06, "s": 0.5, "beta": 4.0},
    "correlated": {"r": 1.5, "alpha": 1.5, "s": 0.8, "beta": 8.0, "m": 1.4},
    "mbg_cnbd": {"k": 3, "r": 1.3, "alpha": 2.5, "a": 0.5, "b": 2.0},
    "bg_bb": {"alpha": 1.2, "beta": 0.75, "gamma": 0.66, "delta": 4.0},
    "sbg": {"gamma": 0.7, "delta": 3.8},
    "bdw": {"gamma": 0.5, "delta": 5.0, "c": 1.4},
}
PERIOD_WEEKS = 4
SPEND = {"p": 6.25, "q": 3.74, "gamma": 15.4}


def _rates(params: Mapping[str, float], size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Purchase and dropout rates; with `m`, from the Sarmanov density by rejection."""
    r, alpha, s, beta = (params[name] for name in ("r", "alpha", "s", "beta"))
    m = params.get("m", 0.0)
    count = int(size * (1 + abs(m)) * 1.3) + 100 if m else size
    rate, dropout = rng.gamma(r, 1 / alpha, count), rng.gamma(s, 1 / beta, count)
    if not m:
        return rate, dropout
    density = 1 + m * (np.exp(-rate) - (alpha / (1 + alpha)) ** r) * (np.exp(-dropout) - (beta / (1 + beta)) ** s)
    kept = np.flatnonzero(rng.random(count) * (1 + abs(m)) < density)[:size]
    return rate[kept], dropout[kept]


def _regular(
    params: Mapping[str, float], age: np.ndarray, horizon: float, effects: tuple[Any, Any], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Gap by gap."""
    size = len(age)
    scale = params["alpha"] / rng.gamma(params["r"], size=size) / np.exp(effects[0])
    leaving = rng.beta(params["a"] * np.exp(effects[1]), params["b"], size)
    found = {name: np.zeros(size) for name in ("frequency", "recency", "log_gaps", "future_purchases")}
    time, alive = np.zeros(size), rng.random(size) > leaving
    going = np.flatnonzero(alive)
    while len(going):
        gap = rng.gamma(params["k"], scale[going])
        time[going] += gap
        seen, stays = time[going] <= age[going], rng.random(len(going)) > leaving[going]
        who = going[seen]
        found["frequency"][who] += 1
        found["log_gaps"][who] += np.log(gap[seen])
        found["recency"][who], alive[who] = time[who], stays[seen]
        ahead = time[going] <= age[going] + horizon
        found["future_purchases"][going[ahead & ~seen]] += 1
        going = going[ahead & stays]
    return found | {"alive": alive}


def _periodic(
    params: Mapping[str, float], age: np.ndarray, horizon: float, effects: tuple[Any, Any], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """A chance to buy every `PERIOD_WEEKS`, which a subscriber always takes."""
    size, seen = len(age), np.floor(age / PERIOD_WEEKS)
    theta = np.clip(rng.beta(params["gamma"] * np.exp(effects[1]), params["delta"], size), 1e-12, 1 - 1e-12)
    life = np.floor((rng.exponential(size=size) / -np.log1p(-theta)) ** (1 / params.get("c", 1.0)))
    buys = "alpha" in params
    chance = rng.beta(params["alpha"] * np.exp(effects[0]), params["beta"], size) if buys else 1.0
    found = {name: np.zeros(size) for name in ("frequency", "recency", "future_purchases")}
    for period in range(1, int((age.max() + horizon) / PERIOD_WEEKS) + 1):
        bought = (period <= life) & (rng.random(size) < chance)
        found["frequency"] += bought & (period <= seen)
        found["recency"][bought & (period <= seen)] = period * PERIOD_WEEKS
        found["future_purchases"] += bought & (period > seen) & (period * PERIOD_WEEKS <= age + horizon)
    return found | {"alive": life >= seen + buys}


def customers(
    family: str,
    age: np.ndarray,
    rng: np.random.Generator,
    params: Mapping[str, float] | None = None,
    *,
    purchase_effect: Any = 0.0,
    dropout_effect: Any = 0.0,
    spend_effect: Any = 0.0,
    spend: Mapping[str, float] = SPEND,
    horizon: float = 52.0,
    whole_days: bool = False,
) -> pd.DataFrame:
    """A summary in weeks, with what is hidden from the models: `alive`, `future_purchases` and `future_revenue`."""
    params, size = params or PARAMS[family], len(age)
    further = {}
    if "k" in params or "delta" in params:
        further = (_regular if "k" in params else _periodic)(
            params, age, horizon, (purchase_effect, dropout_effect), rng
        )
        x, recency, alive, future = (
            further.pop(name) for name in ("frequency", "recency", "alive", "future_purchases")
        )
    elif "a" in params:
        rate = rng.gamma(params["r"], 1 / params["alpha"], size) * np.exp(purchase_effect)
        leaving = np.clip(rng.beta(params["a"] * np.exp(dropout_effect), params["b"], size), 1e-12, 1)
        allowed, chances = rng.geometric(leaving) - (family == "mbg_nbd"), rng.poisson(rate * age)
        x, alive = np.minimum(chances, allowed), chances < allowed
        recency = age * rng.beta(np.maximum(x, 1), chances - x + 1)
        future = np.minimum(rng.poisson(rate * horizon), allowed - x)
    else:
        rate, dropout = _rates(params, size, rng)
        rate, life = (
            rate * np.exp(purchase_effect),
            rng.exponential(size=size) / (dropout * np.exp(dropout_effect) + 1e-300),
        )
        life = np.log1p(life) / params["b"] if "b" in params else life
        active, alive = np.minimum(life, age), life > age
        x = rng.poisson(rate * active)
        recency = active * rng.random(size) ** (1 / np.maximum(x, 1))
        future = rng.poisson(rate * np.clip(life - age, 0, horizon))
    recency = np.minimum(np.ceil(recency * 7) / 7, age) if whole_days else recency
    scale = spend["gamma"] * np.exp(spend_effect) / rng.gamma(spend["q"], 1.0, size)
    return pd.DataFrame(
        {
            "customer_id": np.arange(size),
            "frequency": x,
            "recency": np.where(x > 0, recency, 0.0),
            "age": age,
            "first_order_value": rng.gamma(spend["p"], scale),
            "mean_order_value": rng.gamma(spend["p"] * x, scale) / np.where(x > 0, x, np.nan),
            "alive": alive,
            "future_purchases": future,
            "future_revenue": rng.gamma(spend["p"] * future, scale),
            **further,
        }
    )


def million(size: int = 1_000_000, seed: int = 1, **effects: Any) -> pd.DataFrame:
    """The workload of the speed benchmarks: customers acquired over 13 weeks, seen until week 104, on whole days."""
    rng = np.random.default_rng(seed)
    return customers("pareto_nbd", (728 - rng.integers(0, 91, size)) / 7, rng, whole_days=True, **effects)


def with_weekly_covariate(
    family: str,
    values: np.ndarray,
    start_day: np.ndarray,
    end_day: int,
    effects: tuple[float, float],
    rng: np.random.Generator,
    params: Mapping[str, float] | None = None,
    origin: str = "2020-01-06",
) -> pd.DataFrame:
    """A summary under a covariate with one value a week from `origin`: `values` is (weeks,) or (customers, weeks).

    `effects` are its coefficients on purchase and on dropout. Days count from `origin`.
    """
    params, size = params or PARAMS[family], len(start_day)
    if "a" in params:
        rate, life = rng.gamma(params["r"], 1 / params["alpha"], size), np.full(size, np.inf)
        allowed = rng.geometric(np.clip(rng.beta(params["a"], params["b"], size), 1e-12, 1)) - (family == "mbg_nbd")
    else:
        rate, dropout = _rates(params, size, rng)
        life, allowed = rng.exponential(size=size) / (dropout + 1e-300), np.full(size, np.inf)
    who, when = [], []
    for week in range(-(-end_day // 7)):
        z, begin = values[..., week], np.maximum(start_day / 7, week)
        length, speed = np.maximum(min(end_day / 7, week + 1) - begin, 0), np.exp(effects[1] * z)
        active = np.clip(life / speed, 0, length)
        life = life - length * speed
        buyer = np.repeat(np.arange(size), rng.poisson(rate * np.exp(effects[0] * z) * active))
        who.append(buyer)
        when.append(begin[buyer] + active[buyer] * rng.random(len(buyer)))
    buyer, time = np.concatenate(who), np.concatenate(when)
    order = np.lexsort((time, buyer))
    buyer, time = buyer[order], time[order]
    made = np.arange(len(buyer)) - np.searchsorted(buyer, buyer) < allowed[buyer]
    x, time = np.bincount(buyer[made], minlength=size), time[made]
    ends = np.cumsum(x)
    dates = np.datetime64(origin) + np.floor(time * 7).astype(int)
    return pd.DataFrame(
        {
            "customer_id": np.arange(size),
            "as_of": pd.Timestamp(origin) + pd.Timedelta(days=end_day),
            "frequency": x,
            "recency": np.where(x > 0, np.append(time, 0)[ends - 1] - start_day / 7, 0.0).clip(min=0),
            "age": (end_day - start_day) / 7,
            "repeat_purchase_dates": [dates[end - count : end] for end, count in zip(ends, x, strict=True)],
        }
    )
