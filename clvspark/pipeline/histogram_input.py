"""The stages when the input is a table of histograms, and there is no customer-level data."""

import datetime as dt
import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from clvspark.config.cohorts import HistogramSettings
from clvspark.config.effects import warn_of_idle
from clvspark.config.fields import AGGREGATE, FIT, SCORE, build, date
from clvspark.config.model import ValueSettings
from clvspark.engines import paths
from clvspark.errors import FitError, InputError, SettingsError, StorageError
from clvspark.histogram.frames import cohorts_of, long_frame, period_of
from clvspark.histogram.model import HistogramModel
from clvspark.histogram.overview import overview, spend_by_cohort
from clvspark.histogram.reading.sources import LONG_COLUMNS, load_histograms
from clvspark.histogram.reading.tables import CohortHistogram
from clvspark.pipeline import histograms
from clvspark.pipeline.provenance import current_scoring, latest, warn_of_unapplied
from clvspark.pipeline.runs import Run
from clvspark.pipeline.stored import dated
from clvspark.store.tables.aggregates import COHORT_HISTOGRAMS, CUSTOMER_SUMMARY
from clvspark.store.tables.results import COHORT_CLV, COHORT_MODELS

_TYPED_BY_HAND = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm")


def aggregate(run: Run) -> None:
    """Check the input and store it as `cohort_histograms`."""
    with run.stage("aggregate") as record:
        _keep_apart(run)
        warn_of_idle(run.settings, AGGREGATE, run.warn)
        tables, record["input_version"] = _read(run)
        record["as_of"] = as_of = _date_of(tables, run.settings.as_of)
        run.check_not_later(COHORT_HISTOGRAMS, as_of or dt.date.max)
        # The default gives way to what the table says of its periods.
        period = run.settings.histograms.period
        stated = None if period == HistogramSettings().period else period
        rows = []
        for table in tables.values():
            if fault := table.beyond_limits():
                raise InputError(f"Cohort {table.cohort!r}: {fault}.")
            rows += [long_frame(table).assign(as_of=as_of, period_days=period_of(table, stated).days)]
        record["customers"] = int(sum(max(table.cells.sizes().values(), default=0) for table in tables.values()))
        run.warehouse.replace(COHORT_HISTOGRAMS, pd.concat(rows, ignore_index=True))


def fit(run: Run) -> None:
    with run.stage("fit") as record:
        record["as_of"] = as_of = _stored_date(run)
        warn_of_idle(run.settings, FIT, run.warn)
        fits = histograms.fit_stored(run, as_of)
        if all(fit.status == "failed" for fit in fits.values()):
            label, first = next(iter(fits.items()))
            raise FitError(f"No cohort can be fitted, so no model was changed. Cohort {label!r}: {first.message}.")
        record["customers"] = sum(fit.customers for fit in fits.values())
        run.warehouse.replace(COHORT_MODELS, histograms.rows_of(fits, as_of), dated(as_of))
        run.overview = "\n\n".join(fit.summary() for fit in fits.values()).splitlines()


def score(run: Run) -> None:
    value, chosen = run.settings.value, run.settings.output.cohorts
    with run.stage("score") as record:
        record["as_of"] = as_of = _stored_date(run)
        warn_of_idle(run.settings, SCORE, run.warn)
        warn_of_unapplied(run, FIT, latest(run, FIT, as_of))
        fits = histograms.read_fits(run, as_of)
        if not fits:
            models = run.warehouse.location(COHORT_MODELS)
            raise StorageError(f"{models} has no model of this table. Run `clvspark fit`.")
        if unknown := [label for label in chosen if label not in fits]:
            raise SettingsError(f"output.cohorts: there is no cohort {unknown[0]!r}. Choose from: {', '.join(fits)}.")
        values = histograms.values_of(run, fits, []).assign(customers=[fit.customers for fit in fits.values()])
        values, where = values[values["cohort"].isin(chosen or list(fits))], dated(as_of)
        record["customers"] = int(values["customers"].sum())
        if (values["histogram_clv"].isna() & values["histogram_det"].notna()).any():
            run.warn(
                "no_order_value",
                "Cohorts with no order value have no CLV. Set histograms.spend, or add a column mean_order_value.",
            )
        rows = _as_new_customers(values, value.interval_level).assign(as_of=as_of)
        run.warehouse.replace(COHORT_CLV, rows, where | {"cohort": chosen} if chosen else where)
        periods = " or ".join(sorted({str(fit.period) for fit in fits.values()}))
        run.overview = [
            f"Value of a new customer, from periods of {periods}, at a margin of {value.margin * 100:.4g}% and "
            f"discounted at {value.annual_discount_rate * 100:.4g}% a year.",
            "",
            *_shown(values),
        ]


