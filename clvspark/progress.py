"""Saying what is being done. The command shows every step, and a call from Python shows those of long work."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("clvspark")

PATIENCE = 10.0  # seconds of silence
_REMINDER = 6  # times that, after which a step that goes on is shown again
_steps: ContextVar[list[str] | None] = ContextVar("steps", default=None)


def step(text: str) -> None:
    log.info("%s", text)
    if (steps := _steps.get()) is not None:
        steps.append(text)


@contextmanager
def shown_if_long() -> Iterator[None]:
    """Whoever has given the logger a level, or logs its steps anyway, is left alone."""
    if _steps.get() is not None or log.level != logging.NOTSET or log.isEnabledFor(logging.INFO):
        yield
        return
    steps, done, started = ["Working"], threading.Event(), time.monotonic()

    def show() -> None:
        shown, waits = 0, 0
        while not done.wait(PATIENCE):
            waits += 1
            if len(steps) > shown or waits >= _REMINDER:
                shown, waits = len(steps), 0
                print(f"clvspark [{time.monotonic() - started:4.0f}s] {steps[-1]}", file=sys.stderr, flush=True)

    token, watcher = _steps.set(steps), threading.Thread(target=show, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
        _steps.reset(token)
