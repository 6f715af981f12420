"""Whether some models can score a summary."""

from __future__ import annotations

from collections.abc import Sequence

from clvspark.customers.columns import first_as_of, has_signups, time_unit_of
from clvspark.customers.covariates.attach import Attached, GivenCovariates, attach
from clvspark.customers.covariates.checks import CovariateChecks
from clvspark.customers.covariates.encoding import require_columns
from clvspark.customers.covariates.tables import NUMBER, TEXT
from clvspark.engines.protocol import Frame
from clvspark.errors import InputError
from clvspark.findings import Warn, warn_caller
from clvspark.valuation.fitting.trained import TrainedModel


def prepare(
    summary: Frame,
    models: Sequence[TrainedModel],
    covariates: GivenCovariates,
    time_unit: str | None,
    ahead_days: float,
    warn: Warn = warn_caller,
    weights: str | None = None,
) -> Attached:
    """Check that the models can score this summary that far ahead, and attach the covariates that they need."""
    for model in models:
        require_columns(summary, model.usable().family, model.include_first, with_sums=False)
    unit = models[0].time_unit
    if models[0].family.kind == "purchases" and (found := time_unit_of(summary, time_unit)) != unit:
        raise InputError(
            f"The summary is in {found}s, but the model is in {unit}s. Summarise with time_unit={unit!r} or fit again; "
            f"for a summary made by hand in {unit}s, pass time_unit={unit!r}."
        )
    features = [feature for model in models for feature in model.features]
    kinds = {feature.name: NUMBER if feature.levels is None else TEXT for feature in features}
    attached = attach(summary, unit, covariates, kinds, models[0].seasons, [model.family for model in models], weights)
    for model in models:
        model.for_layout(attached.layout)
    checks = CovariateChecks.of(attached)
    checks.require_coverage(ahead_days)
    checks.warn_of_new_levels(features, warn)
    return attached


def require_same_clock(summary: Frame, model: TrainedModel) -> None:
    """Histories that start at a sign-up count the first purchase, so they need a model that was fitted to such."""
    fitted = bool(model.data_sums.get("signed_up"))
    found = "signup_date" in summary.columns if fitted else has_signups(summary)
    if model.status != "given" and fitted != found:
        ours, theirs = ("has", "without") if found else ("has no", "with")
        raise InputError(f"The summary {ours} sign-up dates, but the model was fitted {theirs} them. Fit it again.")


def warn_if_earlier(summary: Frame, model: TrainedModel) -> None:
    """A summary of a few customers' own orders ends at the last of them, and so makes them all look active."""
    if model.as_of and (as_of := first_as_of(summary)) and as_of < model.as_of:
        warn_caller(
            "earlier_summary",
            f"The summary ends on {as_of}, before the data that the model was fitted to ({model.as_of}). Without "
            "`as_of`, a summary ends at its last order, and a customer who has been silent since then looks active. "
            "Pass today's date to `summarize` as `as_of`, unless the scores are meant for that earlier day.",
        )
