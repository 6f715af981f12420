"""Each customer's scores, computed on a batch. The same code runs on a pandas frame and inside a Spark UDF."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from clvspark.config.model import ValueSettings
from clvspark.customers.columns import require
from clvspark.customers.covariates.attach import GivenCovariates, map_customers
from clvspark.customers.covariates.encoding import BatchLayout, by_cohort
from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import FitError, SettingsError
from clvspark.findings import Warn, warn_caller
from clvspark.models.family import Family
from clvspark.models.posterior import PosteriorPredictive, Questions, forecast
from clvspark.models.rows import Rows
from clvspark.numerics.jets import Array
from clvspark.timeunits import continuous_rate
from clvspark.valuation.fitting.trained import TrainedCohorts, TrainedModel
from clvspark.valuation.scoring.lifecycle import GRID_DAYS, lifecycle, next_purchase, past_revenue
from clvspark.valuation.scoring.readiness import prepare

IDENTITY = ("customer_id", "cohort", "as_of", "frequency", "recency", "age")
LIFETIME = ("discounted_purchases", "clv")
_MAY_BE_NULL = ("remaining_periods", "chance_in_a_year", "days_to_next_purchase")
_BOOTSTRAPPED = ("p_alive", "expected_purchases", "expected_order_value", "expected_revenue", "horizon_clv", "clv")
_MONEY = (
    "expected_order_value",
    "expected_revenue",
    "horizon_clv",
    "clv",
    "spend_source",
    "past_revenue",
    "total_value",
)
ROWS_AT_A_TIME = 250_000
MAX_FORECAST_MONTHS = 120
Finish = Callable[["CohortBatch", pd.DataFrame, dict[str, Array]], dict[str, Array]]
_SMALL_PART, _ROWS_TOGETHER = 500, 100_000
_VALUES_AT_A_TIME = 4_000_000  # customers times their replicates, or times the months that are forecast


def days_ahead(value: ValueSettings) -> float:
    return max(duration.days for duration in (*value.horizons.values(), value.alive_after or value.horizon))


@dataclass(frozen=True)
class Scorer:
    purchases: TrainedCohorts
    spend: TrainedCohorts | None
    layout: BatchLayout
    value: ValueSettings
    with_lifecycle: bool = False

    @classmethod
    def of(
        cls,
        purchases: TrainedCohorts,
        summary: Frame,
        value: ValueSettings,
        spend: TrainedCohorts | None = None,
        covariates: GivenCovariates = None,
        time_unit: str | None = None,
        warn: Warn = warn_caller,
        weights: str | None = None,
    ) -> tuple[Scorer, Frame]:
        """The function that scores batches, and the frame whose batches it reads."""
        if purchases.pooled.family.kind != "purchases":
            raise SettingsError("This is a spend model. Call `predict` on a purchase model, with this one as `spend=`.")
        given = [each for each in (purchases, spend) if each is not None]
        require(summary, ["cohort"] if any(each.cohorts for each in given) else [], "scoring by cohort")
        models = [each.pooled for each in given]
        attached = prepare(summary, models, covariates, time_unit, days_ahead(value), warn, weights)
        return cls(purchases, spend, attached.layout, value), attached.frame

    @property
    def has_lifetime(self) -> bool:
        """Recurring seasons are known for ever. Dated covariates are not, so no lifetime value can be given."""
        layout = self.layout
        return layout.calendar is None or (layout.calendar.days is None and not layout.own_count)

    @property
    def discount(self) -> float:
        return continuous_rate(self.value.annual_discount_rate)

    @property
    def replicates(self) -> int:
        """How many bootstrap draws the pooled models have in common."""
        draws = [each.pooled.draws for each in (self.purchases, self.spend) if each is not None]
        return min(0 if each is None else len(each) for each in draws)

    @property
    def rows_at_a_time(self) -> int:
        """So that a task's memory does not grow with the horizon."""
        months = min(days_ahead(self.value) / 30, MAX_FORECAST_MONTHS) + len(self.value.horizons)
        return min(ROWS_AT_A_TIME, int(_VALUES_AT_A_TIME / max(self.replicates, months)))

    @property
    def columns(self) -> dict[str, str]:
        """The scores' names and Spark types, in order."""
        names = ["p_alive", "p_purchase", "expected_purchases", "expected_order_value", "expected_revenue"]
        names = self.offered(*names, "discounted_purchases", "horizon_clv", "clv")
        if self.replicates:
            names += [name + end for name in self.offered(*_BOOTSTRAPPED) for end in ("_low", "_high")]
        by_horizon = self.offered("p_purchase", "expected_purchases", "expected_revenue", "horizon_clv")
        names += [name + end for end in self.value.horizons if end for name in by_horizon]
        if getattr(self.purchases.pooled.family, "contractual", False):
            names.append("remaining_periods")
        if self.value.alive_after:
            names += ["p_alive_later", "p_alive_if_silent"]
        names += [f"p_exactly_{count}" for count in self.value.purchase_counts]
        if self.with_lifecycle:
            names += self.offered("past_revenue", "total_value", "value_percentile", "days_to_next_purchase")
        columns = dict.fromkeys(names, "double") | ({"lifecycle": "string"} if self.with_lifecycle else {})
        if self.value.prediction_intervals:
            columns |= {"purchases_low": "bigint", "purchases_high": "bigint"}
        return columns | dict.fromkeys(self.offered("model_source", "spend_source"), "string")

    @property
    def ranked(self) -> str:
        """The score that `value_percentile` is of. Without amounts it counts purchases."""
        return "clv" if self.has_lifetime and self.discount else "horizon_clv"

    def basics(self, posterior: PosteriorPredictive) -> dict[str, Array]:
        lifetime = posterior.purchases(np.inf, self.discount) if self.has_lifetime else posterior.p_alive * np.nan
        answers = {"p_alive": posterior.p_alive, "discounted_purchases": lifetime}
        for end, horizon in self.value.horizons.items():
            answers["expected_purchases" + end] = posterior.purchases(horizon.weeks)
            answers["horizon_purchases" + end] = posterior.purchases(horizon.weeks, self.discount)
        return answers

    def everything(self, posterior: PosteriorPredictive) -> dict[str, Array]:
        value = self.value
        answers = self.basics(posterior)
        answers |= {"p_purchase" + end: posterior.p_purchase(each.weeks) for end, each in value.horizons.items()}
        if "remaining_periods" in self.columns:
            answers["remaining_periods"] = posterior.purchases(np.inf)
        if value.alive_after:
            answers["p_alive_later"] = posterior.survival(value.alive_after.weeks)
        answers |= {
            f"p_exactly_{n}": posterior.count_probability(value.horizon.weeks, n) for n in value.purchase_counts
        }
        if value.prediction_intervals:
            answers["purchases_low"] = posterior.count_quantile(value.horizon.weeks, (1 - value.interval_level) / 2)
            answers["purchases_high"] = posterior.count_quantile(value.horizon.weeks, (1 + value.interval_level) / 2)
        return answers

    def next_purchase(self, posterior: PosteriorPredictive) -> dict[str, Array]:
        """Null where dated covariates are known for less than a year, which is how far this looks."""
        if not self.has_lifetime and days_ahead(self.value) < GRID_DAYS[-1]:
            return dict.fromkeys(("chance_in_a_year", "days_to_next_purchase"), posterior.p_alive * np.nan)
        return next_purchase(posterior)

    def offered(self, *names: str) -> list[str]:
        """These names, less those of money if there is no spend model."""
        return [name for name in names if self.spend is not None or name not in _MONEY]

    def predict(self, frame: Frame, keep: Sequence[str] = IDENTITY) -> Frame:
        """The columns of `customer_clv`, but for those of the lifecycle."""
        return self.with_horizon(map_customers(frame, self, keep, self.columns))

    def with_horizon(self, scores: Frame) -> Frame:
        return engine_of(scores).with_columns(scores, {"horizon_days": self.value.horizon.days})

    def parts(
        self, batch: pd.DataFrame, size: int | None = None, split: bool = False
    ) -> Iterator[tuple[Array, CohortBatch]]:
        """The batch by cohort, with the positions of each part's rows."""
        histories = self.purchases.pooled.rows(batch, self.layout)
        orders = None if self.spend is None else self.spend.pooled.rows(batch, self.layout)
        if orders is not None and self.spend is not None:
            orders = orders.with_columns_of(histories, getattr(self.spend.pooled.family, "borrowed", ()))
        split = bool(split or self.purchases.cohorts or (self.spend and self.spend.cohorts))
        for label, index in by_cohort(batch, split, size):
            yield index, CohortBatch(self, label, histories.take(index), None if orders is None else orders.take(index))

    def __call__(
        self, batch: pd.DataFrame, also: Questions | None = None, finish: Finish | None = None
    ) -> dict[str, Array]:
        """The `columns`. A caller who wants more of each cohort asks `also`, and adds to the scores in `finish`."""
        kinds = {"double": float, "bigint": np.int64, "string": object}
        result: dict[str, Array] = {name: np.empty(len(batch), kinds[kind]) for name, kind in self.columns.items()}

        def questions(posterior: PosteriorPredictive) -> dict[str, Array]:
            return self.everything(posterior) | (also(posterior) if also else {})

        for index, part, answers in self.answered(batch, questions, split=finish is not None):
            scores = part.scores(answers)
            scores |= (finish(part, batch.iloc[index], scores) if finish else {}) | part.intervals() | part.sources()
            for name, column in result.items():
                column[index] = scores[name]
        return result

    def answered(
        self, batch: pd.DataFrame, questions: Questions, split: bool = False
    ) -> Iterator[tuple[Array, CohortBatch, dict[str, Array]]]:
        """As `parts`, with the answers of each."""
        parts, asked = itertools.tee(self.parts(batch, self.rows_at_a_time, split))
        answers = ask_each(((part, part.purchases.point[None]) for _, part in asked), questions, self.rows_at_a_time)
        for (index, part), found in zip(parts, answers, strict=True):
            yield index, part, {name: each[0] for name, each in found.items()}


