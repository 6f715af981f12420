"""The models as users meet them: say what to fit, then call `fit`, `fit_cohorts` or `with_params`."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any, ClassVar

import numpy as np

from clvspark.config.cohorts import CohortSettings
from clvspark.config.covariates import CovariateSettings
from clvspark.config.effects import warn_of_idle
from clvspark.config.fields import FIT, argument, build, flag, many, mapping, number, text
from clvspark.config.model import ModelSettings
from clvspark.config.settings import Settings
from clvspark.customers.columns import require, time_unit_of
from clvspark.customers.covariates.attach import Covariates, GivenCovariates, warn_of_unused_tables
from clvspark.customers.covariates.encoding import Feature, require_columns
from clvspark.customers.given import as_summary, summary_warnings
from clvspark.engines.protocol import Frame
from clvspark.errors import SettingsError
from clvspark.findings import warn_caller
from clvspark.models.objective import Model
from clvspark.models.registry import FAMILIES, correlated_families
from clvspark.optimize.convergence import FitResult
from clvspark.optimize.steps import slack
from clvspark.public import WithAliases, completed, public
from clvspark.timeunits import Length, check_unit, weeks_in
from clvspark.valuation.cohort_fits import CohortFits, cohort_fits
from clvspark.valuation.fitted import FittedModel
from clvspark.valuation.fitting.cohorts import Pooling, pooling_plan
from clvspark.valuation.fitting.specification import Specification
from clvspark.valuation.fitting.trained import TrainedModel
from clvspark.valuation.fitting.training import check_params, train
from clvspark.valuation.priors import with_prior

Names = str | Sequence[str]


class Estimator(WithAliases):
    """Holds no data and no result: fitting returns a new, immutable object."""

    _specification: Specification
    _arguments: dict[str, Any]  # Each default is empty, zero or false.
    _aliases = {"specification": attrgetter("_specification"), "fit_planned": attrgetter("_fit")}

    @public()
    def fit(
        self,
        summary: Frame,
        *,
        covariates: Covariates | Frame | None = None,
        time_unit: str | None = None,
        weights: str | None = None,
        execution: str = "auto",
        start: Mapping[str, float] | None = None,
        tolerance: float = 1e-5,
        max_steps: int = 200,
        bootstrap: int = 0,
        seed: int = 0,
        prior: Mapping[str, Any] | FittedModel | CohortFits | str | None = None,
    ) -> FittedModel:
        """Fit one model to all customers, by maximum likelihood.

        Parameters
        ----------
        summary : pandas or Spark DataFrame
            One row a customer, as `summarize` makes it. One made by hand needs `frequency`, and for purchases
            `recency` and `age`, or for spend `mean_order_value`.
        covariates : Covariates or DataFrame, optional
            The tables that hold the covariates which the model names, unless they are columns of the summary.
        time_unit : str, optional
            The unit of a summary that was made by hand, and so does not carry one. By default it is weeks.
        weights : str, optional
            A column with the number of customers that each row stands for.
        execution : {"auto", "driver", "distributed"}
            Where a Spark summary's likelihood is evaluated. "auto" uses the driver up to two million distinct rows.
        start : dict, optional
            Start values for some or all parameters, in place of the usual search from several starts.
        tolerance : float
            The search ends when less than this much log-likelihood is left to gain.
        max_steps : int
            The fit fails after this many steps.
        bootstrap : int
            The number of bootstrap samples: 0, or at least 20. With them, each customer's scores get intervals.
        seed : int
            Fixes the bootstrap's samples.
        prior : dict, fitted model or path, optional
            What is known beforehand, for when there is little data: a likely value or a 90% range for some
            parameters, as in {"s": 0.6, "beta": [5, 30]}, or the model of a similar business.

        Returns
        -------
        FittedModel
            Check its `status`. A fit that fails does not raise until it is asked to predict.

        Examples
        --------
        >>> import clvspark as clv
        >>> model = clv.ParetoNBD().fit(clv.summarize(clv.simulate_orders(2000)))
        >>> model.status, list(model.params)
        ('converged', ['r', 'alpha', 's', 'beta'])
        """
        summary = self._checked(summary, time_unit, False, weights)
        options: dict[str, Any] = {"execution": execution, "start": start, "tolerance": tolerance}
        options |= {"max_steps": max_steps, "bootstrap": bootstrap, "seed": seed, "prior": prior}
        return self._fit(summary, time_unit_of(summary, time_unit), covariates, weights, options, None).pooled

    @public(fit)
    def fit_cohorts(
        self,
        summary: Frame,
        *,
        pooling: str = "partial",
        min_customers: int = 500,
        min_age: Length = "26 weeks",
        covariates: Covariates | Frame | None = None,
        time_unit: str | None = None,
        weights: str | None = None,
        **options: Any,
    ) -> CohortFits:
        """Fit a model to each cohort, and one to all customers.

        Parameters
        ----------
        summary : pandas or Spark DataFrame
            As for `fit`, with a column `cohort`.
        pooling : {"partial", "none", "complete"}
            With "partial", each cohort is drawn towards the others as far as its own data is thin. With "none" each
            is fitted alone, and with "complete" all get the model of all customers.
        min_customers : int
            With "none", a smaller cohort gets the model of all customers.
        min_age : str or timedelta
            So does one whose mean age is lower.

        Returns
        -------
        CohortFits

        Examples
        --------
        >>> import clvspark as clv
        >>> summary = clv.summarize(clv.simulate_orders(2000), cohort_period="quarter")
        >>> clv.ParetoNBD().fit_cohorts(summary).table()["cohort"].tolist()
        ['2023-Q1', '2023-Q2', '2023-Q3', '2023-Q4', '2024-Q1', 'pooled']
        """
        summary = self._checked(summary, time_unit, True, weights)
        settings = build(CohortSettings, {"pooling": pooling, "min_customers": min_customers, "min_age": min_age})
        warn_of_idle(Settings(cohorts=settings), FIT, warn_caller)
        unit = time_unit_of(summary, time_unit)
        return self._fit(summary, unit, covariates, weights, options, pooling_plan(summary, unit, settings, weights))

    def _checked(self, summary: Frame, time_unit: str | None, by_cohort: bool, weights: str | None) -> Frame:
        wanted = self._specification
        summary = as_summary(summary, time_unit, needs_unit=wanted.family.kind == "purchases")
        require_columns(summary, wanted.family, wanted.include_first, with_sums=True)
        if unused := [name for name in wanted.seasons if name not in wanted.kinds]:
            raise SettingsError(f"The season {unused[0]!r} would have no effect. List it in purchase_covariates.")
        require(summary, ["cohort"] if by_cohort else [], wanted.family.title)
        if wanted.family.kind == "purchases":
            for warning in summary_warnings(summary, time_unit, by_cohort, weights):
                warn_caller("doubtful_summary", warning)
        return summary

    def _fit(
        self,
        summary: Frame,
        unit: str,
        covariates: GivenCovariates,
        weights: str | None,
        options: Mapping[str, Any],
        pooling: Pooling | None,
        earlier: CohortFits | None = None,  # Release 0.1 took it. A fit depends on its data alone.
    ) -> CohortFits:
        settings = build(ModelSettings, options)
        wanted = with_prior(self._specification, settings.prior, unit)
        stated = {f"{process}_covariates": names for process, names in wanted.covariates.items()}
        stated |= {f"{process}_penalty": penalty for process, penalty in wanted.penalties.items()}  # type: ignore[misc]
        labels = CovariateSettings(categorical=wanted.categorical)
        warn_of_idle(Settings(model=replace(settings, **stated), covariates=labels), FIT, warn_caller)  # type: ignore[arg-type]
        if not wanted.kinds:  # One set of tables may serve a model of purchases and one of spend.
            warn_of_unused_tables(covariates, (), warn_caller)
        fits = train(wanted, summary, unit, covariates, weights, settings, pooling)
        family, fit = fits.pooled.family, fits.pooled
        if fit.status != "failed" and (why := family.why_unsuited(fit.data_sums)):
            warn_caller("unsuited_model", f"{family.title} does not suit this summary: {why}.")
        return cohort_fits(fits)

    def with_params(self, params: Mapping[str, float], time_unit: str = "week") -> FittedModel:
        """Make a model from known parameters, such as those of a paper or of another program.

        Parameters
        ----------
        params : dict
            Every parameter by name. Coefficients are named as in the `params` of a fit, such as `purchase.gender`.
        time_unit : str
            The unit of time that the parameters are in.

        Returns
        -------
        FittedModel
            It has the status `given`, and no standard errors.

        Examples
        --------
        >>> import pandas as pd
        >>> import clvspark as clv
        >>> model = clv.BGNBD().with_params({"r": 0.243, "alpha": 4.414, "a": 0.793, "b": 2.426})
        >>> customer = pd.DataFrame({"frequency": [2], "recency": [30.43], "age": [38.86]})
        >>> model.predict(customer, "39 weeks")["expected_purchases"].round(2).tolist()
        [1.23]
        """
        params, unit = argument("params", params, mapping(number())), argument("time_unit", time_unit, check_unit)
        family = self._specification.family
        params = {name: value for name, value in family.options.items() if name in family.published_names} | params
        family = family.with_options(params)
        family = correlated_families().get(family.name, family) if "m" in params else family
        covariates = {process: dict.fromkeys(names) for process, names in self._specification.covariates.items()}
        levels: dict[str, dict[str, None]] = {}
        for process, _, column in (name.partition(".") for name in params if name.partition(".")[0] in family.effects):
            name, bracket, level = column.removesuffix("]").partition("[") if column.endswith("]") else (column, "", "")
            covariates.setdefault(process.partition("_")[0], {})[name] = None
            levels.setdefault(name, {}).update({level: None} if bracket else {})
        listed = {process: tuple(names) for process, names in covariates.items()}
        specification = Specification(family, listed, equal=self._specification.equal)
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
        return FittedModel(TrainedModel.pooled(self._specification, fit, unit, features))

    def __repr__(self) -> str:
        given = [f"{name}={value!r}" for name, value in self._arguments.items() if value]
        return f"{type(self).__name__}({', '.join(given)})"


def specification_of(estimator: Estimator) -> Specification:
    return estimator._specification


class PurchaseModel(Estimator):
    """A model of repeat purchases and dropout. A subclass names its family, and gets these entries for `help()`.

    Parameters
    ----------
    purchase_covariates, dropout_covariates : str or list of str
        The covariates that act on the purchase rate and on dropout. Text gets a coefficient for each level but one.
    equal_covariates : str or list of str
        Those among both that have one coefficient for the two.
    purchase_penalty, dropout_penalty : float
        This multiple of the sum of the squared coefficients is taken off the total log-likelihood.
    correlation : bool
        Let purchase and dropout rates be correlated, which adds the parameter `m`. Only the Pareto/NBD offers it.
    seasons : dict, optional
        Covariates that are 1 on recurring days, such as {"christmas": "15 November to 31 December"}. List them among
        the covariates too, and make the summary with `purchase_dates=True`.
    categorical : str or list of str
        Covariates that are numbers, but are to be treated as text.
    """

    _family: ClassVar[str] = "pareto_nbd"
    _options: Mapping[str, Any] = {}  # the family's, which a subclass sets first

    def __init_subclass__(cls) -> None:
        cls.__doc__ = completed(cls.__doc__, PurchaseModel.__doc__, list(inspect.signature(cls).parameters))

    def __init__(
        self,
        *,
        purchase_covariates: Names = (),
        dropout_covariates: Names = (),
        equal_covariates: Names = (),
        purchase_penalty: float = 0.0,
        dropout_penalty: float = 0.0,
        correlation: bool = False,
        seasons: Mapping[str, Names] | None = None,
        categorical: Names = (),
    ) -> None:
        effects = {"purchase_covariates": purchase_covariates, "dropout_covariates": dropout_covariates}
        penalties = {"purchase_penalty": purchase_penalty, "dropout_penalty": dropout_penalty}
        model = {**effects, "equal_covariates": equal_covariates, **penalties, "correlation": correlation}
        covariates = {"seasons": seasons, "categorical": categorical}
        self._arguments = copy.deepcopy(model | covariates)
        self._arguments = dict(self._options) | self._arguments
        settings = build(ModelSettings, {**model, **self._options, "family": self._family})
        self._specification = Specification.of_purchases(settings, build(CovariateSettings, covariates))

    @classmethod
    def from_settings(cls, model: ModelSettings, covariates: CovariateSettings) -> PurchaseModel:
        """Make the purchase model that a run's settings describe.

        Parameters
        ----------
        model, covariates : sections of `clvspark.config.Settings`
            The family is that of `model`, whichever class this is called on.

        Returns
        -------
        An unfitted model
        """
        estimator = cls.__new__(cls)
        estimator._specification = Specification.of_purchases(model, covariates)
        given = vars(model) | vars(covariates)
        estimator._arguments = {name: given[name] for name in ("family", "period", "k", *PurchaseModel()._arguments)}
        return estimator


class ParetoNBD(PurchaseModel):
    """The Pareto/NBD model (Schmittlein, Morrison and Colombo 1987), the usual first choice.

    Each customer buys at random at a steady rate of their own, and may leave at any moment, at another such rate.
    Among customers the purchase rates are gamma-distributed with shape `r` and rate `alpha`, and the dropout rates
    with `s` and `beta`.

    Examples
    --------
    >>> import clvspark as clv
    >>> summary = clv.summarize(clv.simulate_orders(2000))
    >>> scores = clv.ParetoNBD().fit(summary).predict(summary, "52 weeks")
    >>> bool(scores["p_alive"].between(0, 1).all())
    True
    """


class BGNBD(PurchaseModel):
    """The BG/NBD model (Fader, Hardie and Lee 2005), in which customers leave only right after a repeat purchase.

    Purchase rates are as in `ParetoNBD`. The chance of leaving is beta-distributed with shapes `a` and `b`. Whoever has
    bought only once counts as alive, however long ago that was.

    Examples
    --------
    >>> import clvspark as clv
    >>> list(clv.BGNBD().fit(clv.summarize(clv.simulate_orders(2000))).params)
    ['r', 'alpha', 'a', 'b']
    """

    _family = "bg_nbd"


class MBGNBD(PurchaseModel):
    """The MBG/NBD model (Batislam, Denizel and Filiztekin 2007).

    It is `BGNBD`, except that customers may also leave right after their first purchase.

    Examples
    --------
    >>> import clvspark as clv
    >>> list(clv.MBGNBD().fit(clv.summarize(clv.simulate_orders(2000))).params)
    ['r', 'alpha', 'a', 'b']
    """

    _family = "mbg_nbd"


class GGomNBD(PurchaseModel):
    """The GGom/NBD model (Bemmaor and Glady 2012), in which the risk of leaving grows with a customer's age.

    A customer's risk is proportional to exp(`b` t). As `b` tends to zero, the model becomes `ParetoNBD`.

    Examples
    --------
    >>> import clvspark as clv
    >>> list(clv.GGomNBD().fit(clv.summarize(clv.simulate_orders(2000))).params)
    ['r', 'alpha', 'b', 's', 'beta']
    """

    _family = "ggom_nbd"


class GammaGamma(Estimator):
    """The Gamma-Gamma model of the value of an order (Fader, Hardie and Lee 2005).

    A customer's orders are gamma-distributed with shape `p`, and their rate varies among customers with shape `q` and
    rate `gamma`. The more orders a customer has made, the nearer their expected order is to their own mean. Order value
    is taken to be independent of how often a customer buys.

    Parameters
    ----------
    covariates : str or list of str
        Static covariates. A coefficient is the log of a factor on the mean order.
    penalty : float
        This multiple of the sum of the squared coefficients is taken off the total log-likelihood.
    include_first : bool
        Fit to the mean of all of a customer's purchases, and not only of the repeat ones.
    categorical : str or list of str
        Covariates that are numbers, but are to be treated as text.

    Examples
    --------
    >>> import clvspark as clv
    >>> summary = clv.summarize(clv.simulate_orders(2000))
    >>> scores = clv.ParetoNBD().fit(summary).predict(summary, spend=clv.GammaGamma().fit(summary))
    >>> bool((scores["expected_order_value"] > 0).all())
    True
    """

    def __init__(
        self, *, covariates: Names = (), penalty: float = 0.0, include_first: bool = False, categorical: Names = ()
    ) -> None:
        self._arguments = {"covariates": covariates, "penalty": penalty}
        self._arguments |= {"include_first": include_first, "categorical": categorical}
        self._specification = Specification(
            FAMILIES["gamma_gamma"],
            {"spend": argument("covariates", covariates, many(text))},
            {"spend": argument("penalty", penalty, number(0))},
            categorical=argument("categorical", categorical, many(text)),
            include_first=argument("include_first", include_first, flag),
        )
