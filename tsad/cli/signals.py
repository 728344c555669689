"""Ctrl-C and SIGTERM end any command tidily, with the status that a shell expects."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_STOPPING = (signal.SIGINT, signal.SIGTERM)
_RETRY_SECONDS = 0.05


@contextmanager
def exiting_on_signals() -> Iterator[None]:
    """Unwind at a signal, then exit with 128 plus its number, whatever a library made of it on the way."""
    caught: list[int] = []
    raised: list[BaseException] = []
    report = sys.unraisablehook

    def unwind(number: int, _: object) -> None:
        caught.append(number)
        raised.append(KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number))
        raise raised[-1]

    def retry(lost: Any) -> None:
        """An exception in a finaliser, or in a callback from C, goes nowhere."""
        if lost.exc_value in raised:
            threading.Timer(_RETRY_SECONDS, signal.raise_signal, caught[-1:]).start()
        else:
            report(lost)

    sys.unraisablehook = retry
    try:
        with _handled_by(unwind):
            yield
    finally:
        sys.unraisablehook = report
        if caught:
            print(f"stopped by {signal.Signals(caught[0]).name}", file=sys.stderr)
            raise SystemExit(128 + caught[0])


@contextmanager
def deferring_signals(stop: Callable[[], None]) -> Iterator[None]:
    """The first signal calls `stop`, and takes effect once the block ends. A second one does not wait."""
    caught: list[int] = []

    def defer(number: int, _: object) -> None:
        caught.append(number)
        if len(caught) > 1:
            raise KeyboardInterrupt
        stop()

    try:
        with _handled_by(defer):
            yield
    finally:
        if caught:
            signal.raise_signal(caught[0])


@contextmanager
def _handled_by(handler: Callable[[int, object], None]) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    usual = {number: signal.signal(number, handler) for number in _STOPPING if is_main}
    try:
        yield
    finally:
        for number, each in usual.items():
            signal.signal(number, each)
