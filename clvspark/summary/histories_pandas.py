"""From used rows to one row a customer, in pandas. A test holds it equal to the Spark form."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import numpy as np
import pandas as pd

from clvspark.io.parsing.expressions_pandas import matches
from clvspark.models.calendars import month_of
from clvspark.models.statistics import Purchase
from clvspark.numerics.hashing import in_order
from clvspark.summary.cohort_counts import COUNTED, GUEST_ROWS, GUESTS_SHOWN, PLACEHOLDER, PLACEHOLDER_ROWS
from clvspark.summary.cohorts_pandas import as_dates, label_cohorts
from clvspark.summary.plan import BLOCK_DAYS, BY_MONTH, OBSERVED, ROUNDING, Plan


class PandasHistories:
    """Each customer's history, and the tables made from it."""

    def __init__(self, rows: pd.DataFrame, plan: Plan) -> None:
        self.plan = plan
        codes, ids = pd.factorize(rows["customer_id"], sort=True)
        self._ids = pd.Index(ids.to_numpy(object), dtype=object) if isinstance(ids, pd.CategoricalIndex) else ids
        day, amount = rows["day"].to_numpy(np.int64), rows["amount"] if "amount" in rows else np.zeros(len(rows))
        real = amount if plan.price_factors is None else amount * plan.price_factors[day - plan.window.first_day]
        time = rows["second"].to_numpy(np.int64) if plan.seconds else day
        added = {"customer": codes, "time": time, "day": day, "amount": amount, "real": real}
        rows = pd.DataFrame({**dict(rows.items()), **added}, copy=False)
        self._rows = pd.Series(np.bincount(codes))

        bought = rows[~rows["refund"]] if rows["refund"].any() else rows
        self._purchases = purchases = _purchases(bought, plan)
        self._refunds = rows[rows["refund"] & (plan.settings.input.refunds == "net")]
        self._customers = customers = _customers(purchases)
        spelt = "spelling" in rows and rows["spelling"].notna().any()
        if plan.attribute_columns or spelt:
            first_rows = bought[bought["time"] == bought["customer"].map(customers["first_time"])]
        for name in plan.attribute_columns:
            known = first_rows[["customer", name]].dropna().astype({name: object}).sort_values(name)
            customers[name] = known.drop_duplicates("customer").set_index("customer")[name]
        if spelt:  # As on Spark, the greatest of the first purchase.
            spelling, key = first_rows["spelling"].astype(object), first_rows["customer_id"].astype(object)
            greatest = spelling.where(spelling.notna(), key).set_axis(first_rows["customer"]).sort_values()
            greatest = greatest[~greatest.index.duplicated(keep="last")]
            self._ids = pd.Index(greatest.reindex(range(len(self._ids))))
        _start_clocks(customers, rows, plan)
        customers["frequency"] = customers["purchases"] - 1 + customers["signed_up"]
        _value_orders(customers, self._refunds, plan)
        if plan.statistics:
            _sum_statistics(customers, self._counted, plan)
        customers["cohort_day"] = customers["origin_day"]
        if "known_day" in rows:
            earlier = rows.groupby("customer")["known_day"].min().reindex(customers.index) < plan.window.first_day
            customers.loc[earlier, "cohort_day"] = plan.window.first_day - 1
        label_cohorts(customers, plan.cohorts)

    @cached_property
    def _counted(self) -> pd.DataFrame:
        """The purchases that `frequency` counts."""
        purchases = self._purchases
        repeat = ~_starts(purchases["customer"].to_numpy())
        previous = purchases["day"].shift(fill_value=0).where(repeat, purchases["day"])
        return purchases.assign(previous_day=previous)[repeat | purchases["customer"].map(self._customers["signed_up"])]

    def cached(self) -> AbstractContextManager[PandasHistories]:
        return nullcontext(self)

    def summary(self) -> pd.DataFrame:
        plan, customers = self.plan, self._customers
        summary = customers.assign(
            customer_id=self._ids.take(customers.index),
            as_of=as_dates(pd.Series(plan.window.as_of, index=customers.index)),
            first_purchase_date=as_dates(customers["first_day"]),
            last_purchase_date=as_dates(customers["last_day"]),
            recency=(customers["last_time"] - customers["origin_tick"]) / plan.unit_length,
            age=(plan.end_time - customers["origin_tick"]) / plan.unit_length,
            time_unit=plan.settings.time_unit,
            signup_date=as_dates(customers["origin_day"]).where(customers["signed_up"]),
        )
        if plan.purchase_dates:
            dates = self._counted["day"].to_numpy().astype("datetime64[D]")
            parts = np.split(dates, customers["frequency"].cumsum().to_numpy()[:-1])
            summary["repeat_purchase_dates"] = pd.Series([sorted(p.tolist()) for p in parts], index=customers.index)
        summary = summary[[*plan.summary_columns, *plan.attribute_columns]]
        return summary.rename(columns=plan.attribute_columns).reset_index(drop=True)

    def cohort_counts(self) -> pd.DataFrame:
        customers = self._customers
        each = customers.assign(
            block=(customers["origin_day"] - self.plan.window.busy_from) // BLOCK_DAYS,
            customers=1,
            rows=self._rows,
            repeaters=customers["frequency"] > 0,
            orders=customers["frequency"],
            spend=customers["frequency"] * customers["mean_order_value"],
        )
        counts = each.groupby(["cohort", "block"], as_index=False)[list(COUNTED)].sum()
        if refund_only := len(self._ids) - len(customers):
            rows = {"customers": refund_only, "rows": self._rows.sum() - each["rows"].sum(), "block": 0}
            counts.loc[len(counts)] = {**dict.fromkeys(COUNTED, 0), **rows, "cohort": None}
        return counts.assign(most_rows=self._rows.max())

    def busiest(self, cohort_counts: pd.DataFrame) -> list[tuple[object, int]]:
        most = self._rows[self._rows >= GUEST_ROWS]
        most = most[most.index.isin(self._customers.index)].nlargest(GUESTS_SHOWN)
        return list(zip(self._ids.take(most.index).tolist(), most.tolist(), strict=True))

    def most_frequent(self, cohort_counts: pd.DataFrame) -> list[tuple[object, int]]:
        most = self._customers["frequency"].nlargest(GUESTS_SHOWN + 1)
        return list(zip(self._ids.take(most.index).tolist(), most.tolist(), strict=True))

    def placeholders(self, cohort_counts: pd.DataFrame) -> list[tuple[object, int]]:
        rows = self._rows[(self._rows >= PLACEHOLDER_ROWS) & self._rows.index.isin(self._customers.index)]
        if (ids := self._ids.take(rows.index)).dtype.kind in "iu":  # Few numbers are worth turning into text.
            rows = rows[np.asarray((ids <= 0) | (ids % 10 == 9), bool)]
        rows = rows[matches(pd.Series(self._ids.take(rows.index).astype(str)), PLACEHOLDER)].nlargest(GUESTS_SHOWN)
        return list(zip(self._ids.take(rows.index).tolist(), rows.tolist(), strict=True))

    def months(self) -> pd.DataFrame:
        customers, purchases, refunds = self._customers, self._purchases, self._refunds
        arrivals = pd.DataFrame({"customer": customers.index, "day": customers["origin_day"], "new_customers": 1})
        events = pd.concat([purchases.assign(purchases=1), refunds[["customer", "day", "real"]], arrivals])
        events = events.assign(month=month_of(events["day"]), revenue=events["real"])
        each = events.groupby(["customer", "month"], as_index=False)[["new_customers", "purchases", "revenue"]].sum()
        each = each.assign(cohort=each["customer"].map(customers["cohort"]), active_customers=each["purchases"] > 0)
        return each.groupby(["cohort", "month"], as_index=False)[list(BY_MONTH)].sum()

    def cells(self) -> list[tuple[str, int, int, int]]:
        customers, length = self._customers, self.plan.period_length
        full = np.floor((self.plan.end_time - customers["origin_tick"]) / length)
        who = self._counted["customer"]
        period = np.ceil((self._counted["time"] - who.map(customers["origin_tick"])) / length).clip(lower=1)
        counts = pd.DataFrame({"customer": who, "period": period})[period <= who.map(full)]
        counts = counts.groupby(["customer", "period"]).size().rename("purchases").reset_index()
        observed = pd.DataFrame({"customer": customers.index, "period": full.to_numpy(), "purchases": OBSERVED})
        each = pd.concat([counts, observed]).astype(np.int64)
        each["cohort"] = each["customer"].map(customers["cohort"])
        return [(*key, n) for key, n in each.groupby(["cohort", "period", "purchases"]).size().items()]


