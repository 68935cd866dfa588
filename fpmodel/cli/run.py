"""`fpmodel run`: an unchanged script, with fpmodel as cvxpy's solver."""

import contextlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from ..errors import ModelError
from ..frontend.routing import every_thread_routed_to
from .arguments import parse_run_arguments
from .run_report import report
from .run_tally import Tally


def run(argv: Sequence[str]) -> int:
    """The script's exit code, or 2 if it cannot be started."""
    try:
        arguments = parse_run_arguments(argv)
        if not os.path.isfile(arguments.command[0]):
            raise ModelError(f"There is no script '{arguments.command[0]}'.")
        script = os.path.abspath(arguments.command[0])
        tally = Tally({"tol": arguments.tol, "time_limit": arguments.time_limit}, script, arguments.check)
    except ModelError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    errors, kept = sys.stderr, (sys.argv, sys.path[:], sys.modules["__main__"])
    sys.argv, sys.path[0] = list(arguments.command), os.path.dirname(os.path.realpath(script))
    try:
        with every_thread_routed_to(tally):
            return _exit_code(script)
    finally:
        sys.argv, sys.path[:], sys.modules["__main__"] = kept
        if not getattr(sys.stdout, "closed", True):
            with contextlib.suppress(BrokenPipeError):
                sys.stdout.flush()
        print(f"\n{report(tally.places, arguments.check)}", file=errors)


def _exit_code(script: str) -> int:
    """Run it, and end as Python would."""
    # Not by runpy, which cannot give an absolute __file__ and leave sys.argv[0] as it was typed.
    sys.modules["__main__"] = module = ModuleType("__main__")
    module.__file__ = script
    try:
        exec(compile(Path(script).read_bytes(), script, "exec"), vars(module))
    except SystemExit as end:
        if end.code is None or isinstance(end.code, int):
            return end.code or 0
        print(end.code, file=sys.stderr)
        return 1
    except BaseException as error:
        trace = error.__traceback__
        while trace and trace.tb_frame.f_code.co_filename != script:
            trace = trace.tb_next
        sys.excepthook(type(error), error.with_traceback(trace), trace)
        return 130 if isinstance(error, KeyboardInterrupt) else 1
    return 0