@dataclass(frozen=True)
class CohortBatch:
    """Customers of one cohort, with the models that score them."""

    scorer: Scorer
    label: str
    histories: Rows
    orders: Rows | None

    @property
    def purchases(self) -> TrainedModel:
        return self.scorer.purchases.for_cohort(self.label)

    @property
    def spend(self) -> TrainedModel | None:
        return None if self.scorer.spend is None else self.scorer.spend.for_cohort(self.label)

    def sources(self) -> dict[str, Any]:
        return {"model_source": self.purchases.source, "spend_source": self.spend and self.spend.source}

    def ask(self, questions: Questions, point: Array | None = None) -> dict[str, Array]:
        point = self.purchases.point if point is None else point
        ahead = np.inf if self.scorer.has_lifetime else days_ahead(self.scorer.value) / 7
        return forecast(self.purchases.for_layout(self.scorer.layout), point, self.histories, ahead, questions)

    def under(self, family: Family) -> CohortBatch:
        """The same customers and estimates, under another family with the same parameters."""
        purchases = TrainedCohorts(self.scorer.purchases.pooled, {self.label: self.purchases.with_family(family)})
        return replace(self, scorer=replace(self.scorer, purchases=purchases))

    def order_moments(self, point: Array | None = None) -> tuple[Array, Array, Array]:
        """Without a spend model every order is worth 1, so that values count purchases."""
        if self.spend is None or self.orders is None:
            return (np.ones(len(self.histories)),) * 3
        return self.spend.order_moments(self.orders, self.scorer.layout, point)

    @cached_property
    def moments(self) -> tuple[Array, Array, Array]:
        return self.order_moments()

    def scores(self, answers: dict[str, Array]) -> dict[str, Array]:
        """From the answers to `everything`."""
        if later := self.scorer.value.alive_after:
            columns = {**self.histories.columns, "age": self.histories["age"] + later.weeks}
            older = replace(self, histories=replace(self.histories, columns=columns))
            answers |= older.ask(lambda posterior: {"p_alive_if_silent": posterior.p_alive})
        return self.valued(answers, self.moments[0])

    def standing(self, scores: dict[str, Array], summary: pd.DataFrame) -> dict[str, Array]:
        """`value_percentile` is as yet the value that is to be ranked."""
        past, chance, rows = past_revenue(summary), scores["chance_in_a_year"], self.histories
        label = lifecycle(scores["p_alive"], chance, rows["frequency"], 7 * rows["age"])
        return {
            "lifecycle": np.where(np.isnan(chance), np.array(None), label),
            "past_revenue": past,
            "total_value": self.scorer.value.profit(past) + scores["clv"],
            "value_percentile": scores[self.scorer.ranked],
        }

    def valued(self, answers: dict[str, Array], order_value: Array) -> dict[str, Array]:
        """Add the money to forecasts of purchases, and let nothing through that is not a number."""
        profit, scores = self.scorer.value.profit(order_value), {**answers, "expected_order_value": order_value}
        for name in [name for name in answers if name.startswith("horizon_purchases")]:
            end = name.removeprefix("horizon_purchases")
            scores["expected_revenue" + end] = order_value * answers["expected_purchases" + end]
            scores["horizon_clv" + end] = profit * answers[name]
        with np.errstate(invalid="ignore"):
            scores["clv"] = profit * answers["discounted_purchases"]
        for name, column in scores.items():
            finite = np.isfinite(column)
            if name in _MAY_BE_NULL or name in LIFETIME and not (self.scorer.discount and self.scorer.has_lifetime):
                scores[name] = np.where(finite, column, np.nan)
            elif not finite.all():
                row = finite.argmin() % len(self.histories)
                history = ", ".join(f"{key} {self.histories[key][row]:g}" for key in ("frequency", "recency", "age"))
                raise FitError(
                    f"{name} cannot be computed for a customer of cohort {self.label} ({history}, in weeks) under "
                    f"{self.purchases!r}. Check that customer's covariates and amounts for extreme values."
                )
        return scores

    def intervals(self) -> dict[str, Array]:
        """Percentiles of the scores over the bootstrap's draws. A fit that lost its draws gives nulls."""
        if not self.scorer.replicates:
            return {}
        draws = [model.draws for model in (self.purchases, self.spend) if model is not None]
        pairs = [] if any(each is None for each in draws) else zip(*draws, strict=False)
        drawn = [self.valued(self.ask(self.scorer.basics, pair[0]), self.order_moments(pair[-1])[0]) for pair in pairs]
        level, result = self.scorer.value.interval_level, {}
        tails = [(1 - level) / 2, (1 + level) / 2]
        for name in _BOOTSTRAPPED:
            values = [each[name] for each in drawn] or [np.full(len(self.histories), np.nan)]
            result[name + "_low"], result[name + "_high"] = np.quantile(values, tails, axis=0)
        return result


