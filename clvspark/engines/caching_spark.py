"""Keeping a frame between actions, on sessions that may refuse to."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    Keeper = Callable[[DataFrame], AbstractContextManager[DataFrame]]

log = logging.getLogger("clvspark")

_fallback: ContextVar[Keeper | None] = ContextVar("fallback", default=None)


@contextmanager
def falling_back_on(keeper: Keeper) -> Iterator[None]:
    """Within the block, a frame that cannot be cached is kept by `keeper`."""
    token = _fallback.set(keeper)
    try:
        yield
    finally:
        _fallback.reset(token)


@contextmanager
def cached(frame: DataFrame) -> Iterator[DataFrame]:
    """Cache `frame` for the length of the block. A frame that its owner has cached already stays cached.

    Where caching is refused, as on serverless compute, a stage stores the frame in its output. Outside a stage there
    is no place to write to, and each action computes the frame again.
    """
    with ExitStack() as stack:
        refused = False
        try:
            level = frame.storageLevel
            if not (level.useMemory or level.useDisk):
                frame = frame.persist()
                stack.callback(_free, frame)
        except Exception as error:  # Each platform refuses with an exception class of its own.
            log.debug("This session does not cache: %s", error)
            refused = True
        if refused and (keeper := _fallback.get()):
            frame = stack.enter_context(keeper(frame))
        yield frame


def _free(frame: DataFrame) -> None:
    with suppress(Exception):  # A lost session must not hide the error that ended the block.
        frame.unpersist()
