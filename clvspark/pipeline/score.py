"""The score stage: `customer_summary` and `cohort_models` to `customer_clv` and the cohort tables."""

from contextlib import ExitStack
from dataclasses import replace

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from clvspark.calibration.findings import describe, dip_findings
from clvspark.calibration.model import CalibratedModel
from clvspark.config.model import ValueSettings
from clvspark.customers.covariates.attach import Covariates
from clvspark.engines.batches_spark import executor_errors, grouped
from clvspark.engines.caching_spark import cached
from clvspark.errors import plural
from clvspark.pipeline import histograms, overview, stored
from clvspark.pipeline.checks import check_fresh, check_value
from clvspark.pipeline.erasure import remove_absent_customers
from clvspark.pipeline.partitions import check_labels, chosen_cohorts
from clvspark.pipeline.plans import past_months, write_plans
from clvspark.pipeline.provenance import warn_of_other_definitions
from clvspark.pipeline.runs import Run
from clvspark.pipeline.stored import StoredModels, StoredSummary, table_rows
from clvspark.planning import outlook
from clvspark.planning.inputs import PlanningInputs
from clvspark.planning.plans import Plans
from clvspark.store.tables import results
from clvspark.store.tables.declaration import Table
from clvspark.store.tables.planning import BASE_CLV
from clvspark.timeunits import day_number
from clvspark.valuation.forecasts import scorer_of, trained
from clvspark.valuation.scoring.cohort_values import CohortTotals, month_ends
from clvspark.valuation.scoring.scorer import Scorer, require_same_clock


def score(run: Run) -> None:
    value, store = run.settings.value, run.warehouse
    with run.stage("score") as record, executor_errors(), ExitStack() as stack:
        summary = stored.read_summary(run)
        record.as_of = as_of = summary.as_of
        run.check_not_later(results.CUSTOMER_CLV, as_of)
        check_fresh(run, as_of)
        summary, chosen = chosen_cohorts(run, summary)
        models, fitted_on = stored.read_models(run, as_of)
        models, said = stored.up_to_date(run, _matching(run, models, summary), summary)
        for message in said:
            run.warn(message)
        warn_of_other_definitions(run, fitted_on)
        covariates = stored.open_covariates(run)

        # Every customer is valued here, before anything is written, so a fault cannot leave the tables at odds.
        run.progress(f"Valuing the cohorts with the models of {fitted_on}")
        model, spend = models.scoring(value)
        scorer, frame = scorer_of(model, summary.without_unit, value, spend, covariates, summary.time_unit, run.warn)
        if covariates.static or covariates.time_varying:
            # Otherwise the write would read the covariates again, after the last check that they have not changed.
            frame = stack.enter_context(cached(frame))
        main = {"": value.horizon}  # Readers add up the rows of cohort_forecast, so it ends with the main horizon.
        given, actual = (
            PlanningInputs.read(run.settings, run.spark),
            past_months(run, as_of),
        )
        scorer = replace(scorer, with_lifecycle=True)
        totals = CohortTotals.of(scorer, frame, month_ends(as_of, main))
        scorer = totals.ranking() if chosen is None else scorer
        plans = Plans.of(
            totals, actual, as_of, given, models.calibration.old_customers if models.calibration else None, run.warn
        )
        values = histograms.with_values(run, plans.cohorts.drop(columns="as_of"), fitted_on)
        record.customers = int(values["customers"].sum())
        check_labels(values["cohort"])
        _warn_of_nulls(run, scorer, values)
        for message in dip_findings(models.calibration, values, day_number(as_of)) if models.calibration else ():
            run.warn(message)
        check_value(run, values)
        scenario = _scenario(run, models, summary, covariates)

        run.progress(f"Writing the scores of {record.customers:,} customers")
        of_today = F.col("as_of") == F.lit(as_of)
        of_today = of_today if chosen is None else of_today & chosen
        store.replace(results.CUSTOMER_CLV, _scores(scorer, frame), chosen)
        with store.together():
            store.replace(_with_horizons(results.COHORT_CLV, values, value), table_rows(values, as_of=as_of), of_today)
            store.replace(results.COHORT_FORECAST, table_rows(totals.months(as_of, main)), of_today)
            write_plans(run, plans, actual, as_of, chosen, _with_horizons(BASE_CLV, values, value))
            if scenario:
                store.replace(results.CUSTOMER_SCENARIO, scenario[0], chosen)
                store.replace(results.COHORT_SCENARIO, table_rows(scenario[1], as_of=as_of), chosen)
            else:  # An earlier comparison would not match these scores.
                for table in filter(store.exists, (results.CUSTOMER_SCENARIO, results.COHORT_SCENARIO)):
                    store.replace(table, store.read(table).limit(0), chosen)
        remove_absent_customers(run, F.lit(as_of))
        run.overview = overview.of_values(values, plans.total, models, value, as_of)
        if isinstance(model, CalibratedModel):
            run.add_overview(outlook.describe(plans.total, plans.revenue, value.horizon) if chosen is None else [])
            run.add_overview(describe(model, values))
            run.add_overview(run.backtest)


