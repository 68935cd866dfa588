"""Records an object's method as a Program of its arguments and attributes, and runs that in its place."""

from collections.abc import Callable
from functools import partial
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

from fpmodel.functions.base import Function
from fpmodel.linear.arrays import Array, consecutive, joined, uniform
from fpmodel.linear.base import LinearMap
from fpmodel.linear.composite import Blocks, Product
from fpmodel.linear.implicit import Stencil
from fpmodel.linear.maps import Gather
from fpmodel.program.language import Unrecordable, call, failing_as_unrecordable, unrecorded
from fpmodel.program.recorder import Recorder
from fpmodel.program.symbols import Symbol

from .native import NoKernel
from .passes import Passes, Spare

Getter = Callable[[], Any]


def traced(method: Callable[..., Any], owner: Any, args: tuple[Any, ...], spare: Spare) -> "Trace | None":
    """Ready to run on these arguments. None if the method must stay on NumPy."""
    try:
        trace = Trace(method, owner, args, spare)
    except (Unrecordable, NoKernel):
        return None
    return trace if trace.takes(args) else None


class Trace:
    """The method returns an array or nothing. It may write to its arguments, and assign parts' attributes."""

    def __init__(self, method: Callable[..., Any], owner: Any, args: tuple[Any, ...], spare: Spare) -> None:
        with failing_as_unrecordable(), Recorder().recording() as recorder:
            symbols = {str(k): recorder.unknown(str(k), np.shape(arg)) for k, arg in enumerate(args)}
            scene = _Scene(recorder, owner.parts)
            result = method(scene.stand_in(owner, lambda: owner, False), *symbols.values())
            outputs = {k: symbol for k, symbol in symbols.items() if symbol.node is not recorder.inputs[k]}
            into = {name: name for name in outputs}
            outputs |= {} if result is None else {"result": result}
            outputs |= {f"attribute {k}": symbol for k, symbol in enumerate(scene.assigned.values())}
            program = recorder.finish(outputs)
        if any(symbol.node is not program.inputs[name] for name, symbol in scene.symbols.items()):
            raise Unrecordable("a fused method writes into an attribute")
        self.assigned = [(scene.parts[part], name) for part, name in scene.assigned]
        alike = {name for name, array in scene.fixed.items() if np.ndim(array) == 1 and _is_even(array)}
        self.passes = Passes(program, alike, into, spare)
        shapes = {name: program.inputs[name].shape for name in self.passes.inputs}
        for name in shapes.keys() & scene.fixed:
            self.passes.set(name, scene.fixed[name], lasting=True)
        self.given = [(name, int(name), shapes[name]) for name in shapes.keys() & symbols]
        self.changing: list[list[Any]] = [
            [name, scene.changing[name], shapes[name], None] for name in shapes.keys() & scene.changing
        ]
        scene.stand_ins.clear()

    def takes(self, args: tuple[Any, ...]) -> bool:
        """Hands over the inputs, unless one has changed its shape."""
        for row in self.changing:
            name, get, shape, last = row
            if (value := get()) is not last:
                if getattr(value, "shape", ()) != shape:
                    return False
                self.passes.set(name, value, lasting=True)
                row[-1] = value
        for name, place, shape in self.given:
            if getattr(args[place], "shape", ()) != shape:
                return False
            self.passes.set(name, args[place])
        return True

    def run(self) -> Any:
        found = self.passes.run()
        for k, (part, name) in enumerate(self.assigned):
            setattr(part, name, found[f"attribute {k}"][()])
        return found.get("result")


def _is_even(array: Array) -> bool:
    return not isinstance(uniform(array), np.ndarray)


class _Scene:
    """Stand-ins for all that a method reaches. Arrays, and numbers that change, become the inputs."""

    def __init__(self, recorder: Recorder, parts: tuple[Any, ...]) -> None:
        self.recorder, self.parts = recorder, {id(part): part for part in parts}
        self.stand_ins: dict[int, _StandIn] = {}
        self.symbols: dict[str, Symbol] = {}
        self.fixed: dict[str, Any] = {}
        self.changing: dict[str, Getter] = {}
        self.assigned: dict[tuple[int, str], Symbol] = {}  # by a part's id and the attribute

    def stand_in(self, value: Any, get: Getter, changes: bool) -> Any:
        is_number = (
            isinstance(value, float) and changes
        )  # a fixed one may decide a branch, as an exponent does
        if is_number or (isinstance(value, np.ndarray) and value.dtype == float and value.size):
            name = f"input {len(self.symbols)}"
            (self.changing if changes else self.fixed)[name] = get if changes else value
            return self.symbols.setdefault(name, self.recorder.unknown(name, np.shape(value)))
        if isinstance(value, list | tuple):
            items = [self.stand_in(item, partial(_item, get, k), changes) for k, item in enumerate(value)]
            return getattr(value, "_make", type(value))(items)
        if isinstance(value, Stencil) or not type(value).__module__.startswith("fpmodel."):
            return value
        if isinstance(value, LinearMap) and not isinstance(value, Gather | Blocks | Product):
            rows, columns = value.shape
            return SimpleNamespace(apply=_called(value.apply, rows), adjoint=_called(value.adjoint, columns))
        if id(value) not in self.stand_ins:
            found = self.stand_ins[id(value)] = _StandIn(value, self)
            if isinstance(value, Function) and not value.recordable:
                vars(found).update(
                    prox=_called(value.prox, value.size), gradient=_called(value.gradient, value.size)
                )
        return self.stand_ins[id(value)]


def _item(get: Getter, place: int) -> Any:
    return get()[place]


def _called(method: Any, size: int) -> Callable[..., Any]:
    return partial(call, method, shape=(size,), name=method.__qualname__)


def _solved(solve: Callable[..., Any], *sides: Any) -> Any:
    """A system's solution has a part for each part of its right side."""

    def whole(*arrays: Array) -> Array:
        return solve(*arrays) if len(arrays) == 1 else joined(list(solve(*arrays)))

    sizes = [side.size for side in sides]
    found = call(whole, *sides, shape=(sum(sizes),), name="a linear solve")
    return found if len(sides) == 1 else tuple(found[part] for part in consecutive(sizes))


class _StandIn:
    """Runs an object's methods on stand-ins for its attributes, and notes what they assign."""

    def __init__(self, real: Any, scene: _Scene) -> None:
        vars(self).update(_real=real, _scene=scene, kernels=None)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._real)

    def __bool__(self) -> bool:
        return bool(self._real)

    def __getattr__(self, name: str) -> Any:
        real, scene = self._real, self._scene
        if name == "solve":
            return partial(_solved, real.solve)
        if name not in vars(real) and type(method := getattr(type(real), name, None)) is FunctionType:
            return MethodType(method, self)
        with unrecorded():
            value = getattr(real, name)
        vars(self)[name] = scene.stand_in(value, partial(getattr, real, name), id(real) in scene.parts)
        return vars(self)[name]

    def __setattr__(self, name: str, value: Any) -> None:
        if not isinstance(value, Symbol | np.ndarray) or id(self._real) not in self._scene.parts:
            raise Unrecordable(f"a fused method cannot change {name}")
        vars(self)[name] = self._scene.assigned[id(self._real), name] = value
