"""The sections that say what is fitted, how it is valued and how it is tested."""

import datetime as dt
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from clvspark.config import fields, needs
from clvspark.config.fields import Unnamed, choice, flag, many, mapping, number, setting, share, text, whole
from clvspark.errors import SettingsError
from clvspark.models.statistics import CALIBRATION, Statistic
from clvspark.numerics.jets import Array
from clvspark.timeunits import Duration

AUTO = "auto"
CALIBRATED = "calibrated"
PLAIN = "pareto_nbd"  # what `calibrated` builds on
MAX_BOOTSTRAP = 10_000
MAX_HORIZONS = 24
MAX_CHURN = 0.9
Money = TypeVar("Money", float, Array)


def family(value: object) -> str:
    from clvspark.models.registry import purchase_families  # SciPy is slow to import, and most commands name no family

    return str(choice(CALIBRATED, *purchase_families(), AUTO)(value))


def period(value: object) -> str:
    word = str(value).strip().lower()
    written = f"1 {word.replace('annual', 'year').removesuffix('ly')}" if word.isalpha() else value
    if (duration := fields.horizon(written)).days < 1:
        raise SettingsError(f"{value!r} is shorter than a day. Use a period such as '1 month'.")
    return str(duration)


def _belief(value: object) -> float | tuple[float, float]:
    if not isinstance(value, list | tuple):
        return float(number()(value))
    if len(value) != 2 or not number()(value[0]) < number()(value[1]):
        raise SettingsError(f"{value!r} is not a range. Write its low end and then its high end, as in [0.3, 0.9].")
    return float(value[0]), float(value[1])


def prior(value: object) -> Any:
    """Likely values by parameter, or a stored model: its path, or in Python the model itself."""
    if isinstance(value, Mapping):
        return mapping(_belief)(value)
    value = getattr(value, "model", value)  # of an estimate
    return value if hasattr(value, "to_json") else text(value)


def replicates(value: object) -> int:
    count: int = whole(0, MAX_BOOTSTRAP)(value)
    if 0 < count < 20:
        raise SettingsError(f"{count} replicates are too few for an interval. Use 0 for none, or 200 or so.")
    return count


def level(value: object) -> float:
    parsed = share(value)
    if not 0.5 <= parsed <= 0.999:
        raise SettingsError(f"{value!r} is not the level of an interval. Use one from 0.5 to 0.999, such as 0.9.")
    return parsed


def _churn(value: object) -> float:
    if (parsed := share(value)) > MAX_CHURN:
        raise SettingsError(
            f"{value!r} leaves hardly anyone after a year. Use a share up to {MAX_CHURN}, such as 0.15."
        )
    return parsed


def _horizons(value: object) -> tuple[Duration, ...]:
    parsed: tuple[Duration, ...] = many(fields.horizon)(value)
    if len(parsed) > MAX_HORIZONS:
        raise SettingsError(f"{len(parsed)} horizons are beyond the limit of {MAX_HORIZONS}. Use fewer.")
    return parsed


