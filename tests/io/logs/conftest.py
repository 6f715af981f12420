import warnings

import pandas as pd
import pytest

import clvspark as clv


@pytest.fixture(params=["pandas", pytest.param("spark", marks=pytest.mark.jvm)])
def read(request):
    """Summarises lines of text on either engine. It gives each id's purchase days and revenue, and the warnings."""
    spark = request.getfixturevalue("spark") if request.param == "spark" else None

    def read(text, **options):
        header, *rows = ([cell.strip() for cell in line.split("|")] for line in text.strip().splitlines())
        frame = pd.DataFrame(rows, columns=header)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            summary = clv.summarize(spark.createDataFrame(frame) if spark else frame, **options)
        read.warnings = " ".join(str(each.message) for each in said if each.category is UserWarning)
        read.summary = summary = summary.toPandas() if spark else summary
        revenue = summary["first_order_value"] + (summary["frequency"] * summary["mean_order_value"]).fillna(0)
        return dict(
            zip(summary["customer_id"], zip(summary["frequency"] + 1, revenue.round(6), strict=True), strict=True)
        )

    return read
