"""The `covariates` section: where covariates come from. The `model` section says which of them are used."""

import calendar
import datetime as dt
import re
from dataclasses import dataclass

from clvspark.config import needs
from clvspark.config.fields import FIT, date, many, mapping, setting, text
from clvspark.config.input import Source, source
from clvspark.errors import SettingsError

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905


def _day_of_year(written: str, *, last: bool) -> int:
    """100 * month + day, from `15 November`, `Nov 15`, `11-15`, or a month alone."""
    if numbers := re.fullmatch(r"(\d\d?)-(\d\d?)", written):
        month, day = int(numbers[1]), int(numbers[2])
    else:
        parts = re.fullmatch(r"(?:(\d\d?)(?:st|nd|rd|th|\.)? *)?([a-z]{3,})\.?(?: *(\d\d?)(?:st|nd|rd|th)?)?", written)
        if not parts or (parts[1] and parts[3]):
            raise ValueError(written)
        month = 1 + [name.startswith(parts[2]) for name in _MONTHS].index(True)
        day = int(parts[1] or parts[3] or (calendar.monthrange(2000, month)[1] if last else 1))
    dt.date(2000, month, day)
    return 100 * month + day


def season(value: object) -> tuple[tuple[int, int], ...]:
    """One recurring range of days, or a list of them. Both ends are included."""
    ranges = []
    for written in many(text)(value):
        ends = re.split(r" +(?:to|until|through|-) +| *(?:\.\.|–) *", written.strip().lower(), maxsplit=1)
        try:
            ranges.append((_day_of_year(ends[0], last=False), _day_of_year(ends[-1], last=True)))
        except ValueError:
            raise SettingsError(
                f"{written!r} is not a range of days in the year. Write it as '15 November to 31 December'."
            ) from None
    return tuple(ranges)


@dataclass(frozen=True)
class CovariateSettings:
    static: Source | None = setting(None, source, invalidates=False)
    """A table with customer_id and a column for each covariate."""
    time_varying: tuple[Source, ...] = setting((), many(source), invalidates=False)
    """Tables with date and a column for each covariate: one for all customers, one by customer_id, or both."""
    known_until: dt.date | None = setting(None, date, needs.DATED_COVARIATES, invalidates=False)
    """The last day for which those hold. By default it is their last date plus the usual gap between dates."""
    seasons: dict[str, tuple[tuple[int, int], ...]] = setting({}, mapping(season), stage=FIT)
    """Covariates that are 1 on certain days of each year, as in {christmas: 15 November to 31 December}."""
    categorical: tuple[str, ...] = setting((), many(text), needs.COVARIATES, stage=FIT)
    """Covariates whose numbers are really labels."""
    scenario: tuple[Source, ...] = setting((), many(source), invalidates=False)
    """Another future for `time_varying`, with which the usual one is compared."""

    def conflicts(self) -> list[str]:
        if self.scenario and not self.time_varying:
            return ["covariates.scenario is compared with covariates.time_varying, which is not set. Set both."]
        return []
