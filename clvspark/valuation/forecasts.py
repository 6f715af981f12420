"""What can be asked of a fitted purchase model, whether it is one model or one for each cohort."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clvspark.config import Settings, fields
from clvspark.config.effects import warn_of_idle
from clvspark.config.fields import SCORE
from clvspark.config.model import ValueSettings
from clvspark.config.needs import AMOUNTS, EACH_CUSTOMER, PROFIT, Need
from clvspark.customers.columns import as_of_date, require
from clvspark.customers.covariates.attach import Covariates, GivenCovariates, warn_of_unused_tables
from clvspark.customers.covariates.encoding import BatchLayout, optional_statistics, summary_columns
from clvspark.customers.given import as_summary
from clvspark.engines.protocol import Frame, SameFrame, Session
from clvspark.errors import InputError, SettingsError
from clvspark.findings import Warn, ignore, warn_caller
from clvspark.public import WithAliases, public
from clvspark.timeunits import Date, Length
from clvspark.valuation.fitting.trained import TrainedCohorts
from clvspark.valuation.scoring import prospects, scenarios
from clvspark.valuation.scoring.cohort_values import CohortTotals, month_ends, scored
from clvspark.valuation.scoring.lifecycle import Ranks
from clvspark.valuation.scoring.readiness import require_same_clock, warn_if_earlier
from clvspark.valuation.scoring.retention import retention
from clvspark.valuation.scoring.scorer import Scorer

SCORES_ONLY = ("lifecycle",)  # keywords that `predict` does not share


def value_settings(horizon: Any = None, more_horizons: Any = (), **terms: Any) -> ValueSettings:
    """`horizon` may be a list: the first is the main one, and the rest are `more_horizons`."""
    if isinstance(horizon, list | tuple) and horizon:
        more = more_horizons if isinstance(more_horizons, list | tuple) else [more_horizons]
        horizon, more_horizons = horizon[0], [*horizon[1:], *filter(None, more)]
    return fields.build(ValueSettings, {"horizon": horizon, "more_horizons": more_horizons, **terms})


def trained(model: Forecasts) -> TrainedCohorts:
    """What the other packages of clvspark compute with."""
    return model._trained


def trained_spend(spend: object) -> TrainedCohorts | None:
    if spend is not None and not (isinstance(spend, Forecasts) and trained(spend).pooled.family.kind == "spend"):
        raise SettingsError(f"spend is {spend!r}, which is not a fitted spend model. Pass `GammaGamma().fit(summary)`.")
    return None if spend is None else trained(spend)


def scorer_of(model: Forecasts, *arguments: Any, **options: Any) -> tuple[Scorer, Frame]:
    """As `Scorer.of`, for any public model."""
    return model._scorer(*arguments, **options)


class Forecasts(WithAliases, ABC):
    """The forecasts that every fitted model gives."""

    _further_columns: ClassVar[Sequence[str]] = ()  # of a summary, beyond those that its families read

    @property
    @abstractmethod
    def _trained(self) -> TrainedCohorts: ...

    def _components(self, summary: Frame, spend: Forecasts | None) -> tuple[TrainedCohorts, TrainedCohorts | None]:
        """The models of purchases and of spend, as they score this summary."""
        return self._trained, trained_spend(spend)

    def _require_one_date(self, summary: Frame) -> None:
        """For a model whose forecasts depend on the day."""
        return

    def _scorer(
        self,
        summary: Frame,
        value: ValueSettings,
        spend: Forecasts | None = None,
        covariates: GivenCovariates = None,
        time_unit: str | None = None,
        warn: Warn = warn_caller,
        weights: str | None = None,
    ) -> tuple[Scorer, Frame]:
        purchases, orders = self._components(summary, spend)
        return Scorer.of(purchases, summary, value, orders, covariates, time_unit, warn, weights)

    def _prepared(self, summary: Frame, horizon: Any, *unmet: Need, **options: Any) -> tuple[Scorer, Frame]:
        summary = as_summary(summary, options.get("time_unit"))
        self._require_one_date(summary)
        scorer, _ = ready = self._scorer_with(summary, horizon=horizon, **options)
        warn_of_idle(Settings(value=scorer.value), SCORE, warn_caller, unmet if scorer.spend else (*unmet, AMOUNTS))
        used = [feature.name for each in (scorer.purchases, scorer.spend) if each for feature in each.pooled.features]
        warn_of_unused_tables(options.get("covariates"), used, warn_caller)
        require_same_clock(summary, self._trained.pooled)
        warn_if_earlier(summary, self._trained.pooled)
        return ready

    def _scorer_with(self, summary: Frame, **options: Any) -> tuple[Scorer, Frame]:
        sources = {name: options.pop(name, None) for name in ("spend", "covariates", "time_unit", "weights")}
        return self._scorer(summary, value_settings(**options), **sources)

    @public()
    def predict(
        self,
        summary: SameFrame,
        horizon: Length | Sequence[Length] = "52 weeks",
        *,
        spend: Forecasts | None = None,
        covariates: Covariates | Frame | None = None,
        time_unit: str | None = None,
        weights: str | None = None,
        annual_discount_rate: float | str = 0.10,
        margin: float | str = 1.0,
        interval_level: float = 0.9,
        more_horizons: Sequence[Length] = (),
        alive_after: Length | None = None,
        prediction_intervals: bool = False,
        purchase_counts: Sequence[int] = (),
        lifecycle: bool = False,
    ) -> SameFrame:
        """Score each customer: whether they are still there, what they will buy, and what that is worth.

        Parameters
        ----------
        summary : pandas or Spark DataFrame
            One row a customer, as `summarize` makes it.
        horizon : str or timedelta, or a list of them
            How far ahead to look, such as "52 weeks". The first of a list is the main one. Each further one repeats the
            columns that depend on it, as in `expected_purchases_13_weeks`.
        spend : FittedModel or CohortFits, optional
            A fitted spend model. Without it there are no columns of money.
        covariates : Covariates or DataFrame, optional
            The tables that hold the models' covariates. Time-varying ones must reach to the end of the horizon.
        time_unit : str, optional
            The unit of a summary that was made by hand, and so does not carry one. By default it is weeks.
        weights : str, optional
            A column with the number of customers that each row stands for in totals.
        annual_discount_rate : float or str
            Such as 0.1 or "10%".
        margin : float or str
            The share of revenue that counts as value, such as 0.3 or "30%".
        interval_level : float
            How often an interval is meant to hold the truth.
        more_horizons : list of str
            Further horizons, as in a list given for `horizon`.
        alive_after : str or timedelta, optional
            Adds to a customer's scores the chance of being alive that much later, also if they buy nothing until then.
        prediction_intervals : bool
            Adds to a customer's scores `purchases_low` and `purchases_high`, an interval for their number of purchases.
        purchase_counts : list of int
            Adds for each the chance of exactly that many purchases within the horizon, as in `p_exactly_2`.
        lifecycle : bool
            Adds `lifecycle`, `days_to_next_purchase`, `past_revenue`, `total_value` and `value_percentile`. It takes
            a further pass over the summary.

        Returns
        -------
        pandas or Spark DataFrame
            The columns of `customer_clv`; for Spark the frame is lazy. `p_alive` is the chance of not having left.
            `p_purchase`, `expected_purchases` and `expected_revenue` are for the horizon. `horizon_clv` is the
            discounted margin within the horizon, and `clv` that of all future purchases.

        Examples
        --------
        >>> import clvspark as clv
        >>> summary = clv.summarize(clv.simulate_orders(2000), cohort_period="quarter")
        >>> purchases, spend = clv.ParetoNBD().fit_cohorts(summary), clv.GammaGamma().fit_cohorts(summary)
        >>> scores = purchases.predict(summary, "26 weeks", spend=spend, margin=0.3)
        >>> best = scores.nlargest(10, "clv")[["customer_id", "p_alive", "expected_purchases", "clv"]]
        >>> bool(best["p_alive"].min() > 0.5)
        True
        """
        sources = {"spend": spend, "covariates": covariates, "time_unit": time_unit, "weights": weights}
        terms = {"annual_discount_rate": annual_discount_rate, "margin": margin, "interval_level": interval_level}
        extras = {
            "alive_after": alive_after,
            "prediction_intervals": prediction_intervals,
            "purchase_counts": purchase_counts,
        }
        scorer, frame = self._prepared(summary, horizon, more_horizons=more_horizons, **sources, **terms, **extras)
        if not lifecycle:
            return cast(SameFrame, scorer.predict(frame))
        with scored(scorer, frame) as (customers, _):
            return cast(SameFrame, customers)

    @public(predict, ("covariates", "time_unit", "weights", *SCORES_ONLY))
    def register_function(
        self,
        name: str,
        spark: Session | None,
        horizon: Length = "52 weeks",
        *,
        among: Frame | None = None,
        **options: Any,
    ) -> None:
        """Make this model a SQL function of a Spark session, which scores the rows of a summary within a query.

        It takes a struct of a summary's columns, with any static covariates among them, and gives a struct of the
        scores of `customer_clv`.

        Parameters
        ----------
        name : str
            The function's name, as in `SELECT customer_id, name(struct(*)).clv FROM summary`.
        spark : SparkSession
            The session that is to have it.
        among : DataFrame, optional
            The summary of the customers among whom `value_percentile` ranks a row. Without it that score is null.

        Returns
        -------
        None
        """
        spend = options.pop("spend", None)
        function = ScoreFunction(self, value_settings(horizon, **options), spend=spend)
        (function if among is None else function.among(among)).register(spark, name)

    @public(predict, SCORES_ONLY)
    def cohort_values(
        self, summary: Frame, horizon: Length | Sequence[Length] = "52 weeks", **options: Any
    ) -> pd.DataFrame:
        """Add up the scores of each cohort, with intervals.

        Returns
        -------
        pandas.DataFrame
            The columns of `cohort_clv`, with one row a cohort. A summary without cohorts is one, called `all`.
            `total_clv` is what its customers are still worth, and `new_customer_clv` what one like them is worth at
            acquisition. Columns that end in `_low` and `_high` are the ends of intervals.

        Examples
        --------
        >>> import clvspark as clv
        >>> summary = clv.summarize(clv.simulate_orders(2000), cohort_period="quarter")
        >>> purchases, spend = clv.ParetoNBD().fit_cohorts(summary), clv.GammaGamma().fit_cohorts(summary)
        >>> values = purchases.cohort_values(summary, spend=spend, margin=0.3)
        >>> values["cohort"].tolist()
        ['2023-Q1', '2023-Q2', '2023-Q3', '2023-Q4', '2024-Q1']
        >>> bool((values["total_clv_low"] < values["total_clv"]).all())
        True
        """
        return self.totals(summary, "cohort", horizon, **options)

    @public(predict, SCORES_ONLY)
    def totals(
        self, summary: Frame, by: str | None = None, horizon: Length | Sequence[Length] = "52 weeks", **options: Any
    ) -> pd.DataFrame:
        """Add up the scores of all customers or of groups of cohorts, with intervals.

        Parameters
        ----------
        by : str, optional
            "cohort", as in `cohort_values`; "period", for the period of acquisition; or a column that the summary was
            split `by`, such as "channel". Without it there is one row for all customers.

        Returns
        -------
        pandas.DataFrame
            The totals of `base_clv` for each group. Cohorts' errors go together, so these intervals are not sums.

        Examples
        --------
        >>> import clvspark as clv
        >>> summary = clv.summarize(clv.simulate_orders(500), cohort_period="quarter")
        >>> clv.ParetoNBD().fit_cohorts(summary).totals(summary)["customers"].tolist()
        [500]
        """
        totals, as_of = (
            CohortTotals.of(*self._prepared(summary, horizon, EACH_CUSTOMER, **options)),
            as_of_date(summary),
        )
        values = totals.values() if by == "cohort" else totals.grouped(by)
        return values if as_of is None else values.assign(as_of=pd.Timestamp(as_of))

    @public(predict, SCORES_ONLY)
    def forecast(self, summary: Frame, horizon: Length | Sequence[Length] = "52 weeks", **options: Any) -> pd.DataFrame:
        """Forecast the purchases and revenue of each cohort by calendar month, for up to 120 months.

        Returns
        -------
        pandas.DataFrame
            The columns of `cohort_forecast`. A row has the `expected_purchases` and `expected_revenue` of a `cohort`
            from `first_day` to `last_day` of a `month`. With several horizons the rows reach to the longest, a month
            in which another ends has two rows, and each horizon's columns are null beyond it.

        Examples
        --------
        >>> import clvspark as clv
        >>> summary = clv.summarize(clv.simulate_orders(2000), cohort_period="quarter")
        >>> purchases, spend = clv.ParetoNBD().fit_cohorts(summary), clv.GammaGamma().fit_cohorts(summary)
        >>> months = purchases.forecast(summary, "90 days", spend=spend)
        >>> months.groupby("month")["expected_revenue"].sum().index.strftime("%Y-%m").tolist()
        ['2025-01', '2025-02', '2025-03']
        """
        require(summary, ["as_of"], "a forecast by month")
        if (as_of := as_of_date(summary)) is None:
            raise InputError("A forecast by month needs a summary with rows, all of one `as_of`. Filter the summary.")
        scorer, frame = self._prepared(summary, horizon, EACH_CUSTOMER, PROFIT, **options)
        horizons = scorer.value.horizons
        ends = month_ends(as_of, horizons)
        if ends[-1] < max(each.days for each in horizons.values()):
            warn_caller(
                "long_horizon",
                "The forecast by month stops after 120 months. `cohort_values` covers the whole horizon.",
            )
        return CohortTotals.of(scorer, frame, ends).months(as_of, horizons)

    @public(predict, ("covariates", *SCORES_ONLY))
    def scenario(
        self,
        summary: Frame,
        baseline: Covariates | Frame,
        alternative: Covariates | Frame,
        horizon: Length | Sequence[Length] = "52 weeks",
        **options: Any,
    ) -> scenarios.Scenario:
        """Compare two futures of the time-varying covariates, such as a year with a promotion and one without.

        Parameters
        ----------
        baseline : Covariates or DataFrame
            All the models' covariates, from the first purchase to the end of the horizon.
        alternative : Covariates or DataFrame
            Time-varying covariates that differ from `as_of` on. Whatever a calendar leaves out is as in the baseline.

        Returns
        -------
        Scenario
            The frames `customers` and `cohorts`, with the forecasts under each future and their difference.

        Examples
        --------
        >>> import pandas as pd
        >>> import clvspark as clv
        >>> summary = clv.summarize(clv.simulate_orders(200), cohort_period=None)
        >>> params = {"r": 0.55, "alpha": 10.6, "s": 0.6, "beta": 11.7, "purchase.sale": 0.4}
        >>> model = clv.ParetoNBD().with_params(params)
        >>> usual = pd.DataFrame({"date": pd.date_range("2023-01-01", "2026-01-01", freq="MS"), "sale": 0})
        >>> sale = pd.DataFrame({"date": ["2025-06-01", "2025-07-01"], "sale": [1, 0]})
        >>> bool(model.scenario(summary, usual, sale).cohorts["incremental_purchases"].sum() > 0)
        True
        """
        return scenarios.compare(
            lambda given: self._prepared(summary, horizon, EACH_CUSTOMER, covariates=given, **options),
            baseline,
            alternative,
        )

    @public(predict, SCORES_ONLY)
    def new_customer(
        self,
        values: Mapping[str, Any] | None = None,
        horizon: Length | Sequence[Length] = "52 weeks",
        *,
        acquired: Date | None = None,
        **options: Any,
    ) -> pd.Series:
        """Value a customer who is yet to be acquired.

        Parameters
        ----------
        values : dict, optional
            The customer's static covariates by name, and their `cohort` for models by cohort.
        acquired : date or str, optional
            The day of the first purchase. It is needed only with time-varying covariates or seasons.

        Returns
        -------
        pandas.Series
            The scores of `predict`, which are of repeat purchases. Those that end in `_with_first` add the first
            purchase, valued as any other: `clv_with_first` is the most that acquiring the customer may cost.

        Examples
        --------
        >>> import clvspark as clv
        >>> purchases = clv.ParetoNBD().with_params({"r": 0.55, "alpha": 10.6, "s": 0.6, "beta": 11.7})
        >>> spend = clv.GammaGamma().with_params({"p": 6.25, "q": 3.74, "gamma": 15.4})
        >>> round(float(purchases.new_customer(spend=spend, margin=0.3)["clv_with_first"]), 1)
        61.8
        """
        scorer, frame = self._prospect(values, acquired, horizon=horizon, **options)
        return prospects.with_first_purchase(scorer(frame), scorer.value, self._trained.pooled.signed_up)

    def _prospect(
        self, values: Any, acquired: Any, covariates: GivenCovariates = None, **options: Any
    ) -> tuple[Scorer, Frame]:
        values, purchases = {} if values is None else dict(values), self._trained
        label = str(values.get("cohort"))
        if "cohort" in values and purchases.cohorts and purchases.for_cohort(label) is purchases.pooled:
            warn_caller(
                "pooled_cohort", f"The cohort {label!r} has no model of its own, so that of all customers is used."
            )
        covariates = prospects.covariates(covariates, values, purchases.pooled.seasons)
        models = [each.pooled for each in (purchases, trained_spend(options.get("spend"))) if each]
        summary = prospects.summary(models, values, acquired)
        scorer, frame = self._scorer_with(summary, covariates=covariates, **options)
        return replace(scorer, purchases=scorer.purchases.for_new_customers(str(summary["cohort"].iloc[0]))), frame

    @public()
    def retention(
        self, periods: int = 12, *, values: Mapping[str, Any] | None = None, annual_discount_rate: float | str = 0.10
    ) -> pd.DataFrame:
        """For a model of subscriptions, give retention by period and the expected remaining lifetime.

        Parameters
        ----------
        periods : int
            How many renewals to show.
        values : dict, optional
            The subscriber's static covariates by name, and their `cohort` for models by cohort.
        annual_discount_rate : float or str
            Such as 0.1 or "10%".

        Returns
        -------
        pandas.DataFrame
            One row a `period`, from 0. `survival` is the share who make that many renewals, and `retention` that
            share among those who made the one before. `remaining_periods` is how many more they are expected to
            make, or NaN if the model puts no bound on it. `discounted_remaining_periods` is the same discounted.
        """
        periods = fields.argument("periods", periods, fields.whole(0, 10_000))
        scorer, frame = self._prospect(values, None, annual_discount_rate=annual_discount_rate)
        return retention(next(scorer.parts(frame))[1], np.ones(1), periods)

    @public()
    def count_probabilities(
        self,
        counts: ArrayLike,
        horizon: Length | ArrayLike = "52 weeks",
        *,
        start: Length | ArrayLike | None = None,
        values: Mapping[str, Any] | None = None,
        acquired: Date | None = None,
        covariates: Covariates | Frame | None = None,
    ) -> np.ndarray:
        """Give the chance that a new customer makes exactly so many repeat purchases within a span of time.

        Parameters
        ----------
        counts : int or array of int
            The numbers of purchases.
        horizon, start : duration or number, or arrays of them
            The length of the span, and the time from the first purchase to its beginning. Numbers are in the model's
            time unit. `start` needs the Pareto/NBD or the GGom/NBD.
        values : dict, optional
            The customer's static covariates by name, and their `cohort` for models by cohort.
        acquired : date or str, optional
            The day of the first purchase. It is needed only with time-varying covariates or seasons.
        covariates : Covariates or DataFrame, optional
            A calendar of the model's time-varying covariates.

        Returns
        -------
        numpy.ndarray
            The probabilities. `counts`, `horizon` and `start` broadcast against each other, as arrays do.
        """
        counts, lengths, starts = prospects.count_arguments(counts, horizon, start, self._trained.pooled.time_unit)
        reach = f"{max((lengths + starts).max(initial=0.0), 1e-3):.17g} weeks"
        scorer, frame = self._prospect(values, acquired, covariates, horizon=reach)
        return prospects.count_probabilities(next(scorer.parts(frame))[1], counts, lengths, starts)


@dataclass(frozen=True)
class ScoreFunction:
    """A model with its terms, as a function from rows of a summary to their scores, for SQL and for MLflow."""

    model: Forecasts
    value: ValueSettings
    covariates: GivenCovariates = None
    spend: Forecasts | None = None
    ranks: Ranks | None = None  # of the customers among whom `value_percentile` is

    def among(self, summary: Frame, covariates: GivenCovariates = None) -> ScoreFunction:
        """The same, with the ranks of these customers."""
        totals = CohortTotals.of(*scorer_of(self.model, summary, self.value, self.spend, covariates, None, ignore))
        return replace(self, ranks=totals.ranks())

    @property
    def _components(self) -> list[TrainedCohorts]:
        spend = trained_spend(self.spend or getattr(self.model, "spend", None))
        return [trained(self.model), *filter(None, [spend])]

    @property
    def inputs(self) -> dict[str, str]:
        """The columns that it reads, with their Spark types."""
        models = [each.pooled for each in self._components]
        numbers = [name for each in models for name in summary_columns(each.family, each.include_first, False)]
        numbers += ["first_order_value"] * (len(models) > 1)
        if not self.model._further_columns:  # Under the default, a summary has no optional statistics.
            numbers += optional_statistics(models[0].family)
        kinds = {"cohort": "string", "as_of": "date", "time_unit": "string"}
        kinds |= {"signup_date": "date"} if models[0].signed_up else {}
        kinds |= dict.fromkeys([*numbers, *self.model._further_columns], "double") | {"frequency": "bigint"}
        features = [feature for each in models for feature in each.features if feature.name not in each.seasons]
        return kinds | {feature.name: "double" if feature.levels is None else "string" for feature in features}

    @property
    def outputs(self) -> dict[str, str]:
        purchases, *spend = self._components
        return Scorer(purchases, next(iter(spend), None), BatchLayout("week"), self.value, True).columns | {
            "horizon_days": "double"
        }

    def __call__(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A row with no `frequency`, as an outer join leaves, gets null scores."""
        require(rows, ["frequency"], "scoring")
        known = rows.reset_index(drop=True).dropna(subset="frequency")
        require_same_clock(known, trained(self.model).pooled)
        # A season starts from the date of the summary, so rows of several dates are scored apart.
        dates = pd.factorize(known["as_of"])[0] if "as_of" in rows else np.zeros(len(known))
        scores = pd.concat([self._scores(part) for _, part in known.groupby(dates)] or [pd.DataFrame()])
        text = {name: object for name, kind in self.outputs.items() if kind == "string"}
        return scores.reindex(index=range(len(rows)), columns=list(self.outputs)).astype(text).set_axis(rows.index)

    def _scores(self, rows: pd.DataFrame) -> pd.DataFrame:
        self.model._require_one_date(rows)
        scorer, frame = scorer_of(self.model, rows, self.value, self.spend, self.covariates)
        scorer = replace(scorer, with_lifecycle=True)
        columns = scorer(frame, scorer.next_purchase, lambda part, rows, scores: part.standing(scores, rows))
        columns["value_percentile"] = (
            self.ranks.percentile(columns["value_percentile"]) if self.ranks else np.full(len(rows), np.nan)
        )
        return scorer.with_horizon(pd.DataFrame(columns, rows.index))

    def register(self, spark: Any, name: str) -> None:
        from clvspark.engines import batches_spark

        batches_spark.register(spark, name, self, self.outputs)
