"""The calibrated default in the main job."""

import numpy as np
import pytest

from clvspark import pipeline
from clvspark.customers import steps
from tests.calibration.shops import AS_OF, SEASON, estimate, past, shop, total
from tests.operations.support import assert_same_scores, read, write_delta

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LOG = past(shop(1200, SEASON)).sort_values("date", ignore_index=True)
LOG.loc[7::50, "amount"] *= -0.5
LOG = LOG.assign(date=LOG["date"].dt.date, customer_id="c" + LOG["customer_id"].astype(str))


@pytest.mark.slow
def test_a_run_on_a_sample_equals_estimate_on_pandas_and_on_spark(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(steps, "SAMPLE_CUSTOMERS", 900)
    monkeypatch.setattr(steps, "_FEWEST_CUSTOMERS", 100)
    out, log = tmp_path / "out", str(tmp_path / "log")
    settings = {"input": {"path": log}, "output": {"path": str(out)}, "cohorts": {"period": "year"}}
    write_delta(log, LOG)
    done, expected = pipeline.run(settings | {"as_of": AS_OF.date()}, spark), estimate(LOG, tested=True)

    assert 800 < read(out, "calibration_sample")["customer_id"].nunique() == expected.model.calibration.customers < 1000
    assert expected.model.calibration.season
    scores = expected.customers.sort_values("customer_id")
    assert_same_scores(read(out, "customer_clv"), scores)
    assert_same_scores(estimate(spark.createDataFrame(LOG)).customers.toPandas().sort_values("customer_id"), scores)
    for name in ("total_clv", "total_clv_low", "total_clv_no_floor", "new_customer_clv"):
        np.testing.assert_allclose(read(out, "cohort_clv")[name], expected.cohorts[name], rtol=1e-3)
    stored, tested = (
        rows.sort_values(["origin", "method", "metric"]) for rows in (read(out, "backtests"), expected.backtest)
    )
    np.testing.assert_allclose(stored["value"], tested["value"], rtol=1e-3)
    assert set(read(out, "cohort_models")["component"]) == {"purchases", "spend", "calibration"}
    assert "Backtest" in "\n".join(done.overview)


def test_scoring_with_earlier_models_allows_for_a_closure_since(tmp_path):
    log = past(shop(first=np.arange(3000) * 730 // 3000))
    gap = log[~log["date"].between("2022-12-01", "2022-12-24")]
    gap.to_parquet(tmp_path / "log.parquet", coerce_timestamps="us")
    settings = {"input": {"path": str(tmp_path / "log.parquet")}, "output": {"path": str(tmp_path / "out")}}
    settings |= {"cohorts": {"period": "year"}, "engine": "local"}
    for stage, as_of in (("aggregate", "2022-11-30"), ("fit", "2022-11-30"), ("aggregate", "2022-12-31")):
        pipeline.run(settings | {"as_of": as_of}, stages=stage)
    done = pipeline.run(settings | {"as_of": "2022-12-31"}, stages="score")
    assert any("from 2022-12-01 to 2022-12-24" in each for each in done.warnings)
    assert read(tmp_path / "out", "base_clv")["total_clv"][0] == pytest.approx(total(estimate(gap)), rel=0.1)
