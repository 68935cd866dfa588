"""The .fpm language: model text and data files to a cvxpy problem."""

import os

import cvxpy as cp


def load(path: str | os.PathLike[str], /, **values: object) -> cp.Problem:
    """The cvxpy problem that a .fpm file states, or an MPS, QPS or LP file.

    Each keyword binds or overrides a `data` or `parameter` of that name, with a number, an array,
    a sparse matrix, a pandas Series or DataFrame, or the path of a data file.
    """
    # Imported here so that `import fpmodel` does not pay for the parser.
    from .model import read_model

    return read_model(path, values).problem
