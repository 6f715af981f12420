"""All the settings of a run."""

from __future__ import annotations

import datetime as dt
import os
from dataclasses import dataclass, replace

from clvspark.config import needs
from clvspark.config.cohorts import CohortSettings, HistogramSettings
from clvspark.config.covariates import CovariateSettings
from clvspark.config.fields import AGGREGATE, FIT, SCORE, Unnamed, choice, moment, section, setting, time
from clvspark.config.input import InputSettings
from clvspark.config.model import AUTO, CALIBRATED, PLAIN, ModelSettings, ValidationSettings, ValueSettings
from clvspark.config.output import CheckSettings, MlflowSettings, OutputSettings, ReportSettings, spark_conf
from clvspark.config.planning import PlanningSettings
from clvspark.config.record import to_json
from clvspark.findings import Warn
from clvspark.timeunits import check_unit


@dataclass(frozen=True)
class Settings:
    """All the settings of a run, as `load_settings` makes them. `conf/defaults.yaml` lists those of each section.

    Attributes
    ----------
    input, output : section
        Where the log is and how to read it, and where the tables go.
    as_of, as_of_time, time_unit : date, time and str
        Where the data ends, and the unit of time.
    cohorts, histograms : section
        How customers are grouped, and how their purchases are counted by period.
    covariates, model, value : section
        Where covariates come from, what is fitted, and the horizon, margin and discount rate.
    validation, report : section
        What is held out, and the page's place, title and currency.
    planning : section
        The costs of acquisition, and the planned numbers of new customers.
    checks, mlflow : section
        What stops an unattended run, and the experiment that a run is logged to.
    engine : str
        What runs a command: auto, local or spark.
    spark : dict
        Spark's settings, for a session that the run starts.
    """

    input: InputSettings = section(InputSettings, AGGREGATE)
    as_of: dt.date | None = setting(None, moment)
    """The last day to use. By default it is the last date in the log."""
    time_unit: str = setting("week", check_unit, stage=AGGREGATE)
    """The unit of `recency`, `age` and the parameters: hour, day, week, month or year."""
    cohorts: CohortSettings = section(CohortSettings, AGGREGATE)
    histograms: HistogramSettings = section(HistogramSettings, AGGREGATE)
    covariates: CovariateSettings = section(CovariateSettings, SCORE)
    model: ModelSettings = section(ModelSettings, FIT)
    value: ValueSettings = section(ValueSettings, SCORE)
    validation: ValidationSettings = section(ValidationSettings)
    report: ReportSettings = section(ReportSettings)
    output: OutputSettings = section(OutputSettings)
    spark: dict[str, str] = setting({}, spark_conf, needs.OWN_SESSION)
    """Spark's own settings, for a session that the run starts."""
    as_of_time: dt.time | None = setting(None, time, needs.HOURS, stage=AGGREGATE, invalidates=False)
    """The time at which `as_of` ends, if the unit is the hour. It may also be written as a part of `as_of`."""
    planning: PlanningSettings = section(PlanningSettings, SCORE)
    checks: CheckSettings = section(CheckSettings)
    mlflow: MlflowSettings = section(MlflowSettings)
    engine: str = setting("auto", choice("auto", "local", "spark"))
    """What runs a command: local, which needs no Java; spark; or auto, which is Spark wherever it can start."""

    def __post_init__(self) -> None:
        if isinstance(moment := self.as_of, dt.datetime):
            object.__setattr__(self, "as_of", moment.date())
            if self.time_unit == "hour":
                object.__setattr__(self, "as_of_time", moment.timetz())

    @property
    def needs_purchase_dates(self) -> bool:
        """Whether the summary must list the date of each repeat purchase."""
        return bool(self.covariates.seasons or self.covariates.time_varying)

    @property
    def report_file(self) -> str | None:
        """Where the report goes: `report.path`, or else into the output folder. None for tables in a catalog."""
        return self.report.path or (self.output.path and os.path.join(self.output.path, "report.html"))

    def conflicts(self) -> list[str]:
        """Find the settings that contradict those of another section.

        Returns
        -------
        list of str
            A message for each. Settings from `load_settings` have none.
        """
        if self.input.kind == "histograms" and self.histograms.min_cell_count:
            return ["histograms.min_cell_count applies to histograms counted from transactions. Remove it."]
        if self.input.kind == "histograms" and (self.checks != CheckSettings() or self.mlflow.experiment):
            return ["The sections checks and mlflow apply to transactions, and not to histograms. Remove them."]
        if self.model.family == CALIBRATED and not isinstance(self.model.family, Unnamed) and (why := _beyond(self)):
            return [f"model.family: calibrated cannot be used with {why}. Name another family, such as {PLAIN}."]
        if self.model.family not in (CALIBRATED, AUTO) and not self.model.period:
            from clvspark.models.registry import is_periodic

            if is_periodic(self.model.family):
                return [f"model.family: {self.model.family} needs a period. Set model.period, such as '1 year'."]
        if self.cohorts.first_amount_breaks and self.input.amount is None:
            return ["cohorts.first_amount_breaks needs amounts, but input.amount is null. Set one or drop the other."]
        return []

    def to_json(self) -> str:
        """Write the settings as a run's record keeps them.

        Returns
        -------
        str
            JSON, without passwords or the values of Spark's settings.
        """
        return to_json(self)


def _beyond(settings: Settings) -> str | None:
    """A setting that calibration cannot serve, if there is one."""
    used = {
        "time_unit: hour": settings.time_unit == "hour",
        "input.signup_date": settings.input.signup_date,
        "model.correlation": settings.model.correlation,
    }
    return next((name for name, present in used.items() if present), None)


def with_usable_family(settings: Settings, warn: Warn, why: str | None = None) -> Settings:
    """The settings, with the plain family in place of a default that cannot be used with them, or with `why`."""
    if not isinstance(settings.model.family, Unnamed) or not (why := why or _beyond(settings)):
        return settings
    warn(
        "plain_family",
        f"The default family, calibrated, cannot be used with {why}, so {PLAIN} is used. Name it in model.family.",
    )
    return replace(settings, model=replace(settings.model, family=PLAIN))
