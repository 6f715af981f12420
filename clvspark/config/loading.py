"""Reading settings from YAML and from `--set`."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import yaml

from clvspark.config.fields import build
from clvspark.config.settings import Settings
from clvspark.decoding import read_text
from clvspark.errors import InputError, SettingsError

Overrides = Mapping[str, Any] | Iterable[str | tuple[str, Any]]


class _Loader(yaml.SafeLoader):
    """YAML without its guesses: `007`, `no`, `12:30` and `1997-02-30` stay text, and a repeated key is an error."""

    yaml_implicit_resolvers: dict[Any, Any] = {}

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        lines: dict[str, int] = {}
        for key, _ in node.value:
            name, line = str(key.value), key.start_mark.line + 1
            if name in lines:
                raise SettingsError(f"{name} is set twice, on lines {lines[name]} and {line}. Keep one, or join them.")
            lines[name] = line
        return super().construct_mapping(node, deep)


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"0|-?[1-9][0-9]*",
    "float": r"-?(0|[1-9][0-9]*)\.[0-9]+",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)


def load_settings(path: str | os.PathLike[str] | None = None, overrides: Overrides = ()) -> Settings:
    """Read and check the settings of a run. All their faults are reported together.

    Parameters
    ----------
    path : str or path, optional
        A YAML file. Without it, the settings start from their defaults.
    overrides : dict or list
        Changes that are applied in order: dotted keys with Python values, or text such as "value.margin=0.3".

    Returns
    -------
    Settings
    """
    values = {} if path is None else _read(os.fspath(path))
    if isinstance(overrides, str):
        overrides = [overrides]
    for override in overrides.items() if isinstance(overrides, Mapping) else overrides:
        _assign(values, *(_split(override) if isinstance(override, str) else override))
    return build(Settings, values)


def _read(path: str) -> dict[str, Any]:
    if not os.path.isfile(os.path.expanduser(path)):
        raise SettingsError(f"There is no settings file {path}. Check the path; a transaction log goes after --input.")
    try:
        values = yaml.load(read_text(os.path.expanduser(path)), _Loader)
    except InputError as error:
        cause = error if not os.access(os.path.expanduser(path), os.R_OK) else f"{path} is not text in UTF-8."
        raise SettingsError(f"{cause} Save the settings as a UTF-8 file of YAML.") from None
    except SettingsError as error:
        raise SettingsError(f"{path}: {error}") from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        raise SettingsError(
            f"{path} is not valid YAML{f' at line {mark.line + 1}' if mark else ''}: "
            f"{getattr(error, 'problem', 'it is not text')}. Indent with spaces, and quote values with special signs."
        ) from None
    if values is not None and not isinstance(values, dict):
        raise SettingsError(f"{path} holds no 'name: value' settings. A transaction log goes after --input.")
    return values or {}


def _split(override: str) -> tuple[str, Any]:
    key, equals, written = (part.strip() for part in override.partition("="))
    if not equals or not key:
        raise SettingsError(f"--set {override}: expected KEY=VALUE, such as value.margin=0.3.")
    if written.startswith(("[", "{", "'", '"')):
        try:
            return key, yaml.load(written, _Loader)
        except yaml.YAMLError:
            raise SettingsError(f"--set {key}: the value is not valid YAML. Close its brackets and quotes.") from None
    # Anything else is one value, so that `%d/%m/%Y`, `*.csv` and `Order #` need no second pair of quotes.
    return key, yaml.load(written, _Loader) if re.fullmatch(r"~|-?\w[\w.]*|", written) else written


def _assign(values: dict[str, Any], key: str, value: Any) -> None:
    # Spark's own names contain dots, so they are one key.
    *sections, last = key.split(".", 1) if key.startswith("spark.") else key.split(".")
    for name in sections:
        inner = values.get(name)
        if inner is not None and not isinstance(inner, Mapping):
            raise SettingsError(f"Cannot set {key}: {name} is {inner!r}, which has no keys. Set {name} itself.")
        values[name] = dict(inner or {})
        values = values[name]
    values.pop(last, None)  # The newest spelling of a Spark setting must come last to win.
    values[last] = value
