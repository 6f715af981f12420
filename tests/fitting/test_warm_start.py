"""Starting from yesterday's models saves passes over the rows and changes no answer."""

import numpy as np
import pytest

import clvspark as clv
from benchmarks.synthetic import customers
from clvspark.config.cohorts import CohortSettings
from clvspark.estimation.data import DriverData
from clvspark.fitting import training
from clvspark.fitting.cohorts import pooling_plan


@pytest.mark.parametrize("pooling", ["none", "partial"])
def test_a_good_start_saves_passes_and_a_stale_one_is_not_used(pooling, monkeypatch):
    passes = []

    class Counted(DriverData):
        def gather(self, task):
            passes[-1] += 1
            return super().gather(task)

    def fit(summary, earlier=None):
        passes.append(0)
        plan = pooling_plan(summary, "week", CohortSettings(pooling=pooling))
        return clv.GammaGamma().fit_planned(summary, "week", None, None, {}, plan, earlier)

    monkeypatch.setattr(training, "DriverData", Counted)
    rng = np.random.default_rng(0)
    today = customers("pareto_nbd", np.full(200_000, 80.0), rng).assign(cohort=rng.choice(list("abcdef"), 200_000))
    yesterday, in_cents = fit(today[100:]), fit(today.assign(mean_order_value=100 * today["mean_order_value"]))
    cold, warm, stale = fit(today), fit(today, yesterday), fit(today, in_cents)
    assert passes[-2] < passes[-3] == passes[-1]
    for label, model in cold.cohorts.items():
        assert stale.cohorts[label].params == model.params
        for name, value in model.params.items():
            assert warm.cohorts[label].params[name] == pytest.approx(value, abs=0.05 * model.std_errors[name])