def _starts(ordered: np.ndarray) -> np.ndarray:
    """Whether each value differs from the one before it."""
    return np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]


def _purchases(bought: pd.DataFrame, plan: Plan) -> pd.DataFrame:
    """The rows of one customer and time added up, in that order. A `groupby` takes ten times as long."""
    time = bought["time"].to_numpy()
    earliest, time_bits = time.min(), int(np.ptp(time)).bit_length()
    order, keys = in_order((bought["customer"].to_numpy(np.int64) << time_bits) + (time - earliest))
    new = _starts(keys)
    place, keys = np.cumsum(new) - 1, keys[new]
    customer, time = keys >> time_bits, (keys & (2**time_bits - 1)) + earliest
    day = bought["day"].to_numpy()[order[new]] if plan.seconds else time
    amount = np.bincount(place, bought["amount"].to_numpy()[order])
    real = amount if plan.price_factors is None else amount * plan.price_factors[day - plan.window.first_day]
    return pd.DataFrame({"customer": customer, "time": time, "day": day, "amount": amount, "real": real}, copy=False)


def _customers(purchases: pd.DataFrame) -> pd.DataFrame:
    customer, time, day, amount, real = (column.to_numpy() for _, column in purchases.items())
    first = np.flatnonzero(_starts(customer))
    last = np.append(first[1:], len(customer)) - 1
    columns = {
        "purchases": last - first + 1,
        "first_time": time[first],
        "second_time": np.where(last > first, time[np.minimum(first + 1, last)], np.inf),
        "last_time": time[last],
        # Where clocks go back at midnight, a later time has an earlier day.
        "first_day": np.minimum.reduceat(day, first),
        "last_day": np.maximum.reduceat(day, first),
        "first_amount": amount[first],
        "first_real": real[first],
        "paid": np.add.reduceat(real, first),
    }
    return pd.DataFrame(columns, index=customer[first])


