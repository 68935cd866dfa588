"""Where an index puts an array's entries, found without forming a large array if that can be done."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from .nodes import Node


@lru_cache(maxsize=256)
def _numbered(shape: tuple[int, ...]) -> Any:
    return np.arange(math.prod(shape)).reshape(shape)


def places(shape: tuple[int, ...]) -> Any:
    """Each entry's place in the flat array. Never write to it."""
    return _numbered(shape) if math.prod(shape) < 5000 else np.arange(math.prod(shape)).reshape(shape)


@lru_cache(maxsize=256)
def hollow(shape: tuple[int, ...]) -> Any:
    """An array whose entries take no memory."""
    return np.empty(shape, dtype=[])


def run_of(key: Any, shape: tuple[int, ...]) -> range:
    """The places that a plain slice picks from a vector; none for any other key or shape."""
    is_plain = type(key) is slice and key.step is None and len(shape) == 1
    return range(shape[0])[key] if is_plain else range(0)


def view_start(node: Node) -> int | None:
    """Where the node begins in its argument, if it is just a run of that one's entries."""
    if node.op != "index":
        return 0 if node.op == "reshape" else None
    run = run_of(node.detail, node.args[0].shape)
    return run.start if run else run_start(places(node.args[0].shape)[node.detail])


def run_start(picked: Any) -> int | None:
    """The first of these places, if they are consecutive."""
    flat = picked.ravel()
    first = int(flat[0])
    if flat.size > 1 and (flat[-1] - first != flat.size - 1 or not (flat[1:] > flat[:-1]).all()):
        return None
    return first
