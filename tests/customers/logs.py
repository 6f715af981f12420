"""Small random logs and settings, in which every rule of the aggregation comes up."""

from dataclasses import replace

import numpy as np
import pandas as pd

from clvspark.config.model import ModelSettings
from clvspark.customers.steps import make_plan, parse_log
from clvspark.customers.summarize import log_settings
from clvspark.findings import ignore
from clvspark.models.statistics import CALIBRATION


def random_log(rng):
    """Few customers and days, so that ties, same-day refunds and customers with only refunds all occur."""
    n, first = 400, pd.Timestamp("2020-12-20")
    who = rng.geometric(0.03, n)
    moments = first + pd.to_timedelta(rng.integers(0, 40, n) * 72 + rng.integers(0, 3, n) * 11, unit="h")
    joined = (first + pd.to_timedelta(who % 60 - 20, unit="D")).strftime("%Y-%m-%d %H:%M:%S")
    frame = pd.DataFrame(
        {
            "customer_id": 2**53 + who,
            "date": moments.strftime("%Y-%m-%d %H:%M:%S"),
            "amount": rng.choice([0, 0.1, 0.2, -0.3, 16.1, 33.9, 50, 120.55, -16.1], n),
            "channel": rng.choice(np.array(["web", "O'Neil/a|b", "東京", None], dtype=object), n),
            "joined": np.where(who % 5 == 0, None, joined),
        }
    )
    frame.loc[:1, "date"] = ["2099-01-01 00:00:00", "soon"]
    return frame


def random_options(rng, case):
    """Cases differ in a fixed pattern in the main switches, so that a few of them cover every choice."""
    options = {
        "time_unit": ["hour", "day", "week", "month", "year"][case % 5],
        "cohort_period": ["week", "month", "quarter", "year", "none"][(case + case // 5) % 5],
        "purchase_dates": case % 3 != 1,
        "signup_date": "joined" if case % 2 else None,
    }
    index = pd.DataFrame({"date": ["2020-01-01", "2021-01-15", "2021-03-01"], "index": [100, 104.5, 131]})
    sometimes = {
        "as_of": "2021-03-20",
        "start": "2020-12-27",
        "merge_before": "2021-01-06",
        "first_amount_breaks": [0.3, 50],
        "by": ["channel"],
        "timezone": "America/New_York",
        "exclude_customers": [2**53 + 1],
        "price_index": index,
    }
    options.update({name: value for name, value in sometimes.items() if rng.random() < 0.5})
    return options | {3: {"refunds": "ignore"}, 4: {"amount": None, "first_amount_breaks": []}}.get(case, {})


def comparable(frame, keys):
    if not isinstance(frame, pd.DataFrame):
        frame = pd.DataFrame([tuple(row) for row in frame.collect()], columns=frame.columns)
    frame = frame.sort_values(keys).reset_index(drop=True)
    for name in frame:
        if name.endswith(("_date", "_start", "as_of")):
            frame[name] = pd.to_datetime(frame[name]).astype("datetime64[ns]")
        elif name.endswith("_value"):
            frame[name] = frame[name].astype(float)
    return frame.astype(object).where(frame.notna(), None).infer_objects()


def random_case(case):
    """A log, and keywords of `summarize` for it."""
    rng = np.random.default_rng(case)
    log, options = random_log(rng), random_options(rng, case)
    if case % 3 == 1:  # One id has many rows.
        log.loc[100:300, "customer_id"] = 0
    if case % 4 == 1:
        log["customer_id"] = log["customer_id"].astype(str) + rng.choice(["@example.com", "@Example.com"], len(log))
    if case % 7 == 2:
        log["known"], options["first_purchase_date"] = np.where(log.index % 9, None, "2019-01-01"), "known"
    return log, options


def log_and_plan(frame, purchase_dates, price_index=None, **options):
    """A plan that asks for everything."""
    log = parse_log(frame, log_settings({"histograms.period": "9 days"}, **options))
    statistics = (*CALIBRATION, *ModelSettings("bg_bb").statistics)
    wanted = {"purchase_dates": purchase_dates, "months": True, "histograms": True, "sample": True}
    return log, replace(make_plan(log, price_index, ignore), statistics=tuple(dict.fromkeys(statistics)), **wanted)
