"""Aggregating again only those customers whose rows have changed since the last run.

Every result is made afresh from the state. So wherever a run is killed, the next finds a state that is right for the
version it names.
"""

import logging
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import reduce

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from clvspark.config import Settings
from clvspark.engines.caching_spark import cached
from clvspark.errors import EmptyInputError
from clvspark.io.changes import ChangesUnknown, DeltaInput
from clvspark.io.logs.columns import date_columns, expected_columns
from clvspark.io.logs.reading import Reading
from clvspark.io.names import find_column
from clvspark.io.parsing.columns_spark import as_text, column
from clvspark.io.sources import Opened
from clvspark.models.statistics import Statistic
from clvspark.summary.histories_spark import SparkHistories
from clvspark.summary.incremental.checkpoint import Checkpoint, added_up, shape
from clvspark.summary.incremental.state import BROADCAST_CUSTOMERS, State, clear_state, read_state, write_state
from clvspark.summary.log_spark import SparkLog
from clvspark.summary.plan import Plan
from clvspark.summary.window import DailyCount
from clvspark.tables.store import Warehouse

logger = logging.getLogger("clvspark")

MAX_CHANGED_SHARE = 0.5
_DATE_TYPES = {"date", "timestamp", "timestamp_ntz"}


class Aggregation:
    """One run's way from the input to the customers' histories.

    After `histories`, `method` is full or incremental, `reason` says why, and `changed` is the number of customers
    aggregated again. What is cached lasts as long as `stack`.
    """

    def __init__(
        self, opened: Opened, settings: Settings, statistics: Sequence[Statistic], store: Warehouse, stack: ExitStack
    ) -> None:
        self._settings, self._store, self._stack = settings, store, stack
        self.log = SparkLog(opened.frame, settings, Reading.of(opened.frame, settings.input, settings.cohorts.by))
        self._given = self.log.settings.input
        self._shape = shape(self.log.settings, statistics, opened.frame.dtypes, self.log.reading.rates)
        self._input: DeltaInput | None = None
        self._before: State | None = None
        self._changes: list[tuple[SparkLog, int]] = []
        self._only_added = False
        self.changed: int | None = None
        try:
            self._input = self._delta_input(opened)
            self.daily_counts = self._counts_from_changes(self._input)
        except ChangesUnknown as why:
            if self._given.order_id or (opened.files and dict(opened.frame.dtypes)[self._given.date] == "string"):
                # Parsing text or grouping lines costs far more than keeping a few typed columns for the second pass.
                self.log.rows = stack.enter_context(cached(self.log.rows))
            self.reason, self.daily_counts = str(why), self.log.daily_counts()

    @property
    def method(self) -> str:
        return "full" if self._before is None else "incremental"

    def histories(self, plan: Plan) -> SparkHistories:
        """What the log itself would give, computed once."""
        return SparkHistories(self._customers(plan), plan)

    def _customers(self, plan: Plan) -> DataFrame:
        if self._before and (basis := self._before.checkpoint.changed_basis(plan)):
            self._before, self.reason = None, f"{basis} changed"
        if self._input is None:
            clear_state(self._store)
            return self._stack.enter_context(cached(self.log.histories(plan).frame))
        checkpoint = Checkpoint.of(plan, self._input.version, self._input.identity(), self._shape, self.daily_counts)
        if self._before is None:
            return write_state(self._store, self.log.histories(plan).frame, checkpoint)
        if self._before.checkpoint == checkpoint:
            self.changed = 0
            return self._before.customers
        return self._updated(self._before, plan, checkpoint)

    def _delta_input(self, opened: Opened) -> DeltaInput:
        given, types = self._given, dict(opened.frame.dtypes)
        if not given.incremental:
            raise ChangesUnknown("input.incremental is false")
        if opened.delta_version is None:
            raise ChangesUnknown("the input is not a Delta table")
        # Such formats are worked out from all rows, so a new row can change what the old ones mean.
        dates = {types[name] for name in date_columns(given).values() if name}
        if not (given.date_format or dates <= _DATE_TYPES):
            raise ChangesUnknown("the dates are not of a date type, and input.date_format is not set")
        numbers = [name for name in (given.amount, given.quantity, given.refunded) if name]
        if any(types[name].startswith(("string", "varchar", "char")) for name in numbers):
            raise ChangesUnknown("the amounts are text")
        return DeltaInput(self._store.spark, given, opened.frame, opened.delta_version)

    def _counts_from_changes(self, source: DeltaInput) -> list[DailyCount]:
        state = read_state(self._store)
        before = state.checkpoint
        if setting := before.changed_setting(self._shape):
            raise ChangesUnknown(f"{setting} changed")
        attributes = [find_column(source.frame.columns, name) for name in self._settings.cohorts.by]
        used, changes = expected_columns(self._given, attributes), []
        try:
            found, how = source.changes(before.version, before.identity, used)
            if found and self._given.order_id:
                found = _whole_orders(found, source.frame, used, self._given.order_id)
            for frame, sign in found:
                with suppress(EmptyInputError):
                    changes.append((SparkLog(frame, self._settings, self.log.reading), sign))
            moved = [each._replace(rows=sign * each.rows) for log, sign in changes for each in log.daily_counts()]
        except ChangesUnknown:
            raise
        except Exception as error:  # Vacuumed files and expired logs fail in many ways, and a full run needs neither.
            logger.debug("The changes cannot be read: %s", error)
            raise ChangesUnknown(f"the changes since version {before.version} can no longer be read") from error
        daily_counts, rows_now = added_up([*before.daily_counts, *moved]), source.frame.count()
        if sum(each.rows for each in daily_counts) != rows_now or any(each.rows < 0 for each in daily_counts):
            raise ChangesUnknown("the changes do not add up to the input's number of rows")
        if sum(each.rows for each in moved if each.rows > 0) > MAX_CHANGED_SHARE * rows_now:
            raise ChangesUnknown("most of the input is new or was rewritten")
        self._before, self._changes, self.reason = state, changes, how
        self._only_added = all(each.rows > 0 for each in moved)
        return daily_counts

    def _updated(self, state: State, plan: Plan, checkpoint: Checkpoint) -> DataFrame:
        before, ids = state.checkpoint, self._changed_ids(state.checkpoint, plan)
        self.changed = 0 if ids is None else ids.count()
        # Once a row has gone, no trace of it may stay behind in an older row of the state.
        grew = self._only_added and checkpoint.first_day <= before.first_day and checkpoint.as_of >= before.as_of
        recent = grew and self.changed <= state.room
        histories = state.recent if recent else state.customers
        if ids is not None:
            # With the ids at hand on each executor, only these customers' rows are shuffled.
            ids = ids.hint("broadcast") if self.changed <= BROADCAST_CUSTOMERS else ids
            fresh = self.log.histories(plan, ids).frame
            histories = histories.join(ids, "customer_id", "left_anti").select(fresh.columns).union(fresh)
        return write_state(self._store, histories, checkpoint, recent=recent)

    def _changed_ids(self, before: Checkpoint, plan: Plan) -> DataFrame | None:
        parts = [_differing(self._changes)] if self._changes else []
        if days := before.days_that_flip(plan):
            parts.append(self.log.rows.where(F.unix_date("day").isin(days)).select("customer_id"))
        if not parts:
            return None
        return self._stack.enter_context(cached(reduce(lambda a, b: a.union(b), parts).dropna().distinct()))


