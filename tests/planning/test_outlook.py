"""The revenue plan as a whole, and its new customers."""

import numpy as np
import pandas as pd
import pytest

from tests.calibration.shops import AS_OF, estimate, past, shop

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_the_plan_has_a_total_with_its_own_interval_beside_the_year_before():
    log = shop(4000, days=729, first=np.arange(4000) * 1094 // 4000)
    result = estimate(past(log), tested=True)
    whole, plan = result.total.iloc[0], result.revenue
    assert whole["planned_revenue"] == pytest.approx(plan["revenue"].sum())
    came = log["amount"][log["date"] > AS_OF].sum()
    assert plan["revenue_low"].sum() < whole["planned_revenue_low"] < came < whole["planned_revenue_high"]
    before = past(log)["amount"][log["date"] > AS_OF - pd.Timedelta(days=365)].sum()
    assert whole["revenue_year_before"] == pytest.approx(before) and not result.warnings


@pytest.mark.parametrize("days_before", [[35], [31, 30]])
def test_a_day_or_two_do_not_set_the_pace_of_new_customers(days_before):
    first = np.append(np.arange(2400) * 730 // 2400, 729 - np.resize(days_before, 1600))
    plan = estimate(past(shop(4000, first=first))).revenue
    assert plan["new_customers"].sum() == pytest.approx(1200, rel=0.15)


@pytest.mark.parametrize("growth", [3, 1 / 3])
def test_growth_that_the_plan_does_not_extend_is_said(growth):
    first = (365 * np.log1p(np.arange(4000) / 4000 * (growth**2 - 1)) / np.log(growth)).astype(int)
    log = past(shop(4000, first=first))
    assert any("planning.new_customers" in each for each in estimate(log).warnings)
    assert not any("has been changing" in each for each in estimate(log, new_customers=300).warnings)
