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


def outcome(log, as_of=AS_OF):
    """By customer: the purchases of the next 52 weeks, and all future revenue discounted at 10%."""
    known = pd.Index(log.loc[log["date"] <= as_of, "customer_id"].unique())
    later = log[log["date"] > as_of]
    days = (later["date"] - as_of).dt.days
    each = pd.DataFrame({"expected_purchases": days <= 364, "clv": later["amount"] * 1.1 ** (-days / 365.25)})
    return each.groupby(later["customer_id"]).sum().reindex(known, fill_value=0)
