"""From a summary to fits: the covariates, the start values, and which cohorts stand alone."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from functools import partial, reduce
from operator import add

import numpy as np
import pandas as pd

from clvspark.config.model import ModelSettings
from clvspark.customers.columns import first_as_of, require
from clvspark.customers.covariates.attach import GivenCovariates, attach
from clvspark.customers.covariates.checks import CovariateChecks
from clvspark.customers.covariates.encoding import BatchLayout
from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import InputError, SettingsError
from clvspark.models.objective import Model
from clvspark.models.rows import Rows
from clvspark.numerics.jets import Array
from clvspark.optimize.bootstrap import bootstrap
from clvspark.optimize.convergence import FitResult, FitsByCohort
from clvspark.optimize.data import Data, DriverData
from clvspark.optimize.moments import cohort_moments
from clvspark.optimize.pooling import fit_partially_pooled
from clvspark.optimize.profile_likelihood import with_profiles
from clvspark.optimize.starts import SearchOptions, best_variant, draw_samples, fit_each
from clvspark.progress import step
from clvspark.timeunits import weeks_in
from clvspark.valuation.fitting.cohorts import Pooling, unpaid_remarks
from clvspark.valuation.fitting.rows import RowReader
from clvspark.valuation.fitting.specification import Specification, standardised, with_columns
from clvspark.valuation.fitting.trained import TrainedCohorts, TrainedModel


def _start(given: Mapping[str, float], unit: str) -> Callable[[Model, Rows], Array]:
    def start(model: Model, rows: Rows) -> Array:
        usual = model.to_params(model.point_at(model.family.starts(rows)[0]), weeks_in(unit))
        check_params(model, given, "start")
        return model.from_params({**usual, **given}, weeks_in(unit))

    return start


def check_params(model: Model, params: Mapping[str, float], what: str) -> None:
    known = model.names
    for name, value in params.items():
        if name not in known:
            raise SettingsError(f"{what}: {model.family.title} has no parameter {name!r}. It has: {', '.join(known)}.")
        if name in model.family.published_names and name not in model.family.signed_names and not value > 0:
            raise SettingsError(f"{what}: {name} is {value!r}, but it must be above zero. Correct it.")


def train(
    specification: Specification,
    summary: Frame,
    unit: str,
    covariates: GivenCovariates,
    weights: str | None,
    settings: ModelSettings,
    pooling: Pooling | None,
) -> TrainedCohorts:
    """Fit all customers and, with `pooling`, each cohort."""
    family = specification.family
    attached = attach(summary, unit, covariates, specification.kinds, specification.seasons, [family], weights)
    layout = attached.layout
    options = SearchOptions(settings.tolerance, settings.max_steps)
    if settings.start:
        options = replace(options, start=_start(settings.start, unit))
    with ExitStack() as stack:
        if layout.static or layout.varying:
            attached = replace(attached, frame=stack.enter_context(engine_of(summary).cached(attached.frame)))
        checks = CovariateChecks.of(attached, partial(_fitted_weights, specification, layout))
        features = tuple(checks.feature(name, kind) for name, kind in specification.kinds.items())
        model = with_columns(Model(family, specification.terms(features), specification.beliefs), features, layout)
        check_params(model, {each.name: 1.0 for each in model.beliefs if each.unit}, "prior")
        if layout.varying:
            remedy = (
                "Pass `purchase_dates=True` to `summarize` or `customer_base`, or aggregate again with these settings."
            )
            require(summary, ["repeat_purchase_dates"], "a time-varying covariate", remedy)
            checks.require_coverage(0.0)
        read = RowReader(specification, features, layout, pooling is not None, settings.bootstrap > 0)
        data = stack.enter_context(_training_data(attached.frame, read, settings.execution))
        fits = _fit(model, data, len(layout.varying), options, pooling)
        if settings.bootstrap:
            step(f"Drawing {settings.bootstrap} bootstrap samples for {family.title}")
            fits = bootstrap(data, fits, settings.bootstrap, settings.seed)
    remarks = unpaid_remarks(summary, weights, pooling is not None) if family.kind == "spend" else {}
    if fits[None].status != "failed" and (why := fits[None].model.family.why_unsuited(fits[None].data_sums)):
        remarks[None] = why
    for label in remarks.keys() & fits.keys():
        fits[label] = replace(fits[label], message=". ".join(filter(None, [fits[label].message, remarks[label]])))
    pooled = TrainedModel.pooled(specification, fits.pop(None), unit, features)
    pooled = replace(pooled, as_of=pooling.as_of if pooling else first_as_of(summary))
    source = "partial" if pooling and pooling.partial else "cohort"
    return TrainedCohorts(pooled, {str(label): pooled.of_cohort(fit, source) for label, fit in fits.items()})


def _fitted_weights(specification: Specification, layout: BatchLayout, batch: pd.DataFrame) -> Array:
    """Each row's weight in the fit, so that a level which no fitted customer has gets no coefficient."""
    rows = layout.rows(batch, specification.family, (), specification.include_first, with_sums=False)
    return rows.weight * specification.family.informative(rows)


def _training_data(frame: Frame, read: RowReader, execution: str) -> AbstractContextManager[Data]:
    if engine_of(frame).DISTRIBUTED:
        from clvspark.valuation.fitting.rows_spark import training_data

        return training_data(frame, read, execution)
    if execution == "distributed":
        raise SettingsError("execution='distributed' needs a Spark frame, and this is pandas. Use 'auto'.")
    return nullcontext(DriverData(read(frame) if len(frame) else {}))


def _fit(model: Model, data: Data, varying: int, search: SearchOptions, pooling: Pooling | None) -> FitsByCohort:
    moments = cohort_moments(data)
    if not moments:
        if model.family.kind == "purchases":
            raise InputError("The summary has no customers, so there is nothing to fit. Check the input and `as_of`.")
        message = "no customer has repeat purchases of positive value; for purchases alone, set `input.amount: null`"
        return {None: FitResult(model, np.zeros(model.size), "failed", message)}
    model = standardised(model, reduce(add, moments.values()), varying)
    samples = draw_samples(data, moments, search)
    model = best_variant(model, samples[None], search)
    if pooling is not None and pooling.partial:
        fits = fit_partially_pooled(model, data, samples, pooling.places, search)
    else:
        large = [label for label, own in moments.items() if pooling and own.customers >= pooling.min_customers]
        alone = [label for label in large if pooling and label in pooling.old_enough]
        fits = fit_each(model, data, samples, alone if len(moments) > 1 else (), search)
        fits |= {label: fits[None] for label in alone if label not in fits}
    return with_profiles(fits, data, moments, samples)
