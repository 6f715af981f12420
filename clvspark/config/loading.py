"""Reading settings from YAML and from `--set`."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import yaml

from clvspark.config.fields import build
from clvspark.config.output import spark_conf
from clvspark.config.settings import Settings
from clvspark.decoding import content, text_of
from clvspark.engines import paths
from clvspark.engines.launcher.session import has_session, session_for_settings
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
        A YAML file, here or behind a URI that Spark can read. Without it, the settings start from their defaults.
    overrides : dict or list
        Changes that are applied in order: dotted keys with Python values, or text such as "value.margin=0.3".

    Returns
    -------
    Settings
    """
    listed = (
        overrides.items()
        if isinstance(overrides, Mapping)
        else [overrides]
        if isinstance(overrides, str)
        else overrides
    )
    changes = [_split(each) if isinstance(each, str) else each for each in listed]

    def changed(values: dict[str, Any]) -> dict[str, Any]:
        for key, value in changes:
            _assign(values, key, value)
        return values

    return build(Settings, changed({} if path is None else _read(os.fspath(path), changed({}))))


def _read(path: str, overrides: dict[str, Any]) -> dict[str, Any]:
    """A file on this machine is read at once. Any other is read through Spark, which then starts with `overrides`."""
    local, spark = paths.on_driver(paths.resolved(path)), None
    if local is None or not os.path.isfile(local):
        if local is None or has_session():
            spark = session_for_settings(spark_conf(overrides.get("spark") or {}))
        if paths.on_driver(paths.resolved(path, spark)) is not None:
            raise SettingsError(
                f"There is no settings file {path}. Check the path; a transaction log goes after --input."
            )
    try:
        with paths.fetched(path, spark) as local:
            values = yaml.load(_text(local), _Loader)
    except (InputError, SettingsError) as error:
        raise SettingsError(f"The settings in {path} cannot be used. {error}") from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        raise SettingsError(
            f"{path} is not valid YAML{f' at line {mark.line + 1}' if mark else ''}: "
            f"{getattr(error, 'problem', 'it is not text')}. Indent with spaces, and quote values with special signs."
        ) from None
    if values is not None and not isinstance(values, dict):
        raise SettingsError(f"{path} holds no 'name: value' settings. A transaction log goes after --input.")
    return values or {}


def _text(path: str) -> str:
    data = content(path)
    try:
        return text_of(data, path, None)
    except InputError:
        raise SettingsError("They are not text in UTF-8. Save the settings as a UTF-8 file of YAML.") from None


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


def _assign(values: dict[str, Any], key: str, value: object) -> None:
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
