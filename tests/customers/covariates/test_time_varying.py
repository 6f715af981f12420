"""Covariates that change over time: seasons, a shared calendar, and customers' own rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import clvspark as clv
from benchmarks.synthetic import PARAMS, with_weekly_covariate
from clvspark.config.covariates import season
from clvspark.timeunits import continuous_rate

DATES = pd.date_range("2020-01-06", periods=140, freq="7D")
PROMO = (np.arange(140) % 10 > 7).astype(float)
CALENDAR = pd.DataFrame({"date": DATES, "promo": PROMO})
EFFECTS = {"purchase.promo": 0.7, "dropout.promo": -0.4}
MODEL = clv.ParetoNBD().with_params(PARAMS["pareto_nbd"] | EFFECTS)
COLUMNS = ["p_alive", "p_purchase", "expected_purchases"]


@pytest.fixture(scope="module")
def summary():
    rng = np.random.default_rng(0)
    return with_weekly_covariate("pareto_nbd", PROMO, rng.integers(0, 100, 300), 423, (0.7, -0.4), rng)


def own_rows(summary, calendar=CALENDAR):
    return summary[["customer_id"]].merge(calendar, how="cross")


def assert_same(summary, first, second, columns=COLUMNS):
    (a, with_a), (b, with_b) = first, second
    np.testing.assert_allclose(*(m.predict(summary, covariates=c)[columns] for m, c in (first, second)), rtol=2e-8)
    logs = a.row_log_likelihood(summary, covariates=with_a), b.row_log_likelihood(summary, covariates=with_b)
    np.testing.assert_allclose(*logs, atol=2e-8)


@pytest.mark.parametrize(
    ("estimator", "family"),
    [
        (clv.ParetoNBD(), "pareto_nbd"),
        (clv.BGNBD(), "bg_nbd"),
        (clv.MBGNBD(), "mbg_nbd"),
        (clv.ParetoNBD(), "correlated"),
    ],
)
def test_no_effect_is_the_plain_model_and_no_change_is_the_static_one(summary, estimator, family):
    plain = PARAMS[family]
    effects = {"purchase.promo": 0.7} if "a" in plain else EFFECTS
    assert_same(
        summary,
        (estimator.with_params(plain | dict.fromkeys(effects, 0.0)), CALENDAR),
        (estimator.with_params(plain), None),
    )
    static = pd.DataFrame({"customer_id": summary["customer_id"], "promo": np.linspace(-1, 2, len(summary))})
    steady = clv.Covariates(time_varying=static.assign(date="2020-01-01"), known_until="2030-01-01")
    model = estimator.with_params(plain | effects)
    assert_same(summary, (model, steady), (model, static))


def test_a_shared_calendar_equals_own_rows_in_any_order_or_only_at_changes(summary):
    assert_same(summary, (MODEL, CALENDAR), (MODEL, own_rows(summary).sample(frac=1, random_state=0)))
    changes = own_rows(summary, CALENDAR[CALENDAR["promo"].diff() != 0])
    assert_same(summary, (MODEL, CALENDAR), (MODEL, clv.Covariates(time_varying=changes, known_until=DATES[-1])))


def test_seasons_equal_their_calendar_and_the_three_ways_mix(summary):
    days = pd.date_range("2020-01-01", "2023-01-01")
    daily = pd.DataFrame(
        {"date": days, "winter": (days.month == 12) | (days.month == 1) & (days.day <= 6), "price": np.sin(days.month)}
    )
    params = PARAMS["pareto_nbd"] | EFFECTS | {"purchase.winter": 0.5, "dropout.winter": 0.3, "purchase.price": -0.2}
    mixed = clv.ParetoNBD(seasons={"winter": "December to 6 January"}).with_params(params)
    apart = clv.Covariates(time_varying=[daily.drop(columns="winter"), own_rows(summary)])
    together = pd.merge_asof(daily[daily["date"] >= DATES[0]], CALENDAR, on="date")
    assert_same(summary, (mixed, apart), (clv.ParetoNBD().with_params(params), together))


@pytest.mark.parametrize(("family", "estimator"), [("pareto_nbd", clv.ParetoNBD), ("bg_nbd", clv.BGNBD)])
def test_seasons_give_a_lifetime_value_and_dated_covariates_do_not(summary, family, estimator):
    model = estimator(seasons={"promo": ["Nov 15 to Dec 31", "07-01 to 07-14"]}).with_params(
        PARAMS[family] | {"purchase.promo": 0.7}
    )
    spend = clv.GammaGamma().with_params({"p": 6, "q": 4, "gamma": 15})
    few = summary.head(8).assign(mean_order_value=20.0)
    scores = model.predict(few, "200 years", spend=spend)
    np.testing.assert_allclose(scores["clv"], scores["horizon_clv"], rtol=1e-6)
    dated = MODEL.predict(few, covariates=CALENDAR, spend=spend)
    assert dated["clv"].isna().all()
    assert (dated["horizon_clv"] > 0).all()


@pytest.mark.parametrize(
    ("end_day", "horizon_days"), [(56, 14), (59, 11), (59, 13.5)], ids=["edges", "to an edge", "inside"]
)
@pytest.mark.parametrize(("x", "silent_days"), [(2, 30), (5000, 0.05), (5000, 1.5)])
def test_against_direct_integration(end_day, horizon_days, x, silent_days):
    """A customer acquired on day 3 of a week, with the promotion on from day 56 to day 70."""
    r, alpha, s, beta = PARAMS["pareto_nbd"].values()
    age, recency, delta = (end_day - 3) / 7, (end_day - 3 - silent_days) / 7, continuous_rate(0.1)
    on, off = 53 / 7, 67 / 7

    def speed(t, effect):
        return np.exp(effect * (on <= t < off))

    def clock(t, effect):
        return t + np.expm1(effect) * np.clip(t - on, 0, 2)

    def survival(t):
        return (beta / (beta + clock(t, -0.4))) ** s

    def integral(function, lower, upper):
        edges = [t for t in (on, off) if lower < t < upper]
        return integrate.quad(function, lower, upper, points=edges or None, epsabs=0, epsrel=1e-11)[0]

    def left(t):
        bought = ((alpha + clock(age, 0.7)) / (alpha + clock(t, 0.7))) ** (r + x)
        return bought * survival(t) * s * speed(t, -0.4) / (beta + clock(t, -0.4))

    bracket = survival(age) + integral(left, recency, age)
    ahead = integral(lambda t: speed(t, 0.7) * survival(t) * np.exp(-delta * (t - age)), age, age + horizon_days / 7)
    log_n = special.gammaln(r + x) - special.gammaln(r) + r * np.log(alpha) - (r + x) * np.log(alpha + clock(age, 0.7))

    row = {"as_of": DATES[0] + pd.Timedelta(days=end_day), "frequency": x, "recency": recency, "age": age}
    row = pd.DataFrame([row | {"mean_order_value": 1.0, "repeat_purchase_dates": [DATES[2]] * x}])
    spend = clv.GammaGamma().with_params({"p": 3, "q": 4, "gamma": 1})  # expects 1 of such a customer
    scores = MODEL.predict(row, f"{horizon_days} days", covariates=CALENDAR, spend=spend).iloc[0]
    assert scores["p_alive"] == pytest.approx(survival(age) / bracket, rel=1e-8, abs=0)
    assert scores["horizon_clv"] == pytest.approx(
        (r + x) / (alpha + clock(age, 0.7)) * ahead / bracket, rel=1e-8, abs=0
    )
    assert MODEL.row_log_likelihood(row, covariates=CALENDAR)[0] == pytest.approx(log_n + np.log(bracket), abs=1e-7)


def test_a_row_applies_to_purchases_of_its_own_date():
    def log_likelihood(day):
        row = {"as_of": "2020-06-01", "frequency": 2, "recency": 19.0, "age": 20.0}
        return MODEL.row_log_likelihood(
            pd.DataFrame([row | {"repeat_purchase_dates": [day, DATES[20]]}]), covariates=CALENDAR
        )[0]

    assert log_likelihood(DATES[8]) - log_likelihood(DATES[8] - pd.Timedelta(days=1)) == pytest.approx(0.7)


def test_effects_of_customers_own_covariates_are_recovered():
    rng = np.random.default_rng(1)
    values = (rng.random((2500, 50)) < 0.25).astype(float)
    summary = with_weekly_covariate("pareto_nbd", values, rng.integers(0, 60, 2500), 350, (0.8, 0.0), rng)
    table = own_rows(summary, CALENDAR[:50]).assign(promo=values.ravel())
    model = clv.ParetoNBD(purchase_covariates="promo").fit(summary, covariates=table)
    assert model.params["purchase.promo"] == pytest.approx(0.8, abs=3 * model.std_errors["purchase.promo"])
    assert model.std_errors["purchase.promo"] < 0.05


def test_everything_combines(summary):
    summary = summary.assign(cohort=np.where(summary["age"] > 53, "a", "b"), size=summary["customer_id"] % 3)
    both = {"purchase_covariates": ["promo", "size"], "dropout_covariates": "size", "equal_covariates": "size"}
    fits = clv.ParetoNBD(**both, purchase_penalty=0.5, correlation=True).fit_cohorts(summary, covariates=CALENDAR)
    assert all(0.3 < model.params["purchase.promo"] < 1.1 for model in fits.cohorts.values())
    drawn = clv.ParetoNBD(**both).fit(summary, covariates=CALENDAR, bootstrap=30)
    low, high = drawn.summary().table.loc["purchase.promo", ["low", "high"]]
    assert high - low == pytest.approx(3.92 * drawn.std_errors["purchase.promo"], rel=0.5)


@pytest.mark.parametrize(
    ("covariates", "says"),
    [
        (lambda s: CALENDAR[:100], "'promo' must be known until 2022-03-02.* 2021-12-06 to 2022-03-02 is missing"),
        (
            lambda s: clv.Covariates(time_varying=CALENDAR, known_until="2021-12-31"),
            "2022-01-01 to 2022-03-02 is missing",
        ),
        (lambda s: CALENDAR[2:], "'promo' starts after the earliest first purchase: 2020-01-06 to 2020-01-19"),
        (lambda s: own_rows(s, CALENDAR[2:]), "'promo' start after the first purchase for .* to 2020-01-19"),
        (lambda s: own_rows(s[1:]), "no row of 'promo' for the customer '0'"),
        (lambda s: pd.concat([CALENDAR, CALENDAR[:1]]), "two rows for 2020-01-06"),
        (lambda s: pd.concat([own_rows(s), own_rows(s)[:1]]), "two rows on one date for the customer '0'"),
        (lambda s: CALENDAR.assign(promo=CALENDAR["promo"].shift()), "'promo' has no number on 2020-01-06"),
        (lambda s: own_rows(s).assign(promo="high"), "'promo' is not a number"),
    ],
)
def test_missing_values_and_dates_are_named(summary, covariates, says):
    with pytest.raises(clv.InputError, match=says):
        MODEL.predict(summary, covariates=covariates(summary))


def test_what_a_family_or_a_summary_lacks_is_named(summary):
    with pytest.raises(clv.SettingsError, match="BG/NBD model does not allow for dropout"):
        clv.BGNBD(dropout_covariates="promo").fit(summary, covariates=CALENDAR)
    with pytest.raises(clv.InputError, match="purchase_dates=True"):
        clv.ParetoNBD(purchase_covariates="promo").fit(
            summary.drop(columns="repeat_purchase_dates"), covariates=CALENDAR
        )
    with pytest.raises(clv.SettingsError, match="not a range of days"):
        season("31 February to 3 March")


def test_a_scenario_is_the_difference_of_two_forecasts(summary):
    summary, more = (
        summary.assign(cohort=summary["customer_id"] % 2),
        CALENDAR.assign(promo=np.maximum(PROMO, DATES > "2021-06-01")),
    )
    expected = (
        MODEL.predict(summary, covariates=more)["expected_purchases"]
        - MODEL.predict(summary, covariates=CALENDAR)["expected_purchases"]
    )
    for baseline, alternative in ((CALENDAR, more[70:]), (own_rows(summary), own_rows(summary, more))):
        scenario = MODEL.scenario(summary, baseline, alternative)
        np.testing.assert_allclose(scenario.customers["incremental_purchases"], expected, rtol=1e-7)
        np.testing.assert_allclose(scenario.cohorts["incremental_purchases"], expected.groupby(summary["cohort"]).sum())
    assert (expected > 0).all()
    with pytest.raises(clv.InputError, match="differ before `as_of`"):
        MODEL.scenario(summary, CALENDAR, CALENDAR.assign(promo=1.0))


def test_a_short_alternative_ends_and_leaves_the_rest_to_the_baseline(summary):
    model = clv.ParetoNBD().with_params(PARAMS["pareto_nbd"] | EFFECTS | {"purchase.price": -0.1})
    calendar = CALENDAR.assign(price=np.arange(140) % 3)
    baseline = clv.Covariates(time_varying=calendar, known_until="2030-01-01")
    whole = calendar.assign(promo=calendar["promo"].mask(calendar.index.isin(range(70, 74)), 1.0))
    gains = [
        model.scenario(summary, baseline, other).cohorts["incremental_purchases"][0]
        for other in (CALENDAR[70:74].assign(promo=1.0), whole)
    ]
    assert gains[0] == pytest.approx(gains[1], rel=1e-8)


def test_one_late_change_does_not_vouch_for_years(summary):
    rows = pd.concat([own_rows(summary, CALENDAR[:1]), own_rows(summary[:1], CALENDAR[59:60])])
    with pytest.raises(clv.InputError, match="must be known until"):
        MODEL.predict(summary, covariates=rows)
    with pytest.raises(clv.InputError, match="no row of 'promo' for 300 customers"):
        MODEL.predict(summary, covariates=rows.assign(customer_id=-1))


def test_timestamps_fall_on_the_days_of_the_given_zone(summary):
    stamped = CALENDAR.assign(date=DATES.tz_localize("Europe/Berlin").strftime("%Y-%m-%dT%H:%M:%S%z"))
    assert_same(summary, (MODEL, CALENDAR), (MODEL, clv.Covariates(time_varying=stamped, timezone="Europe/Berlin")))
