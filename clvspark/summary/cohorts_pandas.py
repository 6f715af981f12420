"""Giving each customer a cohort, in pandas."""

import numpy as np
import pandas as pd

from clvspark.config.cohorts import CohortSettings
from clvspark.summary.labels import MISSING, amount_bands, merged_label, whole_label
from clvspark.timeunits import day_number


def label_cohorts(customers: pd.DataFrame, cohorts: CohortSettings) -> None:
    # Naming each distinct day once is far cheaper than formatting a date for each customer.
    days, position = np.unique(customers["cohort_day"], return_inverse=True)
    starts, names = _periods(as_dates(pd.Series(days)), cohorts)
    if cohorts.merge_before:
        older = days < day_number(cohorts.merge_before)
        starts, names = starts.mask(older), names.mask(older, merged_label(cohorts))
    parts = []
    if cohorts.first_amount_breaks:
        lows, bands = zip(*amount_bands(cohorts.first_amount_breaks), strict=True)
        parts.append(np.array(bands, dtype=object)[np.searchsorted(lows, customers["first_amount"], side="right") - 1])
    for i, name in enumerate(cohorts.by):
        values = customers[f"attribute_{i}"].astype(object)
        parts.append(f"{name}=" + values.where(values.notna(), MISSING).to_numpy())
    customers["cohort_start"] = starts.to_numpy()[position]
    customers["segment"] = ["|".join(words) for words in zip(*parts, strict=True)] if parts else ""
    customers["cohort"] = names.to_numpy(object)[position] + ("|" + customers["segment"].to_numpy() if parts else "")


def _periods(dates: pd.Series, cohorts: CohortSettings) -> tuple[pd.Series, pd.Series]:
    if cohorts.period == "none":
        return dates.where(dates.isna()), pd.Series(whole_label(cohorts), index=dates.index)
    if cohorts.period == "week":
        return dates - pd.to_timedelta(dates.dt.weekday, unit="D"), dates.dt.strftime("%G-W%V")
    code, pattern = {"month": ("M", "%Y-%m"), "quarter": ("Q", "%Y-Q%q"), "year": ("Y", "%Y")}[cohorts.period]
    periods = dates.dt.to_period(code)
    return periods.dt.start_time, periods.dt.strftime(pattern)


def as_dates(days: pd.Series) -> pd.Series:
    return pd.Series(days.to_numpy().astype("datetime64[D]").astype("datetime64[ns]"), index=days.index)
