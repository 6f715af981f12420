"""Write the tutorial's files into the current folder: a made-up shop's Shopify export, and what its channels cost."""

import numpy as np
import pandas as pd

START, DAYS, CUSTOMERS = pd.Timestamp("2022-01-01"), 1096, 6000
SEASON = np.array([0.8, 0.8, 0.9, 1.0, 1.0, 0.9, 0.8, 0.8, 1.0, 1.1, 1.4, 1.7])
rng = np.random.default_rng(7)

# Customers from search come back twice as often as those from social media.
from_search = rng.random(CUSTOMERS) < 0.5
first_day = rng.integers(0, DAYS, CUSTOMERS)
rate = rng.gamma(0.9, np.where(from_search, 1 / 90, 1 / 180))
days_active = np.minimum(rng.exponential(1 / rng.gamma(1.5, 1 / 900, CUSTOMERS)), DAYS - 1 - first_day)
who = np.repeat(np.arange(CUSTOMERS), rng.poisson(rate * days_active * SEASON.max()))
day = first_day[who] + np.ceil(rng.random(len(who)) * days_active[who])
in_season = rng.random(len(who)) * SEASON.max() < SEASON[(START + pd.to_timedelta(day, "D")).month - 1]
who, day = np.append(np.arange(CUSTOMERS), who[in_season]), np.append(first_day, day[in_season])
total = rng.gamma(5, (60 / rng.gamma(7, 1, CUSTOMERS))[who]).round(2)
status = rng.choice(["paid", "refunded", "voided"], len(who), p=[0.95, 0.02, 0.03])

orders = pd.DataFrame(
    {
        "Email": np.where(rng.random(len(who)) < 0.02, "", [f"customer{each}@example.com" for each in who]),
        "Financial Status": status,
        "Created at": (START + pd.to_timedelta(day, "D")).strftime("%Y-%m-%d 12:00:00 -0500"),
        "Currency": "USD",
        "Total": total,
        "Refunded Amount": total * (status == "refunded"),
        "Source": np.where(from_search[who], "search", "social"),
        "Lineitem name": "Coffee",
    }
).sort_values("Created at", kind="stable")
orders.insert(0, "Name", [f"#{number:05}" for number in range(len(orders))])

# Shopify gives an order's further items a row each, with little else in it.
items = orders.loc[rng.random(len(orders)) < 0.3, ["Name", "Email", "Created at"]].assign(
    **{"Lineitem name": "Filters"}
)
pd.concat([orders, items]).sort_values("Name", kind="stable").to_csv("orders_export.csv", index=False)
pd.DataFrame({"Source": ["search", "social"], "cost_per_customer": [45, 65]}).to_csv("costs.csv", index=False)