def _whole_orders(
    changes: list[tuple[DataFrame, int]], now: DataFrame, used: Sequence[str], order_id: str
) -> list[tuple[DataFrame, int]]:
    """The changes as all lines of the orders that they touch, as those are now and as they were."""
    now, changes = now.select(*map(column, used)), [(rows.select(*map(column, used)), sign) for rows, sign in changes]
    came, went = (next((rows for rows, sign in changes if sign == side), now.limit(0)) for side in (1, -1))
    order = as_text(now, order_id)
    touched = came.union(went).select(order.alias("_order")).dropna().distinct()
    after = now.join(touched, order == touched["_order"], "left_semi").union(came.where(order.isNull()))
    before = after.union(went).exceptAll(came)
    return [(after, 1), (before, -1)]


def _differing(changes: list[tuple[SparkLog, int]]) -> DataFrame:
    """The ids on changed rows, without those whose rows only moved to another file."""
    good = [log.rows.where(F.col("reason").isNull()).drop("reason", "raw") for log, _ in changes]
    if len(good) == 1:
        return good[0].select("customer_id")
    signed = [rows.withColumn("sign", F.lit(sign)) for rows, (_, sign) in zip(good, changes, strict=True)]
    net = signed[0].union(signed[1]).groupBy(*good[0].columns).agg(F.sum("sign").alias("net"))
    return net.where(F.col("net") != 0).select("customer_id")
