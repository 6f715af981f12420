"""A table of covariates as the user brings it, and which of its columns are wanted."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from clvspark.config.input import Source
from clvspark.engines.protocol import Frame, engine_of
from clvspark.errors import InputError
from clvspark.io.names import find_column, matching_columns

NUMBER, TEXT, EITHER = "number", "text", "either"
Wanted = dict[str, tuple[str, str]]  # for each new column, the covariate and which of those kinds it is read as


@dataclass(frozen=True)
class CovariateTable:
    """`frame` is a pandas or a Spark frame. `keys` are the log's names for the id and the date, also accepted."""

    frame: Frame
    source: Source = field(default_factory=Source)
    keys: tuple[str, str] = ("customer_id", "date")
    section: str = "covariates"
    timezone: str = "UTC"  # whose calendar day a timestamp falls on
    ignore_email_case: bool = True

    def collected(self, limit: int | None = None) -> CovariateTable:
        """The same table in pandas."""
        return replace(self, frame=engine_of(self.frame).collect(self.frame, limit))

    def has(self, name: str) -> bool:
        return bool(matching_columns(self.frame.columns, name))

    def column(self, name: str) -> str:
        return find_column(self.frame.columns, name)

    @property
    def by_customer(self) -> bool:
        return self.has("customer_id") or self.has(self.keys[0])

    @property
    def dated(self) -> bool:
        return self.has("date") or self.has(self.keys[1])

    @property
    def id_column(self) -> str:
        return self._key("customer_id", self.keys[0])

    @property
    def date_column(self) -> str:
        return self._key("date", self.keys[1])

    def _key(self, usual: str, in_log: str) -> str:
        try:
            return self.column(in_log if self.has(in_log) and not self.has(usual) else usual)
        except InputError as error:
            raise InputError(f"{self.section}: {error} Rename the column to {usual}.") from None
