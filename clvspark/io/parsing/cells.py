"""What counts as blank, missing or a label in a cell of text.

The patterns here and in the other rule modules mean the same to Java and to Python with `re.ASCII`.
"""

import re

# Spreadsheets and web pages leave no-break spaces and direction marks; older tools leave NUL and Ctrl-Z.
BLANKS = " \x00\t\r\n\x0b\x0c\x1a\x85\xa0\u2007\u2009\u200b\u200e\u200f\u2028\u2029\u202f\u3000\ufeff"
BLANK_RUN = f"[{BLANKS}]+"
# A leading apostrophe is how a spreadsheet is told to keep a value as text.
PADDING = " '"
UNTIDY = f"[{BLANKS}']"
# `$` would also match before a final line break.
END = r"(?![\s\S])"

MISSING = ("", "null", "(null)", "none", "nan", "na", "n/a", "#n/a", "<na>", "\\n", "-")
TOTAL_LABEL = (
    r"^(?:grand |sub[- ]?)?(?:totals?|totaal|totale|totalt|sum|summe|summa|suma|somme|gesamt(?:summe|ergebnis)?"
    r"|razem|итого|合計|合计|总计)(?:[ :(].*)?$"
)
# An id that a spreadsheet showed as 1.23457E+15 and saved so.
ROUNDED_ID = r"^[0-9](?:[.,][0-9]+)?[eE]\+[0-9]+$"
# The start of a date in its usual spellings, for telling columns apart. `date_rules.py` reads the values.
DATE = (
    r"^\s*(?:\d{1,4}([-/. ])(?:\d\d?|[A-Za-z]{3,9})\1(?:\d\d?|\d{4})(?!\d)|\d{4}年|[A-Za-z]{3,9} \d\d?, \d{4}"
    r"|(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d\b)"
)
EMAIL = r"^[^@ ]+@[^@ ]+\.[^@ ]+$"
# Within an id, the first five count as a space, and the rest as nothing.
ODD_SPACES, SPACES = "\xa0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\ufeff", " " * 5
HEADER_FILLER = r"[-_. ]"

# A reader puts this before a row that does not fit its header, in place of values it would have to guess.
MALFORMED = "[malformed row] "


def tidy(text: str) -> str:
    """Text as the patterns expect it: lower case, single spaces and no padding."""
    return re.sub(BLANK_RUN, " ", text.lower()).strip(PADDING)


def header_text(name: str) -> str:
    """A header name, as it is compared with a cell to find a header that is repeated among the rows."""
    return re.sub(HEADER_FILLER, "", tidy(name))


_SPACING = str.maketrans(ODD_SPACES[: len(SPACES)], SPACES, ODD_SPACES[len(SPACES) :])


def id_key(text: str, ignore_email_case: bool = True) -> str:
    """What the spellings of one customer's id have in common."""
    text = text if text.isascii() else text.translate(_SPACING)
    return text.lower() if ignore_email_case and "@" in text and re.match(EMAIL, text) else text


def number_text(value: float) -> str:
    """A number that its file stores as a number, as text whose decimal mark cannot be mistaken."""
    if float(value).is_integer() and abs(value) < 1e15:
        return str(int(value))
    # From 1e15 a spreadsheet has dropped digits, and the exponent lets an id be recognised as rounded.
    text = f"{value:.16e}" if 1e15 <= abs(value) < float("inf") else repr(float(value))
    return text + "0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text


def mark_of_counts(texts: list[str]) -> str | None:
    """The decimal mark, if the other one parts the thousands of every large count. Counts have no decimals."""
    texts = [tidy(text) for text in texts]
    for group, mark in (",.", ".,"):
        grouped = [text for text in texts if re.fullmatch(rf"[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+", text)]
        small = sum(bool(re.fullmatch(r"\d{1,3}", text)) for text in texts)
        # If every value has three digits after the mark, they may as well be decimals.
        unlike_decimals = small or (group == "," and not all(text.endswith("000") for text in grouped))
        if grouped and unlike_decimals and len(grouped) + small == len(texts):
            return mark
    return None
