"""Reads the program's data, and reports its answer."""

import argparse
import json
import math
import sys
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fpmodel.compiler.attempts import Attempts, set_in, with_feasibility
from fpmodel.compiler.framing import first_frame
from fpmodel.driver.candidate import Scaling
from fpmodel.driver.driver import Limits, Outcome, Stage, Tally
from fpmodel.form.changes import Frame
from fpmodel.form.form import Form
from fpmodel.linear.arrays import Array

DATA_FORMAT = 1

Stages = Callable[[Form, Scaling], Iterable[Stage]]


def load_data(path: Path, fingerprint: str) -> dict[str, Array]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            data = dict(archive)
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise ValueError(f"Cannot read this program's data, {path}: {error}") from error
    if str(data.get("format")) != str(DATA_FORMAT):
        raise ValueError(f"{path} has format {data.get('format')}, and this program reads {DATA_FORMAT}.")
    if str(data.get("fingerprint")) != fingerprint:
        raise ValueError(f"{path} was written for another program. Emit the model again.")
    return data


def chosen_limits(keywords: dict[str, Any], parameters: Iterable[str] = ()) -> Limits:
    """A keyword is a parameter's name or, failing that, a limit's."""
    given = {name: value for name, value in keywords.items() if name not in parameters}
    for name in given.keys() - set(Limits._fields):
        known = ", ".join(map(repr, parameters)) or "none"
        raise ValueError(f"Unknown parameter {name!r}. The model's parameters are: {known}.")
    for name, value in given.items():
        number = isinstance(value, int | float | np.integer | np.floating)
        if not (number and 0 < value < 1 if name == "tol" else value is None or (number and value >= 0)):
            raise ValueError(f"{name} cannot be {value!r}.")
    return Limits(**given)


def run_stages(
    form: Form, stages: Stages, limits: Limits, margin: float = 1.0, as_stated: bool = False
) -> Outcome:
    """Aims at `margin` times the tolerance, where the Form's errors can grow on the way to the model's."""
    aim = limits._replace(tol=max(margin * limits.tol, min(limits.tol, 1e-10)))
    setting = set_in(Frame(form) if as_stated else first_frame(form), stages)
    outcome = Attempts(None if as_stated else stages, aim).run(setting, None)
    if outcome.status == "optimal_inaccurate" and outcome.verdict.error <= limits.tol:
        outcome.status = "optimal" if outcome.reason != "digits" else outcome.status
    return outcome


def settle_feasibility(outcome: Outcome, form: Form, stages: Stages, limits: Limits) -> Outcome:
    return with_feasibility(outcome, form, stages, limits, Tally(iterations=outcome.iterations))


def entries_of(x: Array, places: Array) -> Array:
    """Places count from 1. Zero stands for a zero entry, and a minus sign for a negated one."""
    return np.where(places == 0, 0.0, np.sign(places) * x[np.abs(places) - 1])


def semidefinite_part(matrices: Array) -> Array:
    if not np.isfinite(matrices).all():
        return matrices
    values, vectors = np.linalg.eigh(matrices)
    product = (vectors * np.maximum(values, 0.0)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
    return matrices if values.min() >= 0 else (product + product.conj().swapaxes(-1, -2)) / 2


class Readout(NamedTuple):
    sense: float  # −1 where the model maximises
    variables: Callable[[Array], dict[str, Array]]

    def answer(self, outcome: Outcome | None) -> dict[str, Any]:
        """No outcome means that the parameters' values alone rule out every point."""
        status = outcome.status if outcome else "infeasible"
        solved = outcome if status.startswith(("optimal", "user_limit")) else None
        value = solved.verdict.value if solved else -math.inf if status.startswith("unbounded") else math.inf
        return {
            "status": status,
            "value": self.sense * float(value),
            "variables": self.variables(solved.best.x) if solved else {},
            "iterations": int(outcome.iterations) if outcome else 0,
            "residuals": {k: float(v) for k, v in solved.verdict.residuals._asdict().items()}
            if solved
            else {},
        }


def as_json(value: Any) -> Any:
    """JSON has no complex numbers, no infinity and no NaN."""
    if isinstance(value, np.ndarray | np.generic):
        array = np.asarray(value)
        if np.iscomplexobj(array):
            return {"real": as_json(array.real), "imag": as_json(array.imag)}
        return np.where(np.isfinite(array), array, np.array(None)).tolist()
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_answer(solve: Callable[..., dict[str, Any]]) -> int:
    """Returns the exit code."""
    parser = argparse.ArgumentParser(description="Solves one convex model, and prints the answer as JSON.")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="the value in JSON")
    parser.add_argument("--tol", type=float, help="of the relative residuals and the gap")
    options = parser.parse_args([word for word in sys.argv[1:] if word != sys.argv[0]])
    try:
        given = {name: json.loads(text) for name, _, text in (item.rpartition("=") for item in options.set)}
        answer = solve(**({} if options.tol is None else {"tol": options.tol}) | given)
    except ValueError as error:
        parser.error(str(error) if type(error) is ValueError else "--set takes NAME=VALUE, as in b=[1,2].")
    print(json.dumps(as_json(answer), allow_nan=False))
    return 0 if answer["status"] == "optimal" else 1
