"""The figures of Fader, Hardie and Jerath (2007), for one fit or a dict of them by cohort; and their report."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from clvspark.config.output import ReportSettings
from clvspark.engines.protocol import Session
from clvspark.errors import ClvsparkError, FitError, SettingsError
from clvspark.histogram import page
from clvspark.histogram.fitted import FittedHistogramModel
from clvspark.histogram.frames import HistogramTable, cohorts_of
from clvspark.histogram.model import HistogramModel
from clvspark.page import markup, style
from clvspark.page.style import ACTUAL, BLUE, INK, SIZE, Plot, chart, colour, legend, literal, panels, styled

OneOrMoreFits = FittedHistogramModel | Mapping[str, FittedHistogramModel]

_SHOWN_COHORTS = 6
_SHOWN_PERIODS = 6
_TOP = 7  # purchases in a period; more are shown together, unless that would hide over 2% of the customers
_FITTED_SHARE = 0.6
_PAIR = (SIZE[0], 4.6)


def _usable(fits: OneOrMoreFits) -> dict[str, FittedHistogramModel]:
    named = dict(fits) if isinstance(fits, Mapping) else {getattr(fits, "cohort", None) or "all": fits}
    if not all(isinstance(fit, FittedHistogramModel) for fit in named.values()):
        raise SettingsError(f"{fits!r} is not a histogram fit. Pass what `HistogramModel().fit_cohorts` returns.")
    if not (usable := {label: fit for label, fit in named.items() if fit.status != "failed"}):
        raise FitError("No cohort has a usable fit, so there is nothing to plot. See each fit's `message`.")
    # Given parameters belong to no cohort, so their label says which of a table's they are set against.
    return {
        label: replace(fit, cohort=fit.cohort or label) if isinstance(fits, Mapping) else fit
        for label, fit in usable.items()
    }


def _stacked(fits: OneOrMoreFits, numbers: Callable[[FittedHistogramModel], pd.DataFrame]) -> pd.DataFrame:
    parts = {label: numbers(fit) for label, fit in _usable(fits).items()}
    return pd.concat(parts, names=["cohort"]).reset_index(level=0).reset_index(drop=True)


def _cohorts(data: pd.DataFrame) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    groups = enumerate(data.groupby("cohort", sort=False))
    return [({"label": literal(label), "color": colour(i)}, rows) for i, (label, rows) in groups]


def histogram_heterogeneity(fits: OneOrMoreFits) -> Plot:
    """Plot how purchase rates and dropout rates vary among customers.

    An upright line means that the customers are all alike. This is Figure 1 of Fader, Hardie and Jerath (2007).

    Parameters
    ----------
    fits : FittedHistogramModel or dict of them
        One fit, or several by cohort as from `fit_cohorts`. Failed fits are left out.

    Returns
    -------
    Plot
        Its `data` has `cohort`, `process`, `rate`, `density` and `share_below`.

    Examples
    --------
    >>> import clvspark as clv
    >>> model = clv.HistogramModel().with_params({"r": 2, "alpha": 1, "s": 2, "beta": 4})
    >>> figure, data = clv.plots.histogram_heterogeneity(model)
    """
    data = _stacked(fits, lambda fit: fit.rate_distributions())
    figure, grid = panels(2, 1, _PAIR)
    for axes, process in zip(grid[:, 0], ("purchase", "dropout"), strict=True):
        styled(axes, f"{process.capitalize()} rate a period", "Density")
        for look, rows in _cohorts(data[data["process"] == process]):
            if rows["rate"].max() <= 1.02 * rows["rate"].min():  # The customers are all alike.
                axes.axvline(rows["rate"].mean(), linewidth=2, **look)
            else:
                axes.plot(rows["rate"], rows["density"], linewidth=2, **look)
        axes.set_xlim(0, max(1.1 * data.loc[data["process"] == process, "rate"].max(), 0.01))
        axes.set_ylim(bottom=0)
    legend(figure, grid[0, 0])
    return Plot(figure, data)


def histogram_counts(fits: OneOrMoreFits, table: HistogramTable) -> Plot:
    """Plot actual against fitted customers by number of purchases.

    The bars of each pair should be about as high. The figure shows each cohort's first six periods. This is
    Figure 2 of Fader, Hardie and Jerath (2007).

    Parameters
    ----------
    fits : FittedHistogramModel or dict of them
        One fit, or several by cohort as from `fit_cohorts`. Failed fits are left out.
    table : DataFrame or path
        Histograms, in any form that `read_histograms` takes.

    Returns
    -------
    Plot
        Its `data` has `cohort`, `period`, `purchases`, `or_more`, and the `actual` and `fitted` customers, for
        all periods.

    Examples
    --------
    >>> import clvspark as clv
    >>> table = clv.histograms(clv.simulate_orders(2000), "3 months", cohort_period=None)
    >>> model = clv.HistogramModel().fit(table)
    >>> figure, data = clv.plots.histogram_counts(model, table)
    """
    return _counts(_stacked(fits, lambda fit: fit.fitted_counts(table)))


def histogram_purchases(fits: OneOrMoreFits, table: HistogramTable) -> Plot:
    """Plot actual and expected purchases a customer in each period.

    This is Figure 3 of Fader, Hardie and Jerath (2007).

    Parameters
    ----------
    fits : FittedHistogramModel or dict of them
        One fit, or several by cohort as from `fit_cohorts`. Failed fits are left out.
    table : DataFrame or path
        Histograms, in any form that `read_histograms` takes.

    Returns
    -------
    Plot
        Its `data` has `cohort`, `period`, `customers`, `actual_purchases`, `expected_purchases` and `error`.

    Examples
    --------
    >>> import clvspark as clv
    >>> table = clv.histograms(clv.simulate_orders(2000), "3 months", cohort_period=None)
    >>> model = clv.HistogramModel().fit(table)
    >>> figure, data = clv.plots.histogram_purchases(model, table)
    """
    data = _stacked(fits, lambda fit: fit.period_errors(table))
    figure, axes = chart("Period (dots: actual, lines: model)", "Purchases a customer")
    for look, rows in _cohorts(data):
        axes.plot(rows["period"], rows["expected_purchases"], linewidth=2, **look)
        axes.plot(rows["period"], rows["actual_purchases"], "o", color=look["color"], markerfacecolor="white")
    axes.set_ylim(bottom=0)
    axes.locator_params(axis="x", integer=True)
    legend(figure, axes)
    return Plot(figure, data)


def histogram_holdout(fits: OneOrMoreFits, table: HistogramTable, periods: int) -> Plot:
    """Plot the later periods as predicted from the first ones.

    Each model is fitted again to the first `periods` alone. The figure shows up to six of the later ones. This
    is Figure 4 of Fader, Hardie and Jerath (2007).

    Parameters
    ----------
    fits : FittedHistogramModel or dict of them
        One fit, or several by cohort as from `fit_cohorts`. Failed fits are left out.
    table : DataFrame or path
        Histograms, in any form that `read_histograms` takes.
    periods : int
        How many periods to fit to.

    Returns
    -------
    Plot
        Its `data` has `cohort`, `period`, `purchases`, `or_more`, and the `actual` and `fitted` customers, for
        all later periods.

    Examples
    --------
    >>> import clvspark as clv
    >>> table = clv.histograms(clv.simulate_orders(2000), "3 months", cohort_period=None)
    >>> model = clv.HistogramModel().fit(table)
    >>> figure, data = clv.plots.histogram_holdout(model, table, periods=4)
    """

    def held_out(fit: FittedHistogramModel) -> pd.DataFrame:
        return HistogramModel(fit.spike, fit.period).holdout(table, periods, fit.cohort).counts

    return _counts(_stacked(fits, held_out))


def histogram_lifetime(fits: OneOrMoreFits, periods: int = 25) -> Plot:
    """Plot the share who are still customers, and a customer's purchases so far.

    This is Figure 5 of Fader, Hardie and Jerath (2007).

    Parameters
    ----------
    fits : FittedHistogramModel or dict of them
        One fit, or several by cohort as from `fit_cohorts`. Failed fits are left out.
    periods : int
        How many periods to look ahead.

    Returns
    -------
    Plot
        Its `data` has `cohort`, `period` (from 0), `alive`, `expected_purchases` and `cumulative`.

    Examples
    --------
    >>> import clvspark as clv
    >>> model = clv.HistogramModel().with_params({"r": 2, "alpha": 1, "s": 2, "beta": 4})
    >>> figure, data = clv.plots.histogram_lifetime(model, periods=10)
    """
    data = _stacked(fits, lambda fit: fit.survival(periods).merge(fit.expected_purchases(periods), how="left"))
    data = data.fillna({"expected_purchases": 0.0, "cumulative": 0.0})  # in period 0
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


def histogram_value_distribution(fits: OneOrMoreFits, annual_discount_rate: float = 0.10) -> Plot:
    """Plot how discounted purchases vary among 100,000 simulated customers.

    This is Figure 6 of Fader, Hardie and Jerath (2007).

    Parameters
    ----------
    fits : FittedHistogramModel or dict of them
        One fit, or several by cohort as from `fit_cohorts`. Failed fits are left out.
    annual_discount_rate : float
        Such as 0.10 for 10% a year.

    Returns
    -------
    Plot
        Its `data` has the `share` of each `cohort`'s customers in each bin from `low` to `high`. The last bin
        is open.

    Examples
    --------
    >>> import clvspark as clv
    >>> model = clv.HistogramModel().with_params({"r": 2, "alpha": 1, "s": 2, "beta": 4})
    >>> figure, data = clv.plots.histogram_value_distribution(model)
    """
    drawn = _stacked(fits, lambda fit: fit.simulate_values(annual_discount_rate=annual_discount_rate))
    reach = max(drawn["discounted_purchases"].quantile(0.99), 1.0)
    width = math.ceil(reach / 25)
    edges = np.append(width * np.arange(math.ceil(reach / width) + 1.0), np.inf)
    figure, axes = chart("Discounted repeat purchases (last step: that many or more)", "Share of customers")
    parts = []
    for look, rows in _cohorts(drawn):
        share = np.histogram(rows["discounted_purchases"], edges)[0] / len(rows)
        axes.stairs(share, [*edges[:-1], edges[-2] + width], linewidth=2, **look)
        label = rows["cohort"].iloc[0]
        parts.append(pd.DataFrame({"cohort": label, "low": edges[:-1], "high": edges[1:], "share": share}))
    style.percent_axis(axes.yaxis)
    legend(figure, axes)
    return Plot(figure, pd.concat(parts, ignore_index=True))


def _shortened(cells: pd.DataFrame) -> pd.DataFrame:
    """A cohort's first periods, each with its thin tail gathered into the open bin."""
    cells = cells[cells["period"].isin(cells["period"].unique()[:_SHOWN_PERIODS])]
    share = cells.groupby("purchases")["actual"].sum().cumsum() / cells["actual"].sum()
    top = max(_TOP, int((share >= 0.98).idxmax()) + 1)
    merged = cells.assign(purchases=cells["purchases"].clip(upper=top)).groupby(["period", "purchases"], as_index=False)
    return merged.agg({"or_more": "any", "actual": "sum", "fitted": "sum"})


