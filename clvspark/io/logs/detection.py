"""What the columns of a log seem to hold, judged by their names and by some of its rows."""

import re
import unicodedata
from collections.abc import Collection
from functools import cached_property

import numpy as np
import pandas as pd

from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import InputError
from clvspark.io.parsing import cells, date_rules, number_rules
from clvspark.io.parsing.columns_pandas import as_labels, in_arrow, parse_dates
from clvspark.io.parsing.expressions_pandas import matches, number_clues

SAMPLE_ROWS = 5000
_MOSTLY = 0.9
_BLOCKS = 20  # of neighbouring rows, which keep the lines of an order together
_SOON_DAYS = 7

# Each pattern is searched for in a name's words, in lower case and without accents.
_WHO = (
    "cust(omer)?|client|cliente|user|member|buyer|shopper|donor|account|household|subscriber|supporter|contact|"
    "kunden?|klant|payer|person"
)
_NUMBER = "u?u?id|no|nr|num|number|nummer|numero|key|code|ref"
_ORDER = "order|invoice|transaction|trans|txn|receipt|basket|purchase|sale|bestell(ung)?|rechnungs?|commande|pedido"
_UNDONE = r"cancel\w*|void(ed)?|failed|deleted|abandoned|draft|quote|fraud(ulent)?|duplicate|disputed|charged? ?back"
_DONE = r"paid|captured|success(ful)?|succeeded|live ?(mode)?|completed?|confirmed|settled|approved"
_PAYMENT = "paid|payment|processed|charged?|billed|captured|settled|settlement"


def _flag(marks: str) -> str:
    """Such a word, with any of those that stand around it in the name of a flag."""
    around = "is|was|order|payment|transaction|account|user|mode|flag|reason|date|at|on"
    return rf"^(({around}) )*({marks})( ({around}))*$"


NAMES = {
    "id": rf"^({_WHO}) ?({_NUMBER}|unique id)$|^({_NUMBER})( du| de| del)? ?({_WHO})$",
    "weak id": rf"^({_WHO})( name| pseudo id)?$",
    "date": rf"{_ORDER}|created|placed|paid|payment|gift|donat|kauf|^(date|day|time ?stamp|date ?time|datum|fecha)$",
    "other date": rf"^({_WHO}) created|birth|\bdob\b|sign ?up|regist|join|"
    r"first|last|updat|modif|ship|deliver|expir|refund|cancel|due",
    "amount": r"amount|\bamt\b|total|revenue|sales|value|spen[dt]|paid|betrag|umsatz|summe|montant|importe|valor",
    "price": r"price|preis|prix|precio|prezzo|prijs",
    "unit": r"unit|each|einzel|stuck|per item",
    "not amount": r"^(?!.*\b(incl|including|with)\b).*(tax|\bvat\b)|\brep\b|person|points|rating|tude\b|"
    r"shipping|freight|discount|\bfees?\b|refund|cost|balance|count\b|items|weight|lifetime",
    "quantity": r"quantity|\bqty\b|\bunits\b|menge|anzahl|quantite|cantidad|\bpcs\b|pieces",
    "order": rf"^({_ORDER}) ?({_NUMBER})?$",
    "thing": r"product|item|sku|stock|article|store|shop|country|city|zip|categor|channel|index|\brow|unnamed",
    "currency": r"currenc|\bccy\b|\bcurr?\b|wahrung|devise|moneda|valuta",
    "status": r"status|state\b|statut|estado|\bstage\b|\boutcome$|\bresult$|^event( name| type)?$",
    "kind": r"\b(type|kind|mode|env|environment)\b",
    "not status": r"^(?!.*payment status).*(product|subscription|customer|account|member|note|comment|reason|review|"
    r"kyc|e ?mail|ticket|(billing|shipping) state)",
    "delivery": r"fulfil|ship|deliver|item",
    "tender": r"payment|tender",
    "undone": _flag(_UNDONE),
    "returned": _flag("refund(ed)?|return(ed)?"),
    "test": _flag("test|sandbox"),
    "done": _flag(_DONE),
    "payment date": rf"^(date ({_PAYMENT})|({_PAYMENT}) (at|on|date|time))$",
    "line": r"^(order |invoice )lines? |^lines? ",
    "goods": r"product|item|sku|article|\blines?\b",
    "moment": r"time|date|created|\bts\b|\bat$",
    "staff": r"\brep\b|sales ?person|staff|employee|agent|owner|manager|seller|vendor|cashier|"
    r"recipient|referr|store|shop|branch",
    "remark": r"reason|note|\bid\b",
    "refunded": r"refund(?!able)|erstatt|rembours",
}
_KNOWN = ("id", "weak id", "amount", "price", "not amount", "quantity", "order", "thing", "currency", "status", "kind")


