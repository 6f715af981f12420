"""What is to be fitted: a family, its covariates, their penalties and their constraints."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from clvspark.config.covariates import CovariateSettings
from clvspark.config.model import CALIBRATED, PLAIN, ModelSettings
from clvspark.customers.covariates.encoding import BatchLayout, Feature
from clvspark.customers.covariates.tables import EITHER, TEXT
from clvspark.errors import InputError, SettingsError
from clvspark.models.calendars import Season
from clvspark.models.family import Family
from clvspark.models.objective import Belief, Model, Term
from clvspark.models.registry import FAMILIES, correlated_families
from clvspark.optimize.moments import CohortMoments

MAX_COEFFICIENTS = 1200


@dataclass(frozen=True)
class Specification:
    """`covariates` and `penalties` are by process: purchase, dropout or spend."""

    family: Family
    covariates: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    penalties: Mapping[str, float] = field(default_factory=dict)
    equal: tuple[str, ...] = ()
    seasons: Mapping[str, Season] = field(default_factory=dict)
    categorical: tuple[str, ...] = ()
    include_first: bool = False
    beliefs: tuple[Belief, ...] = ()

    def __post_init__(self) -> None:
        processes = {process.partition("_")[0] for process in self.family.effects}
        if idle := [process for process, names in self.covariates.items() if names and process not in processes]:
            raise SettingsError(f"The {self.family.title} model takes no {idle[0]} covariates. Use dropout_covariates.")
        for name in self.equal:
            if not all(name in self.covariates.get(process, ()) for process in ("purchase", "dropout")):
                raise SettingsError(
                    f"{name!r} is to have equal coefficients, but is not among both the purchase and the dropout "
                    "covariates. List it in both."
                )

    @classmethod
    def of_purchases(cls, model: ModelSettings, covariates: CovariateSettings) -> Specification:
        offered = correlated_families() if model.correlation else FAMILIES
        name = PLAIN if model.family == CALIBRATED else model.family
        if name not in offered:
            others = ", ".join(offered)
            raise SettingsError(f"correlation is not offered for {name}. Use {others}, or turn it off.")
        effects = {"purchase": model.purchase_covariates, "dropout": model.dropout_covariates}
        penalties = {"purchase": model.purchase_penalty, "dropout": model.dropout_penalty}
        family = offered[name].with_options(vars(model))
        return cls(family, effects, penalties, model.equal_covariates, covariates.seasons, covariates.categorical)

    @classmethod
    def of_spend(cls, model: ModelSettings, covariates: CovariateSettings) -> Specification:
        effects = {"spend": model.spend_covariates}, {"spend": model.spend_penalty}
        return cls(FAMILIES["gamma_gamma"], *effects, (), {}, covariates.categorical, model.spend_includes_first)

    def own_part(self, given: Mapping[str, Any], purchases: Family) -> dict[str, Any]:
        """This model's part of values for purchases and spend. Purchases take a name that both have, or neither."""
        names = set(FAMILIES["gamma_gamma"].published_names) - set(purchases.published_names)
        of_spend = [name for name in given if name in names or name.startswith("spend.")]
        return {name: value for name, value in given.items() if (name in of_spend) == (self.family.kind == "spend")}

    @property
    def kinds(self) -> dict[str, str]:
        """How each covariate is read. A cohort's label is text even when it looks like a number."""
        text = ("cohort", "segment", *self.categorical)
        return {name: TEXT if name in text else EITHER for names in self.covariates.values() for name in names}

    def terms(self, features: Sequence[Feature]) -> tuple[Term, ...]:
        """A term for each free coefficient. A dropout covariate has one for each dropout effect of the family."""
        by_name, terms = {feature.name: feature for feature in features}, []
        tied = next((process for process in self.family.effects if process.startswith("dropout")), None)
        for process in self.family.effects:
            group = process.partition("_")[0]
            for name in self.covariates.get(group, ()):
                if name in self.equal and process == tied:
                    continue
                processes = (process, str(tied)) if name in self.equal and group == "purchase" else (process,)
                penalty = sum(self.penalties.get(each.partition("_")[0], 0.0) for each in processes)
                terms += [Term(column, 0, processes, penalty=penalty) for column in by_name[name].columns]
        if len(terms) > MAX_COEFFICIENTS:
            raise InputError(
                f"{len(terms):,} coefficients are beyond the limit of {MAX_COEFFICIENTS:,}. Use fewer levels."
            )
        return tuple(terms)


def with_columns(model: Model, features: Sequence[Feature], layout: BatchLayout) -> Model:
    """The model with each term pointing at where its covariate is in this layout's rows."""
    static = [column for feature in features if feature.name in layout.static for column in feature.columns]
    terms = []
    for term in model.terms:
        varying = term.covariate in layout.varying
        if varying and (fixed := [p for p in term.processes if p not in model.family.varying]):
            raise SettingsError(
                f"{term.covariate!r} varies over time, which the {model.family.title} model does not allow for "
                f"{fixed[0].partition('_')[0]}. pareto_nbd allows it for purchase and dropout, bg_nbd and mbg_nbd for "
                "purchase."
            )
        if not varying and term.covariate not in static:
            raise InputError(
                f"{term.covariate!r} was fitted as a level of text, so it cannot vary over time now. Fit again."
            )
        column = (list(layout.varying) if varying else static).index(term.covariate)
        terms.append(replace(term, varying=varying, column=column))
    return replace(model, terms=tuple(terms))


def standardised(model: Model, moments: CohortMoments, varying_count: int) -> Model:
    """Centre and scale the terms, and refuse covariates whose effects cannot be told apart."""
    first_varying = len(moments.mean) - varying_count
    columns = [term.column + first_varying * term.varying for term in model.terms]
    terms = []
    for term, column in zip(model.terms, columns, strict=True):
        centre, scale = moments.centre_and_scale(column)
        if scale <= 1e-12 * abs(centre):
            raise InputError(
                f"The covariate {term.covariate!r} is {centre:g} for every customer that {term.processes[0]} is fitted "
                "to, at all times, so it has no effect to fit. Drop it."
            )
        terms.append(replace(term, centre=centre, scale=scale))
    for process in model.family.effects:
        unpenalised = [(column, term) for column, term in zip(columns, terms, strict=True) if not term.penalty]
        free = {column: term.covariate for column, term in unpenalised if term.processes == (process,)}
        if free and (dependent := moments.dependent(list(free))):
            raise InputError(
                f"The covariates {', '.join(repr(free[column]) for column in dependent)} are collinear: one follows "
                f"from the others, so their effects on {process.partition('_')[0]} cannot be told apart. Drop one, or "
                "set a penalty."
            )
    return replace(model, terms=tuple(terms))
