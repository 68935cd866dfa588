"""Spells maps, functions and arrays as code, and collects the data that the code reads."""

import dataclasses
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from fpmodel.errors import ModelError
from fpmodel.linear.arrays import Array
from fpmodel.linear.implicit import BlackBox
from fpmodel.linear.maps import Dense

from .bundle import own_class

WIDTH = 110


def comment(text: str) -> str:
    """One line, whatever the text holds."""
    return "# " + "".join(c if c.isprintable() else " " for c in text)


def call(head: str, arguments: list[str], brackets: str = "()") -> str:
    """On one line if that is short, and otherwise an argument a line."""
    line = f"{head}{brackets[0]}{', '.join(arguments)}{brackets[1]}"
    if len(line) <= WIDTH - 24 and "\n" not in line:
        return line
    return "\n".join([head + brackets[0], *(indented(argument + ",") for argument in arguments), brackets[1]])


def indented(text: str) -> str:
    return "\n".join("    " + line if line else line for line in text.split("\n"))


def parts_of(value: Any) -> dict[str, Any] | None:
    """What an object is built from, by name; None for an array or a number."""
    if dataclasses.is_dataclass(value):
        return {f.name: getattr(value, f.name) for f in dataclasses.fields(own_class(value)) if f.init}
    if sp.issparse(value):
        return {"data": value.data, "indices": value.indices, "indptr": value.indptr, "shape": value.shape}
    if isinstance(value, list | tuple):
        return dict(zip(getattr(value, "_fields", map(str, range(len(value)))), value, strict=True))
    return None


def leaves(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    """Every array and number in an object, and the classes that hold them, under `Writer.spell`'s paths."""
    parts = None if isinstance(value, BlackBox) else parts_of(value)
    if parts is None:
        yield path, value.operator if isinstance(value, BlackBox) else value
        return
    yield path, type(value)
    for name, part in parts.items():
        yield from leaves(part, f"{path}.{name}")


class Writer:
    def __init__(self) -> None:
        self.data: dict[str, Array] = {}
        self.needed: list[Any] = []
        self.formulas: dict[str, Callable[[], str]] = {}  # by path, for what depends on parameters
        self._keys: dict[Any, str] = {}

    def name(self, thing: Any) -> str:
        """Of a class or function, which the program will then hold."""
        if thing not in self.needed:
            self.needed.append(thing)
        return thing.__name__

    def stored(self, array: Array, path: str) -> str:
        identity = (array.__array_interface__["data"][0], array.shape, array.strides, array.dtype)
        if identity not in self._keys:
            key = re.sub(r"[^A-Za-z0-9_.]", "_", path)[:100]
            key += f"_{len(self.data)}" * (key in self.data)
            self._keys[identity], self.data[key] = key, array
        return f'data["{self._keys[identity]}"]'

    def array(self, array: Array, path: str) -> str:
        if array.size and array.dtype == float and (array == array.flat[0]).all():
            shape, first = array.size if array.ndim == 1 else array.shape, float(array.flat[0])
            return f"np.zeros({shape})" if first == 0 else f"np.full({shape}, {self.spell(first, path)})"
        if 0 < array.size <= 6 and array.dtype.kind in "if" and len(text := repr(array.tolist())) < 40:
            return f"np.array({text.replace('inf', 'np.inf')})"
        return self.stored(array, path)

    def spell(self, value: Any, path: str) -> str:
        if path in self.formulas:
            return self.formulas[path]()
        if isinstance(value, np.ndarray):
            return self.array(value, path)
        if isinstance(value, slice):
            return f"slice({value.start}, {value.stop})"
        if isinstance(value, BlackBox):
            value = _written_out(value)
        if sp.issparse(value) and value.format != "csr":
            value = sp.csr_array(value)
        if (parts := parts_of(value)) is None:
            value = value.item() if isinstance(value, np.generic) else value
            return repr(value).replace("inf", "np.inf") if isinstance(value, float) else repr(value)
        texts = {name: self.spell(part, f"{path}.{name}") for name, part in parts.items()}
        arguments = list(texts.values())
        if sp.issparse(value):
            return call("sp.csr_array", [call("", arguments[:3]), f"shape={arguments[3]}"])
        if type(value) is list:
            return call("", arguments, "[]")
        if type(value) is tuple:
            return f"({arguments[0]},)" if len(value) == 1 else call("", arguments)
        return call(self.name(own_class(value)), [f"{name}={text}" for name, text in texts.items()])


def _written_out(box: BlackBox) -> Dense:
    if math.isinf(box.entries):
        raise ModelError(
            f"Cannot emit: the matrix-free operator {type(box.operator).__name__.lstrip('_')} of shape "
            f"{box.shape} is code that a standalone program cannot hold, and is too large to write out. "
            "Give the model its matrix instead."
        )
    return Dense(box.dense())