def _in_words(name: str) -> str:
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain.replace("#", " no")).lower()))


def words(name: str) -> set[str]:
    return set(_in_words(name).split())


def is_named(name: str, *kinds: str) -> bool:
    return any(re.search(NAMES[kind], _in_words(name)) for kind in kinds)


class RowSample:
    """Some rows of a pandas or Spark frame: the first, or rows from `all_through` it. Spark's are fetched if asked for.

    On Spark the latter are the first and the last, as any others would cost a scan.
    """

    def __init__(self, frame: Frame, all_through: bool = False) -> None:
        self.names = [str(name) for name in frame.columns]
        self._labels: dict[str, pd.Series] = {}
        if isinstance(frame, pd.DataFrame) and len(frame) > SAMPLE_ROWS:  # The rest may then go.
            size, last = SAMPLE_ROWS // _BLOCKS, len(frame) if all_through else SAMPLE_ROWS
            frame = frame.iloc[np.add.outer(np.linspace(0, last - size, _BLOCKS).astype(int), np.arange(size)).ravel()]
        self._frame, self._all_through = frame, all_through

    @cached_property
    def rows(self) -> pd.DataFrame:
        engine = engine_of(self._frame)
        rows = engine.collect(self._frame, SAMPLE_ROWS + 1)
        if self._all_through and len(rows) > SAMPLE_ROWS:
            rows = pd.concat([rows[: SAMPLE_ROWS // 2], engine.last_rows(self._frame, SAMPLE_ROWS // 2)])
        return rows[:SAMPLE_ROWS].reset_index(drop=True)

    def labels(self, name: str) -> pd.Series:
        """The values that are not missing, as lower-case text, by the number of their row."""
        if name not in self._labels:
            try:
                text = as_labels(self.rows, name).dropna()
            except (TypeError, NotImplementedError):  # Lists, maps and the like hold nothing that we look for.
                text = pd.Series([], dtype=object)
            self._labels[name] = text[~text.isin(cells.MISSING) & ~matches(text, f"^{re.escape(cells.MALFORMED)}")]
        return self._labels[name]

    def share(self, name: str, pattern: str) -> float:
        return float(matches(text, pattern).mean()) if len(text := self.labels(name)) else 0.0

    def has_dates(self, name: str) -> bool:
        return self.share(name, rf"{cells.DATE}|{date_rules.NAMED}.*\d\d") >= _MOSTLY

    def _has_epochs(self, name: str) -> bool:
        return is_named(name, "moment") and bool(date_rules.epoch_unit(self.labels(name)[:200].tolist()))

    def _comes_much_later(self, name: str, other: str) -> bool:
        """Such as the day of payment, for a charge that is created a cycle early."""
        try:
            lags = parse_dates(self.rows, name) - parse_dates(self.rows, other)
        except InputError:
            return False
        return bool((lags.dropna().dt.days > _SOON_DAYS).mean() > 0.2)

    def further_lines(self, customer: str, date: str, kind: str) -> int:
        """How many rows have neither of these cells, but something in a column that is named as that `kind`."""
        names = [name for name in self.names if is_named(name, kind) and name not in (customer, date)]
        named = {row for name in names if not self.has_numbers(name) for row in self.labels(name).index}
        return len(named and named.difference(self.labels(customer).index, self.labels(date).index))

    def has_numbers(self, name: str) -> bool:
        text = self.labels(name)[:200]
        return bool(len(text)) and (number_clues(in_arrow(text.to_numpy())) != number_rules.TEXT_CLUE).mean() >= _MOSTLY

    def is_whole(self, name: str) -> bool:
        return self.share(name, r"^-?\d+(?:\.0)?$") == 1

    def sizes(self, name: str) -> pd.Series:
        """Roughly the numbers, whichever decimal mark they have: enough to compare them with each other."""
        digits = self.labels(name).str.replace(r"[^\d.,]|[.,](?=\d{3}[.,])", "", regex=True).str.replace(",", ".")
        return pd.to_numeric(digits, errors="coerce").dropna()

    def is_unit_price(self, name: str, quantity: str) -> bool | None:
        """A line's total grows in step with its quantity, and a unit price does not. None if the rows cannot tell."""
        if is_named(name, "unit") or "total" in name.lower():
            return is_named(name, "unit")
        both = pd.DataFrame({"amount": self.sizes(name), "quantity": self.sizes(quantity)})
        logs = np.log(both[(both > 0).all(axis=1)])
        if len(logs) < 20 or not (spread := logs["quantity"].var()) > 0:
            return None
        slope = logs["amount"].cov(logs["quantity"]) / spread
        error = (logs["amount"] - slope * logs["quantity"]).std() / np.sqrt(spread * len(logs))
        # It is near 1 for totals, or half that where cheap things sell in bulk, and near 0 or below for prices.
        return True if slope + 3 * error < 0.4 else False if slope - 3 * error > 0.1 else None

    def orders_with_one_amount(self, order: str, amount: str, date: str) -> tuple[int, int]:
        """Of the values of `order` that have several lines: how many have one amount and one date, and how many."""
        lines = pd.DataFrame({"amount": self.labels(amount), "date": self.labels(date)}).reindex(
            self.labels(order).index
        )
        groups = lines.groupby(self.labels(order))
        several = groups.nunique()[groups.size() > 1]
        return int(((several["amount"] == 1) & (several["date"] <= 1)).sum()), len(several)

    def has_negatives(self, amount: str, rows: pd.Index) -> bool:
        """Whether most of these rows are negative."""
        return bool(len(rows)) and matches(self.labels(amount).reindex(rows).fillna(""), "[-−(]").mean() > 0.5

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
            tiers.append([n for n in among if self._has_epochs(n) and not is_named(n, "other date")])
            found = next(filter(None, tiers), [])
            later = [n for n in dated if found and is_named(n, "payment date") and self._comes_much_later(n, found[0])]
            return list(dict.fromkeys(found + later)) or dated, bool(found)
        among = [n for n in among if not (self.has_dates(n) or self._has_epochs(n)) or is_named(n, "id")]
        unnamed = [name for name in among if not is_named(name, *_KNOWN)]
        fractional = [name for name in unnamed if self.has_numbers(name) and self.share(name, r"[^-\d]")]
        if role == "amount":
            return self._amounts([name for name in among if self.has_numbers(name)], unnamed, fractional)
        varied = [name for name in unnamed if name not in fractional and self.labels(name).nunique() > 12]
        tiers = [[name for name in among if is_named(name, kind)] for kind in ("id", "weak id")]
        tiers.insert(1, [name for name in among if self.share(name, cells.EMAIL) > _MOSTLY])
        # A cashier or a salesperson has an id too, but there are far fewer of them.
        most = max((self.labels(name).nunique() for tier in tiers for name in tier), default=0)
        tiers = [[name for name in tier if most < 20 or self.labels(name).nunique() > most / 5] for tier in tiers]
        # Among many columns, a customer's is not known by being the only one left over.
        return next(((tier, True) for tier in tiers if tier), (varied, len(self.names) <= 4))

    def _amounts(self, numbers: list[str], unnamed: list[str], fractional: list[str]) -> tuple[list[str], bool]:
        usable = [name for name in numbers if not is_named(name, "not amount", "quantity", "id", "order", "done")]
        totals = [name for name in usable if is_named(name, "amount") and not is_named(name, "unit")]
        totals = [name for name in totals if "sub" not in name.lower()] or totals
        prices = [name for name in usable if is_named(name, "price") and name not in totals]
        # Beside a total and a quantity, a price is that of one unit.
        if named := totals if totals and self.quantities(numbers) else totals + prices:
            return named, True
        if len(self.names) == 3 and fractional:
            return fractional, True
        return [name for name in usable if name in unnamed], False
