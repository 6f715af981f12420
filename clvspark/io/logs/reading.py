"""How one log is read: the settings as they were filled in, and what there is to say about that."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from clvspark.config.fields import Unnamed
from clvspark.config.input import NONE, InputSettings
from clvspark.config.needs import WRITTEN_AMOUNTS, WRITTEN_DATES, Need
from clvspark.config.presets import PRESETS
from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import EmptyInputError, InputError, plural, some_of
from clvspark.findings import Warn
from clvspark.io.files.tables_pandas import LocalFile
from clvspark.io.logs import reasons, rows_pandas
from clvspark.io.logs.choosing import choose
from clvspark.io.logs.columns import ROLES, date_columns, expected_columns
from clvspark.io.logs.detection import RowSample
from clvspark.io.logs.doubts import doubts
from clvspark.io.logs.exchange_rates import ExchangeRates
from clvspark.io.logs.marks import Doubt, described
from clvspark.io.names import matching_columns, name_key
from clvspark.io.sources_local import LocalInput

_MANY_GUESTS = 0.05
_TYPED = r"(?i)(date|timestamp)|u?(?:big|small)?int|float|double|decimal"


@dataclass(frozen=True)
class Reading:
    """`settings` are the `given` ones with every column named exactly."""

    given: InputSettings
    settings: InputSettings
    rates: ExchangeRates | None
    doubts: Sequence[Doubt]
    sample: RowSample
    typed: Mapping[str, bool]

    @classmethod
    def of(cls, frame: Frame, given: InputSettings, attributes: Sequence[str] = ()) -> Reading:
        settings, on_spark = chosen_settings(frame, given, attributes), engine_of(frame).DISTRIBUTED
        sample = RowSample(frame, all_through=True)
        form: Any = rows_pandas
        if on_spark:
            from clvspark.io.logs import rows_spark

            form = rows_spark
        count, rates = partial(form.kept_values, frame, settings), None
        if settings.exchange_rates is not None and settings.amount:
            if not settings.currency:
                raise InputError("input.exchange_rates is set, but no column of currencies. Set input.currency.")
            rates = ExchangeRates.read(settings.exchange_rates, frame.sparkSession if on_spark else None)
        if settings.currency and settings.amount:
            _check_currencies(
                settings.currency, count([settings.currency])[settings.currency].drop("", errors="ignore"), rates
            )
        return cls(given, settings, rates, doubts(sample, given, settings, count), sample, _typed(frame))

    @property
    def choices(self) -> dict[str, Any]:
        """The settings that were filled in, other than by another spelling of a name."""
        given = vars(self.given)
        changed = {key: now for key, now in vars(self.settings).items() if now is not given[key] and now}
        return {key: now for key, now in changed.items() if now != NONE and name_key(now) != name_key(given[key])}

    @property
    def unmet(self) -> list[Need]:
        """What the types of the columns leave no room for."""
        dates = [name for name in date_columns(self.settings).values() if name]
        numbers = filter(None, (self.settings.amount, self.settings.quantity, self.settings.refunded))
        are_typed = {
            WRITTEN_DATES: all(map(self.typed.get, dates)),
            WRITTEN_AMOUNTS: all(n in self.typed for n in numbers),
        }
        return [need for need, is_unmet in are_typed.items() if is_unmet]

    def describe(self) -> str:
        settings = self.settings
        amount = " times ".join(repr(name) for name in (settings.quantity, settings.amount) if name)
        less = [repr(name) for name in (settings.refunded, *settings.subtract) if isinstance(name, str)]
        less += [f"tips and gift cards in {part.name!r}" for part in settings.subtract if not isinstance(part, str)]
        amount += (f" less {' and '.join(less)}" if less else "") + ", in minor units" * bool(settings.minor_units)
        parts = [
            f"the customer is {', or else '.join(map(repr, (settings.customer_id, *settings.fallback_id)))}",
            f"the date is {settings.date!r}",
            settings.amount and f"the amount is {amount}",
        ]
        opening = (
            "In this log" if settings.preset == NONE else f"This is read as a {PRESETS[settings.preset].title} export:"
        )
        orders = f" Rows with the same {settings.order_id!r} are one order." if settings.order_id else ""
        orders += " A row with neither customer nor date is a line of the order above it." * bool(settings.fill_down)
        return f"{opening} {', '.join(filter(None, parts))}.{orders}"

    def warn_of_doubts(self, by_reason: Mapping[str, int], rows: int, warn: Warn) -> None:
        """`by_reason` counts the rows that are not used, out of all `rows`."""
        given, settings = self.given, self.settings
        guessed = [f"input.{key}" for key in ROLES if key in self.choices and getattr(given, key) == key]
        if guessed and settings.preset == NONE:
            next_step = f"Set {some_of(guessed)} to confirm or change that."
            warn("guessed_columns", f"Columns were chosen by their names and values. {self.describe()} {next_step}")
        for doubt in self.doubts:
            warn("doubtful_column", doubt.text(given))
        for name in settings.keep:
            is_ours = not matching_columns(given.keep, name) and settings.keep[name] != ("",)
            if (unknown := by_reason.get(reasons.not_kept(name))) and is_ours:
                labels = self.sample.labels(name)
                labels = labels.reindex(self.sample.rows.index, fill_value="blank" if not settings.order_id else None)
                others = labels[~labels.isin([*settings.keep[name], *settings.drop.get(name, ())])].dropna().unique()
                warn(
                    "unknown_status",
                    f"The preset left out {plural(unknown, 'row')} for a value of {name!r} that it does not know"
                    f"{f' ({some_of(list(others))})' if len(others) else ''}. If they are sales, list all values "
                    "that are in input.keep. If not, list these in input.drop.",
                )
        if isinstance(given.guests, Unnamed) and (guests := by_reason.get(reasons.GUEST, 0)) > _MANY_GUESTS * rows:
            warn(
                "guests",
                f"{guests:,} of {rows:,} rows have no customer id and were left out, so their revenue is in no total. "
                "If another column tells who they are, set input.fallback_id. Otherwise set input.guests: skip.",
            )
        if by_reason.get(reasons.BAD_DATE, 0) > rows / 2 and len(dates := self.sample.labels(settings.date)):
            warn(
                "unreadable_dates",
                f"The dates in {settings.date!r} are written like {dates.iloc[0]!r}. Set input.date_format to their "
                "pattern, such as dd/MM/yyyy, or yyyy-MM, yyyy-Q or yyyy for months, quarters or years. Or "
                "name another column as input.date.",
            )


def chosen_settings(frame: Frame, given: InputSettings, attributes: Sequence[str] = ()) -> InputSettings:
    if not len(frame.columns):
        raise EmptyInputError(reasons.EMPTY_INPUT)
    return choose(frame, RowSample(frame), given, attributes)


def log_frame(log: Any, given: InputSettings, attributes: Sequence[str]) -> Frame:
    """The rows of a frame, or of what is at a path on this machine. A named index counts as columns."""
    if isinstance(log, str | os.PathLike):
        log = LocalInput.of(replace(given, path=os.fspath(log)))
    if isinstance(log, list | tuple) and log and all(isinstance(path, str | os.PathLike) for path in log):
        log = LocalInput.of(replace(given, path=os.fspath(log[0])), *map(os.fspath, log[1:]))
    if isinstance(log, LocalInput | LocalFile):
        read = log.frame if isinstance(log, LocalFile) else log.reader(expected_columns(given, attributes))
        first = read(then := expected_columns(given))
        wanted = expected_columns(chosen_settings(first, given, attributes))
        return first if wanted == then else read(wanted)
    if {"frequency", "recency", "time_unit"} <= set(getattr(log, "columns", ())) and given.date not in log.columns:
        raise InputError(
            "This is a summary, with one row for each customer. Pass the log of orders that it was made from."
        )
    if isinstance(log, pd.DataFrame):
        levels = [name for name in log.index.names if name is not None and name not in log.columns]
        return log.reset_index(levels) if levels else log
    engine_of(log)  # refuses what is not a frame
    return log


def _typed(frame: Frame) -> dict[str, bool]:
    """The columns of numbers or dates, and whether each is the latter."""
    kinds = dict(frame.dtypes) if engine_of(frame).DISTRIBUTED else {str(n): str(k) for n, k in frame.dtypes.items()}
    return {name: bool(found[1]) for name, kind in kinds.items() if (found := re.match(_TYPED, kind))}


def _check_currencies(name: str, counts: pd.Series, rates: ExchangeRates | None) -> None:
    if rates is None and len(counts) > 1:
        raise InputError(
            f"The column {name!r} has rows in several currencies: {described(counts.rename(str.upper))}. They cannot "
            "be added up. Set input.exchange_rates to a rate for each, such as {USD: 1, EUR: 1.08}, or keep one "
            "currency with input.keep."
        )
    if rates is not None and len(lacking := counts[~counts.index.isin(list(rates.rates))]):
        raise InputError(
            f"input.exchange_rates has no rate for some of {name!r}: {described(lacking.rename(str.upper))}. "
            "Add them. The currency that the results are to be in has the rate 1."
        )
