"""Lets a write tidy up, or finish, before a signal ends the process.

Python handles signals in the main thread only, so in any other these do nothing.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType

_STOP_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # Windows has the last for the third
    if hasattr(signal, name)
]


@contextmanager
def defer_signals() -> Iterator[None]:
    """Deliver Ctrl-C and requests to stop only when the block has ended."""
    numbers = [n for n in _STOP_SIGNALS if signal.getsignal(n) not in (None, signal.SIG_IGN)]
    with ExitStack() as pending:

        def defer(number: int, _: FrameType | None) -> None:
            pending.callback(signal.raise_signal, number)

        with _handle_signals(numbers, defer):
            yield


@contextmanager
def unwind_on_signals() -> Iterator[None]:
    """Run the block's `finally` clauses before dying of a signal that nobody handles."""
    received: list[int] = []

    def unwind(number: int, _: FrameType | None) -> None:
        if not received:
            received.append(number)
            raise SystemExit(128 + number)

    numbers = [n for n in _STOP_SIGNALS if signal.getsignal(n) is signal.SIG_DFL]
    try:
        with _handle_signals(numbers, unwind):
            yield
    finally:
        if received:
            signal.raise_signal(received[0])


@contextmanager
def _handle_signals(
    numbers: list[int], handler: Callable[[int, FrameType | None], None]
) -> Iterator[None]:
    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                restore.callback(signal.signal, number, signal.getsignal(number))
                signal.signal(number, handler)
        yield
