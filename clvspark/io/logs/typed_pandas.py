"""The operations that the rules of a log need, on a pandas frame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from clvspark.io.logs.exchange_rates import ExchangeRates
from clvspark.io.parsing.expressions_pandas import matches


def _as_numbers(values: pd.Series) -> np.ndarray:
    """Floats that are equal and sort as the values do, and NaN for a null."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        numbers = values.cat.codes.to_numpy()
    else:
        numbers = (
            values.to_numpy(float, na_value=np.nan) if values.dtype.kind == "f" else pd.factorize(values, sort=True)[0]
        )
    return numbers if numbers.dtype.kind == "f" else np.where(numbers < 0, np.nan, numbers)


def _differ_within(group: np.ndarray, values: np.ndarray) -> bool:
    one_of_each = np.zeros_like(values)
    one_of_each[group] = values
    return bool((one_of_each[group] != values).any())


def _extreme(how: np.ufunc, group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """On each row, `fmin` or `fmax` of its group."""
    found = np.full(len(group), np.nan)
    how.at(found, group, values)
    return found[group]


@dataclass(frozen=True)
class PandasRows:
    """As `rules.TypedRows` describes it."""

    frame: pd.DataFrame
    _groups: dict[str, np.ndarray] = field(default_factory=dict)

    def __getitem__(self, name: str) -> pd.Series:
        return self.frame[name]

    def assign(self, columns: Mapping[str, Any]) -> "PandasRows":
        return PandasRows(pd.DataFrame({**dict(self.frame.items()), **columns}, copy=False))

    def when(self, condition: pd.Series, value: Any, otherwise: Any = None) -> pd.Series:
        if isinstance(value, pd.Series):
            return value.where(condition) if otherwise is None else value.where(condition, otherwise)
        return otherwise.mask(condition, value)

    def missing(self, values: pd.Series) -> pd.Series:
        return values.isna()

    def among(self, values: pd.Series, labels: Sequence[str]) -> pd.Series:
        return values.isin(labels) | values.isna() if "" in labels else values.isin(labels)

    def like(self, values: pd.Series, pattern: str) -> pd.Series:
        labels = values.cat.categories
        return values.isin(labels[matches(labels.to_series(), pattern)])

    def above(self, values: pd.Series, skipped: pd.Series) -> pd.Series:
        return pd.Series(values.array.take(np.maximum.accumulate(np.where(skipped, 0, np.arange(len(values))))))

    def _group(self, keys: Sequence[str]) -> np.ndarray:
        """A number below that of the rows for each combination of the keys. A null is a key like any other."""
        if (name := "/".join(keys)) in self._groups:
            return self._groups[name]
        key = self.frame[keys[-1]]
        values = key.cat.codes.to_numpy() if key.dtype.name == "category" else key.to_numpy()
        group = self._group(keys[:-1]) if keys[:-1] else np.zeros(len(key), np.int64)
        values = values.view(np.int64) if values.dtype.kind == "M" else values
        values = values if values.dtype.kind == "i" else pd.factorize(key)[0]
        if _differ_within(group, values):  # Mostly the lines of an order agree, and a further key parts none.
            codes = pd.factorize(values)[0]
            group = pd.factorize(group * len(key) + codes)[0] if keys[:-1] else codes
        return self._groups.setdefault(name, group)

    def over(self, keys: Sequence[str], how: str, values: pd.Series) -> pd.Series:
        group, numbers = self._group(keys), _as_numbers(values)
        if how == "sum":
            known = ~np.isnan(numbers)
            sums = np.bincount(group, np.where(known, numbers, 0.0))
            return pd.Series(np.where(np.bincount(group, known) > 0, sums, np.nan)[group])
        if how != "sole":
            return pd.Series(_extreme(np.fmin if how == "min" else np.fmax, group, numbers))
        (known,) = np.nonzero(~np.isnan(numbers))
        example = np.full(len(group), -1)
        example[group[known]] = known
        example[group[known][numbers[example[group[known]]] != numbers[known]]] = -1
        return pd.Series(values.array.take(example[group], allow_fill=True))

    def later(self, keys: Sequence[str], order: Sequence[str]) -> pd.Series:
        group = self._group(keys)
        is_later = np.zeros(len(group), bool)
        for values in (*(_as_numbers(self.frame[name]) for name in order), np.arange(len(group), dtype=float)):
            values = np.where(is_later, np.nan, np.nan_to_num(values, nan=np.inf))
            is_later |= values > _extreme(np.fmin, group, values)
        return pd.Series(is_later)

    def first_reason(self, found: Mapping[str, Any]) -> pd.Series:
        none = pd.Categorical.from_codes(np.full(len(self.frame), -1, np.int8), pd.Index([], dtype=object))
        reason = self.frame["reason"].array if "reason" in self.frame else none
        for text, condition in found.items():
            if (new := np.asarray(condition) & reason.isna()).any():
                reason = reason.set_categories(sorted({*reason.categories, text})).copy()  # or it may be read-only
                reason[new] = text
        return pd.Series(reason)

    def rate(self, rates: ExchangeRates, currency: pd.Series, day: pd.Series) -> np.ndarray:
        days = day.to_numpy().astype("datetime64[D]").astype(np.int64)
        # A last row and column of NaN take what is not found, whose place is -1.
        table = np.pad(list(rates.rates.values()), (0, 1), constant_values=np.nan)
        return table[pd.Index(list(rates.rates)).get_indexer(currency), np.searchsorted(rates.days, days, "right") - 1]
