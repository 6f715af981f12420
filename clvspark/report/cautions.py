"""What the reader should be careful of. Only the remedies, which are for the analyst, name settings."""

import re
from collections.abc import Sequence

from clvspark.errors import plural
from clvspark.findings import Finding
from clvspark.page.markup import known, percent, some
from clvspark.report.facts import Facts
from clvspark.report.findings import day, length, miss, spend_dependence

LARGE_BIAS = 0.10  # an error in a total that would matter to a budget
FAR_SHARE = 0.5  # of the value: with more beyond the horizon, most of it cannot be checked soon
WIDE_INTERVAL = 2.0  # the high end over the low one

SHARED_ID = "A few ids buy far more than the rest. If guests or tills share them, values are distorted."
LEFT_CENSORED = (
    "The first cohort is unusually large. If it holds customers from before the log begins, it does not describe new "
    "customers."
)
QUIET_START = "A few orders are dated long before the rest. If their dates are mistyped, the first cohorts are false."
QUIET_END = "The log has hardly any orders near its end. If data is missing or misdated there, every value is too low."
ENDS_EARLY = "The log's purchases end well before the date of these values, which lowers all of them."
HUGE_ORDERS = "A few orders are far larger than any others. Their effect is bounded, and the run's warnings name them."
NO_MARGIN = "No margin is set, so values are revenue, not profit. Do not weigh them against a cost."
ASSUMED = "Intervals assume that the model is right and that customers go on behaving as they have."

_BY_CODE = {"shared_id": SHARED_ID, "left_censored": LEFT_CENSORED, "quiet_start": QUIET_START}
_BY_CODE |= {"quiet_end": QUIET_END, "ends_early": ENDS_EARLY}
_REMEDIES = {
    SHARED_ID: "List any shared id in input.exclude_customers.",
    LEFT_CENSORED: "Keep earlier customers apart with cohorts.merge_before.",
    QUIET_START: "Set input.earliest_date to the first date that is right.",
    **dict.fromkeys((QUIET_END, ENDS_EARLY), "Set as_of to the last day that the log covers."),
}
_HARMLESS = ("no heterogeneity", "no ageing")  # The limit is a simpler model, whose scores are sound.
_MOST_FINDINGS = 6
_SETTING = r"`|--[a-z]|\b(?:input|cohorts|histograms|covariates|model|value)\.[a-z_]{2}"


def of_findings(findings: Sequence[Finding]) -> list[str]:
    """Those of reading the log. A finding may name customers, so the page never quotes one."""
    said = [_BY_CODE[each.code] for each in findings if each.code in _BY_CODE]
    for figures in (each.figures for each in findings if each.code == "rejected_rows"):
        said.append(f"{figures['rows_rejected']:,.0f} of the log's {figures['rows_read']:,.0f} rows could not be used.")
    if others := sum(each.severity == "warning" and each.code not in (*_BY_CODE, "rejected_rows") for each in findings):
        said.append(f"Reading the log gave {plural(others, 'further warning')}. See the run's warnings.")
    return list(dict.fromkeys(said))


def _of_holdout(facts: Facts) -> list[str]:
    test, said = facts.holdout, []
    if tried := facts.backtest:
        if tried.typical() > LARGE_BIAS:
            said.append(f"Backtests missed {tried.kind} by {percent(tried.typical())}. These may be off by as much.")
        if tried.typical() > max(LARGE_BIAS, tried.typical("pareto_nbd")):
            said.append("In those tests, the classic Pareto/NBD model did better than the one used here.")
        return said
    if test is None:
        return ["The forecasts are untested. Validate the model before setting a budget on them."]
    model = test.of(test.family)
    kind = "revenue" if "revenue_bias" in model else "purchases"
    if abs(model[f"{kind}_bias"]) > LARGE_BIAS:
        missed = miss(model[f"{kind}_bias"])
        said.append(f"On held-out data the forecast of {kind} was {missed}. These values may be off by as much.")
    if model["purchases_rmse"] > test.of("naive")["purchases_rmse"]:
        said.append("For single customers the model did worse on held-out data than assuming that the past repeats.")
    if test.as_of != facts.description["as_of"]:
        when = "before" if test.as_of < facts.description["as_of"] else "after"
        said.append(f"The test on held-out data ends on {day(test.as_of)}, {when} the date of these values.")
    return said


def plain(message: str) -> str:
    """A fit's message, with the commonest limit put without the parameters' names, and no clause on a setting."""
    alike = r"the data shows no differences between customers in \1, so they are treated as alike"
    message = re.sub(r"no heterogeneity in ([\w ]+): .*?those of that limit", alike, message)
    first, *rest = re.split(r"(?=[;.] )", message)
    message = first + "".join(clause for clause in rest if not re.search(_SETTING, clause))
    return re.sub(r"(?<=\. )[a-z]{2}", lambda start: start[0].capitalize(), message.replace("`", ""))


