"""The models as users meet them: say what to fit, then call `fit`, `fit_cohorts` or `with_params`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from clvspark.config.cohorts import CohortSettings
from clvspark.config.covariates import CovariateSettings
from clvspark.config.fields import argument, build, flag, many, mapping, number, text
from clvspark.config.model import ModelSettings, family
from clvspark.covariates.encoding import Feature
from clvspark.engines import frames
from clvspark.errors import SettingsError
from clvspark.estimation.convergence import FitResult
from clvspark.estimation.starts import SearchOptions
from clvspark.estimation.steps import slack
from clvspark.estimators.cohort_fits import CohortFits, pooling_plan
from clvspark.estimators.fitted import FittedModel
from clvspark.fitting import unpaid
from clvspark.fitting.specification import Specification
from clvspark.fitting.training import FitOptions, Pooling, check_params, train
from clvspark.models.family import PurchaseFamily
from clvspark.models.objective import Model
from clvspark.models.registry import CORRELATED, FAMILIES
from clvspark.timeunits import check_unit, weeks_in

Names = str | Sequence[str]
_OPTIONS = ("execution", "start", "tolerance", "max_steps", "bootstrap", "seed")


def fit_options(settings: ModelSettings) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in _OPTIONS}


class Estimator:
    """Holds no data and no result: fitting returns a new, immutable object."""

    specification: Specification
    _columns: tuple[str, ...]

    def fit(
        self,
        summary: Any,
        *,
        covariates: Any = None,
        time_unit: str | None = None,
        weights: str | None = None,
        **options: Any,
    ) -> FittedModel:
        """Fit one model to all customers of a pandas or a Spark summary. Check the result's `status`.

        `covariates` is a `Covariates` or one frame. `weights` names a column with the number of customers that each
        row stands for. The options are the settings of the same names: `execution`, `start`, `tolerance`,
        `max_steps`, `bootstrap` and `seed`.
        """
        self._check(summary, ())
        return self.fit_planned(
            summary, frames.time_unit_of(summary, time_unit), covariates, weights, options, None
        ).pooled

    def fit_cohorts(
        self,
        summary: Any,
        *,
        pooling: str = "partial",
        min_customers: int = 500,
        min_age: str = "26 weeks",
        covariates: Any = None,
        time_unit: str | None = None,
        weights: str | None = None,
        **options: Any,
    ) -> CohortFits:
        """Fit each `cohort` of the summary, drawn towards the others or, with `pooling="none"`, alone.

        Alone, a cohort below `min_customers` or `min_age` gets the model of all customers. The rest is as for `fit`.
        """
        self._check(summary, ["cohort"])
        settings = build(CohortSettings, {"pooling": pooling, "min_customers": min_customers, "min_age": min_age})
        unit = frames.time_unit_of(summary, time_unit)
        return self.fit_planned(
            summary, unit, covariates, weights, options, pooling_plan(summary, unit, settings, weights)
        )

    def _check(self, summary: Any, more: Sequence[str]) -> None:
        frames.require(summary, (*self._columns, *more), self.specification.family.title)
        if unused := [name for name in self.specification.seasons if name not in self.specification.kinds]:
            raise SettingsError(f"The season {unused[0]!r} would have no effect. List it in purchase_covariates.")

    def fit_planned(
        self,
        summary: Any,
        unit: str,
        covariates: Any,
        weights: str | None,
        options: Mapping[str, Any],
        pooling: Pooling | None,
        earlier: CohortFits | None = None,
    ) -> CohortFits:
        """As `fit_cohorts`, for a caller that knows the unit and the cohorts already, and maybe `earlier` fits."""
        if unknown := options.keys() - set(_OPTIONS):
            raise SettingsError(f"Fitting has no option {min(unknown)!r}. Its options are: {', '.join(_OPTIONS)}.")
        given = build(ModelSettings, options)
        stored = earlier.as_starts() if earlier and not given.start else {}
        search = SearchOptions(given.tolerance, given.max_steps, stored=stored)
        checked = FitOptions(given.execution, given.start, search, given.bootstrap, given.seed)
        fits, features = train(self.specification, summary, unit, covariates, weights, checked, pooling)
        if not isinstance(self.specification.family, PurchaseFamily):
            for label, remark in unpaid.remarks(summary, pooling is not None).items():
                if label in fits:
                    fits[label] = replace(fits[label], message=". ".join(filter(None, [fits[label].message, remark])))
        pooled = fits.pop(None)
        source = "partial" if pooling and pooling.partial else "cohort"
        cohorts = {str(label): self._fitted(fit, unit, features, source, pooled) for label, fit in fits.items()}
        return CohortFits(self._fitted(pooled, unit, features, "pooled", pooled), cohorts)

    def with_params(self, params: Mapping[str, float], time_unit: str = "week") -> FittedModel:
        """A model with known parameters. Coefficients are named as in `params` of a fit, such as `purchase.gender`."""
        params, unit = argument("params", params, mapping(number())), argument("time_unit", time_unit, check_unit)
        family = self.specification.family
        family = CORRELATED.get(family.name, family) if "m" in params else family
        covariates: dict[str, dict[str, None]] = {p: dict.fromkeys(n) for p, n in self.specification.covariates.items()}
        levels: dict[str, dict[str, None]] = {}
        for process, _, column in (name.partition(".") for name in params if name.partition(".")[0] in family.effects):
            name, bracket, level = column.removesuffix("]").partition("[") if column.endswith("]") else (column, "", "")
            covariates.setdefault(process.partition("_")[0], {})[name] = None
            levels.setdefault(name, {}).update({level: None} if bracket else {})
        listed = {process: tuple(names) for process, names in covariates.items()}
        specification = Specification(family, listed, equal=self.specification.equal)
        features = tuple(Feature(name, tuple(levels.get(name, ())) or None) for name in specification.kinds)
        model = Model(family, specification.terms(features))
        check_params(model, params, "params")
        needed = [*family.published_names, *(term.names[0] for term in model.terms)]
        if missing := [name for name in needed if name not in params]:
            raise SettingsError(f"params: {family.title} also needs {', '.join(missing)}. Give every parameter.")
        for first, *tied in (term.names for term in model.terms):
            if any(params.get(name, params[first]) != params[first] for name in tied):
                raise SettingsError(f"params: {first} and {tied[0]} differ, but are to be equal. Give one value.")
        point = model.from_params(params, weeks_in(unit))
        if not np.isfinite(point).all() or slack(model, point).min(initial=0.0) < -1e-6:
            raise SettingsError(f"params: {params} is not a possible {family.title} model. Check the range of each.")
        fit = FitResult(model, point, "given", family.why_unreliable(model.typical(point), {}) or "")
        return self._fitted(fit, unit, features, "pooled", fit)

    def _fitted(
        self, fit: FitResult, unit: str, features: tuple[Feature, ...], source: str, pooled: FitResult
    ) -> FittedModel:
        data_sums = fit.data_sums if fit.data_sums.get("spenders") else pooled.data_sums
        observed = data_sums["value"] / data_sums["spenders"] if data_sums.get("spenders") else None
        seasons = {f.name: self.specification.seasons[f.name] for f in features if f.name in self.specification.seasons}
        return FittedModel(fit, unit, features, seasons, self.specification.include_first, observed, source)

    def __repr__(self) -> str:
        named = [
            f"{process}_covariates={list(names)}" for process, names in self.specification.covariates.items() if names
        ]
        return f"{type(self).__name__}({', '.join(named)})"


class PurchaseModel(Estimator):
    """A model of repeat purchases and dropout, of the family with the given name.

    Covariates are named for each process; `equal_covariates` have one coefficient for both. A penalty is the
    multiple of the squared coefficients that is taken off the total log-likelihood. `seasons` maps a covariate's
    name to recurring days, such as "15 November to 31 December". `categorical` names numbers to treat as text.
    """

    _columns = ("frequency", "recency", "age")
    _family: ClassVar[str] = "pareto_nbd"

    def __init__(
        self,
        *,
        purchase_covariates: Names = (),
        dropout_covariates: Names = (),
        equal_covariates: Names = (),
        purchase_penalty: float = 0.0,
        dropout_penalty: float = 0.0,
        correlation: bool = False,
        seasons: Mapping[str, Any] | None = None,
        categorical: Names = (),
    ) -> None:
        names = ("purchase_covariates", "dropout_covariates", "equal_covariates", "purchase_penalty", "dropout_penalty")
        given = {name: value for name, value in locals().items() if name in (*names, "correlation")}
        model = build(ModelSettings, {**given, "family": self._family})
        self.specification = purchase_specification(
            model, build(CovariateSettings, {"seasons": seasons, "categorical": categorical})
        )

    @classmethod
    def from_settings(cls, model: ModelSettings, covariates: CovariateSettings) -> PurchaseModel:
        estimator = cls()
        estimator.specification = purchase_specification(model, covariates)
        return estimator


def purchase_specification(model: ModelSettings, covariates: CovariateSettings) -> Specification:
    name = family(model.family)
    if model.correlation and name not in CORRELATED:
        raise SettingsError(f"correlation is not offered for {name}. Use {', '.join(CORRELATED)}, or turn it off.")
    return Specification(
        (CORRELATED if model.correlation else FAMILIES)[name],
        {"purchase": model.purchase_covariates, "dropout": model.dropout_covariates},
        {"purchase": model.purchase_penalty, "dropout": model.dropout_penalty},
        model.equal_covariates,
        covariates.seasons,
        covariates.categorical,
    )


class ParetoNBD(PurchaseModel):
    """Customers leave at any moment, each at a steady rate of their own. Parameters: r, alpha, s, beta."""


class BGNBD(PurchaseModel):
    """Customers may leave right after each repeat purchase. Parameters: r, alpha, a, b."""

    _family = "bg_nbd"


class MBGNBD(PurchaseModel):
    """As BG/NBD, and customers may also leave right after their first purchase. Parameters: r, alpha, a, b."""

    _family = "mbg_nbd"


class GGomNBD(PurchaseModel):
    """As Pareto/NBD, with a risk of leaving that grows with a customer's age. Parameters: r, alpha, b, s, beta."""

    _family = "ggom_nbd"


class GammaGamma(Estimator):
    """The value of an order. Parameters: p, q, gamma. A coefficient is the log of a factor on the mean.

    It is fitted to the mean value of repeat purchases, or with `include_first` to that of all purchases.
    """

    def __init__(
        self, *, covariates: Names = (), penalty: float = 0.0, include_first: bool = False, categorical: Names = ()
    ) -> None:
        self.specification = Specification(
            FAMILIES["gamma_gamma"],
            {"spend": argument("covariates", covariates, many(text))},
            {"spend": argument("penalty", penalty, number(0))},
            categorical=argument("categorical", categorical, many(text)),
            include_first=argument("include_first", include_first, flag),
        )
        self._columns = ("frequency", "mean_order_value", *(["first_order_value"] if include_first else []))
