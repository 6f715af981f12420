"""How text becomes a number, for Spark and pandas alike.

A value's clue is its kind and its currency, if it names one. The counts of the clues decide the decimal mark.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from clvspark.config.input import Source
from clvspark.errors import InputError, plural
from clvspark.io.parsing.cells import END

_DOLLARS = "usd cad aud nzd sgd hkd twd mxn ars clp cop"
_SIGNS = {
    "$": _DOLLARS, "us$": "usd", "c$": "cad", "ca$": "cad", "a$": "aud", "au$": "aud", "nz$": "nzd",
    "s$": "sgd", "hk$": "hkd", "nt$": "twd", "mx$": "mxn", "r$": "brl", "€": "eur", "£": "gbp",
    "¥": "jpy cny", "￥": "jpy cny", "円": "jpy", "元": "cny", "₹": "inr", "rs.": "inr", "rs": "inr",
    "₽": "rub", "₩": "krw", "₪": "ils", "₺": "try", "฿": "thb", "₫": "vnd", "₴": "uah", "₦": "ngn", "₱": "php",
    "kr.": "sek nok dkk isk", "kr": "sek nok dkk isk", "zł": "pln", "kč": "czk", "fr.": "chf", "ft": "huf",
}  # fmt: skip
CURRENCIES = sorted({*" ".join(_SIGNS.values()).split(), "zar", "aed", "sar", "ron", "myr", "idr", "egp", "kwd", "bhd"})
_NAMES = "|".join(re.sub(r"(?<=\w)\\\$", r" ?\\$", re.escape(sign)) for sign in (*_SIGNS, *CURRENCIES))
# The look-ahead spares digits and signs from being compared with every currency.
_MONEY = rf"(?=[^-\d.,() ])(?:{_NAMES})"
CURRENCY = rf"(?<![a-z])({_MONEY})(?![a-z])"

_MINUS = "−–\\-"
# The minus in 12,- stands for no cents.
NEGATIVE = rf"^\D*[({_MINUS}]|[^.,{_MINUS}][{_MINUS}]\D*$"


def _written(digits: str) -> str:
    """A whole value: its digits, as group 1, with any sign, brackets and currency."""
    brackets = rf"(?=[^()]*$|[^(){_MINUS}]*\([^(){_MINUS}]*\)[^(){_MINUS}]*$)"
    before, after = rf"(?:(?:{_MONEY}) ?(?:[$£€¥] ?)?)?", rf"(?: ?(?:{_MONEY}))?"
    opening, closing = rf"(?:[+({_MINUS}] ?{before})?", rf"(?: ?[){_MINUS}]{after})?"
    return rf"^{brackets}{before}{opening}({digits})(?:[.,][{_MINUS}]{{1,2}})?{after}{closing}$"


def _digits(mark: str, group: str) -> str:
    # Groups of two are India's: 1,23,456.
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return rf"(?:{grouped})(?:[{mark}]\d+)?|(?:\d+(?:[{mark}]\d+)?|[{mark}]\d+)(?:e[+-]?\d{{1,3}})?"


WRITTEN = {".": _written(_digits(".", ",")), ",": _written(_digits(",", "."))}
GROUPING = {".": "[, '’]", ",": "[. '’]"}

# Tried in order on the value as it is. These need no tidying, and a cast reads them.
PLAIN_KINDS = {
    "plain point": rf"^-?(?:\d{{1,30}}\.(?:\d\d?|\d{{4,}})|(?:0|\d{{4,30}})\.\d{{3}}){END}",
    "plain whole": rf"^-?\d{{1,30}}{END}",
}
PLAIN = rf"^-?\d{{1,30}}(?:\.\d+)?{END}"
PLAIN_COMMA = PLAIN.replace(r"\.", ",")
# Then these on the tidy value. What matches none is "text".
KINDS = {
    "whole": _written(r"\d+(?:e[+-]?\d{1,3})?|[1-9]\d{0,2}(?:[ '’]\d{3})+"),
    # These currencies are not written with three decimals after a comma.
    "grouped": rf"^[({_MINUS}]?[$£¥] ?[({_MINUS}]?[1-9]\d{{0,2}},\d{{3}}\)?$",
    "either": _written(r"[1-9]\d{0,2}[.,]\d{3}"),
    "point": WRITTEN["."],
    "comma": WRITTEN[","],
}
TEXT_CLUE = "text"
CLUE_JOIN = "|"
# Cells that show the decimal mark may be strays if they are a handful and outnumbered, or vastly outnumbered.
_HANDFUL, _OUTNUMBERED, _VASTLY = 10, 20, 200


@dataclass(frozen=True)
class NumberRules:
    """How to read one column."""

    marks: tuple[str, ...]  # the decimal marks to try
    all_plain: bool = False


def rules_for_clues(
    clues: Mapping[str, int], source: Source, name: str, section: str, example: Callable[[str], str]
) -> NumberRules:
    """Decide from how many cells of the column `name` give each clue, or refuse it. `example` finds such a value."""
    kinds = {clue.split(CLUE_JOIN)[0]: clue for clue in sorted(clues)}
    decimal_mark = source.decimal_mark
    if not source.may_mix_currencies:
        _refuse_mixed_currencies([clue for clue in sorted(clues) if clue.partition(CLUE_JOIN)[2]], name, example)
    if decimal_mark != "," and set(kinds) <= set(PLAIN_KINDS):
        return NumberRules((".",), all_plain=True)
    if decimal_mark:
        return NumberRules((decimal_mark,))
    points = [kinds[kind] for kind in ("plain point", "point", "grouped") if kind in kinds]
    marks = tuple(mark for mark, seen in ((".", points), (",", "comma" in kinds)) if seen)
    open_cells, deciding = _cells(clues, "either"), _cells(clues, "plain point", "point", "grouped", "comma")
    strays = open_cells > deciding * (_OUTNUMBERED if deciding <= _HANDFUL else _VASTLY)
    if strays or (len(marks) != 1 and ("either" in kinds or (marks and "grouped" in kinds))):
        value = example(kinds.get("either") or kinds["grouped"])
        digits = re.sub(r"[^\d.,]", "", value).strip(".,").replace(",", ".")
        cause = "no other value in the column settles it"
        if len(marks) == 2:
            cause = f"the column has both {example(points[0])!r} and {example(kinds['comma'])!r}"
        elif marks:
            cause = (
                f"only {plural(deciding, 'value')}, such as {example(points[0] if points else kinds['comma'])!r}, "
                f"would settle it for {open_cells:,} like it, so they may be mistyped"
            )
        raise InputError(
            f"The number {value!r} in the column {name!r} could be {digits} or {digits.replace('.', '')}, and "
            f"{cause}. Set {section}.decimal_mark to point or comma."
        )
    return NumberRules(marks or (".",))


def _cells(clues: Mapping[str, int], *kinds: str) -> int:
    return sum(count for clue, count in clues.items() if clue.split(CLUE_JOIN)[0] in kinds)


def _refuse_mixed_currencies(clues: list[str], name: str, example: Callable[[str], str]) -> None:
    def codes(clue: str) -> set[str]:
        sign = clue.partition(CLUE_JOIN)[2].replace(" ", "")
        return set(_SIGNS.get(sign, sign).split())

    for first in clues:
        for second in clues:
            if not codes(first) & codes(second):
                raise InputError(
                    f"The column {name!r} mixes currencies, as in {example(first)!r} and {example(second)!r}, "
                    "so its values cannot be added up. Convert them to one currency, or set input.currency."
                )
