"""The quick ways to add up a likelihood give what the plain way gives, at seeded points far apart."""

from dataclasses import replace

import numpy as np
import pytest

from clvspark.models.objective import Model
from clvspark.models.registry import FAMILIES
from clvspark.models.rows import Rows
from clvspark.numerics.sums import merged

MIXING = [family for family in FAMILIES.values() if family.mixes_cohorts]


def histories(rng, size):
    age, frequency = np.exp(rng.uniform(0, 6, size)), rng.negative_binomial(0.5, 0.1, size)
    recency, value = np.where(frequency > 0, age * rng.uniform(size=size), 0.0), rng.lognormal(3, 1, size)
    weight = rng.integers(1, 4, size)
    return Rows.of(weight, frequency=frequency, recency=recency, age=age, orders=frequency + 1, value=value)


def point_of(model, rng):
    return np.array([parameter.coordinate(np.exp(rng.uniform(-4, 1))) for parameter in model.family.parameters])


def assert_same(one, other):
    assert (one.weight, one.broken) == (other.weight, 0)
    assert one.log_likelihood == pytest.approx(other.log_likelihood, rel=1e-10)
    for quick, plain in ((one.gradient, other.gradient), (one.curvature, other.curvature)):
        np.testing.assert_allclose(quick, plain, atol=1e-8 * np.abs(plain).max())
    assert one.data_sums == pytest.approx(other.data_sums, rel=1e-10)


@pytest.mark.parametrize("family", MIXING, ids=lambda family: family.name)
@pytest.mark.parametrize("seed", range(5))
def test_small_cohorts_in_one_calculation(family, seed):
    rng, model = np.random.default_rng(seed), Model(family)
    blocks = [histories(rng, size) for size in (1, 2, 40, 400, 300, 7)]
    points = np.array([point_of(model, rng) for _ in blocks])
    for together, point, block in zip(model.totals_of_each(points, blocks), points, blocks, strict=True):
        assert_same(together, model.totals(point, block))


def test_a_family_does_not_inherit_the_promise_to_mix_cohorts():
    assert [family.name for family in MIXING] == ["pareto_nbd", "gamma_gamma"]


@pytest.mark.parametrize("seed", range(10))
def test_fixed_quadrature_rules_agree_with_the_adaptive_one(seed):
    rng, model = np.random.default_rng(seed), Model(FAMILIES["pareto_nbd"])
    rows, point = histories(rng, 3000), point_of(model, rng)
    rows = replace(rows, columns=rows.columns | {"cohort": np.arange(3000.0)})  # so that no two rows share an integral
    too_few_for_a_fixed_rule = [rows.take(slice(start, start + 150)) for start in range(0, 3000, 150)]
    adaptive = merged({0: model.totals(point, block)} for block in too_few_for_a_fixed_rule)[0]
    assert_same(model.totals(point, rows), adaptive)
