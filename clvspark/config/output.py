"""The sections on where the results go, what keeps them from going there, and the session that writes them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from clvspark.config import needs
from clvspark.config.fields import flag, many, setting, share, text
from clvspark.errors import SettingsError
from clvspark.timeunits import Duration

TITLE = "Customer lifetime value"


@dataclass(frozen=True)
class OutputSettings:
    path: str | None = setting(None, text)
    """A folder, in which each table becomes a Delta table of its own."""
    schema: str | None = setting(None, text)
    """A schema in the catalog, in place of `path`."""
    replace_later: bool = setting(False, flag)
    """Whether a run may replace results that are as of a later date."""
    cohorts: tuple[str, ...] = setting((), many(text))
    """The only cohorts to score again. By default all are scored."""

    def conflicts(self) -> list[str]:
        if self.path and self.schema:
            return [f"output.path ({self.path}) and output.schema ({self.schema}) are both set. Keep one."]
        return []


@dataclass(frozen=True)
class ReportSettings:
    path: str | None = setting(None, text)
    """Where the page goes. By default it is report.html in the output folder."""
    title: str = setting(TITLE, text)
    """The page's heading."""
    currency: str = setting("", text, needs.AMOUNTS)
    """A sign or code to show with amounts, such as $ or EUR."""


@dataclass(frozen=True)
class CheckSettings:
    max_age: Duration | None = setting(None, Duration.parse)
    """The run stops if the last order is more than this long before `as_of`, or without one before today."""
    max_shrinkage: float | None = setting(None, share)
    """It stops if the purchase rows or the customers have fallen by a larger share since the last run."""
    max_value_change: float | None = setting(None, share)
    """It stops if the total value has moved by a larger share since the last scores."""


@dataclass(frozen=True)
class MlflowSettings:
    experiment: str | None = setting(None, text)
    """The MLflow experiment to which each run is logged. It needs the mlflow extra."""
    tracking_uri: str | None = setting(None, text)
    """Where MLflow keeps it. By default MLflow decides."""

    def conflicts(self) -> list[str]:
        if self.tracking_uri and not self.experiment:
            return ["mlflow.tracking_uri has no effect without mlflow.experiment. Name one."]
        return []


def spark_conf(values: Any, prefix: str = "") -> dict[str, str]:
    """Spark's settings as text under their full names. They may be nested, and may leave out the leading `spark.`."""
    if not isinstance(values, Mapping):
        raise SettingsError("expected Spark's settings as 'name: value' pairs, such as 'spark.driver.memory: 8g'.")
    conf = {}
    for key, value in values.items():
        name = f"{prefix}{key}"
        if isinstance(value, Mapping):
            conf.update(spark_conf(value, f"{name}."))
        elif value is not None:
            items = value if isinstance(value, list | tuple) else [value]
            written = ",".join(str(item).lower() if isinstance(item, bool) else str(item) for item in items)
            conf[name if name.startswith("spark.") else f"spark.{name}"] = written
    return conf
