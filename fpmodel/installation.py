"""Warns, on import, of a cvxpy whose files are those of two versions.

The distributions cvxpy and cvxpy-base install the same package, and pip lets either overwrite the other.
"""

import warnings
from importlib import import_module, metadata


def _release(version: str) -> list[str]:
    return version.partition("+")[0].split(".")[:3]


def _recorded(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def warn_of_overwritten_cvxpy() -> None:
    if (wanted := _recorded("cvxpy")) is None:
        return
    other = _recorded("cvxpy-base")
    if other is None or _release(other) == _release(wanted):
        other = import_module("cvxpy").__version__
    if _release(other) != _release(wanted):
        warnings.warn(
            f"cvxpy {wanted} is mixed with version {other}, as happens when cvxpy-base, which skfolio asks "
            "for, overwrites its files. Solves may fail. To cure it: "
            f"pip uninstall -y cvxpy cvxpy-base && pip install cvxpy=={wanted}",
            stacklevel=2,
        )


warn_of_overwritten_cvxpy()
