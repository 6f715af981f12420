"""What the user believes before a fit."""

import pandas as pd
import pytest

import clvspark as clv
from tests.calibration import shops

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
THREE_WEEKS = shops.START + pd.Timedelta(days=20)


@pytest.fixture(scope="module")
def established():
    return clv.summarize(shops.past(shops.shop(4000)))


def test_a_narrow_range_holds_a_parameter_and_much_data_outweighs_a_wide_one(established):
    plain = clv.ParetoNBD().fit(established)
    assert clv.ParetoNBD().fit(established, prior={"r": (0.999, 1.001)}).params["r"] == pytest.approx(1, abs=0.002)
    assert clv.ParetoNBD().fit(established, prior={"r": 1}).params["r"] == pytest.approx(plain.params["r"], rel=0.02)


def test_a_prior_is_in_the_time_unit_of_the_fit(established):
    in_days = clv.summarize(shops.past(shops.shop(4000)), time_unit="day")
    weekly, daily = (
        clv.ParetoNBD().fit(rows, prior={"beta": beta}) for rows, beta in ((established, 9), (in_days, 63))
    )
    assert daily.params["beta"] == pytest.approx(7 * weekly.params["beta"], rel=1e-3)


@pytest.mark.parametrize("family", ["pareto_nbd", "calibrated"])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_three_weeks_of_a_new_business_start_from_a_stored_model(family, seed, tmp_path):
    shops.estimate(shops.shop(3000), family=family).model.save(tmp_path / "model.json")
    log = shops.shop(10_000, seed=seed)
    result = shops.estimate(log, as_of=THREE_WEEKS, family=family, prior=str(tmp_path / "model.json"))
    # The simulation's own parameters, in weeks.
    truth = clv.ParetoNBD().with_params({"r": 0.6, "alpha": 10, "s": 0.6, "beta": 60}).predict(result.summary)
    assert result.customers["expected_purchases"].sum() == pytest.approx(truth["expected_purchases"].sum(), rel=0.3)


@pytest.mark.parametrize(
    ("prior", "said"),
    [
        ({"rr": 1}, "rr"),
        ({"r": -1}, "above zero"),
        ({"r": (2, 1)}, "not a range"),
        ("absent.json", "absent.json"),
        (clv.BGNBD().with_params({"r": 1, "alpha": 1, "a": 1, "b": 1}), "bg_nbd"),
    ],
)
def test_a_prior_that_cannot_be_used_is_refused(established, prior, said):
    with pytest.raises(clv.ClvsparkError, match=said):
        clv.ParetoNBD().fit(established, prior=prior)