def _of_models(facts: Facts) -> list[str]:
    """Each finding once, the worst first, with the cohorts that have it and their share of the value."""
    doubtful = facts.models[facts.models["status"].isin(["boundary", "failed"])]
    values = facts.cohorts.set_index("cohort")[facts.measure]
    labels: dict[tuple[str, str, str], list[str]] = {}
    for row in doubtful.itertuples():
        for finding in re.split(r"(?<=[a-z`])\. (?=[a-z])", row.message):
            labels.setdefault((row.title, row.status, finding), []).append(row.cohort)
    found = []
    for (title, status, finding), cohorts in labels.items():
        own = [label for label in cohorts if label in values.index]
        if not own:  # The model of all customers matters where it scores some.
            own = list(facts.cohorts.loc[facts.cohorts["model_source"] == "pooled", "cohort"])
        share = values[own].sum() / (values.sum() or 1.0)
        what = "failed, so the model of all customers is used" if status == "failed" else "found an extreme answer"
        affects = f" That affects {percent(share)} of the value." if own else ""
        rank = (finding.startswith(_HARMLESS), not finding.startswith("no dropout"), -share)
        found.append((rank, f"The {title} fit for {some(own or cohorts)} {what}: {plain(finding)}.{affects}"))
    said = [text for _, text in sorted(found)[:_MOST_FINDINGS]]
    pooled = list(facts.cohorts.loc[facts.cohorts["model_source"] == "pooled", "cohort"])
    if pooled and len(facts.cohorts) > 1:
        said.append(f"The model of all customers stands in for {some(pooled)}, which cannot be ranked as a result.")
    return said


def _of_values(facts: Facts) -> list[str]:
    said, (low, high) = [], facts.relative_interval
    if facts.lifetime and high > WIDE_INTERVAL * low:
        said.append(
            "The lifetime value is poorly determined: the high end of its interval is over twice the low end. The "
            f"figures for the next {facts.horizon} are more reliable."
        )
    once = 1 - facts.description["repeat_share"]
    if "bg_nbd" in set(facts.models["family"]) and once and not facts.from_signup:
        said.append(
            f"This model counts everyone who has bought only once ({percent(once)} of the customers) as still a "
            "customer, however long ago that was. The share who are likely still customers is therefore overstated."
        )
    if facts.from_signup:
        said.append(
            "Customers are followed from their sign-up, and only those who have bought are in the log. The totals "
            "leave out sign-ups who have yet to buy; the value of a sign-up allows for those who never do."
        )
    return said


def cautions(facts: Facts) -> list[str]:
    said = [*facts.cautions, *_of_holdout(facts), *_of_values(facts)]
    if not facts.money:
        said.append("No amounts were modelled, so there are no values in money.")
    elif not facts.lifetime:
        said.append(
            f"There is no lifetime value, only that of the next {facts.horizon}: either the covariates are known only "
            "up to some date, or the discount rate is zero and the value would be infinite."
        )
    if facts.money and facts.margin == 1:
        said.append(NO_MARGIN)
    later = 1 - facts.total("total_horizon_clv") / facts.total() if facts.lifetime and facts.total() else 0.0
    if later > FAR_SHARE:
        seen = (facts.description["as_of"] - facts.description["first_day"]).days
        said.append(
            f"{percent(later)} of the value comes after the next {facts.horizon}, and is projected from "
            f"{length(seen)} of data."
        )
    if "spend_by_frequency" in facts.tables and (finding := spend_dependence(facts))[0]:
        said.append(f"The model takes order value to be unrelated to how often a customer buys. {finding[1]}")
    everyone = facts.models.iloc[0]  # A sound fit has a message only if the model does not suit the log.
    if everyone["status"] == "converged" and everyone["message"]:
        said.insert(0, f"The {everyone['title']} model may not suit this log: {plain(everyone['message'])}.")
    said += _of_models(facts)
    if not known(facts.relative_interval[0]):
        said.append("No interval can be given for the whole customer base.")
    return said if facts.learned else [*said, ASSUMED]


def remedies(facts: Facts) -> list[str]:
    said = [remedy for caution, remedy in _REMEDIES.items() if caution in facts.cautions]
    if not facts.backtest and (facts.holdout is None or facts.holdout.as_of != facts.description["as_of"]):
        said.append("Run clvspark validate on this log, then write the report again.")
    if not facts.money:
        said.append("For values in money, name the column of amounts in input.amount and fit a spend model.")
    elif facts.margin == 1:
        said.append("For profit, set value.margin.")
    messages = facts.models.loc[facts.models["status"].isin(["boundary", "failed"]), "message"].unique()
    said += [f"A fit reports: {message}." for message in messages if re.search(_SETTING, message)][:5]
    return list(dict.fromkeys(said))