def _start_clocks(customers: pd.DataFrame, rows: pd.DataFrame, plan: Plan) -> None:
    day = time = pd.Series(np.nan, index=customers.index)
    if plan.settings.input.signup_date:
        day = rows.groupby("customer")["signup_day"].min().reindex(customers.index)
        times = rows["signup_second" if plan.seconds else "signup_day"].astype(float)
        time = times.groupby(rows["customer"]).min().reindex(customers.index)
    signed_up = (time <= customers["first_time"]) & (day >= (plan.earliest_signup or 0))
    customers["signed_up"] = signed_up
    customers["signups_ignored"] = day.notna() & ~signed_up
    customers["signups_at_purchase"] = signed_up & (time == customers["first_time"])
    customers["origin_tick"] = time.where(signed_up, customers["first_time"]).astype(np.int64)
    customers["origin_day"] = day.where(signed_up, customers["first_day"]).astype(np.int64)


def _value_orders(customers: pd.DataFrame, refunds: pd.DataFrame, plan: Plan) -> None:
    is_late = refunds["time"] >= customers["second_time"].reindex(refunds["customer"]).to_numpy()
    early, late = (
        part.groupby("customer")["real"].sum().reindex(customers.index, fill_value=0.0)
        for part in (refunds[~is_late], refunds[is_late])
    )
    first = customers["first_real"] + early
    counted = customers["paid"] - customers["first_real"] + late + first.where(customers["signed_up"], 0.0)
    first = first.mask(first.abs() <= ROUNDING * customers["first_real"], 0.0)
    counted = counted.mask(counted.abs() <= ROUNDING * customers["paid"], 0.0)
    mean = counted / customers["frequency"].where(customers["frequency"] > 0)
    customers["first_order_value"] = first if plan.settings.input.amount else np.nan
    customers["mean_order_value"] = mean if plan.settings.input.amount else np.nan


@np.errstate(all="ignore")
def _sum_statistics(customers: pd.DataFrame, counted: pd.DataFrame, plan: Plan) -> None:
    who, time = counted["customer"], counted["time"]
    origin, last = who.map(customers["origin_tick"]), who.map(customers["last_time"])
    previous = time.groupby(who).shift().fillna(origin)
    week = plan.week_length
    days = counted["day"], counted["previous_day"]
    times = (time - origin) / week, (time - previous) / week, (last - time) / week
    purchase = Purchase(*times, counted["real"], days, (month_of(days[0]), month_of(days[1])))
    for statistic in plan.statistics:
        terms = pd.Series(statistic.term(purchase, np), counted.index).astype(float)
        sums = terms[np.isfinite(terms)].groupby(who).agg(statistic.total)
        customers[statistic.name] = sums.reindex(customers.index, fill_value=0.0)
