"""All the settings of a run."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass

from clvspark.config.cohorts import CohortSettings, HistogramSettings
from clvspark.config.covariates import CovariateSettings
from clvspark.config.fields import date, section, setting
from clvspark.config.input import InputSettings
from clvspark.config.model import ModelSettings, ValidationSettings, ValueSettings
from clvspark.config.output import OutputSettings, ReportSettings, spark_conf
from clvspark.config.record import to_json
from clvspark.timeunits import check_unit


@dataclass(frozen=True)
class Settings:
    """All the settings of a run, as `load_settings` makes them. `conf/defaults.yaml` lists those of each section.

    Attributes
    ----------
    input, output : section
        Where the log is and how to read it, and where the tables go.
    as_of : date or None
        The last day to use. By default it is the last date in the log.
    time_unit : str
        The unit of `recency`, `age` and the parameters.
    cohorts, histograms : section
        How customers are grouped, and how their purchases are counted by period.
    covariates, model, value : section
        Where covariates come from, what is fitted, and the horizon, margin and discount rate.
    validation, report : section
        What is held out, and the page's place, title and currency.
    spark : dict
        Spark's settings, for a session that the run starts.
    """

    input: InputSettings = section(InputSettings)
    as_of: dt.date | None = setting(None, date)
    time_unit: str = setting("week", check_unit)
    cohorts: CohortSettings = section(CohortSettings)
    histograms: HistogramSettings = section(HistogramSettings)
    covariates: CovariateSettings = section(CovariateSettings)
    model: ModelSettings = section(ModelSettings)
    value: ValueSettings = section(ValueSettings)
    validation: ValidationSettings = section(ValidationSettings)
    report: ReportSettings = section(ReportSettings)
    output: OutputSettings = section(OutputSettings)
    spark: dict[str, str] = setting({}, spark_conf)

    @property
    def needs_purchase_dates(self) -> bool:
        """Whether the summary must list the date of each repeat purchase."""
        return bool(self.covariates.seasons or self.covariates.time_varying)

    def conflicts(self) -> list[str]:
        """Find the settings that contradict those of another section.

        Returns
        -------
        list of str
            A message for each. Settings from `load_settings` have none.
        """
        if self.input.kind == "histograms" and self.histograms.min_cell_count:
            return ["histograms.min_cell_count applies to histograms counted from transactions. Remove it."]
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
