"""How every figure looks. Figures are made without pyplot, so nothing global is changed or kept."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

INK, MUTED, GRID, ACTUAL = "#1c2733", "#5a6775", "#e4e8ec", "#9aa6b2"
COLOURS = ("#1667a8", "#d9730d", "#1b8a6b", "#a3489b", "#b8392f", "#7a6a1f", "#4aa3c7", "#56616d")
BLUE = COLOURS[0]
SIZE = (5.0, 3.1)  # inches; the text stays legible when a phone shows the figure at full width
_LONGEST_LABEL = 26


class Plot(NamedTuple):
    """A figure and the numbers behind it, as the functions of `clvspark.plots` return them.

    A notebook shows the picture. Elsewhere, save it with `figure.savefig`.

    Attributes
    ----------
    figure : matplotlib.figure.Figure
        Made without pyplot, so it need not be closed.
    data : pandas.DataFrame
        The numbers that the figure shows.

    Examples
    --------
    >>> import clvspark as clv
    >>> figure, data = clv.plots.frequency(clv.summarize(clv.simulate_orders(500)))
    >>> figure.savefig("frequency.png")
    >>> int(data["customers"].sum())
    500
    """

    figure: Figure
    data: pd.DataFrame

    def _repr_png_(self) -> bytes:
        """Notebooks show the picture."""
        picture = io.BytesIO()
        self.figure.savefig(picture, format="png", dpi=130)
        return picture.getvalue()


def literal(text: object) -> str:
    """A user's text as a label. Matplotlib reads what lies between dollar signs as a formula."""
    shown = "".join(sign if sign.isprintable() else " " for sign in str(text))
    if len(shown) > _LONGEST_LABEL:
        shown = f"{shown[: _LONGEST_LABEL // 2 - 1]}…{shown[-_LONGEST_LABEL // 2 :]}"
    # A legend leaves out labels that begin with an underscore.
    return (f" {shown}" if shown.startswith("_") else shown).replace("$", r"\$")


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def styled(axes: Axes, x: str = "", y: str = "") -> Axes:
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color(ACTUAL)
    axes.tick_params(colors=MUTED, labelsize=9.5, length=0, pad=4)
    axes.grid(axis="y", color=GRID, linewidth=0.8)
    axes.set_axisbelow(True)
    axes.set_xlabel(x, color=MUTED, fontsize=10)
    axes.set_ylabel(y, color=MUTED, fontsize=10)
    axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
    return axes


def chart(x: str = "", y: str = "", size: tuple[float, float] = SIZE) -> tuple[Figure, Axes]:
    figure = Figure(figsize=size, layout="constrained")
    return figure, styled(figure.add_subplot(), x, y)


def panels(rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, Any]:
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def legend(figure: Figure, axes: Axes) -> None:
    """Above the chart, where it hides nothing."""
    handles, labels = axes.get_legend_handles_labels()
    columns = max(1, min(len(labels), 48 // (4 + max(map(len, labels), default=1))))
    options: dict[str, Any] = {"frameon": False, "fontsize": 9.5, "handlelength": 1.4, "columnspacing": 1.2}
    figure.legend(handles, labels, loc="outside upper left", ncols=columns, labelcolor=INK, **options)


def date_axis(axes: Axes) -> None:
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))


def percent_axis(axis: Axis) -> None:
    axis.set_major_formatter(ticker.PercentFormatter(1.0, decimals=0))


def count_axis(axes: Axes, purchases: Sequence[int], or_more: Sequence[bool]) -> None:
    """At most a dozen labels, of which the last is always shown."""
    ticks = [(int(n), f"{n:.0f}+" if more else f"{n:.0f}") for n, more in zip(purchases, or_more, strict=True)]
    shown = ticks[:: -(-len(ticks) // 12)][:-1] + ticks[-1:]
    axes.set_xticks([n for n, _ in shown], [label for _, label in shown])
