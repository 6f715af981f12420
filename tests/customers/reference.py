"""The aggregation as the manual defines it: one customer at a time, and slowly."""

import datetime as dt
import math
import zlib
from collections import Counter, defaultdict

import numpy as np
import pandas as pd

from clvspark.customers.kernel.cohorts import amount_bands
from clvspark.models.statistics import Purchase


def date(day):
    return pd.Timestamp(int(day), unit="D")


def month(day):
    return (date(day).year - 1970) * 12 + date(day).month - 1


def cohort(day, first_rows, plan):
    given, name, start = plan.cohorts, "all", pd.NaT
    if given.merge_before and date(day).date() < given.merge_before:
        name = f"(before {given.merge_before})"
    elif given.period != "none":
        period = date(day).to_period(given.period[0].upper())
        pattern = {"month": "%Y-%m", "quarter": "%Y-Q%q", "year": "%Y"}.get(given.period)
        name, start = period.strftime(pattern) if pattern else f"{date(day):%G-W%V}", period.start_time
    elif given.merge_before:
        name = f"(from {given.merge_before})"
    parts, attributes = [], {}
    if given.first_amount_breaks:
        paid = sum(row["amount"] for row in first_rows)
        parts.append([label for low, label in amount_bands(given.first_amount_breaks) if paid >= low][-1])
    for by, (source, column) in zip(given.by, plan.attribute_columns.items(), strict=True):
        attributes[column] = min((row[source] for row in first_rows if row[source]), default=None)
        parts.append(f"{by}={attributes[column] or '(missing)'}")
    return {"cohort": "|".join([name, *parts]), "cohort_start": start, "segment": "|".join(parts), **attributes}


class Reference:
    """`summary` is a list of rows. `months`, `cells` and `sample` are totals by their keys."""

    def __init__(self, rows, plan, share):
        self.plan, self.share, self.summary = plan, share, []
        self.months, self.cells, self.sample = defaultdict(Counter), Counter(), Counter()
        by_customer = defaultdict(list)
        for row in rows.astype(object).where(rows.notna(), None).to_dict("records"):
            row.setdefault("amount", 0.0)
            row["day"] = int(row["day"])
            row["time"] = row["second" if plan.seconds else "day"]
            factor = 1 if plan.price_factors is None else plan.price_factors[row["day"] - plan.window.first_day]
            by_customer[row["customer_id"]].append(row | {"real": row["amount"] * factor})
        for key, own in sorted(by_customer.items()):
            if any(row["amount"] >= 0 for row in own):
                self.add(key, own)

    def add(self, key, rows):
        plan, given = self.plan, self.plan.settings.input
        bought = [row for row in rows if row["amount"] >= 0]
        refunds = [row for row in rows if row["amount"] < 0 and given.refunds == "net"]
        times, day = sorted({row["time"] for row in bought}), {row["time"]: row["day"] for row in bought}
        value = {time: sum(row["real"] for row in bought if row["time"] == time) for time in times}
        first_rows = [row for row in bought if row["time"] == times[0]]

        def earliest(name):
            return min((row[name] for row in rows if row.get(name) is not None), default=math.inf)

        signup = earliest("signup_second" if plan.seconds else "signup_day")
        signed_up = signup <= times[0] and earliest("signup_day") >= plan.earliest_signup
        origin, origin_day = (signup, earliest("signup_day")) if signed_up else (times[0], day[times[0]])
        is_older = earliest("known_day") < plan.window.first_day
        labels = cohort(plan.window.first_day - 1 if is_older else origin_day, first_rows, plan)
        counted = times if signed_up else times[1:]
        for refund in refunds:
            value[times[-1] if times[1:] and refund["time"] >= times[1] else times[0]] += refund["real"]
        mean = sum(value[time] for time in counted) / len(counted) if counted else None
        own = {
            "customer_id": max(row.get("spelling") or key for row in first_rows),
            "as_of": date(plan.window.as_of),
            "first_purchase_date": date(day[times[0]]),
            "last_purchase_date": date(day[times[-1]]),
            "frequency": len(counted),
            "recency": (times[-1] - origin) / plan.unit_length,
            "age": (plan.end_time - origin) / plan.unit_length,
            "first_order_value": value[times[0]] if given.amount else None,
            "mean_order_value": mean if given.amount else None,
            "time_unit": plan.settings.time_unit,
            "signup_date": date(origin_day) if signed_up else pd.NaT,
            "repeat_purchase_dates": [dt.date(1970, 1, 1) + dt.timedelta(day[time]) for time in counted],
        }
        self.summary.append(own | labels | self.statistics(bought, counted, origin, day))

        label = labels["cohort"]
        self.months[label, month(origin_day)]["new_customers"] += 1
        for number, purchases in Counter(month(day[time]) for time in times).items():
            self.months[label, number].update(active_customers=1, purchases=purchases)
        for row in bought + refunds:
            self.months[label, month(row["day"])]["revenue"] += row["real"]
            if zlib.crc32(str(key).encode()) < self.share * 2**32:
                self.sample[key, label, row["day"], row["amount"] < 0] += row["real"]
        ended = math.floor((plan.end_time - origin) / plan.period_length)
        periods = Counter(max(math.ceil((time - origin) / plan.period_length), 1) for time in counted)
        self.cells.update([(label, ended, -1), *((label, *each) for each in periods.items() if each[0] <= ended)])

    @np.errstate(all="ignore")
    def statistics(self, bought, counted, origin, day):
        week, purchases = 7 * (86400 if self.plan.seconds else 1), []
        for time, before in zip(counted, [origin, *counted], strict=False):
            days = day[time], day.get(before, day[time])
            amount = sum(row["real"] for row in bought if row["time"] == time)
            weeks = np.array([time - origin, time - before, counted[-1] - time]) / week
            purchases.append(Purchase(*weeks, amount, days, tuple(map(month, days))))
        found = {}
        for each in self.plan.statistics:
            terms = [term for purchase in purchases if np.isfinite(term := float(each.term(purchase, np)))]
            found[each.name] = float(sum(terms) if each.total == "sum" else max(terms, default=0))
        return found
