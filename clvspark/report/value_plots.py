"""Plots of what customers are worth."""

import calendar
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker

from clvspark.page.style import ACTUAL, BLUE, GRID, MUTED, SIZE, Plot, chart, legend, literal, percent_axis

_IN_ROWS = 14  # cohorts that each get a label
_ONE_LINE = 55  # characters


def value_by_cohort(values: pd.DataFrame, column: str, label: str, unranked: Collection[str] = ()) -> Plot:
    """A point for each cohort, with the interval in `<column>_low` and `<column>_high` where there is one.

    The points of `unranked` cohorts are hollow.
    """
    data = values.reindex(columns=["cohort", column, f"{column}_low", f"{column}_high"])
    value, low, high = data.iloc[:, 1:].to_numpy(float).T
    at, labels = np.arange(len(data)), [literal(cohort) for cohort in data["cohort"]]
    # One cohort's vast interval must not squash all the others, so it may run off the chart.
    reach = 1.08 * min(np.nanmax(np.fmax(value, high)), 2.5 * np.nanmax(value)) or 1.0
    hollow = data["cohort"].isin(list(unranked)).to_numpy()
    marked: dict[str, Any] = {"color": BLUE, "markerfacecolor": "white", "label": "Not ranked"}
    if len(data) <= _IN_ROWS:
        figure, axes = chart(size=(SIZE[0], SIZE[1] if len(data) > 1 else 1.5))
        # Centred on the figure, as long labels leave the axes too narrow for it.
        figure.supxlabel(label.replace(", ", ",\n", len(label) > _ONE_LINE), color=MUTED, fontsize=10)
        axes.hlines(at, low, high, color=BLUE, alpha=0.3, linewidth=min(12, 90 / len(data)))
        size = min(8, 3 + 30 / len(data))
        axes.plot(value, at, "o", color=BLUE, markersize=size)
        axes.plot(value[hollow], at[hollow], "o", markersize=size, **marked)
        axes.set_yticks(at, labels)
        axes.set(xlim=(0, reach), ylim=(len(data) - 0.4, -0.6))
        axes.grid(False)
        axes.grid(axis="x", color=GRID)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
        axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
    else:
        figure, axes = chart(y=label.replace(", ", ",\n", 1))
        axes.vlines(at, low, high, color=BLUE, alpha=0.3, linewidth=min(6, 220 / len(data)))
        size = min(5, 1.2 + 100 / len(data))
        axes.plot(at, value, "o", color=BLUE, markersize=size)
        axes.plot(at[hollow], value[hollow], "o", markersize=size, **marked)
        shown = np.unique(np.linspace(0, len(data) - 1, 6).round().astype(int))
        axes.set_xticks(shown, [labels[i] for i in shown], rotation=25, ha="right", rotation_mode="anchor")
        axes.set_ylim(0, reach)
    if hollow.any():
        legend(figure, axes)
    return Plot(figure, data)


def concentration(data: pd.DataFrame, what: str = "value") -> Plot:
    figure, axes = chart("Share of customers, best first", f"Share of {what}")
    axes.plot(data["customer_share"], data["value_share"], color=BLUE, linewidth=2, label="Forecast")
    axes.fill_between(data["customer_share"], data["customer_share"], data["value_share"], color=BLUE, alpha=0.08)
    axes.plot([0, 1], [0, 1], color=ACTUAL, linestyle="--", linewidth=1, label="If all were alike")
    axes.set(xlim=(0, 1), ylim=(0, 1.02))
    percent_axis(axes.xaxis)
    percent_axis(axes.yaxis)
    legend(figure, axes)
    return Plot(figure, data)


def season(factors: pd.Series) -> Plot:
    figure, axes = chart(size=(SIZE[0], 2.2))
    axes.bar(factors.index, factors - 1, color=BLUE)
    axes.set_xticks(factors.index, [calendar.month_abbr[month] for month in factors.index])
    percent_axis(axes.yaxis)
    return Plot(figure, factors.reset_index())
