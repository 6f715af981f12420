"""Settings as text that is safe to store beside the results."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

from clvspark.errors import HIDDEN, without_passwords
from clvspark.timeunits import Duration


def to_json(settings: Any) -> str:
    values = plain(settings)
    # Any of Spark's settings can hold a key or a password, so only their names are kept.
    values["spark"] = dict.fromkeys(values["spark"], HIDDEN)
    return json.dumps(values, ensure_ascii=False)


def plain(value: object) -> Any:
    if dataclasses.is_dataclass(value) and not isinstance(value, Duration):
        return {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value if value is None or isinstance(value, int | float) else without_passwords(str(value))
