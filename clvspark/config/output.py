"""The sections on where the results go, what keeps them from going there, and the session that writes them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from clvspark.config.fields import flag, many, setting, share, text
from clvspark.errors import SettingsError
from clvspark.timeunits import Duration

TITLE = "Customer lifetime value"


@dataclass(frozen=True)
class OutputSettings:
    path: str | None = setting(None, text)
    schema: str | None = setting(None, text)
    replace_later: bool = setting(False, flag)
    cohorts: tuple[str, ...] = setting((), many(text))

    def conflicts(self) -> list[str]:
        if self.path and self.schema:
            return [f"output.path ({self.path}) and output.schema ({self.schema}) are both set. Keep one."]
        return []


@dataclass(frozen=True)
class ReportSettings:
    path: str | None = setting(None, text)
    title: str = setting(TITLE, text)
    currency: str = setting("", text)


@dataclass(frozen=True)
class CheckSettings:
    max_age: Duration | None = setting(None, Duration.parse)
    max_shrinkage: float | None = setting(None, share)
    max_value_change: float | None = setting(None, share)


@dataclass(frozen=True)
class MlflowSettings:
    experiment: str | None = setting(None, text)
    tracking_uri: str | None = setting(None, text)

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
