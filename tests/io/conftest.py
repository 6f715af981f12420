import pandas as pd
import pytest

from clvspark.config.fields import build
from clvspark.config.input import InputSettings
from clvspark.io.logs.rows_pandas import parse_pandas_transactions


@pytest.fixture
def on_pandas():
    def parse(rows, columns=("customer_id", "date", "amount"), attributes=(), **settings):
        frame = pd.DataFrame(rows, columns=list(columns), dtype=object)
        parsed = parse_pandas_transactions(frame, build(InputSettings, settings), attributes=attributes, seconds=True)
        labels = {name: parsed[name].astype(object) for name in parsed.select_dtypes("category")}
        return parsed.assign(**{name: each.where(each.notna(), None) for name, each in labels.items()})

    return parse


@pytest.fixture
def on_spark(spark):
    """Parses rows of text on Spark, and returns them as `on_pandas` would."""
    from pyspark.sql import types as T

    from clvspark.io.logs.rows_spark import parse_spark_transactions

    def parse(rows, columns=("customer_id", "date", "amount"), attributes=(), **settings):
        frame = spark.createDataFrame(rows, T.StructType([T.StructField(name, T.StringType()) for name in columns]))
        parsed = parse_spark_transactions(frame, build(InputSettings, settings), attributes=attributes, seconds=True)
        result = pd.DataFrame([tuple(row) for row in parsed.collect()], columns=parsed.columns, dtype=object)
        types = {"day": "datetime64[ns]", "second": "Int64", "amount": float}
        return result.astype({name: types[key] for name in result if (key := name.removeprefix("signup_")) in types})

    return parse
