"""The function behind SQL and MLflow, and the size of what it works on at a time."""

import pandas as pd
import pytest

import clvspark as clv
from clvspark.valuation.forecasts import ScoreFunction, scorer_of, value_settings
from clvspark.valuation.scoring.scorer import IDENTITY

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ORDERS = clv.simulate_orders(400, seed=4)


@pytest.mark.parametrize("options", [{}, {"family": "bg_nbd"}, {"family": "bg_nbd", "amount": None}])
def test_any_rows_get_the_columns_and_numbers_of_the_table(options):
    result = clv.estimate(ORDERS, cohort_period="year", horizon=["1 year", "4 weeks"], **options)
    function = ScoreFunction(result._model, result._value).among(result.summary)
    some = result.summary.reindex([7, 3, -1])[[name for name in function.inputs if name in result.summary]]
    expected = result.customers.drop(columns=list(IDENTITY)).reindex([7, 3, -1])
    pd.testing.assert_frame_equal(function(some), expected, check_like=True, check_dtype=False)


def test_a_longer_horizon_takes_fewer_customers_at_a_time():
    summary = clv.summarize(ORDERS)
    model = clv.BGNBD().fit(summary)
    year, decade, century = (scorer_of(model, summary, value_settings(f"{n} years"))[0] for n in (1, 10, 100))
    assert year.rows_at_a_time > 7 * decade.rows_at_a_time == 7 * century.rows_at_a_time
