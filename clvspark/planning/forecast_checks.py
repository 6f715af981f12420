"""Earlier forecasts of whole months, set against what then happened."""

import numpy as np
import pandas as pd


def forecast_checks(forecasts: pd.DataFrame, actual: pd.DataFrame, as_of: pd.Timestamp) -> pd.DataFrame:
    """The rows of `forecast_checks`, from those of `revenue_forecast` for earlier dates and today's `cohort_months`."""
    ended = forecasts[(forecasts["last_day"] <= as_of) & forecasts["last_day"].dt.is_month_end]
    ended = ended[ended["as_of"] < ended["month"]]  # Within a month, late rows alone would put it outside its interval.
    parts = []
    for name in ("purchases", "revenue"):
        known = {"forecast": ended[name], "low": ended[f"{name}_low"], "high": ended[f"{name}_high"]}
        outcome = ended["month"].map(actual.groupby("month")[name].sum()).fillna(0.0) * (
            1 if actual[name].notna().any() else np.nan
        )
        keys = {"forecast_as_of": ended["as_of"], "month": ended["month"], "measure": name}
        parts.append(pd.DataFrame({**keys, **known, "actual": outcome}).dropna())
    checks = pd.concat(parts, ignore_index=True)
    return checks.assign(inside=checks["actual"].between(checks["low"], checks["high"]), as_of=as_of)


def surprises(checks: pd.DataFrame, last_run: pd.Timestamp) -> list[str]:
    """A warning for each month that has ended since the last run, outside the interval that it had when it began."""
    fresh = checks[checks["month"] + pd.offsets.MonthEnd() > last_run]
    fresh = fresh[fresh["measure"] == fresh["measure"].max()].sort_values("forecast_as_of") if len(fresh) else fresh
    said = []
    for month, rows in fresh.groupby("month"):
        if not (row := rows.iloc[-1])["inside"]:
            said.append(
                f"The {row['measure']} of {month:%B %Y} came to {row['actual']:,.0f}, outside the interval of "
                f"{row['low']:,.0f} to {row['high']:,.0f} that was forecast on {row['forecast_as_of']:%Y-%m-%d}. That "
                "happens now and then by chance. If the table forecast_checks shows it often, the business or the "
                "input has changed."
            )
    return said
