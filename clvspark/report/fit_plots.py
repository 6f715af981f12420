"""Plots that set a model against the data. Their frames have a `family` column, so several models can share one."""

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from clvspark.page import style
from clvspark.page.style import ACTUAL, INK, MUTED, Plot, chart, colour, legend, literal
from clvspark.report.data_plots import per_period

TOP_FREQUENCY = 7


def _models(data: pd.DataFrame) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    """Each model's rows, with its label and colour."""
    groups = list(data.groupby("family", sort=False))
    return [
        ({"label": literal(name) if len(groups) > 1 else "Model", "color": colour(i)}, rows)
        for i, (name, rows) in enumerate(groups)
    ]


def _counted(data: pd.DataFrame) -> str:
    return "Purchases" if "from_signup" in data and data["from_signup"].any() else "Repeat purchases"


def tracking(data: pd.DataFrame, cutoff: dt.date | None = None, cumulative: bool = False) -> Plot:
    models, prefix = _models(data), "cumulative_" if cumulative else ""
    figure, axes = chart(y=f"{_counted(data)} {'so far' if cumulative else per_period(data)}")
    days, actual = models[0][1]["period_end"].to_numpy(), models[0][1][f"{prefix}actual"]
    axes.plot(days, actual, color=INK, linewidth=1.0, label="Actual")
    for look, rows in models:
        axes.plot(days, rows[f"{prefix}expected"], linewidth=2, **look)
        if f"{prefix}low" in rows and rows[f"{prefix}low"].notna().all():
            axes.fill_between(days, rows[f"{prefix}low"], rows[f"{prefix}high"], color=look["color"], alpha=0.2, lw=0)
    if cutoff is not None:
        start: Any = np.datetime64(cutoff)
        axes.axvspan(start, days[-1], color=style.GRID, alpha=0.6, linewidth=0, zorder=0, label="Held out")
    axes.set_ylim(bottom=0)
    axes.margins(x=0.01)
    style.date_axis(axes)
    legend(figure, axes)
    return Plot(figure, data)


def counts(data: pd.DataFrame) -> Plot:
    figure, axes = chart(_counted(data), "Customers")
    models = _models(data)
    first, width = models[0][1], 0.8 / (len(models) + 1)
    left = first["purchases"].to_numpy() - 0.4 + width / 2
    axes.bar(left, first["actual"], width, color=ACTUAL, label="Actual")
    for i, (look, rows) in enumerate(models, start=1):
        axes.bar(left + i * width, rows["expected"], width, **look)
    style.count_axis(axes, first["purchases"], first["or_more"])
    legend(figure, axes)
    return Plot(figure, data)


def _means(curves: pd.DataFrame, curve: str, name: str, top: float = np.inf) -> pd.DataFrame:
    """From the totals of `validation_curves` to means a customer."""
    rows = curves[curves["curve"] == curve]
    totals = rows.assign(**{name: rows["x"].clip(upper=top)}).groupby(["family", name], sort=False, as_index=False)
    means = totals[["customers", "actual", "expected"]].sum().sort_values(name, kind="stable", ignore_index=True)
    return means.assign(actual=means["actual"] / means["customers"], expected=means["expected"] / means["customers"])


def _by_group(data: pd.DataFrame, name: str, label: str) -> tuple[Plot, Axes]:
    figure, axes = chart(label, "Held-out purchases a customer")
    models = _models(data)
    axes.plot(models[0][1][name], models[0][1]["actual"], "o-", color=INK, linewidth=1, markersize=4, label="Actual")
    for look, rows in models:
        axes.plot(rows[name], rows["expected"], linewidth=2, **look)
    axes.set_ylim(bottom=0)
    legend(figure, axes)
    return Plot(figure, data), axes


def holdout_by_frequency(curves: pd.DataFrame, top: int = TOP_FREQUENCY) -> Plot:
    data = _means(curves, "frequency", "frequency", top)
    plot, axes = _by_group(data, "frequency", "Repeat purchases before the cut-off")
    shown = data["frequency"].unique()
    style.count_axis(axes, shown, shown == top)
    return plot


def holdout_by_recency(curves: pd.DataFrame, unit: str) -> Plot:
    data = _means(curves, "recency", "recency")
    return _by_group(data, "recency", f"{unit.capitalize()}s from first to last purchase, at the cut-off")[0]


def chances(curves: pd.DataFrame) -> Plot:
    data = _means(curves, "chance", "chance_from")
    figure, axes = chart("Predicted chance of buying", "Share who bought")
    axes.plot([0, 1], [0, 1], color=ACTUAL, linestyle="--", linewidth=1, label="Perfect")
    for look, rows in _models(data):
        axes.plot(rows["expected"], rows["actual"], "o-", markersize=4, linewidth=1.5, **look)
    style.percent_axis(axes.xaxis)
    style.percent_axis(axes.yaxis)
    legend(figure, axes)
    return Plot(figure, data)


def surface(data: pd.DataFrame, column: str, label: str, unit: str) -> Plot:
    age = data["age"].iloc[0]
    figure, axes = chart("Repeat purchases", f"{unit.capitalize()}s from first to last purchase")
    grid = data.pivot(index="recency", columns="frequency", values=column)
    highest = 1.0 if column == "p_alive" else None
    mesh = axes.pcolormesh(
        grid.columns, grid.index, grid.to_numpy(), shading="nearest", cmap="Blues", vmin=0, vmax=highest
    )
    mesh.set_rasterized(True)  # A page would otherwise hold a shape for each cell.
    axes.grid(False)
    axes.locator_params(axis="x", integer=True)
    axes.set_title(f"Customers of {age:,.4g} {unit}s' standing", loc="left", fontsize=9.5, color=INK)
    bar = figure.colorbar(mesh, ax=axes, pad=0.02)
    bar.set_label(label, color=MUTED, fontsize=10)
    bar.ax.tick_params(colors=MUTED, labelsize=9.5, length=0)
    bar.ax.spines["outline"].set_visible(False)
    return Plot(figure, data)
