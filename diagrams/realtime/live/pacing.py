"""The clock and the signals of a live loop."""

from __future__ import annotations

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any


class Metronome:
    """Beats at whole multiples of `dt` after its start, so that no error builds up."""

    def __init__(self, dt: float) -> None:
        self._dt, self._start, self.beat = dt, time.monotonic(), 0

    def wait(self) -> bool:
        """Sleep until the next beat that is still ahead, and say whether one was missed.

        Catching up on missed beats would move the machine faster than its rate limit.
        """
        passed = math.floor((time.monotonic() - self._start) / self._dt)
        is_late, self.beat = passed > self.beat, max(passed, self.beat) + 1
        time.sleep(max(self._start + self.beat * self._dt - time.monotonic(), 0.0))
        return is_late


class Interrupts:
    """Turns SIGTERM into `SystemExit`, and keeps it and Ctrl-C out of what must not be left half done.

    A signal for which the program has set its own handler is left to that.
    """

    def __init__(self) -> None:
        self._usual: dict[int, Any] = {}
        self._is_deferring = False
        self._pending: BaseException | None = None

    def __enter__(self) -> Interrupts:
        if threading.current_thread() is threading.main_thread():
            for number, usual in (
                (signal.SIGINT, signal.default_int_handler),
                (signal.SIGTERM, signal.SIG_DFL),
            ):
                if signal.getsignal(number) == usual:
                    self._usual[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, *error: Any) -> None:
        for number, usual in self._usual.items():
            signal.signal(number, usual)

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        """Raise an interrupt that comes meanwhile only at the end."""
        self._is_deferring = True
        try:
            yield
        finally:
            self._is_deferring = False
            pending, self._pending = self._pending, None
        if pending is not None:
            raise pending

    def _receive(self, number: int, frame: Any) -> None:
        error = KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)
        if not self._is_deferring:
            raise error
        self._pending = error
