"""Static covariates: how they are read, what is refused, and what must not matter."""

import numpy as np
import pandas as pd
import pytest

import clvspark as clv
from benchmarks.synthetic import PARAMS, customers


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"income": rng.normal(size=1500), "channel": rng.choice(["ads", "shop", "web"], 1500)})
    table = table.assign(member=rng.random(1500) < 0.3, customer_id=np.arange(1500))
    effect = 0.3 * table["income"] + 0.6 * (table["channel"] == "web") + 0.4 * table["member"]
    return customers("pareto_nbd", np.full(1500, 60.0), rng, purchase_effect=effect.to_numpy()), table


ALL = clv.ParetoNBD(purchase_covariates=["income", "channel", "member"], dropout_covariates="income")


def test_text_and_booleans_become_dummies_whose_levels_are_stored(data):
    summary, table = data
    model = clv.FittedModel.from_json(ALL.fit(summary, covariates=table).to_json())
    truth = {"purchase.income": 0.3, "purchase.channel[shop]": 0, "purchase.channel[web]": 0.6, "purchase.member": 0.4}
    for name, value in truth.items():
        assert abs(model.params[name] - value) < 3 * model.std_errors[name]
    assert "Reference level of channel: ads" in str(model.summary())
    web = summary[table["channel"] == "web"]
    everyone = model.predict(summary, covariates=table)
    pd.testing.assert_frame_equal(model.predict(web, covariates=table), everyone.loc[web.index], rtol=1e-8)
    given = clv.ParetoNBD().with_params(model.params).predict(summary, covariates=table)
    pd.testing.assert_frame_equal(given, everyone, rtol=1e-8)


def test_a_table_in_any_order_and_spelling_equals_columns_of_the_summary(data):
    summary, table = data
    typed = table.astype(str).sample(frac=1, random_state=0).rename(columns={"customer_id": "Customer ID"})
    from_text = ALL.fit(summary, covariates=typed)
    assert from_text.log_likelihood == pytest.approx(ALL.fit(summary.merge(table)).log_likelihood, abs=1e-7)


def test_scaling_a_covariate_changes_only_its_coefficient(data):
    summary = data[0].merge(data[1])
    plain, scaled = ALL.fit(summary), ALL.fit(summary.assign(income=summary["income"] * 1e6))
    expected = {name: value / 1e6 if "income" in name else value for name, value in plain.params.items()}
    assert scaled.params == pytest.approx(expected, rel=1e-6, abs=0)
    assert ALL.fit(summary.assign(income=summary["income"] + 1980)).log_likelihood == pytest.approx(
        plain.log_likelihood
    )


def test_cohort_dummies_in_one_model(data):
    summary = data[0].assign(cohort=np.where(data[1]["channel"] == "web", "1998", "1997"))
    fits = clv.ParetoNBD(purchase_covariates="cohort").fit_cohorts(summary, pooling="complete")
    assert not fits.cohorts
    by_label = fits.pooled.params["purchase.cohort[1998]"]
    by_hand = clv.ParetoNBD(purchase_covariates="z").fit(summary.assign(z=summary["cohort"] == "1998"))
    assert by_label == pytest.approx(by_hand.params["purchase.z"])


def test_an_unseen_level_gets_the_average_effect_and_a_warning(data):
    summary = data[0].merge(data[1])
    model = clv.ParetoNBD(purchase_covariates="channel").fit(summary)
    with pytest.warns(UserWarning, match="not seen at fitting, such as 'radio'"):
        radio = model.new_customer({"channel": "radio"})["expected_purchases"]
    known = {
        level: np.log(model.new_customer({"channel": level})["expected_purchases"]) for level in ("ads", "shop", "web")
    }
    assert np.log(radio) == pytest.approx(summary["channel"].map(known).mean())


@pytest.mark.parametrize(
    ("spoil", "says"),
    [
        (lambda t: t.iloc[3:], "no row for 3 customers, such as '0'"),
        (lambda t: pd.concat([t, t.iloc[[7]]]), "more than one row for the customer '7'"),
        (
            lambda t: t.assign(income=t["income"].mask(t.index == 9)),
            "'income' is empty or unreadable for the customer '9'",
        ),
        (lambda t: t.assign(channel=t["channel"].mask(t.index == 9)), "'channel' is empty"),
        (lambda t: t.assign(income=5.0), "'income' is 5 for every customer"),
        (lambda t: t.assign(channel="web"), "'channel' is 'web' for everyone"),
        (lambda t: t.assign(member=t["channel"] == "web"), r"'channel\[web\]', 'member' are collinear"),
        (lambda t: t.assign(channel="c" + t["customer_id"].astype(str)), "limit of 500 levels"),
        (lambda t: t.rename(columns={"income": "incom"}), "Did you mean 'incom'"),
        (lambda t: t.drop(columns="customer_id"), "Rename the column to customer_id"),
    ],
)
def test_faulty_covariates_are_named(data, spoil, says):
    with pytest.raises(clv.InputError, match=says):
        ALL.fit(data[0], covariates=spoil(data[1]))