def report(run: Run) -> None:
    from clvspark.histogram.plots import write_histogram_report  # Matplotlib is slow to import.

    path = run.report_path()
    with run.stage("report") as record:
        record["as_of"] = as_of = _stored_date(run)
        settings = json.loads(current_scoring(run, latest(run, "score", as_of), as_of, as_of)["settings"])
        value, spend = build(ValueSettings, settings["value"]), settings["histograms"]["spend"]
        tables, figures = cohorts_of(run.warehouse.rows(COHORT_HISTOGRAMS)), []
        spends = spend_by_cohort(list(tables), spend, "histograms.spend")
        fits = {
            label: replace(fit, mean_order_value=spends.get(label, fit.mean_order_value))
            for label, fit in histograms.read_fits(run, as_of).items()
        }
        for label, fit in fits.items():
            model = HistogramModel(fit.spike, fit.period)
            figures.append(overview(model, fit, tables[label], value.margin, value.annual_discount_rate))
        page = write_histogram_report(path, fits, tables, figures, run.settings.report, run.spark)
        run.add_overview([f"The report is in {page}"])


def _as_new_customers(values: pd.DataFrame, level: float) -> pd.DataFrame:
    clv = values["histogram_clv"]
    reach = np.exp(special.ndtri((1 + level) / 2) * values["histogram_det_std_error"] / values["histogram_det"])
    return values.assign(
        new_customer_clv=clv,
        new_customer_clv_low=clv / reach,
        new_customer_clv_high=clv * reach,
        new_customer_clv_with_first=values["histogram_clv_with_first"],
        interval_level=level,
        model_source=[None if status == "failed" else "cohort" for status in values["histogram_status"]],
    )


def _shown(values: pd.DataFrame) -> list[str]:
    headings = {
        "cohort": "cohort",
        "histogram_status": "status",
        "customers": "customers",
        "histogram_det": "discounted purchases",
        "histogram_clv": "CLV",
        "histogram_clv_with_first": "with first purchase",
    }
    table = values[list(headings)].rename(columns=headings)
    return str(table.to_string(index=False, na_rep="-", float_format="{:,.2f}".format, max_rows=25)).splitlines()


def _keep_apart(run: Run) -> None:
    if run.warehouse.exists(CUSTOMER_SUMMARY):
        raise StorageError(
            f"{run.warehouse.location(CUSTOMER_SUMMARY)} exists, and results from histograms alone would replace those "
            "of its customers. Choose another output, or set input.kind: transactions and histograms.fit: true."
        )


def _read(run: Run) -> tuple[dict[str, CohortHistogram], str]:
    source = run.settings.input
    path = paths.resolved(source.path, run.spark) if source.path else ""
    by_hand = path and (source.format in ("csv", "excel") or path.lower().endswith(_TYPED_BY_HAND))
    if by_hand and _is_one_file(run, path):
        options = {name: getattr(source, name) for name in ("sheet", "decimal_mark", "encoding", "delimiter")}
        with paths.fetched(path, run.spark) as local:
            tables = load_histograms(local, warn=run.warn, **options)
            return tables, f"SHA-256 {hashlib.sha256(Path(local).read_bytes()).hexdigest()}"
    rows, version = run.table(source, LONG_COLUMNS[1:]), run.opened(source, ()).version
    return load_histograms(rows, decimal_mark=source.decimal_mark, warn=run.warn), version


def _is_one_file(run: Run, path: str) -> bool:
    if run.spark is None:
        return os.path.isfile(str(paths.on_driver(path)))
    from clvspark.io.files.listing_spark import list_files

    return [os.path.basename(file.path) for file in list_files(run.spark, path)] == [os.path.basename(path)]


def _date_of(tables: Mapping[str, CohortHistogram], setting: dt.date | None) -> dt.date | None:
    """The setting, or else the table's own date. With neither there is none: the clock would be a guess."""
    if setting:
        return setting
    try:
        dates = {date(written) for table in tables.values() for written in table.as_of}
    except SettingsError as error:
        raise InputError(f"The column as_of: {error} Or set as_of.") from None
    if len(dates) > 1:
        raise InputError(f"The table is as of both {min(dates)} and {max(dates)}. Keep one date, or set as_of.")
    return next(iter(dates), None)


def _stored_date(run: Run) -> dt.date | None:
    _keep_apart(run)
    run.warehouse.require(COHORT_HISTOGRAMS)
    where, first = (
        run.warehouse.location(COHORT_HISTOGRAMS),
        run.warehouse.records(COHORT_HISTOGRAMS, columns=["as_of"]),
    )
    if not first:
        raise StorageError(f"{where} is empty. Run `clvspark aggregate` on a table with customers in it.")
    as_of: dt.date | None = first[0]["as_of"]
    warn_of_unapplied(run, AGGREGATE, latest(run, AGGREGATE, as_of))
    if run.settings.as_of not in (None, as_of):
        raise SettingsError(
            f"as_of is {run.settings.as_of}, but {where} is {f'as of {as_of}' if as_of else 'undated'}. Run "
            "`clvspark aggregate` for that date first, or leave as_of out."
        )
    return as_of
