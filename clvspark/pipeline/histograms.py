"""The histogram model's part in the fit and score stages."""

import datetime as dt
import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd

from clvspark.customers.base import CustomerBase
from clvspark.customers.cohort_counts import BUYERS_ONLY
from clvspark.customers.columns import has_signups
from clvspark.errors import plural, some_of
from clvspark.histogram.fitted import FittedHistogramModel
from clvspark.histogram.likelihood import Histogram
from clvspark.histogram.model import HistogramModel
from clvspark.histogram.overview import doubts, spend_by_cohort, spike_evidence
from clvspark.histogram.reading.tables import CohortHistogram, doubts_about
from clvspark.pipeline.runs import Run
from clvspark.pipeline.stored import dated
from clvspark.store.shapes import Record
from clvspark.store.tables.aggregates import COHORT_HISTOGRAMS
from clvspark.store.tables.results import COHORT_MODELS

Fits = dict[str, FittedHistogramModel]

_COLUMNS = ("histogram_status", "histogram_det", "histogram_det_std_error", "histogram_clv", "histogram_clv_with_first")


def model_rows(run: Run, base: CustomerBase) -> list[Record]:
    """The rows that `histograms.fit` adds to `cohort_models`."""
    if not run.settings.histograms.fit:
        return []
    if has_signups(base.summary):
        run.warn("buyers_only", BUYERS_ONLY)
    return rows_of(fit_stored(run, base.as_of), base.as_of)


def with_values(run: Run, values: pd.DataFrame, fitted_on: dt.date) -> pd.DataFrame:
    """The cohorts' values with the columns that `histograms.fit` adds to `cohort_clv`."""
    if not run.settings.histograms.fit:
        return values
    fits = read_fits(run, fitted_on)
    if not fits:
        run.warn(
            "no_histogram_fit",
            f"The models of {fitted_on} include no histogram model, so the histogram columns are null.",
        )
        return values
    return values.merge(values_of(run, fits, values["cohort"].tolist()), on="cohort", how="left")


def fit_stored(run: Run, as_of: dt.date | None) -> Fits:
    tables, model = _stored_histograms(run, as_of), HistogramModel(run.settings.histograms.spike)
    if not tables:
        run.warn(
            "no_histogram_fit",
            "No histogram model was fitted, as no customer was observed for a full period. Shorten histograms.period.",
        )
        return {}
    run.progress(f"Fitting the histogram model to {plural(len(tables), 'cohort')}")
    fits, groups = model.fit_cohorts(tables), defaultdict(list)
    for label, fit in fits.items():
        test = None if model.spike else spike_evidence(model, fit, tables[label])
        for doubt in doubts(fit, test, run.settings.value.annual_discount_rate, "histograms.spike: true"):
            groups[" failed" if fit.status == "failed" else "", doubt].append(label)
    for (outcome, doubt), labels in groups.items():
        run.warn("doubtful_histogram_fit", f"The histogram model for {some_of(labels)}{outcome}: {doubt}.")
    return fits


def _stored_histograms(run: Run, as_of: dt.date | None) -> dict[str, CohortHistogram]:
    """These cells were checked or counted by `aggregate`, which also limits their number."""
    names = ["cohort", "period", "purchases", "or_more", "customers", "period_days", "mean_order_value"]
    by_cohort = defaultdict(list)
    run.warehouse.require(COHORT_HISTOGRAMS)
    for row in run.warehouse.records(COHORT_HISTOGRAMS, dated(as_of), names):
        by_cohort[row["cohort"]].append(tuple(row.values()))
    tables = {}
    for label, rows in sorted(by_cohort.items()):
        cells = Histogram(*map(np.array, zip(*sorted(row[1:5] for row in rows), strict=True)))
        days, spend = rows[0][5:]
        tables[label] = CohortHistogram(label, cells, days, None, spend, doubts_about(cells))
    return tables


def rows_of(fits: Fits, as_of: dt.date | None) -> list[Record]:
    """AIC and BIC stay null: they would count each customer once a period."""
    fields = ("cohort", "family", "params", "std_errors", "log_likelihood", "customers", "status", "time_unit")
    return [
        {name: getattr(fit, name) for name in fields}
        | {"as_of": as_of, "component": "histogram", "message": fit.message or None, "model_json": fit.to_json()}
        for fit in fits.values()
    ]


def read_fits(run: Run, fitted_on: dt.date | None) -> Fits:
    run.warehouse.require(COHORT_MODELS)
    rows = run.warehouse.records(
        COHORT_MODELS, {"component": ["histogram"]} | dated(fitted_on), ["cohort", "model_json"]
    )
    return {label: FittedHistogramModel.from_json(text) for label, text in sorted(tuple(row.values()) for row in rows)}


def values_of(run: Run, fits: Mapping[str, FittedHistogramModel], others: list[str]) -> pd.DataFrame:
    """A row a fit, NaN where it has no value. `others` are cohorts that exist but may have no fit."""
    settings, rows = run.settings, []
    spends = spend_by_cohort(list(dict.fromkeys([*fits, *others])), settings.histograms.spend, "histograms.spend")
    rate = settings.value.annual_discount_rate
    for label, fit in fits.items():
        figures = [math.nan] * 4
        if fit.status != "failed" and math.isfinite(det := fit.det(rate)):
            figures[:2] = det, fit.det_std_error(rate)
            if (spend := spends.get(label)) is not None or fit.mean_order_value is not None:
                money = (spend, settings.value.margin, rate)
                figures[2:] = fit.clv(*money), fit.clv_with_first(*money)
        elif fit.status != "failed":
            run.warn(
                "no_lifetime", "Some histogram values are null: undiscounted, they are infinite. Use a rate above zero."
            )
        rows.append((label, fit.status, *figures))
    return pd.DataFrame(rows, columns=["cohort", *_COLUMNS])
