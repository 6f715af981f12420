"""Plots for plans: revenue into the future, the cohort matrix, payback, and one customer over time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors, ticker

from clvspark.page.style import (
    ACTUAL,
    BLUE,
    COLOURS,
    INK,
    MUTED,
    SIZE,
    Plot,
    chart,
    colour,
    date_axis,
    legend,
    literal,
)

_MOST_BANDS, _MOST_CURVES, _MOST_LABELS = 6, 6, 10
_TALL = (SIZE[0], 3.6)


def _first_months(periods: pd.DataFrame) -> pd.Series:
    return periods[periods["months_since_acquisition"].fillna(0) == 0].groupby("cohort")["month"].min()


def revenue_by_year(periods: pd.DataFrame, revenue: pd.DataFrame, measure: str) -> Plot:
    """Whole months, stacked by the year in which each cohort began. The oldest years share a band."""
    years = periods["cohort"].map(_first_months(periods).dt.year)
    oldest = sorted(years.unique())[-_MOST_BANDS:][0]
    bands = years.clip(lower=oldest).astype(str).mask((years <= oldest) & (years.min() < oldest), f"To {oldest}")
    data = periods.pivot_table(measure, "month", bands, "sum", fill_value=0.0)
    data = data[sorted(data.columns, key=lambda band: band[-4:])].rename_axis(columns=None)
    ahead = revenue.set_index("month")
    if ahead[f"new_{measure}"].sum() > 0:
        data["Yet to come"] = ahead[f"new_{measure}"].reindex(data.index, fill_value=0.0)
    ahead = ahead[ahead["last_day"].dt.is_month_end | (ahead.index == ahead.index[0])]  # A part would look like a fall.
    data = data.loc[: ahead.index[-1]]

    figure, axes = chart(y=f"{measure.capitalize()} a month", size=_TALL)
    blues = colormaps["Blues"](np.linspace(0.95, 0.35, len(data.columns)))
    base = np.zeros(len(data))
    for band, shade in zip(data.columns, blues, strict=True):
        shade, top = COLOURS[1] if band == "Yet to come" else shade, base + data[band].clip(lower=0).to_numpy()
        axes.fill_between(data.index, base, top, step="mid", color=shade, linewidth=0, label=band)
        base = top
    low, high = (ahead[f"{measure}_{end}"] + ahead[f"{measure}_so_far"] for end in ("low", "high"))
    axes.vlines(ahead.index, low, high, color=INK, linewidth=0.7)
    axes.axvline(ahead["first_day"].iloc[0] - pd.Timedelta(days=15), color=INK, linestyle="--", linewidth=0.8)
    axes.set_ylim(bottom=0)
    axes.margins(x=0.01)
    date_axis(axes)
    legend(figure, axes)
    return Plot(figure, data.reset_index())


def cohort_matrix(periods: pd.DataFrame, customers: pd.Series, measure: str) -> Plot:
    """A row for each cohort in order of age, and a column for each month. A line parts the past from the forecast."""
    order = _first_months(periods).sort_values(kind="stable").index
    data = periods.pivot_table(measure, "cohort", "month", "sum").reindex(order).div(customers[order], axis=0)
    figure, axes = chart(size=(SIZE[0], min(_TALL[1], 1.6 + 0.25 * len(data))))
    edges = [*data.columns, data.columns[-1] + pd.offsets.MonthBegin()]
    # First orders would take up the whole scale, and leave the months after them all alike.
    top = float(np.nanquantile(data.to_numpy(), 0.97)) or 1.0
    cells = axes.pcolormesh(
        edges,
        np.arange(len(data) + 1) - 0.5,
        data,
        cmap="Blues",
        norm=colors.PowerNorm(0.6, 0, max(top, 1e-9)),
        rasterized=True,
    )
    axes.axvline(periods["as_of"].iloc[0] + pd.Timedelta(days=1), color=INK, linestyle="--", linewidth=0.8)
    shown = np.unique(np.linspace(0, len(data) - 1, _MOST_LABELS).round().astype(int))
    axes.set_yticks(shown, [literal(data.index[i]) for i in shown])
    axes.invert_yaxis()
    axes.grid(False)
    date_axis(axes)
    bar = figure.colorbar(
        cells, ax=axes, location="top", aspect=35, extend="max", format=ticker.StrMethodFormatter("{x:,.3g}")
    )
    bar.set_label(f"{measure.capitalize()} for each customer acquired", color=MUTED, fontsize=10)
    bar.ax.tick_params(colors=MUTED, labelsize=9.5, length=0)
    bar.outline.set_visible(False)
    return Plot(figure, data.reset_index())


def payback(curves: pd.DataFrame, labels: list[str]) -> Plot:
    """Value over cost for all cohorts in grey, and in colour for the first few of `labels`."""
    curves = curves[curves["acquisition_cost"] > 0].sort_values("months_since_acquisition")
    data = curves.assign(share=curves["value"] / curves["acquisition_cost"])
    figure, axes = chart("Months since the first purchase", "Margin earned over cost", size=_TALL)
    named = [label for label in labels if label in set(data["cohort"])][:_MOST_CURVES]
    for label, rows in data.groupby("cohort"):
        style: dict[str, Any] = {"color": ACTUAL, "linewidth": 0.6, "alpha": 0.5, "zorder": 1}
        if label in named:
            style = {"color": colour(named.index(label)), "linewidth": 1.8, "label": literal(label)}
        axes.plot(rows["months_since_acquisition"], rows["share"], **style)
    axes.axhline(1, color=INK, linestyle="--", linewidth=0.8)
    early = data[data["months_since_acquisition"] <= 36]
    axes.set(
        xlim=(0, max(early["months_since_acquisition"].max(), 1)), ylim=(0, 1.1 * max(1, early["share"].quantile(0.99)))
    )
    axes.xaxis.set_major_locator(ticker.MultipleLocator(6))
    legend(figure, axes)
    return Plot(figure, data)


def history(days: pd.DataFrame) -> Plot:
    value = next(
        name for name in ("clv", "horizon_clv", "expected_purchases") if name in days and days[name].notna().all()
    )
    figure, axes = chart(y="Chance of still being a customer")
    axes.plot(days["as_of"], days["p_alive"], color=BLUE, label="P(alive)")
    bought = days[days["purchased"]]
    axes.plot(bought["as_of"], bought["p_alive"], "o", color=BLUE, markersize=3, label="Purchase")
    axes.plot([], [], color=COLOURS[1], label=value)
    axes.set_ylim(0, 1.05)
    other = axes.twinx()
    other.plot(days["as_of"], days[value], color=COLOURS[1], linewidth=1)
    other.set_ylim(bottom=0)
    other.spines[:].set_visible(False)
    other.tick_params(colors=COLOURS[1], labelsize=9.5, length=0)
    date_axis(axes)
    legend(figure, axes)
    return Plot(figure, days)
