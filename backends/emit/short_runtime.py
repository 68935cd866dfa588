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
iterate: Any = None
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


def vetted(name: str, given: Any, default: Any) -> Any:
    value = given.get(name, default)
    value = np.array(value.toarray() if sp.issparse(value) else value, dtype=object)
    if value.shape != default.shape:
        raise ValueError(f"The parameter {name!r} must have shape {default.shape}, not {value.shape}.")
    if not all(isinstance(entry, numbers.Real) and entry == entry for entry in value.flat):
        raise ValueError(f"The parameter {name!r} must hold numbers that are real, and no NaN.")
    for trait in [trait for trait, test in PARAMETERS[name].items() if not np.all(test(value.astype(float)))]:
        raise ValueError(f"The parameter {name!r} must be {trait}.")
    return value.astype(float)[()]


def limit(name: str, value: Any, default: float, low: float = 0, high: float = np.inf) -> Any:
    if value is not None and not (isinstance(value, numbers.Real) and low <= float(value) <= high):
        raise ValueError(f"{name} cannot be {value!r}.")
    return np.float64(default if value is None else value)


def solve(**keywords: Any) -> dict[str, Any]:
    """Takes parameters, tol, max_iter, time_limit, and warm_start=True to start at the last answer."""
    global memory
    given = {name: keywords.pop(name) for name in PARAMETERS if name in keywords}
    tol = limit("tol", keywords.pop("tol", None), 1e-6, 1e-300, 0.99)
    steps, warm = limit("max_iter", keywords.pop("max_iter", None), 20_000), keywords.pop("warm_start", False)
    end = time.perf_counter() + limit("time_limit", keywords.pop("time_limit", None), np.inf)
    for name in keywords:
        raise ValueError(f"Unknown parameter {name!r}. The model's parameters are: {list(PARAMETERS)}.")
    d = memory = memory if warm and memory else load()
    values = [vetted(name, given, getattr(d, f"parameter{k}")) for k, name in enumerate(PARAMETERS)]
    with np.errstate(all="ignore"):
        found = iterate(d, tol, lambda: steps * (time.perf_counter() < end), np.bool(warm), *values)
    if (status := STATUSES[int(found[0])]) == "invalid":
        raise ValueError(f"The model is not finite, or outside its domain, at these values of {list(given)}.")
    answer = {"status": status, "value": float(found[2]), "iterations": int(found[1])}
    if found[0] > 1:
        return answer | {"variables": {}, "duals": [], "residuals": {}}
    parts = zip(np.split(found[6], d.ends), json.loads(str(d.shapes)), strict=False)
    arrays = [None if shape is None else part.reshape(shape) for part, shape in parts]
    answer |= {"variables": dict(zip(VARIABLES, arrays, strict=False)), "duals": arrays[len(VARIABLES) :]}
    return answer | {"residuals": dict(zip(("primal", "dual", "gap"), map(float, found[3:6]), strict=True))}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="the value in JSON")
    parser.add_argument("--tol", type=float, help="of the relative residuals and the gap")
    options = parser.parse_args([word for word in sys.argv[1:] if word != sys.argv[0]])
    try:
        given = {name: json.loads(text) for name, _, text in (item.rpartition("=") for item in options.set)}
        answer = solve(**({} if options.tol is None else {"tol": options.tol}) | given)
    except ValueError as error:
        parser.error(str(error) if type(error) is ValueError else "--set takes NAME=VALUE, as in b=[1,2].")
    # JSON has no infinity and no NaN, which become null.
    print(
        json.dumps(json.loads(json.dumps(answer, default=np.ndarray.tolist), parse_constant=lambda _: None))
    )
    return int(answer["status"] != "optimal")
