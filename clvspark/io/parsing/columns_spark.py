"""Reading the columns of a Spark frame as dates, numbers or text.

Names are the frame's own: `find_column` gives them. `source` supplies `date_format` and `decimal_mark`, and
`section` is where messages say that those are set.
"""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from clvspark.config.input import Source
from clvspark.engines.frames_spark import quoted
from clvspark.errors import InputError
from clvspark.io.parsing import date_rules, expressions_spark, number_rules
from clvspark.io.parsing.expressions_spark import DateTimes

_SKIPPED = "skipped"
_TEXT_TYPES = (T.StringType, T.VarcharType, T.CharType, T.NullType)


def column(name: str) -> Column:
    """The column of this very name, even if it holds dots or backticks."""
    return F.col(quoted(name))


def is_text(frame: DataFrame, name: str) -> bool:
    return isinstance(frame.schema[name].dataType, _TEXT_TYPES)


class ColumnReader:
    """Reads the named columns of one frame. It decides the formats of all those that are text in one pass.

    Rows for which `skip` is true have no say. `may_skip` is false if that pass showed that there are none.
    """

    def __init__(
        self,
        frame: DataFrame,
        source: Source | None = None,
        *,
        dates: Sequence[str] = (),
        numbers: Sequence[str] = (),
        skip: Column | None = None,
        section: str = "input",
        times: str = "local",
    ) -> None:
        self._times, self._dates = times, dates
        self._frame, self._source, self._section = frame, source or Source(), section
        self._kept = frame if skip is None else frame.where(~skip)
        clues: dict[tuple[str, str], Column] = {}
        if not self._source.date_format:
            clues |= {("date", n): expressions_spark.date_clue(self._text(n)) for n in dates if is_text(frame, n)}
        clues |= {("number", n): expressions_spark.number_clue(self._text(n)) for n in numbers if is_text(frame, n)}
        self._clues: dict[tuple[str, str], dict[str, int]] = {key: {} for key in clues}
        self.may_skip = skip is not None
        self._has_rows: bool | None = None
        if clues:
            self._gather_clues(clues, skip)

    def _gather_clues(self, clues: dict[tuple[str, str], Column], skip: Column | None) -> None:
        found = F.array(*clues.values())
        if skip is not None:
            found = F.when(skip, F.array(F.lit(_SKIPPED))).otherwise(found)
        # Distinct pairs, which are few, where distinct rows of clues could be many.
        each = self._frame.select(found.alias("clues")).select(F.posexplode_outer("clues"))
        pairs = each.groupBy("pos", "col").count().collect()
        self.may_skip = any(clue == _SKIPPED for _, clue, _ in pairs)
        self._has_rows = any(clue != _SKIPPED for _, clue, _ in pairs)
        for place, clue, count in pairs:
            if clue not in (None, _SKIPPED):
                self._clues[list(clues)[place]][clue] = count

    def is_empty(self) -> bool:
        """Whether no row has a say."""
        return self._kept.isEmpty() if self._has_rows is None else not self._has_rows

    def moments(self, name: str, timezone: str = "UTC") -> DateTimes:
        """Null where a value is not a date."""
        if self._times == "utc" and timezone != "UTC":
            return expressions_spark.from_instants(self.moments(name).second, timezone)
        kind, value = self._frame.schema[name].dataType, column(name)
        if isinstance(kind, T.TimestampType):
            return expressions_spark.in_range(expressions_spark.from_instants(F.unix_seconds(value), timezone))
        if isinstance(kind, T.DateType | T.TimestampNTZType):
            wall = F.unix_date(value.cast("date")).cast("long") * date_rules.DAY_SECONDS
            if isinstance(kind, T.TimestampNTZType):
                wall = wall + F.hour(value) * 3600 + F.minute(value) * 60 + F.second(value)
            return expressions_spark.in_range(
                DateTimes(value.cast("date"), expressions_spark.from_wall_clock(wall, timezone).second)
            )
        if not isinstance(kind, (T.NumericType, *_TEXT_TYPES)):
            raise self._wrong_type(name, "dates")
        rules = self._date_rules(name)
        if rules.count:
            number = expressions_spark.numbers(self._text(name), number_rules.NumberRules((".", ",")))
            return expressions_spark.in_range(expressions_spark.from_counts(number, rules.count, timezone))
        return expressions_spark.from_text(self._text(name), rules, timezone)

    def numbers(self, name: str) -> Column:
        """Doubles; null where a value is not a finite number."""
        if isinstance(self._frame.schema[name].dataType, T.NumericType):
            return expressions_spark.finite(column(name).cast("double"))
        if not is_text(self._frame, name):
            raise self._wrong_type(name, "numbers")

        def example(clue: str) -> str:
            text = self._text(name)
            return str(self._kept.where(expressions_spark.number_clue(text) == clue).select(text).take(1)[0][0])

        clues = self._clues["number", name]
        rules = number_rules.rules_for_clues(clues, self._source, name, self._section, example)
        return expressions_spark.numbers(self._text(name), rules)

    def numbers_or_text(self, name: str) -> Column:
        """Doubles if every value that is not missing is a number or the type is boolean, else trimmed text."""
        kind = self._frame.schema[name].dataType
        if isinstance(kind, T.BooleanType):
            return column(name).cast("double")
        if isinstance(kind, T.NumericType) or (
            is_text(self._frame, name) and number_rules.TEXT_CLUE not in self._clues["number", name]
        ):
            return self.numbers(name)
        return as_text(self._frame, name)

    def _date_rules(self, name: str) -> date_rules.DateRules:
        if self._source.date_format:
            return date_rules.rules_for_format(self._source.date_format)
        clues = self._clues.get(("date", name), {"": 1})
        if "" in clues:
            first = self._kept.select(self._text(name).alias("value")).dropna().take(date_rules.FIRST_VALUES)
            if counted := date_rules.rules_for_counts([row[0] for row in first], name, self._section):
                return counted
        return date_rules.rules_for_clues(clues, name, self._section)

    def _text(self, name: str) -> Column:
        if self._times == "as_written" and name in self._dates:
            return F.regexp_replace(column(name).cast("string"), date_rules.WRITTEN_ZONE, "$1")
        floating = isinstance(self._frame.schema[name].dataType, T.FloatType | T.DoubleType)
        return as_text(self._frame, name) if floating else column(name).cast("string")

    def _wrong_type(self, name: str, wanted: str) -> InputError:
        kind = self._frame.schema[name].dataType.simpleString()
        return InputError(f"The column {name!r} has the type {kind}, which does not hold {wanted}. Name another.")


def as_text(frame: DataFrame, name: str) -> Column:
    """Trimmed text, null where blank. A whole number has no `.0`, whichever type holds it."""
    value = column(name)
    if isinstance(frame.schema[name].dataType, T.FloatType | T.DoubleType):
        whole = F.when(F.abs(value) < 1e15, value % 1 == 0)
        return F.when(whole, value.cast("long").cast("string")).when(~F.isnan(value), value.cast("string"))
    if isinstance(frame.schema[name].dataType, T.DecimalType):
        return F.regexp_replace(value.cast("string"), r"\.0+$|(?<=^0)E-\d+$", "")
    text = expressions_spark.trimmed(value.cast("string"))
    return F.when(text != "", text)


def as_labels(frame: DataFrame, name: str) -> Column:
    """Text as `keep` and `drop` compare it: in lower case and with single spaces. Null where blank."""
    text = column(name) if is_text(frame, name) else as_text(frame, name)
    return F.nullif(expressions_spark.tidy(text.cast("string")), F.lit(""))
