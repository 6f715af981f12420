"""The kernel against a plain reference, on random logs and settings."""

import numpy as np
import pandas as pd
import pytest

from clvspark.customers.kernel import blocks
from clvspark.customers.kernel.tallies import BY_MONTH
from clvspark.customers.sample import PurchaseSample
from clvspark.models.statistics import CALIBRATION
from tests.customers.logs import comparable, log_and_plan, random_case
from tests.customers.reference import Reference


@pytest.mark.parametrize("case", range(30))
def test_the_kernel_equals_the_reference(case, monkeypatch):
    monkeypatch.setattr(blocks, "_PIECE", 37)
    frame, options = random_case(case)
    log, plan = log_and_plan(frame.sample(frac=1, random_state=case), **options)
    found, expected = log.histories(plan), Reference(log._used(plan), plan, share=0.6)

    both = found.summary(), pd.DataFrame(expected.summary)[list(plan.summary_columns)]
    pd.testing.assert_frame_equal(*(comparable(each, "customer_id") for each in both), rtol=1e-10, atol=1e-10)
    assert found.totals("cells").set_index(["cohort", "period", "purchases"])["customers"].to_dict() == expected.cells
    months = pd.DataFrame.from_dict(expected.months, "index")[list(BY_MONTH)].fillna(0).sort_index()
    np.testing.assert_allclose(
        found.totals("months").set_index(["cohort", "month"]).loc[months.index], months, atol=1e-9
    )
    counts = found.totals("counts")
    assert counts["rows"].sum() == len(log._used(plan)) and counts["orders"].sum() == both[1]["frequency"].sum()
    sample = found.sample(0.6).fillna({"amount": 0}).groupby(["customer_id", "cohort", "day", "refund"])["amount"]
    assert sample.sum().to_dict() == pytest.approx(dict(expected.sample))


def test_the_sample_at_an_earlier_day_is_the_summary_of_that_day():
    frame, options = random_case(0)[0], {"purchase_dates": False}
    log, plan = log_and_plan(frame, **options)
    found = PurchaseSample.of(log.histories(plan).sample(1.0), plan.window.as_of).until(plan.window.as_of - 30)
    log, plan = log_and_plan(frame, as_of=np.datetime64(found.as_of, "D"), **options)
    names = ["frequency", "recency", "age", "first_order_value", "mean_order_value", *(s.name for s in CALIBRATION)]
    np.testing.assert_allclose(found.summary[names], log.histories(plan).summary()[names], atol=1e-9)
