"""Objects that hold symbols in their fields: a Form, a map or a function while it is being recorded."""

import re
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cache
from typing import Any

from .language import call, is_symbolic, unrecorded


@cache
def _field_names(kind: Any) -> list[str]:
    return [field.name for field in fields(kind) if field.init]


def parts_of(value: Any) -> dict[Any, Any]:
    """What it is built from, by name or place. Arrays and numbers have no parts."""
    if is_dataclass(value):
        return {name: getattr(value, name) for name in _field_names(type(value))}  # type: ignore[arg-type]
    if isinstance(value, list | tuple):
        return dict(zip(getattr(value, "_fields", range(len(value))), value, strict=True))
    return value if type(value) is dict else {}


def with_parts(value: Any, parts: dict[Any, Any]) -> Any:
    """A copy with some of its parts replaced, and without whatever it had cached."""
    if hasattr(value, "_replace"):
        return value._replace(**parts)
    if isinstance(value, list | tuple):
        return type(value)(parts.get(place, part) for place, part in enumerate(value))
    return value | parts if type(value) is dict else replace(value, **parts)


def symbols_in(value: Any) -> list[Any]:
    if parts := parts_of(value):
        return [symbol for part in parts.values() for symbol in symbols_in(part)]
    return [value] if is_symbolic(value) else []


def filled(value: Any, number: Callable[[Any], Any]) -> Any:
    """With `number(symbol)` for each symbol, in the order of `symbols_in`. Parts without any are shared."""
    if not (parts := parts_of(value)):
        return number(value) if is_symbolic(value) else value
    new = {name: other for name, part in parts.items() if (other := filled(part, number)) is not part}
    return with_parts(value, new) if new else value


@dataclass(eq=False)
class Method:
    """An object's method as a function of its own `arity` arguments, and then of the object's symbols."""

    owner: Any
    name: str
    arity: int
    label: str  # for the object, in a listing

    def __call__(self, *args: Any) -> Any:
        held = iter(args[self.arity :])
        return getattr(filled(self.owner, lambda _: next(held)), self.name)(*args[: self.arity])


def invoked(owner: Any, name: str, *args: Any, shape: tuple[int, ...], label: str = "") -> Any:
    """`owner.name(*args)`, which is one call in a Program if either holds symbols."""
    held = symbols_in(owner)
    if not (held or is_symbolic(*args)):
        with unrecorded():
            return getattr(owner, name)(*args)
    method = Method(owner, name, len(args), label or re.sub(r"\W+", "_", owner.name, flags=re.ASCII))
    return call(method, *args, *held, shape=shape, name=f"the {owner.name} {name}")
