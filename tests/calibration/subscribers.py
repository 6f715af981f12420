"""Logs of payments whose whole future is known. They use no code of clvspark's."""

import numpy as np
import pandas as pd

START, AS_OF = pd.Timestamp("2021-01-01"), pd.Timestamp("2024-12-31")


def payments(count, months, lapsing, *, price=20.0, late=0, drifting=False, seed=0, first_id=10**6, start=START):
    """Forty years of them. `lapsing` is a chance, or the shapes of its beta distribution. Some pay `late` days late."""
    rng = np.random.default_rng(seed)
    joined = start + pd.to_timedelta(rng.integers(0, (AS_OF - start).days + 1, count), "D")
    lapsing = np.maximum(rng.beta(*lapsing, count), 1e-9) if isinstance(lapsing, tuple) else lapsing
    renewals, delay, parts = rng.geometric(lapsing, count) - 1, 0, []
    for renewal in range(min(renewals.max(), 480 // months) + 1):
        delay = delay * drifting + rng.integers(0, late + 1, count) * (rng.random(count) < 0.4) * (renewal > 0)
        dates = joined + pd.DateOffset(months=renewal * months) + pd.to_timedelta(delay, "D")
        rows = pd.DataFrame({"customer_id": first_id + np.arange(count), "date": dates, "amount": price})
        parts.append(rows[renewals >= renewal])
    return pd.concat(parts, ignore_index=True)


def after_a_trial(log, days, price=1.0):
    """The same payments, with a trial before them, and as many trials again that lead to nothing."""
    trials = log.drop_duplicates("customer_id").assign(date=lambda rows: rows["date"] - pd.Timedelta(days=days))
    trials = pd.concat([trials, trials.assign(customer_id=-trials["customer_id"])]).assign(amount=price)
    both = pd.concat([trials, log], ignore_index=True)
    return both.assign(date=both["date"] + pd.Timedelta(days=days))


def billed_on_the_first(log):
    """A first payment covers the rest of its month."""
    first, day = ~log["customer_id"].duplicated(), log["date"].dt.day
    date = log["date"].where(first, log["date"] - pd.to_timedelta(day - 1, "D"))
    return log.assign(date=date, amount=log["amount"].where(~first, log["amount"] * (32 - day) / 31))


def gifts(count, days, seed=0):
    """BG/BB donors, who give at most once a year, on one of these days of it."""
    rng, years = np.random.default_rng(seed), np.arange(2015, 2075)
    first, life = rng.integers(2015, 2025, (count, 1)), rng.geometric(np.maximum(rng.beta(0.66, 2.8, (count, 1)), 1e-9))
    gives = (years > first) & (years - first < life) & (rng.random((count, 60)) < rng.beta(1.2, 0.75, (count, 1)))
    who, year = np.nonzero(gives | (years == first))
    date = (years[year] - 1970).astype("datetime64[Y]").astype("datetime64[D]") + rng.choice(days, len(who))
    return pd.DataFrame({"customer_id": who, "date": date.astype("datetime64[ns]"), "amount": 50.0})


def outcome(log, as_of=AS_OF):
    """By customer: the purchases of the next 52 weeks, and all future revenue discounted at 10%."""
    known = pd.Index(log.loc[log["date"] <= as_of, "customer_id"].unique())
    later = log[log["date"] > as_of]
    days = (later["date"] - as_of).dt.days
    each = pd.DataFrame({"expected_purchases": days <= 364, "clv": later["amount"] * 1.1 ** (-days / 365.25)})
    return each.groupby(later["customer_id"]).sum().reindex(known, fill_value=0)
