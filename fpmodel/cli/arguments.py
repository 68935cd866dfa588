"""The command line's commands and options."""

import argparse
import math
import re
import unicodedata
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

from ..errors import ModelError, suggestion

_SUMMARIES = {
    "solve": "solve a model and show the answer",
    "explain": "show how a model would be solved, and why",
    "emit": "write a standalone Python or C program that solves a model",
    "compare": "race the algorithms that fit a model against cvxpy's solvers",
}
RUN_SUMMARY = "run a Python script with fpmodel as cvxpy's solver, and report on its solves"
_EXIT_CODES = "Exits with 0 when the answer is optimal and any check passed, 1 when not, and 2 for bad input."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ModelError(f"{message[0].upper()}{message[1:].rstrip('.')}. See '{self.prog} --help'.")


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="fpmodel", description="Solve convex models written in .fpm files.", epilog=_EXIT_CODES
    )
    parser.add_argument("--version", action="version", version=f"fpmodel {version('fpmodel')}")
    choices = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    commands = {
        name: choices.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        for name, summary in _SUMMARIES.items()
    }
    for name, command in commands.items():
        _add_options(name, command)
    choices.add_parser("run", help=RUN_SUMMARY)  # its arguments are read in run.py
    if not argv:
        raise ModelError(
            f"A command is needed, as in 'fpmodel solve model.fpm'.\n\n{parser.format_help().rstrip()}"
        )
    if argv[0] not in commands and not argv[0].startswith("-"):
        hint = (
            f" Try 'fpmodel solve {argv[0]}'."
            if argv[0].endswith(".fpm")
            else suggestion(argv[0], choices.choices)
        )
        hint = f" Try 'fpmodel run {argv[0]}'." if argv[0].endswith(".py") else hint
        raise ModelError(f"There is no command '{argv[0]}'; there are {', '.join(choices.choices)}.{hint}")
    arguments, extra = parser.parse_known_args(argv)
    if extra:
        command = commands[arguments.command]
        flags = re.findall("--[a-z-]+", command.format_help())
        hint = " Each NAME=VALUE needs its own --set or --data." if "=" in extra[0][1:] else ""
        hint = suggestion(extra[0].partition("=")[0], flags) if extra[0].startswith("-") else hint
        hint = hint or f" See '{command.prog} --help'."
        raise ModelError(f"Unexpected argument '{extra[0]}'.{hint}")
    return arguments


def parse_run_arguments(argv: Sequence[str]) -> argparse.Namespace:
    """As with python itself, whatever follows the script's name is the script's."""
    parser = _Parser(
        prog="fpmodel run",
        description=f"{RUN_SUMMARY[0].upper()}{RUN_SUMMARY[1:]}.",
        epilog="Exits with the script's exit code. The report goes to standard error.",
    )
    add = parser.add_argument
    add("--check", action="store_true", help="also solve each problem as the script asked, and compare")
    add("--tol", type=_positive, default=1e-6, help="the relative accuracy to reach (default: 1e-6)")
    add("--time-limit", metavar="SECONDS", type=_positive, help="for each of fpmodel's solves")
    add(
        "command", metavar="SCRIPT [ARGUMENT ...]", nargs=argparse.REMAINDER, help="the script's command line"
    )
    arguments = parser.parse_args(argv)
    arguments.command = arguments.command[arguments.command[:1] == ["--"] :]
    if not arguments.command:
        parser.error("a script is needed, as in 'fpmodel run script.py'")
    return arguments


def _add_options(name: str, command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", metavar="MODEL", help="a .fpm file, or an MPS, QPS or LP file")
    add(
        "--data",
        metavar="NAME=FILE",
        action="append",
        default=[],
        type=_assignment,
        help="read data or a parameter from a file; FILE:COLUMN picks a column",
    )
    add(
        "--set",
        metavar="NAME=VALUE",
        action="append",
        default=[],
        type=_assignment,
        help="set a parameter or data to a number or a list",
    )
    if name != "compare":
        add("--algorithm", metavar="NAME", help="use this algorithm (default: chosen from the model)")
        add("--mapping", metavar="NAME", help="use this mapping T (default: chosen from the model)")
        add("--backend", metavar="NAME", help="use this back end (default: chosen from the model)")
    if name in ("solve", "compare"):
        add("--tol", type=_positive, default=1e-6, help="the relative accuracy to reach (default: 1e-6)")
        add("--json", action="store_true", help="print one JSON object instead of text")
    if name == "solve":
        command.epilog = _EXIT_CODES
        add("--time-limit", metavar="SECONDS", type=_positive, help="stop after this long")
        add("--max-iter", metavar="COUNT", type=_count, help="stop after this many iterations")
        add("--check", action="store_true", help="check the answer against one of cvxpy's solvers")
        add("-o", "--output", metavar="FILE", help="write the answer to a .xlsx, .csv, .json or .npz file")
        add(
            "--show",
            metavar="NAME",
            action="extend",
            type=lambda text: [unicodedata.normalize("NFC", name.strip()) for name in text.split(",")],
            default=[],
            help="also give the value of a let, or of data",
        )
        add(
            "--plot",
            metavar="FILE",
            nargs="?",
            const="",
            help="plot convergence (default: MODEL-convergence.png)",
        )
    if name == "emit":
        add(
            "program",
            metavar="PROGRAM",
            nargs="?",
            help="the .py or .c file to write (default: MODEL_solver.py)",
        )
        add("-o", "--output", metavar="PROGRAM", help="the same, as an option")
    if name == "compare":
        add(
            "--time-limit",
            metavar="SECONDS",
            type=_positive,
            default=10.0,
            help="for each method (default: 10)",
        )
        add(
            "--plot",
            metavar="FILE",
            nargs="?",
            const="",
            default="",
            help="the plot (default: MODEL-compare.png)",
        )
        add("--no-plot", dest="plot", action="store_const", const=None, help="print the table only")


def _assignment(text: str) -> tuple[str, str]:
    name, _, value = map(str.strip, text.partition("="))
    if not name or not value:
        raise argparse.ArgumentTypeError(
            f"'{text}' should be a name, '=' and a value, with no spaces between"
        )
    return name, value


def _positive(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 < number < math.inf:
        raise argparse.ArgumentTypeError(f"'{text}' is not a positive number")
    return number


def _count(text: str) -> int:
    number = _positive(text)
    if not number.is_integer():
        raise argparse.ArgumentTypeError(f"'{text}' is not a whole number")
    return int(number)
