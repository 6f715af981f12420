"""From used rows to one row a customer, in built-in expressions and with one shuffle."""

import json

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from clvspark.io.parsing.expressions_spark import finite
from clvspark.models.statistics import Purchase
from clvspark.summary.cohorts_spark import cohort_columns
from clvspark.summary.plan import ROUNDING, Plan
from clvspark.summary.purchases_spark import gathering

_OF_THE_RUN = ("as_of", "age", "time_unit")


def customer_histories(used: DataFrame, plan: Plan) -> DataFrame:
    """All that is needed of each customer, in a form that holds for any later `as_of` until their rows change.

    That is most of the summary's columns, with what the cohort counts and the histograms need. A customer with only
    refunds has no cohort. An id of text is the key that its spellings share, and `spelling`, unless null, is shown.
    """
    rows, keys = _by_customer(used, plan)
    purchases = gathering(plan)
    totals = {**_totals(plan), **purchases.totals(), **_statistics(plan)}
    in_context = _with_context(rows, keys, plan)
    # As a key, the spelling keeps the grouping in generated code, which a total of text would not.
    spelling = ["spelling"] if "spelling" in rows.columns else []
    customers = in_context.groupBy(*keys, *spelling).agg(*(v.alias(name) for name, v in totals.items()))
    customers = purchases.finished(customers.withColumns(_origin(plan)))
    cohorts = cohort_columns(_cohort_day(plan), F.col("first_amount"), plan.cohorts)
    customers = customers.withColumn("frequency", _frequency())
    customers = customers.withColumns(cohorts | _times(plan) | _order_values(plan))
    kept = [name for name in (*plan.summary_columns, *plan.attribute_columns) if name not in _OF_THE_RUN]
    kept += ["rows", "origin_day", "origin_tick", "signups_ignored", "signups_at_purchase"]
    kept += spelling
    if plan.histograms:
        kept.append("cells")
    for statistic in plan.statistics:
        customers = customers.withColumn(statistic.name, F.col(f"statistic_{statistic.name}"))
        customers = customers.withMetadata(statistic.name, {"comment": statistic.comment})
    customers = customers.select(*kept)
    return customers.join(_months(rows, keys, plan).hint("merge"), "customer_id") if plan.months else customers


def _by_customer(rows: DataFrame, plan: Plan) -> tuple[DataFrame, list[str]]:
    """The needed columns, shuffled, and those that name a customer."""
    settings = plan.settings.input
    day = F.unix_date("day")
    needed = {"time": F.col("second"), "day": day} if plan.seconds else {"time": day}
    if settings.signup_date:
        needed["signup_day"] = F.unix_date("signup_day")
        needed["signup_time"] = F.col("signup_second") if plan.seconds else needed["signup_day"]
    if settings.first_purchase_date:
        needed["known_day"] = F.unix_date("known_day")
    needed["amount"] = F.col("amount") if settings.amount else F.lit(0.0)
    needed |= {"spelling": F.col("spelling")} if "spelling" in rows.columns else {}
    rows = rows.select("customer_id", *plan.attribute_columns, *(value.alias(name) for name, value in needed.items()))
    rows = rows.repartition("customer_id").withColumn("day", F.col("day" if plan.seconds else "time"))
    if isinstance(rows.schema["customer_id"].dataType, T.StringType):
        # Spark sorts quickly on the first eight bytes only, and ids such as CUSTOMER-123 all share those.
        return rows.withColumn("id_hash", F.xxhash64("customer_id")), ["id_hash", "customer_id"]
    return rows, ["customer_id"]


def _with_context(rows: DataFrame, keys: list[str], plan: Plan) -> DataFrame:
    """Tell each row of its customer's other purchases, so that one grouping by customer can do all the rest.

    A window's rows spill to disk, so an id with millions of them needs little memory. Each operator takes its own
    share of that, though, and its own pass: all that can is therefore asked at once, and of the same window.
    """
    bought, time = F.col("amount") >= 0, F.col("time")
    customer = Window.partitionBy(*keys).orderBy("time") if plan.statistics else Window.partitionBy(*keys)
    all_rows = customer.rowsBetween(Window.unboundedPreceding, Window.unboundedFollowing)
    found = {name: total.over(all_rows) for name, total in _ends(rows, plan).items()}
    if plan.statistics:
        earlier_rows = customer.rowsBetween(Window.unboundedPreceding, -1)
        found |= {f"previous_{name}": F.max(F.when(bought, F.col(name))).over(earlier_rows) for name in ("time", "day")}
    rows = rows.withColumns(found)
    if "spelling" in rows.columns:
        rows = rows.withColumn("spelling", F.col("spelling.id"))
    if plan.statistics:
        paid = F.sum(F.when(bought, F.col("amount") * price_factor(F.col("day"), plan)))
        rows = rows.withColumn("purchase_amount", paid.over(Window.partitionBy(*keys, "time")))
    if _nets_refunds(plan):
        second = F.min(F.when(bought & (time > F.col("first_time")), time))
        rows = rows.withColumn("second_time", second.over(Window.partitionBy(*keys)))
    return rows.withColumn("offset", F.when(bought, time - _origin(plan)["origin_tick"]))


