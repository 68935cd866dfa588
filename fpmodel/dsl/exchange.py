"""Linear and quadratic programs in the MPS, QPS and LP formats. HiGHS reads them, and solves nothing."""

import gzip
import re
import tempfile
import warnings
import zlib
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..errors import ModelError
from . import limits
from .labels import Axis, labelled, listed
from .readers.text import check_file, decodings
from .source import printable
from .stated import Model, Statement

_FORMATS = {".mps": "mps", ".qps": "mps", ".lp": "lp"}


def exchange_format(path: Path) -> str | None:
    return _FORMATS.get(Path(path.name.lower().removesuffix(".gz")).suffix)


def read_exchange(path: Path) -> Model:
    """The columns are the labelled variable x; the rows are up to three constraints, by their sense."""
    stated = _by_highs(path)
    lp, size = stated.lp_, stated.lp_.num_col_
    columns = _axis(lp.col_names_, size, "c")
    if whole := [columns.names[at] for at, kind in enumerate(lp.integrality_) if kind.name != "kContinuous"]:
        raise ModelError(
            f"{path} has integer or semi-continuous variables, which are not supported: {listed(whole)}."
        )
    lower, upper = np.array(lp.col_lower_), np.array(lp.col_upper_)
    # cvxpy refuses crossed bounds as an attribute, but the model is only infeasible.
    crossed = np.flatnonzero(lower > upper)
    x = cp.Variable(size, name="x", bounds=[lower, np.where(lower > upper, np.inf, upper)])
    statements = _rows(lp, x)
    if crossed.size:
        statements.append(_statement("bounds", x[crossed] <= upper[crossed], columns, crossed))
    cost = cp.Constant(np.array(lp.col_cost_), name="cost") @ x + lp.offset_
    maximise = lp.sense_.name == "kMaximize"
    if stated.hessian_.dim_:
        hessian = stated.hessian_
        half = sp.csc_array((hessian.value_, hessian.index_, hessian.start_), shape=(size, size))
        whole_matrix = half + sp.tril(half, -1).T if hessian.format_.name == "kTriangular" else half
        cost = cost + 0.5 * cp.quad_form(x, cp.Constant(whole_matrix, name="Q"))
    objective = cp.Maximize(cost) if maximise else cp.Minimize(cost)
    problem = cp.Problem(objective, [statement.constraint for statement in statements])
    return Model(problem, [x], statements, [path], {"x": labelled(x, (columns,))})


def _rows(lp: Any, x: cp.Variable) -> list[Statement]:
    entries, shape = lp.a_matrix_, (lp.num_row_, lp.num_col_)
    matrix = sp.csc_array((entries.value_, entries.index_, entries.start_), shape=shape).tocsr()
    lower, upper = np.array(lp.row_lower_), np.array(lp.row_upper_)
    names, statements = _axis(lp.row_names_, shape[0], "r"), []
    for name, chosen, relate in (
        ("equal", lower == upper, lambda side, rows: side == upper[rows]),
        ("at_most", (lower != upper) & (upper < np.inf), lambda side, rows: side <= upper[rows]),
        ("at_least", (lower != upper) & (lower > -np.inf), lambda side, rows: side >= lower[rows]),
    ):
        if (rows := np.flatnonzero(chosen)).size:
            statements.append(_statement(name, relate(cp.Constant(matrix[rows]) @ x, rows), names, rows))
    return statements


def _statement(name: str, constraint: cp.Constraint, names: Axis, rows: np.ndarray) -> Statement:
    axis = Axis(tuple(names.names[at] for at in rows))
    symbol = {"equal": "==", "at_least": ">="}.get(name, "<=")
    return Statement(constraint.set_label(name), name, True, "", (), (axis,), symbol, symbol == ">=")


def _axis(names: list[str], count: int, prefix: str) -> Axis:
    return Axis(tuple(names) if len(set(names)) == count else tuple(f"{prefix}{at}" for at in range(count)))


def _by_highs(path: Path) -> Any:
    import highspy

    kind = exchange_format(path)
    with tempfile.TemporaryDirectory() as folder:
        # HiGHS goes by the extension, and expects plain UTF-8.
        copy, log = Path(folder, f"model.{kind}"), Path(folder, "log")
        copy.write_bytes(_text(path).encode())
        highs = highspy.Highs()
        settings: dict[str, Any] = {
            "log_to_console": False,
            "log_file": str(log),
            "small_matrix_value": 1e-12,
        }
        for option, value in (settings | {"large_matrix_value": np.inf}).items():
            highs.setOptionValue(option, value)
        failed = highs.readModel(str(copy)) == highspy.HighsStatus.kError
        highs.setOptionValue("log_file", "")
        remarks = re.findall(r"(?m)^(?:ERROR|WARNING): *(.*)", log.read_text(errors="replace"))
    said = printable("; ".join(remarks[:3]).replace(str(copy), str(path)))[:400].rstrip(".")
    # HiGHS skips an entry whose name is mistyped, which would make it another model.
    if failed or not highs.getNumCol() or any("not defined" in remark for remark in remarks):
        cause = said or "it states no variables"
        raise ModelError(f"Cannot read {path} in the {str(kind).upper()} format: {cause}.")
    if said:
        warnings.warn(f"{path}: {said}.", stacklevel=2)
    return highs.getModel()


def _text(path: Path) -> str:
    check_file(path, limits.ARRAY_BYTES)
    try:
        with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
            content = file.read(limits.ARRAY_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ModelError(f"Cannot read {path}: {error}.") from None
    if len(content) > limits.ARRAY_BYTES:
        raise ModelError(f"{path} holds over {limits.ARRAY_BYTES // 2**20:,} MB once unpacked, the limit.")
    return next(decodings(content, path))[0]