def _matching(run: Run, models: StoredModels, summary: StoredSummary) -> StoredModels:
    require_same_clock(summary.frame, trained(models.purchases).pooled)
    if summary.has_amounts and models.spend is None:
        run.warn("The stored models were fitted without amounts, so no money is forecast. Run `clvspark fit` again.")
    return models if summary.has_amounts else replace(models, spend=None)


def _scores(scorer: Scorer, frame: DataFrame) -> DataFrame:
    # A batch of few cohorts is quicker to score, and then to sort into partitions.
    scores: DataFrame = scorer.predict(grouped(frame, ["cohort"]))
    for end, horizon in scorer.value.horizons.items():
        for name in scorer.offered(*results.BY_HORIZON) if end else ():
            scores = scores.withMetadata(name + end, {"comment": results.BY_HORIZON[name].format(horizon)})
    for count in scorer.value.purchase_counts:
        comment = f"The chance of exactly {plural(count, 'purchase')} within the horizon."
        scores = scores.withMetadata(f"p_exactly_{count}", {"comment": comment})
    return scores


def _with_horizons(table: Table, values: pd.DataFrame, value: ValueSettings) -> Table:
    """The table with a declaration of each column that a further horizon repeats."""
    repeated = [
        replace(column, name=column.name + end, comment=f"As {column.name}, within {horizon}.")
        for end, horizon in value.horizons.items()
        for column in table.columns
        if end and column.name + end in values
    ]
    return replace(table, columns=(*table.columns, *repeated))


def _warn_of_nulls(run: Run, scorer: Scorer, values: pd.DataFrame) -> None:
    endless = values.loc[values["discounted_purchases"].isna(), "cohort"]
    if not scorer.has_lifetime:
        run.warn(
            "clv and discounted_purchases are null, as the dated covariates are not known for ever. Use horizon_clv."
        )
    elif len(endless):
        run.warn(
            f"clv and discounted_purchases are null for customers of {plural(len(endless), 'cohort')}, such as "
            f"{endless.iloc[0]}: at a discount rate of zero, their lifetime sum has no finite value. Use horizon_clv, "
            "or a rate above zero."
        )
    new = values.loc[values["model_source"] == "pooled", "cohort"]
    if len(new) == len(values) and scorer.purchases.cohorts and not run.settings.output.cohorts:
        run.warn("No cohort has a stored model of its own, as after a change of `cohorts`. Run `clvspark fit` again.")
    elif len(new) and scorer.purchases.cohorts:
        run.progress(f"Using the pooled model for {plural(len(new), 'cohort')} without one, such as {new.iloc[-1]}")


def _scenario(
    run: Run, models: StoredModels, summary: StoredSummary, baseline: Covariates
) -> tuple[DataFrame, pd.DataFrame] | None:
    settings, value = run.settings.covariates, run.settings.value
    if not settings.scenario:
        return None
    run.progress("Comparing the two futures")
    alternative = Covariates(time_varying=stored.covariate_tables(run, settings.scenario, "covariates.scenario"))
    model, spend = models.scoring(value)
    terms = {"spend": spend, "annual_discount_rate": value.annual_discount_rate, "margin": value.margin}
    compared = model.scenario(summary.frame, baseline, alternative, str(value.horizon), **terms)
    return compared.customers, compared.cohorts
