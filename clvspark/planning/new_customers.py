"""What a newly acquired customer brings as time passes, and how many of them are to come."""

from dataclasses import replace

import numpy as np
import pandas as pd

from clvspark.calibration.families import CalibratedFamily
from clvspark.calibration.seasons import FEWEST_MONTHS, smoothed_season
from clvspark.numerics.jets import Array
from clvspark.scoring.cohort_values import CohortTotals

_LEVEL_MONTHS = (3, 6)
_SEASON_MONTHS = 60


def repeat_curve(totals: CohortTotals, label: str, days: Array, discount: float = 0.0) -> tuple[Array, Array]:
    """The repeat purchases and their revenue within each number of days of acquisition, in an average season."""
    part, weight = totals.new_customers(label)
    if isinstance(family := part.purchases.family, CalibratedFamily):
        cohorts = {label: part.purchases.with_family(replace(family, season=None))}
        part = replace(part, scorer=replace(part.scorer, purchases=replace(part.scorer.purchases, cohorts=cohorts)))
    answers = part.ask(lambda posterior: {str(i): posterior.purchases(day / 7, discount) for i, day in enumerate(days)})
    purchases = np.array(list(answers.values()))
    return purchases @ weight, purchases @ (weight * part.order_moments()[0])


def arrivals_a_day(new_customers: pd.Series, as_of: pd.Timestamp, months: pd.DatetimeIndex) -> Array:
    """For each of the future `months`, from past acquisitions by month.

    Growth is not extended: the level is that of the last three months or the last six, whichever is lower.
    """
    past = pd.date_range(new_customers.index.min(), as_of, freq="MS")[-_SEASON_MONTHS:]
    counts = new_customers.reindex(past, fill_value=0.0).to_numpy()
    days = np.minimum(past.days_in_month, (as_of - past).days + 1).to_numpy(float)
    if len(past) > _LEVEL_MONTHS[0] + 1:  # The log may cover a part of its first month, and old customers swell it.
        past, counts, days = past[1:], counts[1:], days[1:]
    season, whole = None, days >= 20
    if whole.sum() >= FEWEST_MONTHS and (counts[whole] > 0).mean() > 0.9:
        numbers = past.to_numpy().astype("datetime64[M]").astype(int)
        season = smoothed_season(numbers[whole], counts[whole], days[whole] * counts.sum() / days.sum())
    factors = np.array(season or np.ones(12))
    exposure = days * factors[past.month - 1]
    level = min(counts[-last:].sum() / exposure[-last:].sum() for last in np.add(_LEVEL_MONTHS, not whole[-1]))
    return np.asarray(level * factors[months.month - 1])
