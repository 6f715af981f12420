"""Holdout errors against those of CLVTools 0.12.1's predictions: to the digit at its parameters, and 2% at ours."""

import json

import pandas as pd
import pytest

import clvspark as clv
from tests.validation.logs import CUTOFF, PARETO, apparel, cdnow

STATIC = ["Gender", "Channel"]


def test_cdnow():
    result = clv.validate(cdnow(), CUTOFF, model={"stored": PARETO, "ours": clv.ParetoNBD()}, spend=False)
    figures = result.table().loc[["purchases_mae", "purchases_rmse", "purchases_predicted", "purchases_actual"]]
    expected = [0.7545, 1.6028, 1666, 1882]
    assert [round(value, digits) for value, digits in zip(figures["stored"], (4, 4, 0, 0), strict=True)] == expected
    assert figures["ours"].tolist() == pytest.approx(expected, rel=0.02)


def test_auto_picks_pareto_nbd_on_cdnow():
    result = clv.validate(cdnow(), CUTOFF, model="auto", spend=False, cohort_period=None)
    assert list(result.models) == ["pareto_nbd", "bg_nbd", "mbg_nbd", "ggom_nbd", "mbg_cnbd"]
    assert result.best == "pareto_nbd"
    assert "1.6028" in result.reason


@pytest.mark.parametrize(
    ("name", "names", "expected"),
    [
        ("apparel_pnbd", [], {"purchases_mae": 2.0396, "purchases_rmse": 3.3294, "revenue_mae": 87.65}),
        ("apparel_pnbd_static", STATIC, {"purchases_mae": 2.0069}),
        ("apparel_pnbd_dynamic", ["High.Season", *STATIC], {"purchases_mae": 1.8578}),
    ],
)
def test_apparel(reference, name, names, expected):
    fits = json.loads((reference / "expected" / "peer_fits.json").read_text())
    params = {k.replace("life.", "dropout.").replace("trans.", "purchase."): v for k, v in fits[name]["params"].items()}
    static = pd.read_csv(reference / "data" / "apparel_static.csv").rename(columns={"Id": "customer_id"})
    weekly = pd.read_csv(reference / "data" / "apparel_dynamic.csv.gz").rename(columns={"Cov.Date": "date"})
    covariates = clv.Covariates(static, weekly[["date", "High.Season"]].drop_duplicates())

    def errors(model, spend):
        result = clv.validate(apparel(reference), "2006-12-31", model=model, spend=spend, covariates=covariates)
        assert result.holdout.days == 1450
        return result.table().loc[list(expected), "pareto_nbd"].to_dict()

    stored = errors(clv.ParetoNBD().with_params(params), clv.GammaGamma().with_params(fits["apparel_gg"]["params"]))
    assert {key: round(value, 2 if key == "revenue_mae" else 4) for key, value in stored.items()} == expected
    ours = errors(clv.ParetoNBD(purchase_covariates=names, dropout_covariates=names), True)
    assert ours == pytest.approx(expected, rel=0.02)
