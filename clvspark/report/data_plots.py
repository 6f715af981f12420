"""Plots of the log itself."""

import numpy as np
import pandas as pd

from clvspark.page.style import ACTUAL, BLUE, GRID, SIZE, Plot, chart, count_axis, date_axis, legend, literal


def per_period(data: pd.DataFrame) -> str:
    days = int(data["period_days"].iloc[0])
    return {1: "a day", 7: "a week"}.get(days, f"in {days} days")


def purchases_over_time(data: pd.DataFrame, cumulative: bool = False) -> Plot:
    figure, axes = chart(y=f"Repeat purchases {'so far' if cumulative else per_period(data)}")
    axes.plot(data["period_end"].to_numpy(), data["cumulative_actual" if cumulative else "actual"], color=BLUE)
    axes.set_ylim(bottom=0)
    date_axis(axes)
    return Plot(figure, data)


def frequency(data: pd.DataFrame) -> Plot:
    figure, axes = chart("Repeat purchases", "Customers")
    axes.bar(data["purchases"], data["customers"], color=BLUE)
    count_axis(axes, data["purchases"], data["or_more"])
    return Plot(figure, data)


def histogram(data: pd.DataFrame, label: str) -> Plot:
    """Bins of one width. The last is open, and is drawn apart. With `expected`, the model's counts are a line."""
    width, fitted = data["high"].iloc[0], "expected" in data
    figure, axes = chart(f"{label} (last bar: {data['low'].iloc[-1]:,.10g} or more)", "Customers")
    centres = (data["low"] + width * np.where(np.isinf(data["high"]), 1.5, 0.5)).to_numpy()
    axes.bar(centres, data["customers"], width * 0.88, color=ACTUAL if fitted else BLUE, label="Actual")
    if fitted:
        axes.plot(centres[:-1], data["expected"].iloc[:-1], color=BLUE, linewidth=2, label="Model")
        axes.plot(centres[-1:], data["expected"].iloc[-1:], "o", color=BLUE, markersize=4)
        legend(figure, axes)
    return Plot(figure, data)


def spend_by_frequency(data: pd.DataFrame) -> Plot:
    figure, axes = chart("Repeat purchases", "Mean order value")
    reach = 2 * data["std_error"].fillna(0.0)
    axes.errorbar(data["purchases"], data["mean_order_value"], reach, fmt="o", color=BLUE, label="Mean of the group")
    overall = np.average(data["mean_order_value"], weights=data["customers"])
    axes.axhline(overall, color=ACTUAL, linestyle="--", label="All repeat buyers")
    axes.set_ylim(0, 1.15 * (data["mean_order_value"] + reach).max())
    count_axis(axes, data["purchases"], data["or_more"])
    legend(figure, axes)
    return Plot(figure, data)


def timings(data: pd.DataFrame) -> Plot:
    row, customers = pd.factorize(data["customer_id"])
    figure, axes = chart(y="Customer", size=(SIZE[0], max(2.0, 0.8 + 0.22 * len(customers))))
    axes.grid(axis="y", color=GRID)
    axes.plot(data["date"].to_numpy(), row, "o", color=BLUE, markersize=4)
    axes.set_yticks(range(len(customers)), [literal(customer) for customer in customers])
    axes.set_ylim(len(customers) - 0.4, -0.6)
    date_axis(axes)
    return Plot(figure, data)
