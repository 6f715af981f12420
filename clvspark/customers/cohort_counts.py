"""Limits and warnings that follow from how many customers there are, and where."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from clvspark.customers.histories import Histories
from clvspark.customers.kernel.recipe import MAX_COHORTS
from clvspark.customers.kernel.tallies import BLOCK_DAYS, PLACEHOLDER_ROWS
from clvspark.customers.plan import Plan
from clvspark.errors import SettingsError, plural
from clvspark.findings import Warn
from clvspark.io.logs.detection import is_named
from clvspark.timeunits import date_of

MAX_COUNT_ROWS = 500_000
GUEST_ROWS = 1000
GUEST_FACTOR = 100  # times the rows of an average customer, which even a wholesale buyer seldom has
GUESTS_SHOWN = 10
DAILY_SHARE = 2 / 3  # of the log's days, which takes in a till that is closed at weekends
DAILY_LEAST = 30
DAILY_FACTOR = 3  # times the next most frequent buyer, so that a shop of daily buyers is not warned of
_MANY_SEGMENTS, _FEWEST_A_SEGMENT = 100, 3
_TRICKLE = 0.05
_PLACEHOLDER_FACTOR = 15
_REFUND_ONLY_SHARE = 0.01
_MANY_IDS = 1000  # Among fewer, it may be that nobody has come back yet.

_IF_SHARED = "If guests or tills share such an id, it distorts the values, so list it in input.exclude_customers."
BUYERS_ONLY = (
    "The histograms count from input.signup_date, but a log holds no sign-up who never bought. The histogram model "
    "does not allow for that, so its purchase rates and values are too high for a sign-up. Leave out "
    "input.signup_date to fit it."
)


def check_cohort_count(cohort_counts: pd.DataFrame) -> None:
    if len(cohort_counts) > MAX_COUNT_ROWS or cohort_counts["cohort"].nunique() > MAX_COHORTS:
        examples = ", ".join(cohort_counts["cohort"].dropna().drop_duplicates().head(3))
        raise SettingsError(
            f"The settings make more than {MAX_COHORTS:,} cohorts, which is the limit (such as {examples}). Use a "
            "longer cohorts.period, set cohorts.merge_before, or take attributes with many values out of cohorts.by."
        )


def check_group_sizes(cohort_counts: pd.DataFrame) -> None:
    """For cohorts that are to be fitted and valued."""
    buyers = cohort_counts.dropna(subset="cohort")
    segments, customers = len({label.partition("|")[2] for label in buyers["cohort"]}), buyers["customers"].sum()
    if segments > max(_MANY_SEGMENTS, customers / _FEWEST_A_SEGMENT):
        raise SettingsError(
            f"cohorts.by splits {customers:,} customers into {segments:,} groups, and nothing can be learned from "
            "groups so small. Name columns that many customers share, such as a channel."
        )


def warn_of_counts(cohort_counts: pd.DataFrame, histories: Histories, warn: Warn) -> None:
    """Single customers are looked up only where the counts show that one may stand out."""
    plan, most_rows = histories.plan, cohort_counts["most_rows"].max()
    buyers = cohort_counts[cohort_counts["cohort"].notna()]
    top = histories.highest("rows", GUESTS_SHOWN) if most_rows >= GUEST_ROWS else []
    guests = _guests(cohort_counts, [(customer, rows) for customer, rows in top if rows >= GUEST_ROWS])
    if not guests and most_rows >= nearly_daily(plan.window.as_of - plan.window.busy_from):
        guests = _daily_guests(histories.highest("frequency", GUESTS_SHOWN + 1), plan)
    if guests:
        warn("shared_id", f"{guests} {_IF_SHARED}")
    placeholders = histories.highest("rows", GUESTS_SHOWN, "is_placeholder") if buyers["placeholders"].any() else []
    _placeholders(cohort_counts, [each for each in placeholders if f"{each[0]!r} (" not in guests], warn)
    _no_buyers(cohort_counts, buyers, plan, warn)
    (_signups if plan.settings.input.signup_date else _left_censored_start)(buyers, plan, warn)


def _placeholders(cohort_counts: pd.DataFrame, placeholders: Sequence[tuple[object, int]], warn: Warn) -> None:
    usual = cohort_counts["rows"].sum() / cohort_counts["customers"].sum()
    many = max(2 * PLACEHOLDER_ROWS, min(cohort_counts["most_rows"].max(), _PLACEHOLDER_FACTOR * usual), 3 * usual)
    if found := [f"{each!r} ({rows:,} rows)" for each, rows in placeholders if rows >= many or str(each).strip("09.")]:
        warn(
            "shared_id",
            f"These ids look like placeholders for unknown buyers, yet each is valued as a customer: "
            f"{', '.join(found)}. If so, list them in input.exclude_customers, or in input.guest_ids if "
            "input.fallback_id knows the buyer.",
        )


def _no_buyers(cohort_counts: pd.DataFrame, buyers: pd.DataFrame, plan: Plan, warn: Warn) -> None:
    ids, settings = int(cohort_counts["customers"].sum()), plan.settings.input
    telling = ids >= _MANY_IDS or is_named(settings.customer_id, "order")
    if telling and not buyers["repeaters"].sum() and plan.window.as_of > plan.window.first_day:
        warn(
            "no_repeats",
            f"No id occurs on two days, so {settings.customer_id!r} may number the orders and not the customers. "
            "If so, set input.customer_id to the column that names the buyer.",
        )
    if (refund_only := ids - int(buyers["customers"].sum())) > max(_REFUND_ONLY_SHARE * ids, 2):
        profit = " If the amount is profit, name the revenue as input.amount, and set value.margin."
        warn(
            "refund_only",
            f"{refund_only:,} of {ids:,} customers have only negative amounts, and get no row, as a negative amount "
            f"is a refund and never a purchase.{profit if settings.preset == 'none' else ''}",
        )


def nearly_daily(days: int) -> float:
    """The frequency of an id that buys on nearly every day of a log this long."""
    return max(DAILY_LEAST, DAILY_SHARE * days)


def count_daily(frequencies: Sequence[float], days: int) -> int:
    """How many of the highest frequencies, given in falling order, are nearly daily and far above the next."""
    for count in range(min(len(frequencies) - 1, GUESTS_SHOWN), 0, -1):
        if frequencies[count - 1] >= max(nearly_daily(days), DAILY_FACTOR * frequencies[count]):
            return count
    return 0


def _daily_guests(most_frequent: Sequence[tuple[object, int]], plan: Plan) -> str:
    count = count_daily([frequency for _, frequency in most_frequent], plan.window.as_of - plan.window.busy_from)
    guests = ", ".join(f"{customer!r} ({frequency:,})" for customer, frequency in most_frequent[:count])
    others = guests and f"No other customer has over {most_frequent[count][1]:,} repeat purchases."
    return guests and f"These ids buy on nearly every day: {guests}. {others}"


def _guests(cohort_counts: pd.DataFrame, busiest: Sequence[tuple[object, int]]) -> str:
    others = cohort_counts["customers"].sum() - len(busiest)
    usual = (cohort_counts["rows"].sum() - sum(rows for _, rows in busiest)) / max(others, 1)
    guests = ", ".join(f"{who!r} ({rows:,} rows)" for who, rows in busiest if others and rows >= GUEST_FACTOR * usual)
    return guests and f"These ids have far more rows than the average customer's {usual:,.1f}: {guests}."


def left_censoring(new: np.ndarray) -> tuple[float, int] | None:
    """If the first block has too many new customers: their usual number, and the blocks until that is met."""
    later = new[1 : _last_block_of_acquisition(new)]  # Acquisition may have covered only a part of that one.
    if len(later) < 2 or not later.any():
        return None
    if not np.median(later[:3]) and later.max() > new[0] / 4:  # Customers come in lumps, as in a log dated by year.
        return None
    usual = float(min(np.median(later[later > 0]), np.median(later[:3])))
    # A log may begin in the busy season. Then the same weeks a year later stand out from the next ones as well.
    season = max(1.0, new[12] / np.median(new[13:16])) if len(later) >= 15 and np.median(new[13:16]) else 1.0
    if new[0] < 30 or new[0] - 2 * usual * season < 2 * np.sqrt(new[0]):
        return None
    return usual, 1 + int(np.argmax(later <= 1.25 * usual))


def _last_block_of_acquisition(new: np.ndarray) -> int:
    """A log may follow only those acquired in its first months. A few strays after them are not its usual pace."""
    for block in range(len(new) - 1):
        level, rest = new[max(block - 1, min(block, 1)) : block + 1].max(), new[block + 1 :]
        held_up = block > 0 and level >= new[0] / 2
        if rest.max() <= max(_TRICKLE * level, 2) and (held_up or not np.median(rest)):
            return block
    return len(new) - 1


def _left_censored_start(buyers: pd.DataFrame, plan: Plan, warn: Warn) -> None:
    merge_before, first_day = plan.cohorts.merge_before, plan.window.busy_from
    if plan.settings.input.first_purchase_date or (merge_before and merge_before > date_of(first_day)):
        return
    buyers = buyers[buyers["block"] >= 0]
    new = np.bincount(buyers["block"].astype(int), buyers["customers"].astype(float))
    if not (found := left_censoring(new)):
        return
    usual, settled = found
    warn(
        "left_censored",
        f"{new[0]:,.0f} customers first appear in the log's first {BLOCK_DAYS} days, against about {usual:,.0f} in "
        "as many days later on. If the business had customers before the log begins, the first cohort includes "
        "them and so does not describe new customers. Keep them apart with "
        f"cohorts.merge_before: {date_of(first_day + settled * BLOCK_DAYS)}.",
    )


def _signups(buyers: pd.DataFrame, plan: Plan, warn: Warn) -> None:
    if ignored := int(buyers["signups_ignored"].sum()):
        warn(
            "ignored_signups",
            f"{plural(ignored, 'customer')} had a sign-up date after their first purchase or before "
            f"{date_of(plan.earliest_signup or 0)}, so their clock starts at the first purchase. "
            "Correct the dates, or set input.earliest_date if the early ones are right.",
        )
    if early := int(buyers.loc[buyers["block"] < -1, "customers"].sum()):
        warn(
            "early_signups",
            f"{plural(early, 'customer')} signed up more than {BLOCK_DAYS} days before the log begins "
            f"({date_of(plan.window.busy_from)}). If they bought in that time, their purchase rate comes out too low: "
            "use the whole log, or leave out input.signup_date.",
        )
    if (at_once := int(buyers["signups_at_purchase"].sum())) > buyers["customers"].sum() / 4:
        warn(
            "signups_at_purchase",
            f"{plural(at_once, 'customer')} made a first purchase on signing up, and it counts in their frequency. "
            "If buying is how people sign up, this overstates their purchase rate: leave out input.signup_date.",
        )
