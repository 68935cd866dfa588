"""Showing a solve's progress as it runs."""

import math
import os
import time
from typing import Any, TextIO

_HEADER = f"{'iteration':>10} {'time':>8} {'objective':>14} {'primal':>8} {'dual':>8} {'gap':>8}"


class Display:
    """A callback for a solve. A terminal gets one line that is rewritten; other streams get a log.

    With `delay`, nothing is shown for that many seconds, so that quick solves stay quiet.
    """

    def __init__(self, stream: TextIO, delay: float = 0.0) -> None:
        self._stream = stream
        self._live = stream.isatty() and os.environ.get("TERM") != "dumb"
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
            self._stream.write(self._fitted(_HEADER) + "\n")
            self._started = True
        self._stream.write(f"\r{self._fitted(line)}\x1b[K" if self._live else line + "\n")
        self._stream.flush()
        # A log thins out as the solve goes on, so that an hour's run is still a page or two.
        self._due = time.monotonic() + (0.1 if self._live else max(0.5, progress.seconds / 10))

    def _fitted(self, line: str) -> str:
        # A line that wraps cannot be rewritten.
        try:
            width = os.get_terminal_size(self._stream.fileno()).columns if self._live else 0
        except (OSError, ValueError):
            width = 0
        return line[: width - 1] if width else line


def _number(value: float | None, width: int, style: str) -> str:
    return ("-" if value is None or math.isnan(value) else format(value, style)).rjust(width)
