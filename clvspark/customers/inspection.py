"""How a file would be read, in words: its columns, the fate of its rows, what looks wrong, and settings for it."""

import os
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from clvspark.config import Settings
from clvspark.config.input import NONE, InputSettings
from clvspark.customers.log_pandas import PandasLog
from clvspark.customers.steps import checked_counts, counted_rows, make_plan, rejected_examples
from clvspark.customers.window import DateWindow
from clvspark.engines import paths
from clvspark.errors import InputError, plural
from clvspark.findings import Findings
from clvspark.io.files.tables_pandas import LocalFile
from clvspark.io.logs.columns import ROLES, expected_columns
from clvspark.io.logs.marks import in_yaml, merged
from clvspark.io.logs.reading import Reading, log_frame
from clvspark.io.logs.reasons import LEFT_OUT, NO_ID
from clvspark.io.sources_local import LocalInput

_MOST_BYTES, _MOST_MEMORY = 6 * 2**20, 2**30
_FATES = {
    "rows_used": "are purchases",
    "rows_refunds": "are refunds",
    "rows_after_as_of": "come after as_of",
    "rows_before_start": "come before input.start",
    "rows_excluded": "are of excluded customers",
}


def inspect(settings: Settings, to_the_end: bool) -> Iterator[str]:
    """Paragraphs. Those that were yielded still help if a later step raises."""
    given, attributes = settings.input, settings.cohorts.by
    path = given.path and paths.on_driver(paths.resolved(given.path))
    if not path:
        raise InputError(f"{given.path} is not on this machine. Copy one file of the log here.")
    file: LocalFile | LocalInput
    if os.path.isfile(path):
        file = LocalFile(path, given, expected_columns(given), None if to_the_end else _MOST_BYTES)
        in_part = " It is large, so what follows is of its first rows only. With --all, all are read."
        yield _wrapped(f"{given.path} is {file.layout}.{'' if file.whole else in_part}")
    else:
        file = LocalInput.of(given)
        if not to_the_end and file.memory_needed() > _MOST_MEMORY:
            raise InputError(f"{given.path} is large. Name one file of it, or add --all to read all of it.")
        yield _wrapped(f"{given.path} is {plural(len(file.files), 'file') if file.files else 'a Delta table'}.")
    frame = log_frame(file, given, attributes)
    log = PandasLog(frame, settings, Reading.of(frame, given, attributes))
    yield _wrapped(log.reading.describe())

    found, warnings = Findings(), []
    window = counted_rows(log, found.warn)
    yield _rows(window, log)
    if window.rejects_too_many(given.max_rejected_share):
        warnings.append(f"A run would stop. {window.describe_rejected()}")
    if window.counts["rows_used"]:
        plan = make_plan(log, given.price_index, found.warn, window)
        histories = log.histories(plan)
        checked_counts(histories, found.warn)
        yield _wrapped(_totals(summary := histories.summary()))
        if not summary["frequency"].any():
            found.warn(
                "no_repeats", "Nobody buys twice, so there is nothing to fit. Check that the id is not the order's."
            )
    else:
        warnings.append("No row is a purchase.")
    items = [_wrapped(text, "  - ") for text in (*warnings, *found.texts)]
    yield "\n".join(["To check:", *items]) if items else "Nothing looks suspicious."
    yield "Save this as settings.yaml, for `clvspark run settings.yaml --output out`:"
    yield _settings(log.reading, has_guests=NO_ID in window.reasons)


def _wrapped(text: str, bullet: str = "") -> str:
    indents = {"initial_indent": bullet, "subsequent_indent": " " * len(bullet)}
    return textwrap.fill(text, 110, break_long_words=False, break_on_hyphens=False, **indents)  # type: ignore[arg-type]


def _rows(window: DateWindow, log: PandasLog) -> str:
    lines = [(window.counts[name], words) for name, words in _FATES.items() if window.counts[name]]
    lines += [(rows, f"are left out: {why.removeprefix(LEFT_OUT)}") for why, rows in window.left_out.most_common()]
    examples = rejected_examples(log, window)
    for why, rows in window.reasons.most_common():
        shown = examples.get(why, "")
        lines.append((rows, f"are rejected: {why}" + (shown and f" (such as {shown})")))
    return "\n".join([f"Of {window.counts['rows_read']:,} rows:", *(f"{rows:>11,} {words}" for rows, words in lines)])


def _totals(summary: pd.DataFrame) -> str:
    revenue = summary["first_order_value"].sum() + (summary["frequency"] * summary["mean_order_value"]).sum()
    money = f", with a net revenue of {revenue:,.2f}" if summary["first_order_value"].notna().any() else ""
    return (
        f"{len(summary):,} customers bought on {len(summary) + summary['frequency'].sum():,} purchase days from "
        f"{summary['first_purchase_date'].min():%Y-%m-%d} to {summary['last_purchase_date'].max():%Y-%m-%d}{money}."
    )


def _settings(reading: Reading, has_guests: bool) -> str:
    """YAML that reads the file as shown. What would answer each doubt follows in comments."""
    usual, chosen = vars(InputSettings()), reading.settings
    given = vars(reading.given).items()
    stated = {key: value for key, value in given if (type(value), value) != (type(usual[key]), usual[key])}
    if isinstance(stated.get("exchange_rates"), tuple):
        stated["exchange_rates"] = dict(stated["exchange_rates"])
    if chosen.preset == NONE:
        stated |= {key: getattr(chosen, key) for key in ROLES} | reading.choices
    else:
        stated["preset"] = chosen.preset
    remedies = merged(reading.given, list(reading.doubts)) | ({"guests": "skip"} if has_guests else {})
    suggested = [f"  # {line}" for line in _yaml(remedies)]
    heading = ["  # If the points to check apply:"] if suggested else []
    return "\n".join(["input:", *(f"  {line}" for line in _yaml(stated)), *heading, *suggested])


def _yaml(values: Mapping[str, Any]) -> Iterator[str]:
    """One line for each key."""
    return (f"{key}: {in_yaml(value)}" for key, value in values.items())
