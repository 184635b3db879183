"""The clock and the signals of a live loop."""

from __future__ import annotations

import contextlib
import ctypes
import errno
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
_WINDOW_CLOSED = 2  # CTRL_CLOSE_EVENT


class Metronome:
    """Beats at whole multiples of `dt` after its start, so that no error builds up."""

    def __init__(self, dt: float) -> None:
        # On Windows before Python 3.13, `monotonic` ticks only every 15.6 ms.
        self._dt, self._start, self.beat = dt, time.perf_counter(), 0

    def wait(self) -> bool:
        """Sleep until the next beat that is still ahead, and say whether one was missed.

        Catching up on missed beats would move the machine faster than its rate limit.
        """
        elapsed = time.perf_counter() - self._start
        passed = math.floor(elapsed / self._dt)
        # The last sleep lasted until its beat, whatever a coarse clock says.
        elapsed = max(elapsed, self.beat * self._dt)
        is_late, self.beat = passed > self.beat, max(passed, self.beat) + 1
        time.sleep(max(self.beat * self._dt - elapsed, 0.0))
        return is_late


class Interrupts:
    """Turns SIGTERM and a closed terminal into `SystemExit`, and keeps them and Ctrl-C out of what must be finished.

    A signal that the program handles itself is left to it, as is one that it ignores, as under nohup.
    """

    def __init__(self) -> None:
        self._usual: dict[int, Any] = {}
        self._is_deferring = self._is_stopping = self._is_closing = self._has_hung_up = False
        self._pending: BaseException | None = None
        self._has_left = threading.Event()
        self._console_handler: Any = None

    def __enter__(self) -> Interrupts:
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)):
                usual = signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL
                if signal.getsignal(number) == usual:
                    self._usual[number] = signal.signal(number, self._receive)
        if sys.platform == "win32" and signal.SIGINT in self._usual:
            self._console_handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(self.on_console_event)
            ctypes.windll.kernel32.SetConsoleCtrlHandler(self._console_handler, True)
        return self

    def __exit__(self, *error: Any) -> None:
        self._has_left.set()
        if sys.platform == "win32" and self._console_handler is not None:
            ctypes.windll.kernel32.SetConsoleCtrlHandler(self._console_handler, False)
        for number, usual in self._usual.items():
            signal.signal(number, usual)

    def stop_in_order(self) -> None:
        """Let only Ctrl-C cut in from here on. A terminal that closes sends its signal more than once."""
        self._is_stopping = True
        for stream in (1, 2):  # or a print in the user's `apply` would end the walk
            try:
                os.write(stream, b"")
            except OSError as error:
                if error.errno == errno.EIO:
                    with open(os.devnull, "wb") as nowhere:
                        os.dup2(nowhere.fileno(), stream)

    def on_console_event(self, event: int) -> bool:
        """Stop the loop when its window is closed. Windows calls this in a thread, and ends the process after it."""
        if event != _WINDOW_CLOSED:
            return False
        self._is_closing = True
        signal.raise_signal(signal.SIGINT)  # the only signal that ends a sleep on Windows
        return self._has_left.wait()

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
        is_ctrl_c = number == signal.SIGINT and not self._is_closing
        is_hang_up = number == getattr(signal, "SIGHUP", None)
        if (self._is_stopping and not is_ctrl_c) or (self._has_hung_up and is_hang_up):
            return
        self._has_hung_up |= is_hang_up
        error = KeyboardInterrupt() if is_ctrl_c else SystemExit(128 + number)
        if not self._is_deferring:
            raise error
        self._pending = error
