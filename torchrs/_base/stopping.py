"""Stopping a command on Ctrl-C or SIGTERM by unwinding it, so that its scratch files are removed."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_stop_requested = threading.Event()


def raise_if_stopped() -> None:
    """Raise KeyboardInterrupt again if a stop was requested.

    Long loops call this, since Python drops an exception that lands in a finaliser, and h5py runs many of those.
    """
    if _stop_requested.is_set():
        raise KeyboardInterrupt


@contextmanager
def stoppable() -> Iterator[None]:
    """Within the block, SIGINT and SIGTERM raise KeyboardInterrupt. Only the main thread can arrange that."""

    def stop(*_: object) -> None:
        _stop_requested.set()
        raise KeyboardInterrupt

    former_handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            former_handlers[number] = signal.signal(number, stop)
    try:
        yield
    finally:
        _stop_requested.clear()
        for number, handler in former_handlers.items():
            signal.signal(number, handler)
