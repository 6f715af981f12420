"""The plans in the main job."""

import pandas as pd
import pytest

from clvspark import pipeline
from tests.calibration.shops import estimate, shop
from tests.operations.support import read, write_delta

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.slow]


def test_a_later_run_equals_pandas_and_checks_the_earlier_one(spark, tmp_path):
    log = shop(600).sort_values("date", ignore_index=True)
    log.loc[7::50, "amount"] *= -0.5
    log = log.assign(
        amount=log["amount"].mask(log["date"] >= "2022-07-01", 4 * log["amount"]), date=log["date"].dt.date
    )
    log["since"] = log.groupby("customer_id")["date"].transform("min")
    write_delta(tmp_path / "log", log)
    given = {"start": "2021-03-01", "first_purchase_date": "since"}
    settings = {"input": {"path": str(tmp_path / "log"), **given}, "output": {"path": str(out := tmp_path / "out")}}
    settings |= {
        "cohorts": {"period": "year"},
        "model": {"family": "pareto_nbd"},
        "planning": {"acquisition_costs": 60},
    }
    pipeline.run(settings | {"as_of": "2022-06-20"}, spark)
    done = pipeline.run(settings | {"as_of": "2022-08-10"}, spark, ["aggregate", "fit", "score", "report"])

    expected = estimate(log, as_of="2022-08-10", family="pareto_nbd", acquisition_costs=60, **given)
    tables = {"cohort_periods": expected.periods, "revenue_forecast": expected.revenue, "base_clv": expected.total}
    for name, rows in (tables | {"cohort_payback": expected.payback, "customer_clv": expected.customers}).items():
        keys = [key for key in ("customer_id", "cohort", "month", "kind", "months_since_acquisition") if key in rows]
        found = read(out, name).astype({"as_of": str}).query("as_of == '2022-08-10'")
        numbers = rows.select_dtypes("number").columns.drop("value_percentile", errors="ignore")
        found, rows = (each.sort_values(keys)[numbers].reset_index(drop=True) for each in (found, rows))
        pd.testing.assert_frame_equal(found, rows, check_dtype=False, rtol=2e-3, obj=name)

    checks = read(out, "forecast_checks").query("measure == 'revenue'")
    assert checks["inside"].tolist() == [False]
    assert any("revenue of July 2022" in warning for warning in done.warnings)
    assert "Payback" in (out / "report.html").read_text(encoding="utf-8")
    on_spark = estimate(spark.createDataFrame(log), as_of="2022-08-10", family="pareto_nbd", **given)
    who = expected.customers.nlargest(1, "frequency")["customer_id"].iloc[0]
    pd.testing.assert_frame_equal(on_spark.history(who), expected.history(who), rtol=1e-3)
