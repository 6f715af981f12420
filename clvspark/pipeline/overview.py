"""The table that a run prints at its end."""

import datetime as dt
import math
from collections.abc import Sequence

import pandas as pd

from clvspark.config.model import ValueSettings
from clvspark.valuation.cohort_fits import POOLED, CohortFits
from clvspark.valuation.forecasts import trained
from clvspark.valuation.value_model import ValueModel

_SHOWN = 12  # cohorts at each end of a long table


def _aligned(header: Sequence[str], rows: list[list[str]], total: Sequence[str], text_columns: int) -> list[str]:
    if len(rows) > 2 * _SHOWN + 1:
        rows = [*rows[:_SHOWN], [f"({len(rows) - 2 * _SHOWN} more)"] + [""] * (len(header) - 1), *rows[-_SHOWN:]]
    table = [header, *rows, total]
    widths = [max(len(row[i]) for row in table) for i in range(len(header))]
    pads = [str.ljust if i < text_columns else str.rjust for i in range(len(header))]
    return ["  ".join(pads[i](cell, widths[i]) for i, cell in enumerate(row)).rstrip() for row in table]


def _figure(value: float, digits: int = 0) -> str:
    return f"{value:,.{digits}f}" if math.isfinite(value) else "-"


def _status(fits: CohortFits, label: str) -> str:
    own = fits.cohorts.get(label)
    if own is None or own.status == "failed":
        return "pooled" if own is None else "failed, pooled"
    return own.status


def of_models(models: ValueModel) -> list[str]:
    pooled, components = models.purchases.pooled, [fits for fits in (models.purchases, models.spend) if fits]
    names = trained(pooled).pooled.family.published_names

    def row(label: str, statuses: list[str]) -> list[str]:
        own = pooled if label == POOLED else models.purchases.cohorts.get(label)
        figures = [f"{own.params[name]:.4g}" if own and own.params else "-" for name in names]
        return [label, *statuses, _figure(own.customers) if own else "-", *figures]

    labels = sorted({label for fits in components for label in fits.cohorts})
    rows = [row(label, [_status(fits, label) for fits in components]) for label in labels]
    header = ["cohort", *(fits.pooled.title for fits in components), "customers", *names]
    return _aligned(header, rows, row(POOLED, [fits.pooled.status for fits in components]), 1 + len(components))


def of_values(
    values: pd.DataFrame, base: pd.DataFrame, models: ValueModel, settings: ValueSettings, as_of: dt.date
) -> list[str]:
    """`values` has the rows of `cohort_clv`, and `base` that of `base_clv`."""
    components = models.scoring_fits
    lifetime = values["discounted_purchases"].notna().all()
    if models.spend is None:
        total, what = "expected_purchases", "purchases"
        caption = f"Expected purchases in the {settings.horizon} after {as_of}."
    else:
        total, what = ("total_clv", "CLV") if lifetime else ("total_horizon_clv", "horizon CLV")
        caption = (
            f"Value of {'all purchases' if lifetime else f'purchases in the {settings.horizon}'} after {as_of}, at a "
            f"margin of {settings.margin * 100:.4g}% and discounted at {settings.annual_discount_rate * 100:.4g}% a "
            "year."
        )

    def figures(row: pd.Series) -> list[str]:
        count = row["customers"]
        ends = [_figure(row[f"{total.removeprefix('expected_')}_{end}"] / count, 2) for end in ("low", "high")]
        shown = [_figure(count), f"{row['expected_alive'] / count:.0%}", _figure(row[total] / count, 2)]
        return [*shown, "" if "-" in ends else " to ".join(ends), _figure(row[total])]

    header = ["cohort", *(fits.pooled.title for fits in components), "customers", "alive", f"mean {what}"]
    header += [f"{settings.interval_level:.0%} interval", f"total {what}"]
    rows = [
        [row["cohort"], *(_status(fits, row["cohort"]) for fits in components), *figures(row)]
        for _, row in values.iterrows()
    ]
    everyone = ["total", *[""] * len(components), *figures(base.iloc[0])]
    return [caption, "", *_aligned(header, rows, everyone, 1 + len(components))]
