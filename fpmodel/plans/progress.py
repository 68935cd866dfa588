"""Showing progress while a model loads and while it is solved."""

import math
import os
import threading
import time
from typing import Any, Self, TextIO

_HEADER = f"{'iteration':>10} {'time':>8} {'objective':>14} {'primal':>8} {'dual':>8} {'gap':>8}"


def is_live(stream: TextIO) -> bool:
    """Whether a line can be rewritten on it."""
    return stream.isatty() and os.environ.get("TERM") != "dumb"


class Activity:
    """Shows on a terminal what is being done, once that has taken `delay` seconds. Call it with each step.

    A thread does the showing, since a step may be one long call into a library.
    """

    def __init__(self, stream: TextIO, delay: float) -> None:
        self._stream, self._delay, self._text = stream, delay, ""
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._tick, daemon=True)

    def __call__(self, text: str) -> None:
        self._text = text

    def __enter__(self) -> Self:
        if self._stream.isatty():
            self._thread.start()
        return self

    def __exit__(self, *details: object) -> None:
        self._done.set()
        if self._thread.is_alive():
            self._thread.join()

    def _tick(self) -> None:
        began, live, shown = time.monotonic(), is_live(self._stream), False
        while not self._done.wait((0.1 if live else 5.0) if shown else self._delay):
            text = "".join(filter(str.isprintable, self._text))
            line = _fitted(f"{text} ({time.monotonic() - began:.1f} s)", self._stream)
            self._stream.write(f"\r{line}\x1b[K" if live else line + "\n")
            self._stream.flush()
            shown = True
        if shown and live:
            self._stream.write("\r\x1b[K")
            self._stream.flush()


class Display:
    """A callback for a solve. A terminal gets one line that is rewritten; other streams get a log.

    With `delay`, nothing is shown for that many seconds, so that quick solves stay quiet.
    """

    def __init__(self, stream: TextIO, delay: float = 0.0) -> None:
        self._stream = stream
        self._live = is_live(stream)
        self._due = time.monotonic() + delay
        self._started = False
        self._unshown: Any = None

    def __call__(self, progress: Any) -> None:
        self._unshown = progress
        if time.monotonic() >= self._due:
            self._show()

    def close(self) -> None:
        """Show the last state, if anything has been shown, and end the line."""
        if self._started and self._unshown is not None:
            self._show()
        if self._started and self._live:
            self._stream.write("\n")
            self._stream.flush()
        self._started = False

    def _show(self) -> None:
        progress, self._unshown = self._unshown, None
        residuals = " ".join(_number(r, 8, ".1e") for r in (progress.primal, progress.dual, progress.gap))
        value = _number(progress.value, 14, ".7g")
        line = f"{progress.iteration:>10,} {progress.seconds:>7.2f}s {value} {residuals}"
        if not self._started:
            self._stream.write(_fitted(_HEADER, self._stream) + "\n")
            self._started = True
        self._stream.write(f"\r{_fitted(line, self._stream)}\x1b[K" if self._live else line + "\n")
        self._stream.flush()
        # A log thins out as the solve goes on, so that an hour's run is still a page or two.
        self._due = time.monotonic() + (0.1 if self._live else max(0.5, progress.seconds / 10))


def _fitted(line: str, stream: TextIO) -> str:
    # A line that wraps cannot be rewritten.
    try:
        width = os.get_terminal_size(stream.fileno()).columns if is_live(stream) else 0
    except (OSError, ValueError):
        width = 0
    return line[: width - 1] if width else line


def _number(value: float | None, width: int, style: str) -> str:
    return ("-" if value is None or math.isnan(value) else format(value, style)).rjust(width)
