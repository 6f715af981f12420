"""From a summary to fits: the covariates, the start values, and which cohorts stand alone."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from clvspark.covariates import encoding
from clvspark.covariates.attach import attach
from clvspark.covariates.checks import CovariateChecks
from clvspark.covariates.encoding import BatchLayout, Feature
from clvspark.engines import frames
from clvspark.errors import InputError, SettingsError
from clvspark.estimation.bootstrap import bootstrap
from clvspark.estimation.convergence import FitResult
from clvspark.estimation.data import Data
from clvspark.estimation.hierarchy import Place
from clvspark.estimation.moments import cohort_moments
from clvspark.estimation.pooling import fit_partially_pooled
from clvspark.estimation.profile_likelihood import with_profiles
from clvspark.estimation.starts import SearchOptions, draw_samples, fit_each
from clvspark.fitting.specification import Specification, bound, standardised
from clvspark.fitting.training_data import RowReader, training_data
from clvspark.models.family import PurchaseFamily
from clvspark.models.objective import Model
from clvspark.models.rows import Rows
from clvspark.numerics.jets import Array
from clvspark.timeunits import weeks_in

log = logging.getLogger("clvspark")


@dataclass(frozen=True)
class FitOptions:
    execution: str = "auto"
    start: Mapping[str, float] = field(default_factory=dict)
    search: SearchOptions = field(default_factory=SearchOptions)
    bootstrap: int = 0
    seed: int = 0


@dataclass(frozen=True)
class Pooling:
    """`places` has every cohort. Without `partial`, only those in `old_enough` with `min_customers` are fitted."""

    partial: bool
    places: Mapping[str, Place]
    old_enough: frozenset[str]
    min_customers: int


def _start(given: Mapping[str, float], unit: str) -> Callable[[Model, Rows], Array]:
    def start(model: Model, rows: Rows) -> Array:
        usual = model.to_params(model.point_at(model.family.starts(rows)[0]), weeks_in(unit))
        check_params(model, given, "start")
        return model.from_params({**usual, **given}, weeks_in(unit))

    return start


def check_params(model: Model, params: Mapping[str, float], what: str) -> None:
    known = [*model.family.published_names, *(name for term in model.terms for name in term.names)]
    for name, value in params.items():
        if name not in known:
            raise SettingsError(f"{what}: {model.family.title} has no parameter {name!r}. It has: {', '.join(known)}.")
        if name in model.family.published_names and name not in model.family.signed_names and not value > 0:
            raise SettingsError(f"{what}: {name} is {value!r}, but it must be above zero. Correct it.")


def _fitted_weights(specification: Specification, layout: BatchLayout) -> Callable[[pd.DataFrame], Array]:
    """Each row's weight in the fit, so that a level which no fitted customer has gets no coefficient."""
    if isinstance(specification.family, PurchaseFamily):
        return encoding.weights
    return lambda batch: encoding.weights(batch) * (layout.orders(batch, (), specification.include_first)["value"] > 0)


def train(
    specification: Specification,
    summary: Any,
    unit: str,
    covariates: Any,
    weights: str | None,
    options: FitOptions,
    pooling: Pooling | None,
) -> tuple[dict[str | None, FitResult], tuple[Feature, ...]]:
    """The fit to all customers under None, each fitted cohort's under its label, and the covariates as fitted."""
    attached = attach(summary, unit, covariates, specification.kinds, specification.seasons, weights)
    layout = attached.layout
    with ExitStack() as stack:
        if frames.is_spark(summary) and (layout.static or layout.varying):
            from clvspark.engines.caching_spark import cached

            attached = replace(attached, frame=stack.enter_context(cached(attached.frame)))
        checks = CovariateChecks.of(attached, _fitted_weights(specification, layout))
        features = tuple(checks.feature(name, kind) for name, kind in specification.kinds.items())
        model = bound(Model(specification.family, specification.terms(features)), features, layout)
        if layout.varying:
            remedy = "Make it with `summarize(..., purchase_dates=True)`, or aggregate again with these settings."
            frames.require(summary, ["repeat_purchase_dates"], "a time-varying covariate", remedy)
            checks.require_coverage(0.0)
        read = RowReader(specification, features, layout, pooling is not None, options.bootstrap > 0)
        data = stack.enter_context(training_data(attached.frame, read, options.execution))
        search = replace(options.search, start=_start(options.start, unit)) if options.start else options.search
        fits = _fit(model, data, len(layout.varying), search, pooling)
        if options.bootstrap:
            log.info("Drawing %d bootstrap samples for %s", options.bootstrap, model.family.title)
            fits = bootstrap(data, fits, options.bootstrap, options.seed)
    return fits, features


def _fit(
    model: Model, data: Data, varying: int, search: SearchOptions, pooling: Pooling | None
) -> dict[str | None, FitResult]:
    moments = cohort_moments(data)
    if not moments:
        if isinstance(model.family, PurchaseFamily):
            raise InputError("The summary has no customers, so there is nothing to fit. Check the input and `as_of`.")
        message = "no customer has repeat purchases of positive value; for purchases alone, set `input.amount: null`"
        return {None: FitResult(model, np.zeros(model.size), "failed", message)}
    model = standardised(model, reduce(add, moments.values()), varying)
    samples = draw_samples(data, moments, search)
    if pooling is not None and pooling.partial:
        fits = fit_partially_pooled(model, data, samples, pooling.places, search)
    else:
        large = [label for label, own in moments.items() if pooling and own.customers >= pooling.min_customers]
        alone = [label for label in large if pooling and label in pooling.old_enough]
        fits = fit_each(model, data, samples, alone if len(moments) > 1 else (), search)
        fits |= {label: fits[None] for label in alone if label not in fits}
    return with_profiles(fits, data, moments, samples)
