"""The validate stage of a run: transactions to the validation tables. `model.family: auto` runs it too."""

from collections.abc import Collection
from dataclasses import replace

from clvspark.config.model import CALIBRATED
from clvspark.config.settings import Settings
from clvspark.customers.base import CustomerBase
from clvspark.customers.covariates.encoding import needed_statistics
from clvspark.engines.protocol import engine_of
from clvspark.errors import SettingsError
from clvspark.models.registry import FAMILIES
from clvspark.pipeline import stages
from clvspark.pipeline.runs import Run
from clvspark.pipeline.stored import dated, open_covariates
from clvspark.store.shapes import Record
from clvspark.store.tables.validation import CUSTOMER_VALIDATION, VALIDATION_CURVES, VALIDATION_METRICS
from clvspark.validation.evaluation import CRITERION, Validation


def validate(run: Run) -> None:
    with run.stage("validate") as record:
        result = _validated(run, run.settings, record)
        record["customers"] = int(result.table().loc["customers"].iloc[0])
        run.add_overview(result.lines())


def choose_family(run: Run, base: CustomerBase) -> tuple[Validation, list[Record]]:
    """The holdout, and the rows of `model_choice`."""
    as_of, stored = base.as_of, set(base.summary.columns)
    # A summary that was aggregated for another family lacks what some candidates read.
    lacking = [name for name, each in FAMILIES.items() if not stored.issuperset(needed_statistics(each, True))]
    result = _validated(run, replace(run.settings, as_of=as_of), {}, lacking)
    errors, best = result.table().loc[CRITERION], result.best
    run.progress(result.reason)
    reasons = {name: f"Its error is {errors[name] / errors[best] - 1:+.2%} against {best}." for name in result.models}
    return result, [
        {"as_of": as_of, "cutoff": result.cutoff, "family": name, "chosen": name == best, "reason": reason}
        | {CRITERION: errors.get(name)}
        for name, reason in (reasons | {best: result.reason} | dict(result.left_out)).items()
    ]


def _validated(run: Run, settings: Settings, record: Record, without: Collection[str] = ()) -> Validation:
    source, store = settings.input, run.warehouse
    if source.kind == "histograms":
        raise SettingsError(
            "input.kind is histograms, and validation needs transactions. `clvspark report` tests a histogram model "
            "on its later periods."
        )
    if not (source.path or source.table):
        raise SettingsError(
            "A holdout, for `validate` or model.family: auto, is cut from the transactions, and no input is named. "
            "Give --input PATH, or set input.path or input.table."
        )
    given = run.transactions(record), settings, source.price_index, open_covariates(run)
    result = run.kept.enter_context(stages.validate(*given, run.warn, without))
    record["as_of"] = as_of = result.holdout.as_of
    run.check_not_later(CUSTOMER_VALIDATION, as_of)
    dates, family = (
        {"as_of": as_of, "cutoff": result.cutoff},
        CALIBRATED if CALIBRATED in result.models else result.best,
    )
    customers = result.predictions(family)
    store.replace(CUSTOMER_VALIDATION, engine_of(customers).with_columns(customers, dates | {"family": family}))
    store.replace(VALIDATION_CURVES, result.all_curves(settings.value.interval_level).assign(**dates))
    store.replace(VALIDATION_METRICS, result.metrics.assign(**dates), dated(as_of))
    return result
