"""Write the reference of settings, tables and commands from their declarations: `make reference`."""

import argparse
import dataclasses
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import griffe

from clvspark import cli
from clvspark.config import Settings
from clvspark.store.tables.catalog import TABLES

ROOT = Path(__file__).parent.parent
NOTICE = "Written by `make reference` from the declarations in the code. Change those, and not this file."


@cache
def _package() -> Any:
    return griffe.load("clvspark", search_paths=[ROOT])


def _written(default: Any) -> str:
    """As a settings file has it."""
    if isinstance(default, bool):
        return str(default).lower()
    return "" if default is None else "[]" if default == () else str(default)


def _settings(section: Any) -> Iterator[tuple[str, str, str]]:
    """The name, default and description of each setting that is no section itself."""
    declared = _package()[type(section).__module__.removeprefix("clvspark.")][type(section).__name__]
    for field in dataclasses.fields(section):
        if "section" not in field.metadata:
            about = declared.all_members[field.name].docstring.value
            yield field.name, _written(getattr(section, field.name)), " ".join(about.split())


def _sections() -> dict[str, Any]:
    sections = {name: value for name, value in vars(Settings()).items() if dataclasses.is_dataclass(value)}
    return {"": Settings()} | sections


def _table(headings: list[str], rows: Any) -> str:
    cells = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |" for row in cells)


def settings() -> Iterator[str]:
    yield "# Settings"
    yield (
        "Give these in a [settings file or with `--set`](../running.md#settings). Where a setting takes a table, give "
        "its path, or a section with `path` or `table` and any of the keys from `input.format` to `input.header`."
    )
    for name, section in _sections().items():
        prefix = name and f"{name}."
        rows = [(f"`{prefix}{key}`", default and f"`{default}`", about) for key, default, about in _settings(section)]
        yield f"## {name or 'General'}"
        yield _table(["Setting", "Default", "Meaning"], rows)


def defaults() -> Iterator[str]:
    for name, section in _sections().items():
        indent = name and "  "
        entries = [f"{indent}# {about}\n{indent}{key}: {value}".rstrip() for key, value, about in _settings(section)]
        yield "\n".join([f"{name}:"] * bool(name) + entries)


def tables() -> Iterator[str]:
    yield "# Tables"
    yield (
        "[Querying the results](../querying.md) has SQL for common questions. Every table also has `run_id`, the run "
        "that wrote the row, and `format_version`, the version of its layout. Money is null if the log has no amounts. "
        "A column marked * is there only with the settings or the model that it needs."
    )
    for name, table in sorted(TABLES.items()):
        rows = [(f"`{each.name}`" + " *" * each.optional, each.type or "", each.comment) for each in table.columns]
        yield f"## {name}"
        yield table.comment
        yield _table(["Column", "Type", "Meaning"], [(name, kind and f"`{kind}`", about) for name, kind, about in rows])


def commands() -> Iterator[str]:
    yield "# Commands"
    (choices,) = (action.choices for action in cli._parser()._actions if isinstance(action, argparse._SubParsersAction))
    first_with: dict[str, str] = {}
    for name, command in choices.items():
        options = [action for action in command._actions if action.dest != "help"]
        names = [" ".join([*each.option_strings, str(each.metavar or "")]).strip() or each.dest for each in options]
        rows = [(f"`{flag}`", (each.help or "") % vars(each)) for flag, each in zip(names, options, strict=True)]
        table = _table(["Argument", "Meaning"], rows)
        yield f"## clvspark {name}"
        yield command.description
        yield table if first_with.setdefault(table, name) == name else f"It takes what `{first_with[table]}` takes."


def files() -> dict[Path, str]:
    pages = {ROOT / "docs" / "reference" / f"{page.__name__}.md": page for page in (settings, tables, commands)}
    texts = {path: [f"<!-- {NOTICE} -->", *page()] for path, page in pages.items()}
    texts[ROOT / "conf" / "defaults.yaml"] = [f"# Every setting, at its default.\n# {NOTICE}", *defaults()]
    return {path: "\n\n".join(parts) + "\n" for path, parts in texts.items()}


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text, encoding="utf-8")
