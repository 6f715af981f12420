"""Settings as text that is safe to store beside the results."""

import dataclasses
import json
import re
from collections.abc import Mapping
from typing import Any

from clvspark.timeunits import Duration

HIDDEN = "(hidden)"


def to_json(settings: Any) -> str:
    plain = _plain(settings)
    # Any of Spark's settings can hold a key or a password, so only their names are kept.
    plain["spark"] = dict.fromkeys(plain["spark"], HIDDEN)
    return json.dumps(plain, ensure_ascii=False)


def without_passwords(text: str) -> str:
    """Hide the `user:password@` of any address in `text`."""
    return re.sub(r"://[^/\s:@]+:[^\s@]+@", f"://{HIDDEN}@", text)


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value) and not isinstance(value, Duration):
        return {field.name: _plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if value is None or isinstance(value, int | float) else without_passwords(str(value))
