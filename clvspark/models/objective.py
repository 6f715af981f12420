"""A family with its covariates, as the optimiser sees it: a vector of coordinates in, a mergeable total out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from clvspark.models.calendars import tracks
from clvspark.models.clocks import Clocks, VaryingClocks
from clvspark.models.family import Family, Values
from clvspark.models.rows import Rows, hold_working_memory
from clvspark.numerics import jets
from clvspark.numerics.jets import Array, Floats, Jet, Number
from clvspark.numerics.sums import merged

_COEFFICIENT_LIMIT = 200.0


@dataclass(frozen=True)
class Totals:
    """Sums over customers. `curvature` is minus the Hessian; `broken` counts rows that were not finite."""

    weight: float
    log_likelihood: float
    gradient: Array
    curvature: Array
    broken: int = 0
    data_sums: dict[str, float] = field(default_factory=dict)

    @classmethod
    def zero(cls, size: int) -> Totals:
        return cls(0.0, 0.0, np.zeros(size), np.zeros((size, size)))

    def __add__(self, other: Totals) -> Totals:
        weight, log_likelihood = self.weight + other.weight, self.log_likelihood + other.log_likelihood
        gradient, curvature = self.gradient + other.gradient, self.curvature + other.curvature
        data_sums = merged([self.data_sums, other.data_sums])
        return Totals(weight, log_likelihood, gradient, curvature, self.broken + other.broken, data_sums)


@dataclass(frozen=True)
class Term:
    """One coefficient: of a column of `Rows.static`, or of a time-varying covariate, on one process or on several.

    The optimiser sees the covariate less `centre` and over `scale`, so a covariate's unit does not affect the search.
    """

    covariate: str
    column: int
    processes: tuple[str, ...]
    varying: bool = False
    centre: float = 0.0
    scale: float = 1.0
    penalty: float = 0.0

    @property
    def names(self) -> list[str]:
        return [f"{process}.{self.covariate}" for process in self.processes]


@dataclass(frozen=True)
class Belief:
    """A normal prior on a published parameter in a time unit of `unit` weeks, or without one on a family's own value.

    It is on the log of the value plus `floor`. With no floor, it is on the value itself.
    """

    name: str
    centre: float
    deviation: float
    floor: float | None = 0.0
    unit: float | None = None


@dataclass(frozen=True)
class Model:
    """The coordinates are the family's parameters for an average customer, then the terms' scaled coefficients."""

    family: Family
    terms: tuple[Term, ...] = ()
    beliefs: tuple[Belief, ...] = ()

    @property
    def size(self) -> int:
        return len(self.family.parameters) + len(self.terms)

    @property
    def names(self) -> list[str]:
        """Those of the published parameters, then those of the coefficients."""
        return [*self.family.published_names, *(name for term in self.terms for name in term.names)]

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        parameters, limit = self.family.parameters, [_COEFFICIENT_LIMIT] * len(self.terms)
        lower = [parameter.coordinate(parameter.lower) for parameter in parameters] + [-value for value in limit]
        return np.array(lower), np.array([parameter.coordinate(parameter.upper) for parameter in parameters] + limit)

    @cached_property
    def penalties(self) -> Array:
        """The L2 penalty is half the sum of these times the squared coordinates."""
        return np.array([0.0] * len(self.family.parameters) + [2 * term.penalty / term.scale**2 for term in self.terms])

    def penalty(self, point: Array) -> tuple[float, Array, Array]:
        """What the L2 penalty and the user's beliefs take off the log-likelihood, with its gradient and curvature."""
        value, gradient, curvature = self.penalties @ point**2 / 2, self.penalties * point, np.diag(self.penalties)
        variables = [Jet.variable(coordinate, i) for i, coordinate in enumerate(point)] if self.beliefs else []
        for belief in self.beliefs:
            known = self.baseline(variables) if belief.unit is None else self.to_params(variables, belief.unit)
            if (own := known.get(belief.name)) is None:  # A simpler model lacks it.
                continue
            miss = ((own if belief.floor is None else jets.log(own + belief.floor)) - belief.centre) / belief.deviation
            cost = 0.5 * miss * miss
            value += cost.value
            gradient[list(cost.first)] += list(cost.first.values())
            for (i, j), bend in cost.second.items():
                curvature[i, j] = curvature[j, i] = curvature[i, j] + bend
        return float(value), gradient, curvature

    @cached_property
    def _signs(self) -> Array:
        """How each term (column) moves each parameter's predictor (row)."""
        effects, parameters = self.family.effects, self.family.parameters
        rows = [[sum(effects[p].get(s.name, 0) for p in t.processes) for t in self.terms] for s in parameters]
        return np.array(rows, dtype=float)

    @cached_property
    def _at_zero(self) -> Array:
        """The scaled covariates of a customer whose covariates are all zero."""
        return np.array([-term.centre / term.scale for term in self.terms])

    def simpler(self) -> Model | None:
        """The next smaller model nested in this one."""
        if family := self.family.simpler():
            return replace(self, family=family)
        return replace(self, terms=()) if self.terms else None

    def extend(self, simpler: Model, point: Array) -> Array:
        """The coordinates at which this model equals the simpler one."""
        v = simpler.typical(point)
        start = self.point_at(v if simpler.family is self.family else self.family.extend(v))
        start[len(self.family.parameters) :][: len(simpler.terms)] = point[len(simpler.family.parameters) :]
        return start

    def point_at(self, v: Values) -> Array:
        """Coordinates with these parameter values and no effect of covariates."""
        point = [parameter.coordinate(v[parameter.name]) for parameter in self.family.parameters]
        return np.clip(point + [0.0] * len(self.terms), *self.bounds)

    def typical(self, point: Array) -> Values:
        """The parameters' values for a customer with average covariates."""
        return {s.name: float(s.value(s.predictor(c))) for s, c in zip(self.family.parameters, point, strict=False)}

    def baseline(self, point: Any) -> Values:
        """The parameters' values when all covariates are zero. `point` may be a list of jets."""
        count, shifts = len(self.family.parameters), self._signs * self._at_zero
        v = {}
        for i, parameter in enumerate(self.family.parameters):
            shift = sum(point[count + j] * shifts[i, j] for j in np.flatnonzero(shifts[i]))
            v[parameter.name] = parameter.value(parameter.predictor(point[i]) + shift)
        return v

    def to_params(self, point: Any, unit: float) -> dict[str, Number]:
        params = self.family.to_params(self.baseline(point), unit)
        for term, coordinate in zip(self.terms, point[len(self.family.parameters) :], strict=True):
            params |= dict.fromkeys(term.names, coordinate / term.scale)
        return params

    def from_params(self, params: Mapping[str, float], unit: float) -> Array:
        v = self.family.from_params(params, unit)
        coefficients = np.array([params.get(term.names[0], 0.0) * term.scale for term in self.terms])
        factors = np.exp(-self._signs @ (self._at_zero * coefficients))
        parameters = [s.coordinate(v[s.name] * f) for s, f in zip(self.family.parameters, factors, strict=True)]
        return np.concatenate([parameters, coefficients])

    def _designs(self, rows: Rows) -> list[tuple[Array, Array]]:
        """For each variable of the row-level jets, the coordinates it is linear in, and their multipliers by row.

        The variables are the predictors of `parameters` and `base_parameters`, then the time-varying coefficients.
        """
        count, names = len(self.family.parameters), [parameter.name for parameter in self.family.parameters]
        designs = []
        for i in range(count):
            own = [j for j in np.flatnonzero(self._signs[i]) if not self.terms[j].varying]
            matrix = np.ones((len(rows) if own else 1, 1 + len(own)), order="F")
            for k, j in enumerate(own, start=1):
                assert rows.static is not None
                term = self.terms[j]
                matrix[:, k] = (rows.static[:, term.column] - term.centre) * (self._signs[i, j] / term.scale)
            designs.append((np.array([i, *(count + j for j in own)]), matrix))
        for i in map(names.index, self.family.base_parameters if self.terms else ()):
            designs.append((np.r_[i, count : self.size], np.r_[1.0, self._signs[i] * self._at_zero][None]))
        return designs + [(np.array([count + j]), np.ones((1, 1))) for j, t in enumerate(self.terms) if t.varying]

    def _predictors(self, point: Any) -> list[Number]:
        parameters = self.family.parameters
        return [*(s.predictor(c) for s, c in zip(parameters, point, strict=False)), *point[len(parameters) :]]

    def _unpack(self, variables: list[Number], rows: Rows, ahead: float) -> tuple[Values, Clocks, Number]:
        """The parameters' values, the clocks, and the covariates' own term in the log-likelihood."""
        parameters, rest = self.family.parameters, iter(variables[len(self.family.parameters) :])
        v = {s.name: s.value(variable) for s, variable in zip(parameters, variables, strict=False)}
        for name in self.family.base_parameters:
            v[f"base_{name}"] = jets.exp(next(rest)) if self.terms else v[name]
        varying = list(zip([term for term in self.terms if term.varying], rest, strict=True))
        if not varying:
            return v, Clocks(len(rows)), 0.0
        assert rows.calendar is not None and rows.sums is not None
        days, covariates = tracks(rows.calendar, rows.changes, *rows.span(ahead))
        logs: dict[str, Number] = {}
        at_purchases: Number = 0.0
        for term, coefficient in varying:
            for clock in (self.family.varying[process] for process in term.processes):
                scaled = (covariates[:, :, term.column].ravel() - term.centre) / term.scale
                logs[clock] = coefficient * scaled + logs.get(clock, 0.0)
                if clock == "purchase":
                    total = (rows.sums[:, term.column] - rows["frequency"] * term.centre) / term.scale
                    at_purchases = coefficient * total + at_purchases
        speeds = {clock: jets.exp(log) for clock, log in logs.items()}
        if ahead == np.inf:
            speeds = {clock: _averaged_in_the_end(days[0], speed) for clock, speed in speeds.items()}
        return v, VaryingClocks.build(rows["start"], days / 7, speeds), at_purchases

    def _variables(self, point: Array, designs: list[tuple[Array, Array]]) -> list[Any]:
        predictors = np.array(self._predictors(point))
        products = [np.einsum("ij,j->i", matrix, predictors[index]) for index, matrix in designs]
        return [product if len(product) > 1 else product[0] for product in products]

    def values(self, point: Array, rows: Rows, ahead: float = 0.0) -> tuple[Values, Clocks]:
        """Each row's parameter values, and clocks that run until `ahead` weeks after its age.

        A model that `takes_many_points` can be given several, of which the rows' column `cohort` numbers each one's.
        """
        if point.ndim == 2:
            own = rows["cohort"].astype(np.intp)
            return self._unpack([jets.take(each, own) for each in self._predictors(point.T)], rows, ahead)[:2]
        return self._unpack(self._variables(point, self._designs(rows)), rows, ahead)[:2]

    @property
    def takes_many_points(self) -> bool:
        return self.family.mixes_cohorts and not self.terms

    def _log_likelihood(self, v: Values, rows: Rows, clocks: Clocks) -> Number:
        """Where only customers who bought are seen, each history is taken given that it has a purchase."""
        result = self.family.log_likelihood(v, rows, clocks)
        if "buyers_only" not in rows.columns or not rows["buyers_only"].any():
            return result
        silent = rows.emptied("frequency", "recency")
        given = result - jets.log(-jets.expm1(self.family.log_likelihood(v, silent, clocks)))
        return jets.where(rows["buyers_only"] > 0, jets.where(rows["age"] > 0, given, 0.0), result)

    @np.errstate(all="ignore")
    def row_log_likelihood(self, point: Array, rows: Rows) -> Array:
        parts = [np.zeros(0)]
        for block in rows.blocks() if len(rows) else ():
            v, clocks, extra = self._unpack(self._variables(point, self._designs(block)), block, 0.0)
            parts.append(self._log_likelihood(v, block, clocks) + extra)
        return np.concatenate(parts)

    @np.errstate(all="ignore")
    def totals(self, point: Array, rows: Rows, weight: Array | None = None) -> Totals:
        """The log-likelihood of one block, with its exact gradient and curvature in the coordinates."""
        hold_working_memory()
        weight = rows.weight if weight is None else weight
        designs = self._designs(rows)
        variables = [Jet.variable(value, i) for i, value in enumerate(self._variables(point, designs))]
        v, clocks, extra = self._unpack(variables, rows, 0.0)
        result = self._log_likelihood(v, rows, clocks) + extra

        gradient, hessian = np.zeros(self.size), np.zeros((self.size, self.size))
        for i, slope in result.first.items():
            gradient[designs[i][0]] += _weighted(weight, slope, designs[i][1], np.ones((1, 1)))[:, 0]
        for (i, j), bend in result.second.items():
            block = _weighted(weight, bend, designs[i][1], designs[j][1])
            hessian[np.ix_(designs[i][0], designs[j][0])] += block
            if i != j:
                hessian[np.ix_(designs[j][0], designs[i][0])] += block.T
        links = self._predictors([Jet.variable(coordinate, 0) for coordinate in point])
        slopes = np.array([link.first[0] for link in links])
        bends = [link.second.get((0, 0), 0.0) for link in links]
        hessian = hessian * np.outer(slopes, slopes) + np.diag(gradient * bends)

        total = _dot(weight, result.value)
        finite = np.isfinite(total) and np.isfinite(hessian).all()
        broken = 0 if finite else max(1, int(np.count_nonzero(~np.isfinite(result.value))))
        data_sums = {name: _dot(weight, part) for name, part in self.family.data_sums(v, rows).items()}
        return Totals(float(weight.sum()), total, gradient * slopes, -hessian, broken, data_sums)

    @np.errstate(all="ignore")
    def totals_of_each(self, points: Array, blocks: Sequence[Rows]) -> list[Totals]:
        """As `totals`, for small blocks with a point each, in one calculation. Apart, Python's overhead is most of it.

        It is for a model that `takes_many_points`.
        """
        sizes, rows = [len(block) for block in blocks], Rows.concat(blocks)
        cohort, starts = np.repeat(np.arange(len(blocks)), sizes), np.cumsum(sizes) - sizes
        rows = replace(rows, columns=rows.columns | {"cohort": cohort})
        predictors = self._predictors([Jet.variable(coordinates, i) for i, coordinates in enumerate(points.T)])
        v, clocks, _ = self._unpack([jets.take(each, cohort) for each in predictors], rows, 0.0)
        result = self._log_likelihood(v, rows, clocks)

        def summed(part: Floats) -> Array:
            return np.add.reduceat(rows.weight * part, starts)

        gradients, curvatures = np.zeros(points.shape), np.zeros((*points.shape, self.size))
        for i, slope in result.first.items():
            gradients[:, i] = summed(slope)
        for (i, j), bend in result.second.items():
            curvatures[:, i, j] = curvatures[:, j, i] = -summed(bend)
        weights, logs = summed(1.0).tolist(), summed(result.value)
        faults = np.add.reduceat(~np.isfinite(result.value), starts, dtype=int)
        broken = np.maximum(faults, ~np.isfinite(logs + curvatures.sum(axis=(1, 2)))).tolist()
        sums = {name: summed(part).tolist() for name, part in self.family.data_sums(v, rows).items()}
        data_sums = [{name: each[k] for name, each in sums.items()} for k in range(len(blocks))]
        return list(map(Totals, weights, logs.tolist(), gradients, curvatures, broken, data_sums))


def _dot(weight: Array, part: Floats) -> float:
    return float((weight * part).sum())


def _weighted(weight: Array, part: Floats, left: Array, right: Array) -> Array:
    """The sum over rows of weight x part x left' right, where a design with one row is the same for all."""
    if len(left) == len(right) == 1:
        return _dot(weight, part) * (left.T @ right)
    if len(left) == 1:
        return _weighted(weight, part, right, left).T
    mass = weight * part
    return np.outer(mass @ left, right) if len(right) == 1 else (left.T * mass) @ right


def _averaged_in_the_end(days: Array, speed: Array) -> Array:
    """Let the last step, which lasts for ever, run at the mean speed of the four years before it."""
    if len(days) == 1:
        return speed
    lengths = np.diff(np.maximum(days, days[-1] - 1461))
    return np.append(speed[:-1], np.average(speed[:-1], weights=lengths))
