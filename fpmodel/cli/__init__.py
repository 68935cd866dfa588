"""The fpmodel command."""

import io
import json
import os
import sys
import warnings
from collections.abc import Sequence

from ..dsl.source import printable
from ..errors import ModelError
from ..plans.progress import is_live
from .arguments import parse_arguments
from .commands import COMMANDS

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 when it is solved and any check passed, 1 when not, and 2 for bad input."""
    argv = sys.argv[1:] if argv is None else argv
    if list(argv[:1]) == ["run"]:  # before anything that would change what the script sees
        from .run import run

        return run(argv[1:])
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Plans use Greek letters and models may use any, whatever the console can show.
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            arguments = parse_arguments(argv)
            code = COMMANDS[arguments.command](arguments)
        sys.stdout.flush()
    except ModelError as error:
        print(f"error: {error}", file=sys.stderr)
        if "--json" in argv:
            print(json.dumps({"status": "bad_input", "value": None, "variables": {}, "error": str(error)}))
        return 2
    except MemoryError:
        print("error: There is not enough memory for this model.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 1
    except BrokenPipeError:
        # The reader has gone, as `head` does; Python's own flush at exit would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return code


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    clear = "\r\x1b[K" if is_live(sys.stderr) else ""  # the line may be showing progress
    print(f"{clear}warning: {printable(str(message))}", file=sys.stderr)