def _ends(rows: DataFrame, plan: Plan) -> dict[str, Column]:
    """How a customer's history begins and ends. Spark leaves out what nothing reads."""
    bought, time = F.col("amount") >= 0, F.col("time")
    ends = {"first_time": F.min(F.when(bought, time)), "final_time": F.max(F.when(bought, time))}
    if plan.settings.input.signup_date:
        ends |= {name: F.min(name) for name in ("signup_day", "signup_time")}
    if "spelling" in rows.columns:
        # That of the first purchase does not change as the log grows. The greatest is the one most in lower case.
        key, written = F.col("customer_id"), F.coalesce("spelling", "customer_id")
        may_vary = bought & (key.contains("@") | key.contains(" ") | F.col("spelling").isNotNull())
        ends["spelling"] = F.max(F.when(may_vary, F.struct(-time, written.alias("id"))))
    return ends


def _months(rows: DataFrame, keys: list[str], plan: Plan) -> DataFrame:
    """Each customer's sums by month. Among the other totals, this list would take them all out of generated code."""
    bought, day = F.col("amount") >= 0, F.col("day")
    value = F.col("amount") * price_factor(day, plan)
    counted = value if plan.settings.input.refunds == "net" else F.when(bought, value).otherwise(0.0)
    # The days of one month differ in their last five bits.
    days = F.bit_count(F.bit_or(F.when(bought, F.expr("shiftleft(1L, day & 31)")).otherwise(0)))
    purchases = F.size(F.collect_set(F.when(bought, F.col("time")))) if plan.seconds else days
    # This condition always holds. It is here because Spark shares a shuffle only if both branches read all its columns.
    reads_every_column = (day < 2**30) | (F.hash(*rows.columns) == 0)
    month = F.when(reads_every_column, month_of(day)).alias("month")
    sums = rows.groupBy(*keys, month).agg(purchases.cast("long").alias("purchases"), F.sum(counted).alias("revenue"))
    months = F.collect_list(F.struct("month", "purchases", "revenue")).alias("months")
    return sums.groupBy(*keys).agg(months).select("customer_id", "months")


def _statistics(plan: Plan) -> dict[str, Column]:
    """Each purchase's term is taken from its first row."""
    time, previous, origin, week = F.col("time"), F.col("previous_time"), _origin(plan), plan.week_length
    counted = (F.col("amount") >= 0) & F.coalesce(previous < time, origin["signed_up"])
    day_before = F.coalesce("previous_day", "day")
    purchase = Purchase(
        time=F.col("offset") / week,
        gap=(time - F.coalesce(previous, origin["origin_tick"])) / week,
        until_last=(F.col("final_time") - time) / week,
        amount=F.col("purchase_amount"),
        days=(F.col("day"), day_before),
        months=(month_of(F.col("day")), month_of(day_before)),
    )
    totals = {}
    for each in plan.statistics:
        term = F.when(counted, finite(each.term(purchase, F).cast("double")))
        totals[f"statistic_{each.name}"] = F.coalesce(F.sum(term) if each.total == "sum" else F.max(term), F.lit(0.0))
    return totals


def _nets_refunds(plan: Plan) -> bool:
    return plan.settings.input.refunds == "net" and plan.window.counts["rows_refunds"] > 0


