"""What an emitted Python program holds besides its iteration. The names in capitals are written for it."""

import argparse
import json
import numbers
import sys
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

DATA, FINGERPRINT = Path(), ""
STATUSES: list[str] = []
PARAMETERS: dict[str, dict[str, Any]] = {}  # by name, each trait's test
VARIABLES: list[str] = []
MOST_STEPS, BRIEF_STEPS = 0.0, 0.0
method: Any = None
as_json: Any = None
iterate: Any = None
finish: Any = None
memory: Any = None


def put(array: Any, key: Any, value: Any) -> Any:
    (array := array.copy())[key] = value
    return array


def raised(array: Any, index: Any, values: Any) -> Any:
    np.maximum.at(array := array.copy(), index, values)
    return array


def factorised(values: Any, places: Any) -> Any:
    """Given one triangle of a symmetric matrix, a function that solves with the whole."""
    half = sp.csc_array((np.where(places[0] == places[1], 0.5, 1) * values, places), (places.max() + 1,) * 2)
    try:
        return splu(half + half.T, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True}).solve
    except RuntimeError:
        return lambda right: right * np.nan


def load() -> Any:
    try:
        with np.load(DATA, allow_pickle=False) as archive:
            data = argparse.Namespace(**{"format": None, "fingerprint": None, **archive})
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise ValueError(f"Cannot read this program's data, {DATA}: {error}") from error
    if (str(data.format), str(data.fingerprint)) != ("1", FINGERPRINT):
        raise ValueError(f"{DATA}, of format {data.format}, was written for another program.")
    return data


def in_turn(d: Any, tol: Any, max_iter: Any, *others: Any) -> Any:
    found = iterate(d, tol, lambda: min(max_iter(), BRIEF_STEPS), *others)
    if STATUSES[int(found[0])] != "user_limit" or found[1] >= max_iter():
        return found
    status, steps, *rest = finish(d, tol, lambda: max(max_iter() - found[1], 0), *others)
    return status, found[1] + steps, *rest


def vetted(name: str, given: Any, default: Any) -> Any:
    value = value.toarray() if sp.issparse(value := given.get(name, default)) else value
    if (shape := np.shape(value if hasattr(value, "shape") else np.array(value, object))) != default.shape:
        raise ValueError(f"The parameter {name!r} must have shape {default.shape}, not {shape}.")
    if not np.can_cast(np.asarray(value).dtype, default.dtype, "same_kind") or np.isnan(value).any():
        raise ValueError(f"The parameter {name!r} must hold numbers that are real, and no NaN.")
    value = np.array(value, default.dtype)
    for trait in [trait for trait, test in PARAMETERS[name].items() if not np.all(test(value))]:
        raise ValueError(f"The parameter {name!r} must be {trait}.")
    return np.array([value.real, value.imag]) if value.dtype == complex else value[()]


def limit(name: str, value: Any, default: float, low: float = 0, high: float = np.inf) -> Any:
    if value is not None and not (isinstance(value, numbers.Real) and low <= float(value) <= high):
        raise ValueError(f"{name} cannot be {value!r}.")
    return np.float64(default if value is None else value)


def solve(**keywords: Any) -> dict[str, Any]:
    """Takes parameters, tol, max_iter, time_limit, and warm_start=True to start at the last answer."""
    global memory
    given = {name: keywords.pop(name) for name in PARAMETERS if name in keywords}
    tol = limit("tol", keywords.pop("tol", None), 1e-6, 1e-300, 0.99)
    steps = limit("max_iter", keywords.pop("max_iter", None), MOST_STEPS)
    seconds = limit("time_limit", keywords.pop("time_limit", None), np.inf)
    d = memory = memory if (warm := keywords.pop("warm_start", False)) and memory else load()
    for name in keywords:
        raise ValueError(f"Unknown parameter {name!r}. The model's parameters are: {list(PARAMETERS)}.")
    values = [vetted(name, given, getattr(d, f"parameter{k}")) for k, name in enumerate(PARAMETERS)]
    d.end = time.perf_counter() + seconds
    with np.errstate(all="ignore"):
        found = method(d, tol, lambda: steps if time.perf_counter() < d.end else 0, np.bool(warm), *values)
    if (status := STATUSES[int(found[0])]) == "invalid":
        raise ValueError(f"The model is not finite, or outside its domain, at these values of {list(given)}.")
    answer = {"status": status, "value": float(found[2]), "iterations": int(found[1])}
    if not status.startswith(("optimal", "user_limit")):
        return answer | {"variables": {}, "duals": [], "residuals": {}}
    parts = zip(np.split(found[6].copy(), d.ends), json.loads(str(d.shapes)), strict=False)
    arrays = [kind and part.view(kind[0]).reshape(kind[1]) for part, kind in parts]
    answer |= {"variables": dict(zip(VARIABLES, arrays, strict=False)), "duals": arrays[len(VARIABLES) :]}
    return answer | {"residuals": dict(zip(("primal", "dual", "gap"), map(float, found[3:6]), strict=True))}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="the value in JSON")
    parser.add_argument("--tol", type=float, help="of the relative residuals and the gap")
    parser.epilog = f"The parameters are: {list(PARAMETERS)}."
    options = parser.parse_args([word for word in sys.argv[1:] if word != sys.argv[0]])
    try:
        given = {name: json.loads(text) for name, _, text in (item.rpartition("=") for item in options.set)}
        answer = solve(**({} if options.tol is None else {"tol": options.tol}) | given)
    except ValueError as error:
        parser.error(str(error) if type(error) is ValueError else "--set takes NAME=VALUE, as in b=[1,2].")
    text = json.dumps(answer, default=as_json)
    print(json.dumps(json.loads(text, parse_constant=lambda _: None)))  # JSON has no infinity and no NaN
    return int(answer["status"] != "optimal")
