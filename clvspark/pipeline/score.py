"""The score stage of a run: the customer base and `cohort_models` to `customer_clv` and the cohort tables."""

from dataclasses import replace

import numpy as np
import pandas as pd

from clvspark.calibration.findings import describe
from clvspark.calibration.model import CalibratedModel
from clvspark.config.model import ValueSettings
from clvspark.customers.base import CustomerBase
from clvspark.customers.covariates.attach import Covariates
from clvspark.engines.protocol import engine_of
from clvspark.errors import plural
from clvspark.pipeline import histograms, overview, stages, stored
from clvspark.pipeline.checks import check_fresh, check_value
from clvspark.pipeline.erasure import remove_absent_customers
from clvspark.pipeline.partitions import check_labels, chosen_cohorts
from clvspark.pipeline.provenance import warn_of_other_definitions
from clvspark.pipeline.runs import Run
from clvspark.pipeline.stored import dated
from clvspark.planning import outlook
from clvspark.planning.forecast_checks import forecast_checks, surprises
from clvspark.planning.inputs import PlanningInputs
from clvspark.planning.plans import Plans
from clvspark.store.backend import Where
from clvspark.store.tables import planning, results
from clvspark.store.tables.declaration import Table, TableColumn
from clvspark.valuation.forecasts import trained
from clvspark.valuation.scoring.readiness import require_same_clock
from clvspark.valuation.value_model import ValueModel


def score(run: Run) -> None:
    value, store, labels = run.settings.value, run.warehouse, run.settings.output.cohorts
    with run.stage("score") as record:
        everyone = stored.read_base(run)
        record["as_of"] = as_of = everyone.as_of
        run.check_not_later(results.CUSTOMER_CLV, as_of)
        check_fresh(run, as_of)
        base, chosen = chosen_cohorts(run, everyone), {"cohort": labels} if labels else {}
        model, fitted_on = stored.read_model(run, as_of, value)
        require_same_clock(base.summary, trained(model).pooled)
        if base.has_amounts and model.spend is None:
            run.warn(
                "stale_model",
                "The stored models were fitted without amounts, so no money is forecast. Run `clvspark fit` again.",
            )
        model, covariates = stored.up_to_date(run, model, base, run.warn), stored.open_covariates(run)
        warn_of_other_definitions(run, fitted_on)
        if base.months.empty:
            run.progress("The summary has no past months, so no revenue is planned. Run `clvspark aggregate` for that")

        run.progress(f"Valuing the customers with the models of {fitted_on}")
        given = PlanningInputs.read(run.settings, run.spark)
        found = run.kept.enter_context(stages.score(base, model, run.settings, covariates, given, run.warn))
        customers, values = found.customers, histograms.with_values(run, found.plans.cohorts, fitted_on)
        record["customers"] = int(values["customers"].sum())
        check_labels(values["cohort"], is_local=run.spark is None)
        _tell_of_pooled(run, model, values)
        check_value(run, values)

        if labels:  # A rank among some cohorts would mislead.
            unranked = engine_of(customers).mapped(customers["p_alive"], lambda each: each * np.nan)
            customers = engine_of(customers).with_columns(customers, {"value_percentile": unranked})
        store.replace(_customer_table(value), customers, chosen)
        store.replace(_with_horizons(results.COHORT_CLV, value), values, dated(as_of) | chosen)
        store.replace(results.COHORT_FORECAST, found.forecast, dated(as_of) | chosen)
        _hold_plans(run, found.plans, base, chosen)
        _hold_scenario(run, model, base, covariates, chosen)
        remove_absent_customers(run, everyone)

        run.overview = overview.of_values(values, found.plans.total, model, value, as_of)
        if isinstance(model, CalibratedModel):
            run.add_overview([] if labels else outlook.describe(found.plans.total, found.plans.revenue, value.horizon))
            run.add_overview(describe(model, values))
            run.add_overview(run.backtest)
        elif run.backtest:  # Programs read the total from the last line.
            run.overview = [*run.backtest, "", *run.overview]


def _customer_table(value: ValueSettings) -> Table:
    further = [
        TableColumn(name + end, "double", comment.format(horizon), optional=True)
        for end, horizon in value.horizons.items()
        for name, comment in results.BY_HORIZON.items()
        if end
    ]
    for count in value.purchase_counts:
        comment = f"The chance of exactly {plural(count, 'purchase')} within the horizon."
        further.append(TableColumn(f"p_exactly_{count}", "double", comment))
    return results.CUSTOMER_CLV.with_columns(further)


def _with_horizons(table: Table, value: ValueSettings) -> Table:
    """The table with a declaration of each column that a further horizon may repeat."""
    return table.with_columns(
        replace(column, name=column.name + end, comment=f"As {column.name}, within {horizon}.", optional=True)
        for end, horizon in value.horizons.items()
        for column in table.columns
        if end
    )


def _tell_of_pooled(run: Run, model: ValueModel, values: pd.DataFrame) -> None:
    new = values.loc[values["model_source"] == "pooled", "cohort"] if model.purchases.cohorts else []
    if len(new) == len(values) and not run.settings.output.cohorts:
        run.warn(
            "stale_model",
            "No cohort has a stored model of its own, as after a change of `cohorts`. Run `clvspark fit` again.",
        )
    elif len(new):
        run.progress(f"Using the pooled model for {plural(len(new), 'cohort')} without one, such as {max(new)}")


def _hold_plans(run: Run, plans: Plans, base: CustomerBase, chosen: Where) -> None:
    store, today, actual = run.warehouse, dated(base.as_of), base.months
    if chosen:  # Yesterday's whole would not match them.
        run.progress(f"With output.cohorts, base_clv and revenue_forecast get no rows as of {base.as_of}")
    earlier = store.rows(planning.REVENUE_FORECAST).loc[lambda rows: rows["as_of"] < pd.Timestamp(base.as_of)]
    checks = (
        forecast_checks(earlier, actual, pd.Timestamp(base.as_of)) if len(earlier) and len(actual) else pd.DataFrame()
    )
    store.refresh(planning.COHORT_PERIODS, plans.periods, chosen)
    store.refresh(planning.COHORT_PAYBACK, plans.payback, chosen)
    store.refresh(planning.COHORT_RETENTION, plans.retention, chosen)
    store.refresh(_with_horizons(planning.BASE_CLV, run.settings.value), [] if chosen else plans.total, today)
    store.refresh(planning.REVENUE_FORECAST, plans.revenue, today)
    store.refresh(planning.FORECAST_CHECKS, checks)
    for text in surprises(checks, earlier["as_of"].max()) if len(checks) else ():
        run.warn("missed_forecast", text)


def _hold_scenario(run: Run, model: ValueModel, base: CustomerBase, baseline: Covariates, chosen: Where) -> None:
    sources, value, store = run.settings.covariates.scenario, run.settings.value, run.warehouse
    if not sources:  # An earlier comparison would not match these scores.
        store.clear(results.CUSTOMER_SCENARIO, chosen)
        store.clear(results.COHORT_SCENARIO, chosen)
        return
    run.progress("Comparing the two futures")
    alternative = Covariates(time_varying=stored.covariate_tables(run, sources, "covariates.scenario"))
    terms = {"annual_discount_rate": value.annual_discount_rate, "margin": value.margin}
    compared = model.scenario(base.summary, baseline, alternative, str(value.horizon), **terms)
    store.replace(results.CUSTOMER_SCENARIO, compared.customers, chosen)
    store.replace(results.COHORT_SCENARIO, compared.cohorts.assign(as_of=base.as_of), chosen)