def _totals(plan: Plan) -> dict[str, Column]:
    amount, time, day = F.col("amount"), F.col("time"), F.col("day")
    bought, value = amount >= 0, amount * price_factor(day, plan)
    first = bought & (time == F.col("first_time"))
    totals = {
        "rows": F.count("*"),
        "first_time": F.min("first_time"),
        "last_time": F.max(F.when(bought, time)),
        "first_day": F.min(F.when(bought, day)) if plan.seconds else F.min("first_time"),
        "last_day": F.max(F.when(bought, day if plan.seconds else time)),
        "first_amount": F.sum(F.when(first, amount)),
        "paid": F.sum(F.when(bought, value)),
        # The least value, because the first row would depend on the order of the files.
        **{name: F.min(F.when(first, F.col(name))) for name in plan.attribute_columns},
    }
    if _nets_refunds(plan):
        late = F.coalesce(time >= F.col("second_time"), F.lit(False))
        totals["early_refunds"] = F.sum(F.when(~bought & ~late, value).otherwise(0.0))
        totals["late_refunds"] = F.sum(F.when(~bought & late, value).otherwise(0.0))
    elif plan.settings.input.refunds == "net":
        # A lazy frame can follow its table to a newer version than the one that was counted.
        changed = F.raise_error("The input has gained a refund since it was counted. Summarise it again.")
        totals["paid"] = F.when(F.min(amount) < 0, changed).otherwise(totals["paid"])
    if plan.settings.input.first_purchase_date:
        totals["known_day"] = F.min("known_day")
    if plan.settings.input.signup_date:
        totals.update(signup_day=F.min("signup_day"), signup_time=F.min("signup_time"))
    return totals


def _origin(plan: Plan) -> dict[str, Column]:
    """Start each clock at a sign-up that can be believed, or else at the first purchase, which then does not count."""
    first_time = F.col("first_time")
    day = time = F.lit(None).cast("int")
    if plan.settings.input.signup_date:
        day, time = F.col("signup_day"), F.col("signup_time")
    signed_up = F.coalesce((time <= first_time) & (day >= (plan.earliest_signup or 0)), F.lit(False))
    return {
        "signed_up": signed_up,
        "signups_ignored": day.isNotNull() & ~signed_up,
        "signups_at_purchase": signed_up & (time == first_time),
        "origin_tick": F.when(signed_up, time).otherwise(first_time),
        "origin_day": F.when(signed_up, day).otherwise(F.col("first_day")),
    }


def _cohort_day(plan: Plan) -> Column:
    origin, opening = F.col("origin_day"), plan.window.first_day
    if not plan.settings.input.first_purchase_date:
        return origin
    return F.when((F.col("known_day") < opening) & origin.isNotNull(), opening - 1).otherwise(origin)


def month_of(day: Column) -> Column:
    """Months since January 1970."""
    date = F.date_from_unix_date(day)
    return (F.year(date) - 1970) * 12 + F.month(date) - 1


def _frequency() -> Column:
    return F.greatest(F.col("purchases") - F.when(F.col("signed_up"), 0).otherwise(1), F.lit(0)).cast("long")


def _times(plan: Plan) -> dict[str, Column]:
    return {
        "first_purchase_date": F.date_from_unix_date("first_day"),
        "last_purchase_date": F.date_from_unix_date("last_day"),
        "signup_date": F.when(F.col("signed_up"), F.date_from_unix_date("origin_day")),
        "recency": (F.col("last_time") - F.col("origin_tick")) / plan.unit_length,
    }


def _order_values(plan: Plan) -> dict[str, Column]:
    if not plan.settings.input.amount:
        return dict.fromkeys(("first_order_value", "mean_order_value"), F.lit(None).cast("double"))
    early, late = (F.col(name) if _nets_refunds(plan) else F.lit(0.0) for name in ("early_refunds", "late_refunds"))
    paid, first_paid = F.col("paid"), F.col("first_amount") * price_factor(F.col("first_day"), plan)
    first, frequency = first_paid + early, F.col("frequency")
    counted = paid - first_paid + late + F.when(F.col("signed_up"), first).otherwise(0.0)
    return {
        "first_order_value": _zero_if_rounding(first, first_paid),
        "mean_order_value": F.when(frequency > 0, _zero_if_rounding(counted, paid) / frequency),
    }


def _zero_if_rounding(net: Column, gross: Column) -> Column:
    """An order refunded in full is worth 0, not 1e-15, which the spend model would take for a real order."""
    return F.when(F.abs(net) <= ROUNDING * gross, 0.0).otherwise(net)


def price_factor(day: Column, plan: Plan) -> Column:
    if plan.price_factors is None:
        return F.lit(1.0)
    # Spark folds this into one constant array, where a list of literals would cost a call to the JVM each.
    factors = F.from_json(F.lit(json.dumps(plan.price_factors.tolist())), "array<double>")
    return F.get(factors, day - plan.window.first_day)