def ask_each(
    requests: Iterable[tuple[CohortBatch, Array]], questions: Questions, most_rows: int = _ROWS_TOGETHER
) -> Iterator[dict[str, Array]]:
    """For each part and some points, answers with a row for each point.

    Small parts of one family are forecast in one calculation. Apart, Python's overhead would be most of it.
    """
    waiting: list[tuple[CohortBatch, Array]] = []
    rows = 0
    for part, points in requests:
        can_wait = len(part.histories) <= _SMALL_PART and part.purchases.model.takes_many_points
        if waiting and (
            not can_wait
            or rows > min(most_rows, _ROWS_TOGETHER)
            or part.purchases.family != waiting[0][0].purchases.family
        ):
            yield from _ask_together(waiting, questions)
            waiting, rows = [], 0
        if can_wait:
            waiting.append((part, points))
            rows += len(points) * len(part.histories)
        else:
            each = [part.ask(questions, point) for point in points]
            yield {name: np.array([answers[name] for answers in each]) for name in each[0]}
    yield from _ask_together(waiting, questions) if waiting else ()


def _ask_together(requests: list[tuple[CohortBatch, Array]], questions: Questions) -> Iterator[dict[str, Array]]:
    blocks = [part.histories.take(np.tile(np.arange(len(part.histories)), len(own))) for part, own in requests]
    points, number = np.unique(np.vstack([own for _, own in requests]), axis=0, return_inverse=True)
    number = np.repeat(number.ravel(), [len(part.histories) for part, own in requests for _ in own])
    rows = Rows.concat(blocks)
    rows = replace(rows, columns=rows.columns | {"cohort": number.astype(float)})
    answers, start = replace(requests[0][0], histories=rows).ask(questions, points), 0
    for (_, own), block in zip(requests, blocks, strict=True):
        yield {name: each[start : start + len(block)].reshape(len(own), -1) for name, each in answers.items()}
        start += len(block)