def _counts(data: pd.DataFrame) -> Plot:
    """A panel for each cohort and period."""
    cohorts = data.groupby("cohort", sort=False)
    groups = [(label, period, cells) for label, own in cohorts for period, cells in _shortened(own).groupby("period")]
    columns = min(len(groups), 2)
    rows = -(-len(groups) // columns)
    figure, grid = panels(rows, columns, (SIZE[0], 0.6 + 1.5 * rows))
    for axes, (label, period, cells) in zip(grid.ravel(), groups, strict=False):
        title = f"{literal(label)}, period {period}" if len(cohorts) > 1 else f"period {period}"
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


def write_histogram_report(
    path: str | os.PathLike[str],
    fits: Mapping[str, FittedHistogramModel],
    table: HistogramTable,
    figures: Sequence[Mapping[str, Any]],
    look: ReportSettings,
    spark: Session | None = None,
) -> Path:
    """`figures` has the `overview` of each cohort. The charts, and the test on held-out periods, take the largest."""
    usable, table = _usable(fits), cohorts_of(table)
    largest = sorted(usable, key=lambda label: -usable[label].customers)[:_SHOWN_COHORTS]
    shown = {label: fit for label, fit in usable.items() if label in largest}
    plots = {
        "heterogeneity": histogram_heterogeneity(shown),
        "purchases": histogram_purchases(shown, table),
        "lifetime": histogram_lifetime(shown),
    }
    with suppress(SettingsError):  # An infinite value has no distribution, and the page says that it is infinite.
        plots["distribution"] = histogram_value_distribution(shown, figures[0]["annual_discount_rate"])
    counts, held_out = {}, {}
    for label, fit in shown.items():
        counts[label] = histogram_counts({label: fit}, table)
        with suppress(ClvsparkError):  # Too few periods to fit on; the page names the cohorts that were tested.
            held_out[label] = histogram_holdout({label: fit}, table, math.ceil(_FITTED_SHARE * fit.periods))
    return markup.save(page.render(figures, plots, counts, held_out, look), path, spark)
