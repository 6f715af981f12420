"""The `checks` section: stopping an unattended run before it replaces good results with doubtful ones."""

import datetime as dt
import zoneinfo

import pandas as pd

from clvspark.engines.protocol import engine_of
from clvspark.errors import CheckError
from clvspark.pipeline.runs import Run
from clvspark.store.tables.results import CUSTOMER_CLV

# Columns of customer_clv, with their sums in cohort_clv. The first that both runs have stands for the total value.
_TOTALS = {"clv": "total_clv", "horizon_clv": "total_horizon_clv", "expected_purchases": "expected_purchases"}


def check_fresh(run: Run, last_day: dt.date) -> None:
    """The data must reach close to `as_of`, or without one to today."""
    settings, limit = run.settings, run.settings.checks.max_age
    zone = dt.timezone.utc if settings.input.timezone == "UTC" else zoneinfo.ZoneInfo(settings.input.timezone)
    wanted = settings.as_of or dt.datetime.now(zone).date()
    if limit and (wanted - last_day).days > limit.days:
        raise CheckError(
            f"The data ends on {last_day}, {(wanted - last_day).days:,} days before {wanted}. That is more than "
            f"checks.max_age ({limit}), so no score was changed. Check the job that loads the input."
        )


def check_size(run: Run, count: str, now: int) -> None:
    """`count` is the column of `runs` that has the same figure for the last run."""
    if (limit := run.settings.checks.max_shrinkage) is None:
        return
    for last in run.succeeded("aggregate")[-1:]:
        if (then := last[count]) and now < (1 - limit) * then:
            raise CheckError(
                f"The input has {now:,} {count.replace('_', ' ')}, and had {then:,} in the run as of {last['as_of']}. "
                f"It has shrunk by {1 - now / then:.1%}, more than checks.max_shrinkage ({limit:.1%}), so no score was "
                "changed. Check that it is complete. If it is, run once with --set checks.max_shrinkage=null."
            )


def check_value(run: Run, values: pd.DataFrame) -> None:
    """`values` are the cohorts whose scores are about to replace the stored ones."""
    limit, labels = run.settings.checks.max_value_change, run.settings.output.cohorts
    if limit is None or not run.warehouse.exists(CUSTOMER_CLV):
        return
    stored = run.warehouse.frame(CUSTOMER_CLV, {"cohort": labels} if labels else {}, list(_TOTALS))
    engine = engine_of(stored)
    always = {f"{name}_known": ("min", engine.column(stored, name, "known")) for name in _TOTALS}
    last = engine.totals(stored, **{name: ("sum", stored[name]) for name in _TOTALS}, **always).iloc[0]
    totals = {name: values[total].sum(skipna=False) for name, total in _TOTALS.items() if total in values}
    name = next((name for name, total in totals.items() if pd.notna(total) and last[f"{name}_known"] == 1), None)
    if name and abs(totals[name] - last[name]) > limit * abs(last[name]):
        raise CheckError(
            f"The sum of {name} would move from {last[name]:,.0f} to {totals[name]:,.0f}. That is more than "
            f"checks.max_value_change ({limit:.1%}), so no score was changed. Look at runs.warnings for a cause. If it "
            "is right, run once with --set checks.max_value_change=null."
        )
