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

from clvspark import __version__
from clvspark.config.validation import ReportSettings
from clvspark.errors import ClvsparkError, FitError, SettingsError
from clvspark.histogram import charts, page
from clvspark.histogram.fitted import FittedHistogramModel
from clvspark.histogram.frames import cohorts_of
from clvspark.histogram.model import HistogramModel
from clvspark.report import markup
from clvspark.report.style import Plot

OneOrMoreFits = FittedHistogramModel | Mapping[str, FittedHistogramModel]

_SHOWN_COHORTS = 6
_SHOWN_PERIODS = 6
_TOP = 7  # purchases in a period; more are shown together, unless that would hide over 2% of the customers
_FITTED_SHARE = 0.6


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


def _short(cells: pd.DataFrame) -> pd.DataFrame:
    """The first periods, each with its thin tail gathered into the open bin."""
    cells = cells[cells["period"].isin(cells["period"].unique()[:_SHOWN_PERIODS])]
    share = cells.groupby("purchases")["actual"].sum().cumsum() / cells["actual"].sum()
    top = max(_TOP, int((share >= 0.98).idxmax()) + 1)
    merged = cells.assign(purchases=cells["purchases"].clip(upper=top)).groupby(["period", "purchases"], as_index=False)
    return merged.agg({"or_more": "any", "actual": "sum", "fitted": "sum"})


def _lifetime(fit: FittedHistogramModel, periods: int) -> pd.DataFrame:
    return fit.survival(periods).merge(fit.expected_purchases(periods), on="period", how="left").fillna(0.0)


def _distribution(fits: OneOrMoreFits, annual_discount_rate: float) -> pd.DataFrame:
    drawn = _stacked(fits, lambda fit: fit.simulate_values(annual_discount_rate=annual_discount_rate))
    reach = max(drawn["discounted_purchases"].quantile(0.99), 1.0)
    width = math.ceil(reach / 25)
    edges = np.append(width * np.arange(math.ceil(reach / width) + 1.0), np.inf)
    parts = [
        pd.DataFrame({"cohort": label, "low": edges[:-1], "high": edges[1:]}).assign(
            share=np.histogram(values, edges)[0] / len(values)
        )
        for label, values in drawn.groupby("cohort", sort=False)["discounted_purchases"]
    ]
    return pd.concat(parts, ignore_index=True)


def _held_out(fit: FittedHistogramModel, table: Any, periods: int) -> pd.DataFrame:
    return HistogramModel(fit.spike, fit.period).holdout(table, periods, fit.cohort).counts


def histogram_heterogeneity(fits: OneOrMoreFits) -> Plot:
    """Figure 1: how purchase rates and dropout rates vary among customers."""
    return charts.heterogeneity(_stacked(fits, lambda fit: fit.rate_distributions()))


def histogram_counts(fits: OneOrMoreFits, table: Any) -> Plot:
    """Figure 2: actual and fitted counts in the first six periods. The data has all periods."""
    data = _stacked(fits, lambda fit: fit.fitted_counts(table))
    return Plot(charts.counts(_shortened(data)).figure, data)


def histogram_purchases(fits: OneOrMoreFits, table: Any) -> Plot:
    """Figure 3: actual and expected purchases a customer in each period."""
    return charts.purchases(_stacked(fits, lambda fit: fit.period_errors(table)))


def histogram_holdout(fits: OneOrMoreFits, table: Any, periods: int) -> Plot:
    """Figure 4: the later periods, as predicted by the same model fitted to the first `periods` alone."""
    data = _stacked(fits, lambda fit: _held_out(fit, table, periods))
    return Plot(charts.counts(_shortened(data)).figure, data)


def histogram_lifetime(fits: OneOrMoreFits, periods: int = 25) -> Plot:
    """Figure 5: the share still alive, and a customer's cumulative purchases."""
    return charts.lifetime(_stacked(fits, lambda fit: _lifetime(fit, periods)))


def histogram_value_distribution(fits: OneOrMoreFits, annual_discount_rate: float = 0.10) -> Plot:
    """Figure 6: discounted purchases among 100,000 simulated customers of each cohort."""
    return charts.value_distribution(_distribution(fits, annual_discount_rate))


def _shortened(data: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([_short(cells).assign(cohort=label) for label, cells in data.groupby("cohort", sort=False)])


def write_histogram_report(
    path: str | os.PathLike[str],
    fits: Mapping[str, FittedHistogramModel],
    table: Any,
    figures: Sequence[Mapping[str, Any]],
    look: ReportSettings,
) -> Path:
    """`figures` has the `overview` of each cohort. The charts, and the test on held-out periods, take the largest."""
    usable, table = _usable(fits), cohorts_of(table)
    largest = sorted(usable, key=lambda label: -usable[label].customers)[:_SHOWN_COHORTS]
    shown = {label: fit for label, fit in usable.items() if label in largest}
    tables = {
        "heterogeneity": _stacked(shown, lambda fit: fit.rate_distributions()),
        "counts": _shortened(_stacked(shown, lambda fit: fit.fitted_counts(table))),
        "purchases": _stacked(shown, lambda fit: fit.period_errors(table)),
        "lifetime": _stacked(shown, lambda fit: _lifetime(fit, 25)),
    }
    with suppress(SettingsError):  # An infinite value has no distribution, and the page says that it is infinite.
        tables["distribution"] = _distribution(shown, figures[0]["annual_discount_rate"])
    held_out = []
    for label, fit in shown.items():
        with suppress(ClvsparkError):  # Too few periods to fit on; the page names the cohorts that were tested.
            held_out.append(_held_out(fit, table, math.ceil(_FITTED_SHARE * fit.periods)).assign(cohort=label))
    if held_out:
        tables["holdout"] = pd.concat(held_out)
        tables["holdout_counts"] = _shortened(tables["holdout"])
    html = page.render(figures, tables, look.title, look.currency, f"Written by clvspark {__version__}.")
    return markup.save(html, path)