@dataclass(frozen=True)
class ModelSettings:
    family: str = setting(Unnamed(CALIBRATED), family)
    """One of calibrated, pareto_nbd, bg_nbd, mbg_nbd, ggom_nbd, mbg_cnbd, bg_bb, sbg and bdw, or auto to choose."""
    purchase_covariates: tuple[str, ...] = setting((), many(text))
    """The covariates that act on how often customers buy."""
    dropout_covariates: tuple[str, ...] = setting((), many(text))
    """The covariates that act on how soon they leave."""
    spend_covariates: tuple[str, ...] = setting((), many(text))
    """The covariates that act on the value of an order."""
    equal_covariates: tuple[str, ...] = setting((), many(text))
    """Those that have one coefficient for purchase and dropout. List them for both."""
    purchase_penalty: float = setting(0.0, number(0), needs.of("model", "purchase_covariates"))
    """This multiple of the squared purchase coefficients is taken off the log-likelihood."""
    dropout_penalty: float = setting(0.0, number(0), needs.of("model", "dropout_covariates"))
    """The same for the dropout coefficients."""
    spend_penalty: float = setting(0.0, number(0), needs.of("model", "spend_covariates"))
    """The same for the spend coefficients."""
    correlation: bool = setting(False, flag)
    """Whether purchase and dropout rates may be correlated. It is for pareto_nbd only."""
    spend_includes_first: bool = setting(False, flag, needs.AMOUNTS, needs.GAMMA_GAMMA)
    """Whether the spend model is fitted to first purchases as well as to repeat ones."""
    execution: str = setting("auto", choice("auto", "driver", "distributed"), invalidates=False)
    """Where the likelihood is evaluated: on the driver, distributed, or auto to choose by size."""
    start: dict[str, float] = setting({}, mapping(number()))
    """Start values by parameter. They replace the usual search from several starts."""
    tolerance: float = setting(1e-5, number(1e-12, 1))
    """A search ends when less than this much log-likelihood is left to gain."""
    max_steps: int = setting(200, whole(1, 100_000))
    """A search fails after this many steps."""
    bootstrap: int = setting(0, replicates, invalidates=False)
    """A number of bootstrap samples, from 20, for intervals on each customer's scores."""
    seed: int = setting(0, whole(0), needs.of("model", "bootstrap"), invalidates=False)
    """The seed of the bootstrap."""
    period: str | None = setting(None, period)
    """For bg_bb, sbg and bdw: the time between chances to buy, such as 1 month."""
    k: int | None = setting(None, whole(1, 12))
    """For mbg_cnbd: how regular purchases are, from 1 to 12. By default the likelihood chooses it."""
    prior: Any = setting({}, prior)
    """Likely values or 90% ranges, as in {s: 0.6, beta: [5, 30]}, or the path of a saved model to start from."""

    def conflicts(self) -> list[str]:
        found = [
            f"model.{name} is for one family's parameters, but model.family is auto. Name the family, or drop it."
            for name in ("start", "prior")
            if self.family == AUTO and getattr(self, name)
        ]
        return found + [
            f"model.{name} has no effect on model.family: {self.family}. Name {families}, or drop it."
            for name, families in (("period", "bg_bb, sbg, bdw or auto"), ("k", "mbg_cnbd"))
            if getattr(self, name) and not any(name in self.configured(each).option_names for each in self.candidates)
        ]

    def configured(self, name: str) -> Any:
        """The family of that name, with the settings that it takes."""
        from clvspark.models.registry import FAMILIES

        return FAMILIES[name].with_options(vars(self))

    @property
    def covariates(self) -> tuple[str, ...]:
        """All that are named."""
        return (*self.purchase_covariates, *self.dropout_covariates, *self.spend_covariates)

    @property
    def candidates(self) -> list[str]:
        """The purchase families that a run may fit."""
        from clvspark.models.registry import purchase_families

        if self.family == AUTO:
            return purchase_families()
        return [PLAIN if self.family == CALIBRATED else self.family]

    @property
    def statistics(self) -> tuple[Statistic, ...]:
        """What the models that a run may fit need from the log."""
        from clvspark.models.registry import statistics_of

        needed = statistics_of(self.configured(name) for name in (*self.candidates, "gamma_gamma"))
        return (*needed, *CALIBRATION) if self.family == CALIBRATED else needed


@dataclass(frozen=True)
class ValueSettings:
    horizon: Duration = setting(Duration(52, "week"), fields.horizon)
    """How far ahead `expected_purchases`, `expected_revenue`, `p_purchase` and `horizon_clv` look."""
    more_horizons: tuple[Duration, ...] = setting((), _horizons)
    """Further horizons. Each repeats those columns, as in `expected_purchases_13_weeks`."""
    annual_discount_rate: float = setting(0.10, share, needs.PROFIT)
    """The rate at which future money is discounted, such as 0.1 or 10%."""
    margin: float = setting(1.0, share, needs.AMOUNTS, needs.PROFIT)
    """The share of revenue that counts as value, such as 0.3 or 30%."""
    alive_after: Duration | None = setting(None, fields.horizon, needs.EACH_CUSTOMER)
    """A length of time. It adds the chance that a customer is still there by then."""
    interval_level: float = setting(0.9, level)
    """How often the intervals are meant to hold the truth."""
    prediction_intervals: bool = setting(False, flag, needs.EACH_CUSTOMER)
    """Whether to add an interval for each customer's number of purchases."""
    minimum_churn: float = setting(0.15, _churn, needs.CALIBRATION)
    """For calibrated: the share of the remaining customers who are assumed to leave each year, at the least."""
    purchase_counts: tuple[int, ...] = setting((), fields.many(fields.whole(0, 10_000)), needs.EACH_CUSTOMER)
    """Numbers of purchases. Each adds the chance of exactly that many, as in `p_exactly_2`."""

    def profit(self, amount: Money) -> Money:
        """What orders of this value earn."""
        return self.margin * amount

    @property
    def horizons(self) -> dict[str, Duration]:
        """Each horizon, by the ending of its columns' names. The main one has none."""
        return {"": self.horizon} | {"_" + re.sub(r"\W", "_", str(each)): each for each in self.more_horizons}


def holdout(value: object) -> Duration | dt.date:
    for check in (Duration.parse, fields.date):
        with suppress(SettingsError):
            return check(value)
    raise SettingsError(
        f"{value!r} is neither a duration nor a date. Write the holdout's length, such as '26 weeks', or the last day "
        "to fit on, such as 1997-09-30."
    )


@dataclass(frozen=True)
class ValidationSettings:
    holdout: Duration | dt.date | None = setting(None, holdout, needs.HOLDOUT)
    """How long to hold out, or the last day to fit on. By default it is the horizon, up to a third of the log."""
