"""What the columns of a log seem to hold, judged by their names and by its first rows."""

import re
import unicodedata
from collections.abc import Collection
from functools import cached_property

import numpy as np
import pandas as pd

from clvspark.engines.protocol import Frame, engine_of
from clvspark.io.parsing import cells, date_rules, number_rules
from clvspark.io.parsing.columns_pandas import as_labels, column
from clvspark.io.parsing.expressions_pandas import matches, number_clues

SAMPLE_ROWS = 5000
_MOSTLY = 0.9

# Each pattern is searched for in a name's words, in lower case and without accents.
_WHO = (
    "cust(omer)?|client|cliente|user|member|buyer|shopper|donor|account|household|subscriber|supporter|contact|"
    "kunden?|klant|payer|person"
)
_NUMBER = "u?u?id|no|nr|num|number|nummer|numero|key|code|ref"
_ORDER = "order|invoice|transaction|trans|txn|receipt|basket|purchase|sale|bestell(ung)?|rechnungs?|commande|pedido"
NAMES = {
    "id": rf"^({_WHO}) ?({_NUMBER}|unique id)$|^({_NUMBER})( du| de| del)? ?({_WHO})$",
    "weak id": rf"^({_WHO})( name)?$",
    "date": rf"{_ORDER}|created|placed|paid|payment|gift|donat|kauf|^(date|day|time ?stamp|date ?time|datum|fecha)$",
    "other date": r"birth|\bdob\b|sign ?up|regist|join|first|last|updat|modif|ship|deliver|expir|refund|cancel|due",
    "amount": r"amount|\bamt\b|total|revenue|sales|value|spen[dt]|paid|betrag|umsatz|summe|montant|importe|valor",
    "price": r"price|preis|prix|precio|prezzo|prijs",
    "unit": r"unit|each|einzel|stuck|per item",
    "not amount": r"tax|\bvat\b|shipping|freight|discount|\bfees?\b|refund|cost|balance|count\b|items|weight|lifetime",
    "quantity": r"quantity|\bqty\b|\bunits\b|menge|anzahl|quantite|cantidad",
    "order": rf"^({_ORDER}) ?({_NUMBER})?$",
    "thing": r"product|item|sku|stock|article|store|shop|country|city|zip|categor|channel|index|\brow|unnamed",
    "currency": r"currenc|\bccy\b|\bcurr?\b|wahrung|devise|moneda|valuta",
    "status": r"status|state\b|statut|estado|\btype\b",
    "not status": r"fulfil|ship|deliver|item|subscription|customer|account|member|note|comment|reason",
    "remark": r"reason|note|\bid\b",
    "refunded": r"refund|erstatt|rembours",
}
_KNOWN = ("id", "weak id", "amount", "price", "not amount", "quantity", "order", "thing", "currency", "status")


def is_named(name: str, *kinds: str) -> bool:
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    words = " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain.replace("#", " no")).lower()))
    return any(re.search(NAMES[kind], words) for kind in kinds)


class FirstRows:
    """The first rows of a pandas or Spark frame, fetched only if they are asked for."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self.names = frame, [str(name) for name in frame.columns]
        self._labels: dict[str, pd.Series] = {}

    @cached_property
    def rows(self) -> pd.DataFrame:
        return engine_of(self._frame).collect(self._frame, SAMPLE_ROWS).reset_index(drop=True)

    def labels(self, name: str) -> pd.Series:
        """The values that are not missing, as lower-case text, by the number of their row."""
        if name not in self._labels:
            nested = column(self.rows, name).map(lambda value: isinstance(value, list | dict | np.ndarray | bytearray))
            text = pd.Series([], dtype=object) if nested.any() else as_labels(self.rows, name).dropna()
            self._labels[name] = text[~text.isin(cells.MISSING) & ~matches(text, f"^{re.escape(cells.MALFORMED)}")]
        return self._labels[name]

    def share(self, name: str, pattern: str) -> float:
        return float(matches(text, pattern).mean()) if len(text := self.labels(name)) else 0.0

    def has_dates(self, name: str) -> bool:
        return self.share(name, rf"{cells.DATE}|{date_rules.NAMED}.*\d\d") >= _MOSTLY

    def has_numbers(self, name: str) -> bool:
        text = self.labels(name)[:200]
        return bool(len(text)) and (number_clues(text) != number_rules.TEXT_CLUE).mean() >= _MOSTLY

    def sizes(self, name: str) -> pd.Series:
        """Roughly the numbers, whichever decimal mark they have: enough to compare them with each other."""
        digits = self.labels(name).str.replace(r"[^\d.,]|[.,](?=\d{3}[.,])", "", regex=True).str.replace(",", ".")
        return pd.to_numeric(digits, errors="coerce").dropna()

    def is_unit_price(self, name: str, quantity: str) -> bool:
        """A line's total grows with its quantity, and a unit price does not."""
        both = pd.DataFrame({"amount": self.sizes(name), "quantity": self.sizes(quantity)}).dropna()
        several = both["quantity"] > both["quantity"].min()
        if is_named(name, "unit"):
            return True
        if min(several.sum(), (~several).sum()) < 30:
            return is_named(name, "price") and several.any()
        return not both["amount"].nunique() > 1 or both.rank().corr().iloc[0, 1] < 0.1

    def quantities(self, among: Collection[str]) -> list[str]:
        return [name for name in among if is_named(name, "quantity") and self.has_numbers(name)]

    def candidates(self, role: str, among: Collection[str]) -> tuple[list[str], bool]:
        """The likeliest columns for `customer_id`, `date` or `amount`, and whether one alone may be taken unasked."""
        among = [name for name in among if len(self.labels(name))]
        if role == "date":
            dated = [name for name in among if self.has_dates(name)]
            named = [name for name in among if is_named(name, "date") and not is_named(name, "other date")]
            tiers = [[n for n in dated if n in named], [n for n in dated if not is_named(n, "other date")]]
            tiers.append([n for n in named if re.search("date|time|datum", n.lower()) and self.share(n, r"\d") > 0.9])
            return next(((tier, True) for tier in tiers if tier), (dated, False))
        among = [name for name in among if not self.has_dates(name) or is_named(name, "id")]
        unnamed = [name for name in among if not is_named(name, *_KNOWN)]
        fractional = [name for name in unnamed if self.has_numbers(name) and self.share(name, r"[^-\d]")]
        if role == "amount":
            numbers = [name for name in among if self.has_numbers(name)]
            usable = [name for name in numbers if not is_named(name, "not amount", "quantity", "id", "order")]
            totals = [name for name in usable if is_named(name, "amount") and not is_named(name, "unit")]
            tiers = [[name for name in totals if "sub" not in name.lower()], totals]
            tiers += [[name for name in usable if is_named(name, "price")], fractional]
            return next(((tier, True) for tier in tiers if tier), ([n for n in usable if n in unnamed], False))
        varied = [name for name in unnamed if name not in fractional and self.labels(name).nunique() > 12]
        tiers = [[name for name in among if is_named(name, kind)] for kind in ("id", "weak id")]
        tiers.insert(1, [name for name in among if self.share(name, cells.EMAIL) > _MOSTLY])
        # Among many columns, a customer's is not known by being the only one left over.
        return next(((tier, True) for tier in tiers if tier), (varied, len(self.names) <= 4))
