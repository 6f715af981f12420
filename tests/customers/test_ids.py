"""Ids of every type reach every place that takes one, and never pass through a float."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import clvspark as clv
from clvspark import cli
from tests.conftest import engine_fixture
from tests.operations.support import read, simulated_log

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
engine = engine_fixture(pytest.mark.slow)
CUSTOMERS = 60
LOG = simulated_log(CUSTOMERS, seed=5)
NUMBER = LOG["customer_id"].str[1:].astype(int).tolist()
# Neighbours that a float cannot tell apart, where the type is wide enough for that.
KINDS = {
    "int": (pa.int32(), lambda n: 2**31 - 100 + n),
    "long": (pa.int64(), lambda n: 2**62 + n),
    "unsigned": (pa.uint64(), lambda n: 2**63 + n),
    "decimal": (pa.decimal128(38, 0), lambda n: Decimal(10**30 + n)),
    "decimal with places": (pa.decimal128(22, 2), lambda n: Decimal(f"{10**17 + n}.00")),
    "digits": (pa.string(), lambda n: f"00{10**18 + n}"),
}
every_kind = pytest.mark.parametrize("kind", KINDS)


def text(value):
    return value if isinstance(value, str) else str(int(value))


def tables(kind):
    """The log, with a guest's row and with order ids of the same type; a table of covariates; and some customers."""
    arrow, made = KINDS[kind]
    rows = {name: [*LOG[name], LOG[name][0]] for name in ("date", "amount")}
    ids = pa.array([*map(made, NUMBER), None], arrow)
    orders = pa.array([made(-place - 1) for place in range(len(ids))], arrow)
    listed = pa.array([*map(made, range(CUSTOMERS)), None], arrow)
    static = pa.table({"customer_id": listed, "odd": [n % 2 for n in range(len(listed))]})
    chosen = np.random.default_rng(len(kind)).choice(CUSTOMERS, 4, replace=False).tolist()
    return pa.table({"customer_id": ids, "order": orders, **rows}), static, [made(n) for n in chosen]


def in_pandas(frame):
    return frame if isinstance(frame, pd.DataFrame) else pd.DataFrame(frame.collect(), columns=frame.columns)


@every_kind
def test_in_python(kind, engine, tmp_path):
    (log, static, (one, other, *_)), made = tables(kind), KINDS[kind][1]
    if engine.spark:
        for name, table in (("log", log), ("static", static)):
            pq.write_table(table, tmp_path / name)
        log, static = (engine.spark.read.parquet(str(tmp_path / name)) for name in ("log", "static"))
    everyone = {text(made(n)): NUMBER.count(n) for n in range(CUSTOMERS)}

    def left_out(**options):
        return everyone.keys() - map(text, in_pandas(clv.summarize(log, guests="skip", **options))["customer_id"])

    assert left_out(order_id="order", exclude_customers=[one, text(other)]) == {text(one), text(other)}
    assert left_out(guest_ids=[one], drop={"customer_id": [other]}) == {text(one), text(other)}
    summary = clv.summarize(log, guests="skip", order_id="order", cohort_period=None)
    assert in_pandas(summary)["first_order_value"].sum() == pytest.approx(clv.summarize(LOG)["first_order_value"].sum())
    model = clv.BGNBD().with_params({"r": 1, "alpha": 5, "a": 1, "b": 3, "purchase.odd": 0.5})
    scores = in_pandas(model.predict(summary, covariates=static)).set_index("customer_id").rename(index=text)
    plain = clv.summarize(LOG).assign(odd=lambda rows: rows["customer_id"].str[1:].astype(int) % 2)
    np.testing.assert_allclose(scores.loc[list(everyone), "p_purchase"], model.predict(plain)["p_purchase"])


@every_kind
def test_a_history_and_a_backtest(kind):
    log, static, (one, *_) = tables(kind)
    result = clv.estimate(log, covariates=static, purchase_covariates="odd", cohort_period=None, guests="skip")
    own = result.customers[result.customers["customer_id"] == one]
    assert len(result.backtest) and result.history(one)["clv"].iloc[-1] == pytest.approx(own["clv"].item())
    assert result.history(text(one))["frequency"].iloc[-1] == own["frequency"].item()


@pytest.mark.parametrize(
    ("kind", "engine"),
    # A run on Spark takes half a minute, so it gets the two types that pandas could round on the way.
    [
        *((kind, "local") for kind in KINDS),
        *(
            pytest.param(kind, "spark", marks=[pytest.mark.jvm, pytest.mark.operations])
            for kind in ("long", "decimal with places")
        ),
    ],
    indirect=["engine"],
)
def test_through_the_tables(kind, engine, tmp_path):
    (log, static, (one, *_)), made, out = tables(kind), KINDS[kind][1], tmp_path / "out"
    for name, table in (("log.parquet", log), ("static.parquet", static)):
        pq.write_table(table, tmp_path / name)
    given = {"path": tmp_path / "log.parquet", "order_id": "order", "guests": "skip", "exclude_customers": [text(one)]}
    settings = {"input": given, "output": {"path": out}, "cohorts": {"period": "none"}}
    settings |= {"covariates": {"static": tmp_path / "static.parquet"}, "model": {"purchase_covariates": "odd"}}
    engine.run(settings, ["aggregate", "validate"])
    engine.run(settings, ["fit", "score"])
    expected = {text(made(n)) for n in range(CUSTOMERS)} - {text(one)}
    for name in ("customer_summary", "calibration_sample", "customer_clv", "customer_validation"):
        assert set(map(text, read(out, name)["customer_id"])) == expected, name
    for file, reader in (("a.csv", pd.read_csv), ("a.xlsx", pd.read_excel)):
        cli.main(
            [
                "export",
                "--output",
                str(out),
                "--table",
                "customer_clv",
                "--to",
                str(tmp_path / file),
                "--engine",
                engine.name,
            ]
        )
        assert {each.removesuffix(".00") for each in reader(tmp_path / file, dtype=str)["customer_id"]} == expected


def test_an_id_that_has_been_through_a_float_is_refused():
    with pytest.raises(clv.SettingsError, match="lost its last digits"):
        clv.summarize(LOG, exclude_customers=[float(2**62 + 1)])
