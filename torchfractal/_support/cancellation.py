"""Stopping the threads that work for a call, once that call has failed or has been interrupted."""

import threading
from concurrent.futures import CancelledError
from contextvars import ContextVar

cancelled: ContextVar[threading.Event | None] = ContextVar("torchfractal_cancelled", default=None)


def check_cancelled() -> None:
    """Only the main thread sees Ctrl-C, so the others call this between their steps."""
    if (event := cancelled.get()) and event.is_set():
        raise CancelledError
