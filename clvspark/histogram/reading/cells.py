"""What the text in a histogram's cells means: headings, periods, bins and numbers."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from clvspark.config.input import Source
from clvspark.errors import InputError
from clvspark.io.names import name_key
from clvspark.io.parsing import cells, expressions_pandas
from clvspark.io.parsing.columns_pandas import in_arrow
from clvspark.timeunits import UNIT_DAYS

# The days in a period that a heading names. None where the word does not say, or could mean two things.
_UNITS: dict[str, float | None] = {
    "year years yr y jahr année annee an año ano anno jaar år rok": UNIT_DAYS["year"],
    "quarter quarters qtr q quartal trimestre kwartaal": UNIT_DAYS["year"] / 4,
    "month months mo m monat mois mes mês mese maand": UNIT_DAYS["month"],
    "week weeks wk w woche semaine semana settimana": UNIT_DAYS["week"],
    "day days tag jour día giorno dag": UNIT_DAYS["day"],
    "period periods p t periode période periodo período": None,
}
PERIOD_WORDS = {word: days for words, days in _UNITS.items() for word in words.split()}
_HEADINGS = {
    "cohort": "cohort segment group kohorte gruppe cohorte coorte",
    "period": " ".join(word for word in PERIOD_WORDS if len(word) > 2) + " t",
    "purchases": "purchases orders transactions frequency x käufe bestellungen achats commandes compras pedidos",
    "customers": "customers count n people buyers kunden clients clientes clienti klanten",
    "or_more": "ormore",
    "as_of": "asof",
    "period_days": "perioddays",
    "mean_order_value": "meanordervalue spend averageordervalue avgordervalue ordervalue aov",
}
_ROLES = {word: role for role, words in _HEADINGS.items() for word in words.split()}
_OPEN = r"\+|(?:or|and|&) (?:more|over|above|up)|plus|(?:oder|und) mehr|(?:ou|et) plus|o más|of meer"
_BIN = re.compile(rf"(>=|≥|>|more than|over|at least)? ?(\d{{1,12}})(?:[.,]0+)? ?({_OPEN})?(?: ?([a-zä]+))?", re.ASCII)
_PERIOD = re.compile(r"([^\W\d_]*)[ ._#-]*(\d{1,9})(?:[.,]0+)?(?:st|nd|rd|th|\.)?[ _]?([^\W\d_]*)")
_SWITCHES = {
    **dict.fromkeys(("true", "t", "yes", "y", "1", "1.0", "wahr", "ja", "vrai", "verdadero", "waar"), True),
    **dict.fromkeys(("false", "f", "no", "n", "0", "0.0", "falsch", "nein", "faux", "falso", "onwaar"), False),
}


@dataclass(frozen=True)
class Entry:
    """One number of customers as it was written. Without `purchases` it is the period's stated total."""

    cohort: str
    period: int
    purchases: int | None
    or_more: bool
    customers: str
    where: str
    unit_days: float | None = None
    period_days: str = ""
    mean_order_value: str = ""
    as_of: str = ""


tidy = lru_cache(maxsize=4096)(cells.tidy)


def label(text: str) -> str:
    return unicodedata.normalize("NFC", re.sub(cells.BLANK_RUN, " ", text).strip(" ").removeprefix("'"))


def _without_exponent(text: str) -> str:
    value = tidy(text)
    return f"{float(value):.15g}" if re.fullmatch(r"\d(?:\.\d+)?e[+-]?\d{1,2}", value, re.ASCII) else value


def is_blank(text: str) -> bool:
    return tidy(text) in cells.MISSING or tidy(text) in ("–", "—", ".")


def is_total(text: str) -> bool:
    return bool(re.match(cells.TOTAL_LABEL, tidy(text))) or tidy(text) == "all"


def is_numeric(text: str) -> bool:
    return bool(re.fullmatch(r"[-−+(]?\d[\d.,'’ ]*[)%]?", tidy(text)))


@lru_cache(maxsize=4096)
def role(heading: str) -> str | None:
    """Which column of the long layout a heading names."""
    key = name_key(re.sub(r"\(.*\)", "", heading))
    return _ROLES.get(key) or _ROLES.get(re.sub(r"^(?:numberof|noof|num|anzahl|n)?(?:repeat)?", "", key))


@lru_cache(maxsize=4096)
def parse_bin(text: str) -> tuple[int, bool] | None:
    """The purchases in `3`, `5+`, `>4` or `5 or more`, and whether the bin is open."""
    match = _BIN.fullmatch(_without_exponent(text))
    if not match or (match[4] and "purchases" not in (role(match[4]), role(match[4] + "s"))):
        return None
    return int(match[2]) + (match[1] in (">", "more than", "over")), bool(match[1] or match[3])


@lru_cache(maxsize=4096)
def parse_period(text: str) -> tuple[int, float | None] | None:
    """The number in `2`, `Year 2` or `2nd year`, and the days in such a period if the text says."""
    match = _PERIOD.fullmatch(_without_exponent(text))
    word = match[1] + match[3] if match else ""
    if not match or (word and word not in PERIOD_WORDS):
        return None
    return int(match[2]), PERIOD_WORDS.get(word)


def parse_switch(text: str, where: str) -> bool:
    if not is_blank(text) and tidy(text) not in _SWITCHES:
        raise InputError(f"{where}: or_more is {text!r}, which is not a switch. Write true or false.")
    return _SWITCHES.get(tidy(text), False)


def bad_bin(text: str, where: str) -> InputError:
    return InputError(
        f"{where}: {text[:60]!r} is not a number of purchases, which cannot be negative, fractional or a range. Write "
        "a whole number from 0, or an open top bin such as 5+."
    )


def numbers(texts: Iterable[str], name: str, decimal_mark: str | None, *, whole: bool = False) -> dict[str, float]:
    """The value of each distinct text, NaN if it has none. With `whole`, 2,739 and 2.739 may both be thousands."""
    written = Counter(texts)
    distinct = [text for text in written if not is_blank(text)]
    if decimal_mark != "," and all(re.fullmatch(r"\d+(?:\.\d\d?)?", text, re.ASCII) for text in distinct):
        return {text: float(text) for text in distinct}
    series = in_arrow(np.array(distinct, object))
    counts = np.array([written[text] for text in distinct], dtype=int)
    mark = decimal_mark or (cells.mark_of_counts(distinct) if whole else None)
    try:
        rules = expressions_pandas.rules_for_numbers(series, counts, Source(decimal_mark=mark), name, "input")
    except InputError as error:
        raise InputError(str(error).replace("input.decimal_mark", "decimal_mark (--decimal-mark)")) from None
    values = expressions_pandas.numbers(series, rules).tolist()
    return {text: value if math.isfinite(value) else math.nan for text, value in zip(distinct, values, strict=True)}
