"""What array code needs beyond NumPy, so that it both runs on numbers and can be recorded on symbols.

Python's own `if`, `while`, `float`, `max` and `math` want numbers. These stand in for them.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce, wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np

RECORDER: ContextVar[Any] = ContextVar("recorder", default=None)
Method = TypeVar("Method", bound=Callable[..., Any])


class Symbolic:
    """An array or a number that is known only when the program runs."""

    __slots__ = ()


class Unrecordable(Exception):
    """The code does something that a Program cannot hold."""


class Callee(NamedTuple):
    """The detail of a "call" node."""

    function: Callable[..., Any]
    name: str  # for messages


def is_recording() -> bool:
    return RECORDER.get() is not None


def is_symbolic(*values: Any) -> bool:
    # Small steps ask this often, and a plain loop is quicker than `any`.
    for value in values:  # noqa: SIM110
        if isinstance(value, Symbolic):
            return True
    return False


def when(condition: Any, *owners: Any) -> Iterable[None]:
    """`for _ in when(c, self):` is `if c:`. Only the owners' attributes carry values out of it."""
    if isinstance(condition, Symbolic):
        return RECORDER.get().branch(condition, owners)
    return (None,) if condition else ()


def repeat(condition: Callable[[], Any], *owners: Any) -> Iterable[None]:
    """`for _ in repeat(lambda: c, self):` is `while c:`. Its body may be recorded more than once."""
    if (recorder := RECORDER.get()) is not None:
        return recorder.loop(condition, owners)
    return _while(condition)


def _while(condition: Callable[[], Any]) -> Iterable[None]:
    while condition():
        yield None


@contextmanager
def unrecorded() -> Iterator[None]:
    """For work on plain numbers in the middle of a recording."""
    token = RECORDER.set(None)
    try:
        yield
    finally:
        RECORDER.reset(token)


@contextmanager
def failing_as_unrecordable() -> Iterator[None]:
    """For code that works on numbers, so that whatever fails now is code that cannot take symbols."""
    try:
        yield
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise Unrecordable(f"the model cannot be read with its parameters left open ({error})") from error


def fusible(method: Method) -> Method:
    """Marks a method on arrays that a back end may record and compile, by giving its object `kernels`."""

    @wraps(method)
    def run(self: Any, *args: Any) -> Any:
        return self.kernels(method, self, args) if self.kernels else method(self, *args)

    return run  # type: ignore[return-value]


def call(function: Callable[..., Any], *args: Any, shape: tuple[int, ...], name: str) -> Any:
    """`function(*args)`, which a Program holds as one operation without looking inside.

    The function takes arrays and numbers, writes to none of them, and returns one array of this shape
    that depends on nothing else that changes. Only back ends that run Python can make the call.
    """
    if not is_symbolic(*args):
        return function(*args)
    return variable(args[0]).made("call", args, shape, Callee(function, name))


def variable(value: Any) -> Any:
    """The value, in a form that symbols may be written into, and that a loop can change at no extra cost."""
    return value if (recorder := RECORDER.get()) is None else recorder.symbol(value)


def zeros(*shape: int) -> Any:
    if (recorder := RECORDER.get()) is None:
        return np.zeros(shape)
    return recorder.symbol(recorder.filled(0.0, shape))


def settled(value: Any) -> Any:
    """A `variable` as plain numbers again, if no symbol has been written into it."""
    return RECORDER.get().settled(value) if isinstance(value, Symbolic) else value


def possibly(condition: Any) -> bool:
    """For skipping needless work: false only if that is so whatever the parameters are."""
    return isinstance(condition := settled(condition), Symbolic) or bool(condition)


def surely(condition: Any) -> bool:
    return not isinstance(condition := settled(condition), Symbolic) and bool(condition)


def decided(mask: Any) -> Any:
    """Truth values that fix a structure, as plain ones."""
    return RECORDER.get().decide(mask) if isinstance(mask, Symbolic) else mask


def rules_out(condition: Any) -> bool:
    """A condition under which no point is feasible. A program tests it, and goes on as if it were false."""
    if isinstance(condition := settled(condition), Symbolic):
        return RECORDER.get().rule_out(condition)
    return bool(condition)


def number(value: Any) -> float:
    return value if isinstance(value, Symbolic) else float(value)  # type: ignore[return-value]


def select(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """By one truth value. Both sides are evaluated."""
    if isinstance(condition, Symbolic):
        return np.where(condition, chosen, otherwise)  # type: ignore[call-overload]
    return chosen if condition else otherwise


def negated(condition: Any) -> Any:
    return np.logical_not(condition) if isinstance(condition, Symbolic) else not condition  # type: ignore[call-overload]


def greatest(*values: Any) -> float:
    return reduce(np.maximum, values) if RECORDER.get() and is_symbolic(*values) else max(values)


def least(*values: Any) -> float:
    return reduce(np.minimum, values) if RECORDER.get() and is_symbolic(*values) else min(values)


def clipped(value: Any, lower: Any, upper: Any) -> float:
    return least(greatest(value, lower), upper)


def root(value: Any) -> float:
    return np.sqrt(value) if isinstance(value, Symbolic) else math.sqrt(value)  # type: ignore[call-overload]


def hypot(*values: Any) -> float:
    return reduce(np.hypot, values) if is_symbolic(*values) else math.hypot(*values)


def is_finite(value: Any) -> Any:
    return np.isfinite(value) if isinstance(value, Symbolic) else math.isfinite(value)  # type: ignore[call-overload]


def floats(value: Any) -> Any:
    return value if isinstance(value, Symbolic) else np.asarray(value, dtype=float)
