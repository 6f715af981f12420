"""Everything that the report is written from. None of it names a customer."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from clvspark.planning.plans import Plans
from clvspark.validation.evaluation import Validation


@dataclass(frozen=True)
class HoldoutFacts:
    """`metrics` and `curves` have the rows of their tables. `family` is the model that the report is about."""

    family: str
    cutoff: dt.date
    as_of: dt.date
    metrics: pd.DataFrame
    curves: pd.DataFrame

    @classmethod
    def of_model(cls, validation: Validation, name: str, level: float) -> "HoldoutFacts":
        curves = replace(validation, models={name: validation.models[name]}).all_curves(level)
        return cls(name, validation.cutoff, validation.holdout.as_of, validation.metrics, curves)

    def of(self, family: str, cohort: str = "all") -> pd.Series:
        rows = self.metrics[(self.metrics["family"] == family) & (self.metrics["cohort"] == cohort)]
        return rows.set_index("metric")["value"].astype(float)

    def tracking(self) -> pd.DataFrame:
        rows = self.curves[(self.curves["curve"] == "tracking") & (self.curves["family"] == self.family)]
        rows = rows.sort_values("x")
        return rows.assign(
            period_end=pd.Timestamp(self.cutoff) + pd.to_timedelta(rows["x"], unit="D"),
            period_days=rows["x"].diff().max(),
            cumulative_actual=rows["actual"].cumsum(),
            cumulative_expected=rows["expected"].cumsum(),
        )


@dataclass(frozen=True)
class BacktestFacts:
    """`errors` are those of the total of `kind` over `days`, relative to the outcome, by origin and method."""

    kind: str
    errors: pd.DataFrame
    days: int

    def typical(self, method: str | None = None) -> float:
        """Of the model in use, or of another method."""
        return float(self.errors[method or self.errors.columns[0]].abs().mean())


@dataclass(frozen=True)
class Facts:
    """`cohorts` has the rows of `cohort_clv`. `measure` is the column of it that the report leads with.

    `relative_interval` holds the ends of the whole base's interval, as multiples of its total. `models` has a row for
    each fit, and `tables` the numbers of the plots that the data allows. The `left_censored` cohorts are not ranked.
    """

    title: str
    currency: str
    horizon: str
    margin: float
    discount_rate: float
    level: float
    description: pd.Series
    cohorts: pd.DataFrame
    measure: str
    relative_interval: tuple[float, float]
    models: pd.DataFrame
    tables: Mapping[str, pd.DataFrame]
    holdout: HoldoutFacts | None
    choice: str
    cautions: Sequence[str]
    footer: str
    plans: Plans
    left_censored: Sequence[str] = ()
    young: Sequence[str] = ()
    learned: Sequence[str] = ()  # what a calibrated model found and assumes
    season: pd.Series | None = None
    backtest: BacktestFacts | None = None

    @property
    def unranked(self) -> list[str]:
        """Cohorts whose value says too little about their own new customers to compare them."""
        pooled = self.cohorts.loc[self.cohorts["model_source"] == "pooled", "cohort"] if len(self.cohorts) > 1 else ()
        return sorted({*pooled, *self.left_censored, *self.young})

    @property
    def from_signup(self) -> bool:
        return bool(self.description.get("signed_up", 0) > self.description["customers"] / 2)

    @property
    def money(self) -> bool:
        return self.measure != "expected_purchases"

    @property
    def unit(self) -> str:
        """What stands before a figure of the `measure`: the currency, or nothing for purchases."""
        return self.currency if self.money else ""

    @property
    def lifetime(self) -> bool:
        return self.measure == "total_clv"

    @property
    def customers(self) -> int:
        return int(self.cohorts["customers"].sum())

    def total(self, column: str | None = None) -> float:
        return float(self.cohorts[column or self.measure].sum(skipna=False))
