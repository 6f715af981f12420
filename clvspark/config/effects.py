"""What follows from the declarations of the settings: which have no effect, and which differ from a stored run's."""

import dataclasses
import json
from collections.abc import Collection, Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple

from clvspark.config.fields import RUN, Unnamed
from clvspark.config.input import Source
from clvspark.config.needs import TRANSACTIONS, Need
from clvspark.config.record import plain
from clvspark.config.settings import Settings
from clvspark.findings import Warn

# All other settings and sections need transactions.
_OF_HISTOGRAMS = {"input.kind", *(f"input.{each.name}" for each in dataclasses.fields(Source)), "histograms", "as_of"}
_OF_HISTOGRAMS |= {"value.margin", "value.annual_discount_rate", "value.interval_level"}
_OF_HISTOGRAMS |= {"output", "report", "spark", "engine"}
_DEFAULTS = Settings()


class Declared(NamedTuple):
    """One setting under its full name, as `fields.setting` describes it."""

    name: str
    stage: str
    invalidates: bool
    needs: tuple[Need, ...]

    def of(self, settings: Settings) -> Any:
        return reduce(getattr, self.name.split("."), settings)

    def recorded(self, record: Mapping[str, Any]) -> Any:
        """From the JSON of a run's settings. A release that did not have it acted as the default does."""
        section, _, key = self.name.rpartition(".")
        return (record.get(section, {}) if section else record).get(key, plain(self.of(_DEFAULTS)))

    def is_given(self, settings: Settings) -> bool:
        value, default = self.of(settings), self.of(_DEFAULTS)
        if isinstance(default, Unnamed):
            return not isinstance(value, Unnamed)
        return value is not default and plain(value) != plain(default)


def _declared(kind: type, prefix: str = "", stage: str = RUN) -> Iterator[Declared]:
    for field in dataclasses.fields(kind):
        name, about = prefix + field.name, field.metadata
        if "section" in about:
            yield from _declared(about["section"], f"{name}.", about["stage"])
        else:
            first = () if {name, prefix[:-1]} & _OF_HISTOGRAMS else (TRANSACTIONS,)
            yield Declared(name, about["stage"] or stage, about["invalidates"], (*first, *about["needs"]))


DECLARED = tuple(_declared(Settings))


def warn_of_idle(
    given: Settings, stage: str, warn: Warn, unmet: Collection[Need] = (), actual: Settings | None = None
) -> None:
    """Tell of each setting of this stage that was given in vain.

    `actual` are the settings as they turned out, and `unmet` the needs of which only the caller can tell.
    """
    for each in DECLARED:
        if each.stage == stage and each.needs and each.is_given(given):
            lacking = [need.lacking for need in each.needs if need in unmet or not need.is_met(actual or given)]
            if lacking:
                warn("no_effect", f"{each.name} has no effect, as {lacking[0]}. Leave it out.", "note")


def differences(stage: str, ours: str, theirs: str) -> list[tuple[Declared, str, str]]:
    """The settings of this stage in which two records differ, with both values as a message shows them."""
    records, found = [json.loads(ours), json.loads(theirs)], []
    for each in DECLARED:
        one, other = (each.recorded(record) for record in records)
        if each.stage == stage and one != other:
            found.append((each, _shown(one), _shown(other)))
    return found


def _shown(value: object) -> str:
    return value if isinstance(value, str) and value else json.dumps(value, ensure_ascii=False)[:200]