def test_a_penalty_shrinks_its_own_process_and_allows_collinear_columns(data):
    summary = data[0].merge(data[1]).assign(twin=lambda s: s["income"])
    both = {"purchase_covariates": ["income", "twin"], "dropout_covariates": "member"}
    light, heavy = (clv.ParetoNBD(**both, purchase_penalty=penalty).fit(summary).params for penalty in (0.01, 1e4))
    assert light["purchase.income"] == pytest.approx(light["purchase.twin"], rel=1e-4)
    assert 0 < heavy["purchase.income"] < light["purchase.income"] / 5
    assert abs(heavy["dropout.member"]) > 0.01


def test_an_equality_constraint_ties_the_first_dropout_effect(data):
    tied = clv.BGNBD(purchase_covariates="member", dropout_covariates="member", equal_covariates="member")
    params = tied.fit(data[0], covariates=data[1]).params
    assert params["purchase.member"] == params["dropout_a.member"] != params["dropout_b.member"]
    with pytest.raises(clv.SettingsError, match="List it in both"):
        clv.ParetoNBD(purchase_covariates="member", equal_covariates="member")


def test_a_prospective_customer_with_covariates():
    purchases = clv.ParetoNBD().with_params({**PARAMS["pareto_nbd"], "purchase.member": 0.5})
    spend = clv.GammaGamma().with_params({"p": 6, "q": 4, "gamma": 15, "spend.member": 0.2})
    new = purchases.new_customer({"member": True}, spend=spend, margin=0.4)
    r, alpha, s, beta = PARAMS["pareto_nbd"].values()
    # Schmittlein, Morrison and Colombo (1987), E X(t); and p gamma / (q - 1).
    repeat = np.exp(0.5) * r * beta / (alpha * (s - 1)) * (1 - (beta / (beta + 52)) ** (s - 1))
    order = np.exp(0.2) * 30
    assert new[["expected_purchases", "expected_purchases_with_first"]].tolist() == pytest.approx([repeat, repeat + 1])
    assert new["clv_with_first"] == pytest.approx(0.4 * order * (new["discounted_purchases"] + 1))


def test_a_covariate_may_not_take_the_name_of_the_history(data):
    with pytest.raises(clv.InputError, match="rename it, for example to customer_age"):
        clv.ParetoNBD(purchase_covariates="age").fit(data[0], covariates=data[1].rename(columns={"income": "age"}))


def test_a_stray_word_or_a_wild_value_among_numbers_is_named(data):
    summary = data[0].merge(data[1])
    with pytest.raises(clv.InputError, match=r"mostly numbers, but also has '\?'"):
        ALL.fit(summary.assign(income=summary["income"].round().astype(str).mask(summary.index == 3, "?")))
    wild = summary["income"].mask(summary.index == summary["frequency"].idxmin(), -1e6)
    model = clv.ParetoNBD(purchase_covariates="income").fit(summary.assign(income=wild))
    assert (model.status, "income has values as far as 9.99e+05" in model.message) == ("failed", True)


def test_a_level_that_no_repeat_customer_has_does_not_stop_the_spend_fit(data):
    summary = data[0].merge(data[1])
    summary.loc[summary.index[summary["frequency"] == 0][:4], "channel"] = "affiliate"
    assert list(clv.GammaGamma(covariates="channel").fit(summary).params)[3:] == [
        "spend.channel[shop]",
        "spend.channel[web]",
    ]


def test_ties_count_in_whether_models_are_nested(data):
    summary, names = data[0].merge(data[1]).assign(third=lambda s: s["customer_id"] % 2), ["income", "member", "third"]
    free = clv.ParetoNBD(purchase_covariates="income", dropout_covariates="income").fit(summary)
    tied = clv.ParetoNBD(purchase_covariates=names, dropout_covariates=names, equal_covariates=names).fit(summary)
    with pytest.raises(clv.FitError, match="special case"):
        clv.likelihood_ratio_test(free, tied)
