"""The sample that a search starts from stands for all customers."""

import numpy as np
import pytest

from clvspark.models.rows import Rows
from clvspark.optimize.data import thinned


@pytest.mark.parametrize("seed", range(3))
def test_rows_that_recur_in_every_block_are_sampled(seed):
    """A shop with few prices has the same rows in each batch, and each copy has a chance of 5%."""
    rng = np.random.default_rng(seed)
    blocks = [Rows.of(rng.poisson(5000, 5), orders=np.arange(1, 6), value=9.99) for _ in range(1000)]
    drawn = Rows.concat([thinned("all", block, 1e-5, seed) for block in blocks])
    by_orders = np.bincount(drawn["orders"].astype(int), drawn.weight, 6)[1:]
    np.testing.assert_allclose(by_orders, 5_000_000, rtol=0.5)
