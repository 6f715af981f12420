"""Other kinds of frame, and summaries that were made elsewhere or made wrongly."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from lifetimes.utils import summary_data_from_transaction_data

import clvspark as clv

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SHOP = clv.simulate_orders(800, seed=2).astype({"date": "datetime64[ns]"})
SUMMARY = clv.summarize(SHOP)
MODEL = clv.BGNBD().fit(SUMMARY)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda log: pl.from_pandas(log).lazy(),
        pa.table,
        lambda log: log.set_index(["customer_id", "date"]),
    ],
)
def test_other_frames(convert):
    pd.testing.assert_frame_equal(clv.summarize(convert(SHOP)), SUMMARY)


def test_a_polars_summary_and_long_ids_beside_a_null():
    assert MODEL.predict(pl.from_pandas(SUMMARY))["p_alive"].equals(MODEL.predict(SUMMARY)["p_alive"])
    log = pl.DataFrame({"customer_id": [2**53 + 1, None], "date": "2024-01-01", "amount": 1})
    assert clv.summarize(log, guests="skip")["customer_id"].tolist() == [2**53 + 1]


@pytest.mark.skipif(pd.__version__ >= "3", reason="PySpark 4.1 cannot import its pandas API with pandas 3")
def test_pandas_on_spark(spark, recwarn):
    import pyspark.pandas as ps

    with ps.option_context(*("compute.fail_on_ansi_mode", False) if spark.version >= "4" else ("compute.max_rows", 9)):
        log = spark.createDataFrame(SHOP.astype({"date": str})).pandas_api(index_col="customer_id")
        assert clv.summarize(log).groupBy().sum("frequency").first()[0] == SUMMARY["frequency"].sum()


def test_a_summary_of_lifetimes_needs_its_unit():
    theirs = summary_data_from_transaction_data(SHOP, "customer_id", "date", "amount")
    with pytest.raises(clv.InputError, match="time_unit='day'"):
        clv.BGNBD().fit(theirs)
    spend = clv.GammaGamma().fit(theirs)
    found = clv.BGNBD().fit(theirs.reset_index(), time_unit="D").predict(theirs, spend=spend, time_unit="day")
    expected = MODEL.predict(SUMMARY, spend=clv.GammaGamma().fit(SUMMARY))
    np.testing.assert_allclose(found[["customer_id", "clv"]], expected[["customer_id", "clv"]], rtol=1e-3)


@pytest.mark.parametrize(
    ("summary", "message"),
    [
        (SUMMARY.assign(frequency=SUMMARY["frequency"] + (SUMMARY.index % 5 == 0)), r"COUNT\(\*\) - 1"),
        (SUMMARY[SUMMARY["frequency"] > 0], "no one-time buyers"),
        (SUMMARY.assign(cohort=np.where(SUMMARY["frequency"] > 1, "loyal", "new")), "defined by how often"),
        (SUMMARY[["cohort", "frequency"]].join((SUMMARY[["recency", "age"]] * 7).round()), "If they are days"),
    ],
)
def test_a_summary_that_was_made_wrongly(summary, message):
    with pytest.warns(UserWarning) as said:
        clv.BGNBD().fit_cohorts(summary, pooling="complete")
    assert pd.Series([str(each.message) for each in said]).str.contains(message).any()


def test_a_stored_model_knows_that_a_summary_ends_too_early():
    own = pd.DataFrame({"customer_id": 1, "date": ["2023-01-05", "2023-01-20"], "amount": 5})
    model = clv.FittedModel.from_json(MODEL.to_json())
    with pytest.warns(UserWarning, match="ends on 2023-01-20, before the data"):
        model.predict(clv.summarize(own))
