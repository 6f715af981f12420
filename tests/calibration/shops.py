"""Pareto/NBD shops whose future is known."""

import numpy as np
import pandas as pd
import pytest

import clvspark as clv
from clvspark.validation import backtest

START = pd.Timestamp("2021-01-01")
AS_OF = START + pd.Timedelta(days=729)
SEASON = np.array([0.7, 0.8, 1, 1, 1, 0.9, 0.8, 0.8, 1, 1.1, 1.4, 1.8])


def shop(customers=3000, season=None, seed=0, beta=420, s=0.6, days=729, first=None):
    """Orders of 40 on average, up to 52 weeks after a log of so many `days`. `first` has each customer's first day."""
    rng, factors = np.random.default_rng(seed), np.ones(12) if season is None else season
    first = rng.integers(0, days - 29, customers) if first is None else first
    active = np.minimum(rng.exponential(size=customers) / rng.gamma(s, 1 / beta, customers), days + 364 - first)
    who = np.repeat(np.arange(customers), rng.poisson(rng.gamma(0.6, 1 / 70, customers) * active * factors.max()))
    dates = START + pd.to_timedelta(first[who] + np.ceil(rng.random(len(who)) * active[who]), "D")
    kept = rng.random(len(who)) * factors.max() < factors[dates.month - 1]
    firsts = pd.DataFrame({"customer_id": np.arange(customers), "date": START + pd.to_timedelta(first, "D")})
    log = pd.concat([firsts, pd.DataFrame({"customer_id": who, "date": dates})[kept]]).drop_duplicates()
    return log.assign(amount=rng.gamma(4, 10, len(log)).round(2)).reset_index(drop=True)


def past(log):
    return log[log["date"] <= AS_OF]


def estimate(log, *, tested=False, **options):
    """The backtest takes most of the time, so it has origins only if `tested`."""
    with pytest.MonkeyPatch.context() as patch:
        if not tested:
            patch.setattr(backtest, "_STEPS_BACK", ())
        return clv.estimate(log, **{"as_of": AS_OF, "cohort_period": "year"} | options)


def total(result):
    return result.cohorts["total_clv"].sum()
