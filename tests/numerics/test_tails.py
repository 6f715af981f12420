"""Rows that share their integrals get what each would get alone, whatever the parameters."""

import numpy as np
import pytest

from clvspark.models.objective import Model, Term
from clvspark.models.registry import FAMILIES
from clvspark.models.rows import Rows

MODELS = {
    "pareto": Model(FAMILIES["pareto_nbd"]),
    "ggom": Model(FAMILIES["ggom_nbd"]),
    "correlated": Model(FAMILIES["correlated_pareto_nbd"]),
    "static": Model(FAMILIES["pareto_nbd"], (Term("z", 0, ("purchase",)), Term("z", 0, ("dropout",)))),
}


def histories(rng, size, whole_days, same_age):
    """Some bought today, some are new today, and some bought thousands of times."""
    age = np.full(size, 700.0) if same_age else rng.uniform(0, 1500, size) * (rng.random(size) > 0.02)
    frequency = rng.choice([0, 1, 2, 7, 60, 3000], size) * (age > 0)
    recency = age * np.minimum(rng.uniform(0, 1.1, size), 1) * (frequency > 0)
    recency, age = (np.ceil(days) if whole_days else days for days in (recency, age))
    rows = Rows.of(frequency=frequency, recency=recency / 7, age=age / 7)
    return Rows(rows.columns, rows.weight, rng.integers(0, 2, (size, 1)).astype(float))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", MODELS)
def test_shared_integrals_equal_separate_ones(name, seed):
    model, rng = MODELS[name], np.random.default_rng(seed)
    rows = histories(rng, 1600, whole_days=seed % 2, same_age=seed == 4)
    start = model.point_at(model.family.starts(rows)[0])
    step = rng.normal(0, 1.5, model.size) * (
        [not parameter.signed for parameter in model.family.parameters] + [1] * len(model.terms)
    )
    # A log-likelihood of -1e8 for one row is itself rounded to 1e-8, by either method, so such points are moved closer.
    points = (np.clip(start + step / 2**halvings, *model.bounds) for halvings in range(10))
    point = next(each for each in points if model.row_log_likelihood(each, rows).min() > -1e6)
    apart = [rows.take(slice(start, start + 400)) for start in range(0, len(rows), 400)]

    together, totals = model.totals(point, rows), [model.totals(point, part) for part in apart]
    assert rows.memo["spans"] and not any(part.memo["spans"] for part in apart)
    alone = np.concatenate([model.row_log_likelihood(point, part) for part in apart])
    np.testing.assert_allclose(model.row_log_likelihood(point, rows), alone, rtol=1e-12, atol=1e-9)
    expected = sum(totals[1:], totals[0])
    assert not together.broken and not expected.broken
    for ours, theirs in ((together.gradient, expected.gradient), (together.curvature, expected.curvature)):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9 * np.abs(theirs).max())
