"""The six figures of Fader, Hardie and Jerath (2007). Each frame has a `cohort` column."""

from __future__ import annotations

from typing import Any

import pandas as pd

from clvspark.report import style
from clvspark.report.style import ACTUAL, BLUE, INK, SIZE, Plot, chart, colour, legend, literal, panels, styled

_PAIR = (SIZE[0], 4.6)


def _cohorts(data: pd.DataFrame) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    groups = enumerate(data.groupby("cohort", sort=False))
    return [({"label": literal(label), "color": colour(i)}, rows) for i, (label, rows) in groups]


def heterogeneity(data: pd.DataFrame) -> Plot:
    """Figure 1. Where a cohort's customers are all alike, the density is a single line."""
    figure, grid = panels(2, 1, _PAIR)
    for axes, process in zip(grid[:, 0], ("purchase", "dropout"), strict=True):
        styled(axes, f"{process.capitalize()} rate a period", "Density")
        for look, rows in _cohorts(data[data["process"] == process]):
            if rows["rate"].max() <= 1.02 * rows["rate"].min():
                axes.axvline(rows["rate"].mean(), linewidth=2, **look)
            else:
                axes.plot(rows["rate"], rows["density"], linewidth=2, **look)
        axes.set_xlim(0, max(1.1 * data.loc[data["process"] == process, "rate"].max(), 0.01))
        axes.set_ylim(bottom=0)
    legend(figure, grid[0, 0])
    return Plot(figure, data)


def counts(data: pd.DataFrame) -> Plot:
    """Figures 2 and 4: a panel for each cohort and period."""
    groups = list(data.groupby(["cohort", "period"], sort=False))
    columns = min(len(groups), 2)
    rows = -(-len(groups) // columns)
    figure, grid = panels(rows, columns, (SIZE[0], 0.6 + 1.5 * rows))
    several = data["cohort"].nunique() > 1
    for axes, ((label, period), cells) in zip(grid.ravel(), groups, strict=False):
        title = f"{literal(label)}, period {period}" if several else f"period {period}"
        styled(axes).set_title(title, loc="left", fontsize=9.5, color=INK)
        axes.bar(cells["purchases"] - 0.2, cells["actual"], 0.4, color=ACTUAL, label="Actual customers")
        axes.bar(cells["purchases"] + 0.2, cells["fitted"], 0.4, color=BLUE, label="Model")
        shown = cells.iloc[:: -(-len(cells) // 8)]
        shown = pd.concat([shown.iloc[:-1], cells.iloc[-1:]])
        style.count_axis(axes, shown["purchases"], shown["or_more"])
    for axes in grid.ravel()[len(groups) :]:
        axes.set_visible(False)
    figure.supxlabel("Repeat purchases in the period", color=style.MUTED, fontsize=10)
    legend(figure, grid[0, 0])
    return Plot(figure, data)


def purchases(data: pd.DataFrame) -> Plot:
    """Figure 3."""
    figure, axes = chart("Period (dots: actual, lines: model)", "Purchases a customer")
    for look, rows in _cohorts(data):
        axes.plot(rows["period"], rows["expected_purchases"], linewidth=2, **look)
        axes.plot(rows["period"], rows["actual_purchases"], "o", color=look["color"], markerfacecolor="white")
    axes.set_ylim(bottom=0)
    axes.locator_params(axis="x", integer=True)
    legend(figure, axes)
    return Plot(figure, data)


def lifetime(data: pd.DataFrame) -> Plot:
    """Figure 5."""
    figure, grid = panels(2, 1, _PAIR)
    alive, bought = styled(grid[0, 0], y="Still customers"), styled(grid[1, 0], "Period", "Purchases so far")
    for look, rows in _cohorts(data):
        alive.plot(rows["period"], rows["alive"], linewidth=2, **look)
        bought.plot(rows["period"], rows["cumulative"], linewidth=2, **look)
    style.percent_axis(alive.yaxis)
    alive.set_ylim(0, 1.02)
    bought.set_ylim(bottom=0)
    legend(figure, alive)
    return Plot(figure, data)


def value_distribution(data: pd.DataFrame) -> Plot:
    """Figure 6."""
    figure, axes = chart("Discounted repeat purchases (last step: that many or more)", "Share of customers")
    for look, rows in _cohorts(data):
        edges = [*rows["low"], rows["low"].iloc[-1] + rows["high"].iloc[0]]
        axes.stairs(rows["share"], edges, linewidth=2, **look)
    style.percent_axis(axes.yaxis)
    legend(figure, axes)
    return Plot(figure, data)
