"""Spells maps, functions and arrays as code, and collects the data that the code reads."""

import hashlib
import math
import re
from collections.abc import Iterator
from dataclasses import MISSING, dataclass, fields, is_dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from fpmodel.errors import ModelError
from fpmodel.form.form import Term
from fpmodel.linear.arrays import Array
from fpmodel.linear.entries import Entries
from fpmodel.linear.implicit import BlackBox
from fpmodel.linear.maps import Dense
from fpmodel.linear.retyped import retyped, sparse_map
from fpmodel.program.holders import parts_of, symbols_in
from fpmodel.program.language import Callee, Unrecordable, is_symbolic
from fpmodel.program.listing import RESERVED, WIDTH
from fpmodel.program.recorder import data_key

from .bundle import own_class


@dataclass
class Code:
    """Stands for a name in the program."""

    text: str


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


def function(signature: str, docstring: str, lines: list[str]) -> str:
    return f"def {signature}:\n" + indented("\n".join([f'"""{docstring}"""', *lines]))


class Writer:
    """The program finds its data as attributes of `d`."""

    def __init__(self) -> None:
        self.data: dict[str, Array] = {}
        self.needed: list[Any] = []
        self.hints: dict[bytes, str] = {}  # what the recorded code calls its constant arrays
        self.notes: dict[int, str] = {}  # by a term's id, the expressions that it came from
        self._keys: dict[Any, str] = {}
        self._seen: dict[int, tuple[Array, str]] = {}
        self._codes: Iterator[str] = iter(())

    def name(self, thing: Any) -> str:
        """Of a class or function, which the program will then hold."""
        if thing not in self.needed:
            self.needed.append(thing)
        return thing.__name__

    def stored(self, array: Array, stem: str = "") -> str:
        if id(array) not in self._seen:
            identity = array.shape, array.dtype.char, hashlib.sha256(array.tobytes()).digest()
            if identity not in self._keys:
                stem = self.hints.get(data_key(array)) or re.sub(r"\W+", "_", stem).strip("_")
                stem = stem or ("places" if array.dtype.kind == "i" else "numbers")
                taken = {"format", "fingerprint", "end", "ends", "shapes", *RESERVED}
                keys = (stem + "_" * stem[-1].isdigit() * (k > 1) + str(k) * (k > 1) for k in range(1, 10**6))
                key = self._keys[identity] = next(k for k in keys if k not in taken and k not in self.data)
                self.data[key] = array
            self._seen[id(array)] = array, self._keys[identity]
        return f"d.{self._seen[id(array)][1]}"

    def spelled(self, thing: Any, codes: list[str]) -> str:
        """A function that a Program calls; or an object, given the code for each of its symbols."""
        if type(thing) is not Callee:
            self._codes = iter(codes)
            return self.spell(thing, "")
        target = thing.function.func if isinstance(thing.function, partial) else thing.function
        keywords = (f"{name}={value!r}" for name, value in getattr(thing.function, "keywords", {}).items())
        for prefix, module in (("np", np), ("np.linalg", np.linalg)):
            if getattr(module, target.__name__, None) is target:
                return f"{prefix}.{target.__name__}({', '.join([*codes, *keywords])})"
        if target is not thing.function:
            raise Unrecordable(f"a program cannot compute {thing.name}")
        return f"{self.name(target)}({', '.join(codes)})"

    def array(self, array: Array, stem: str) -> str:
        if array.size and array.dtype == float and (array == array.flat[0]).all():
            shape, first = array.size if array.ndim == 1 else array.shape, float(array.flat[0])
            return f"np.zeros({shape})" if first == 0 else f"np.full({shape}, {self.spell(first, stem)})"
        if 0 < array.size <= 6 and array.dtype.kind in "if" and len(text := repr(array.tolist())) < 40:
            return f"np.array({text.replace('inf', 'np.inf')})"
        return self.stored(array, stem)

    def spell(self, value: Any, stem: str) -> str:
        """`stem` is for the names of its arrays."""
        if isinstance(value, Entries):
            parts = value.values, value.pattern.columns, value.pattern.starts, value.shape
            return call(self.name(sparse_map), list(map(self.spell, parts, ["", "columns", "starts", ""])))
        if is_symbolic(value):
            return next(self._codes)
        if isinstance(value, np.ndarray):
            return self.array(value, stem)
        if isinstance(value, Code):
            return value.text
        if isinstance(value, slice):
            return f"slice({value.start}, {value.stop})"
        if sp.issparse(value):
            value = sp.csr_array(value) if value.format != "csr" else value
            arrays = [self.array(getattr(value, name), name) for name in ("data", "indices", "indptr")]
            return call("sp.csr_array", [call("", arrays), f"shape={self.spell(value.shape, '')}"])
        if type(value) in (list, tuple):
            items = [self.spell(item, stem) for item in value]
            if type(value) is tuple and len(items) == 1:
                return f"({items[0]},)"
            return call("", items, "[]" if type(value) is list else "()")
        if is_dataclass(value) or isinstance(value, tuple):
            return self._built(_written_out(value) if isinstance(value, BlackBox) else value)
        value = value.item() if isinstance(value, np.generic) else value
        return repr(value).replace("inf", "np.inf") if isinstance(value, float) else repr(value)

    def _built(self, value: Any) -> str:
        kind = own_class(value)
        defaults = {field.name: field.default for field in fields(kind)} if is_dataclass(kind) else {}
        arguments = []
        for name, part in parts_of(value).items():
            default = defaults.get(name, MISSING)
            if type(part) is not type(default) or part != default:
                text = self.spell(part, name)
                is_open_map = name in ("map", "quadratic") and symbols_in(part) and type(part) is not Entries
                arguments.append(f"{name}={call(self.name(retyped), [text]) if is_open_map else text}")
        note = self.notes.get(id(value)) if isinstance(value, Term) else None
        return (comment(note) + "\n" if note else "") + call(self.name(kind), arguments)


def _written_out(box: BlackBox) -> Dense:
    if math.isinf(box.entries):
        raise ModelError(
            f"Cannot emit: the matrix-free operator {type(box.operator).__name__.lstrip('_')} of shape "
            f"{box.shape} is code that a standalone program cannot hold, and is too large to write out. "
            "Give the model its matrix instead."
        )
    return Dense(box.dense())
