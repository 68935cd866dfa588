"""What each function does with its arguments' labels. One that has no rule takes them by position."""

from collections.abc import Callable
from typing import Any

from . import functions
from .align import Aligner, has_labels, reordered
from .labels import Axes, Axis, Labelled, as_axis, axes_of, bare, labelled, mismatch
from .values import is_data, leaves, shape_of, whole

ENTRYWISE = frozenset(
    """
    abs ceil conj cos entr exp floor huber imag inv_pos kl_div log log1p log_normcdf loggamma logistic maximum
    minimum multiply neg pos power real rel_entr round scalene sign sin sqrt square tan xexp
    """.split()  # noqa: SIM905
)
_PAIRED = ("vdot", "scalar_product", "ExpCone", "PowCone3D")
_RUNNING = ("cumsum", "cummax", "cumprod")
_SQUARE = """
    cholesky diag hermitian_wrap inv lambda_max lambda_min lambda_sum_largest lambda_sum_smallest log_det
    psd_wrap skew_symmetric_wrap symmetric_wrap tr_inv trace von_neumann_entr
"""
_ORDER_FREE = """
    cvar dotsort geo_mean harmonic_mean inv_prod log_sum_exp max mean min mixed_norm norm norm1 norm2 normNuc
    norm_inf pnorm prod ptp quad_over_lin sigma_max std sum sum_largest sum_smallest sum_squares var
"""
_SIZES = ("rows", "columns", "len", "size")

# Arguments by the names of the function's parameters. A rule makes them bare, and gives the result's labels.
Arguments = dict[str, Any]
Rule = Callable[[Aligner, str, Arguments], Axes]


def call(aligner: Aligner, name: str, args: list[Any], keywords: Arguments, named: functions.Namer) -> Any:
    """`functions.call`, for arguments that may have labels."""
    if name == "labels" or name in _SIZES:
        args = [aligner.array(arg) if has_labels(arg) else arg for arg in args]
        return functions.call(name, args, keywords, named)
    if name in ("zeros", "ones"):
        axes = sized_axes(args)
        sizes = [size if axis is None else len(axis) for size, axis in axes]
        return labelled(functions.call(name, sizes, keywords, named), [axis for _, axis in axes])
    if not has_labels([*args, *keywords.values()]):
        return functions.call(name, args, keywords, named)
    if functions.adds_terms(name, args, keywords):
        terms, labels = aligner.entrywise([aligner.array(term) for term in args[0]])
        return labelled(functions.call(name, [type(args[0])(terms)], {}, named), labels)
    bound = functions.arguments(name, args, keywords)
    given = bound.arguments
    for key, value in given.items():
        if key == "args" or key in functions.LISTS:
            if key != "block_lists" and isinstance(value, list | tuple):
                given[key] = _with_axis([aligner.array(item) for item in value], value)
        elif has_labels(value):
            given[key] = aligner.array(value)
    labels = _RULES.get(name, _by_position)(aligner, name, given)
    keywords = {key: given.get(key, value) for key, value in keywords.items()}
    result = functions.call(name, list(bound.args[: len(args)]), keywords, named)
    fits = len(labels) == len(shape_of(result)) and all(
        axis is None or len(axis) == size for axis, size in zip(labels, shape_of(result), strict=True)
    )
    return labelled(result, labels) if fits and (is_data(result) or name[0].islower()) else result


def sized_axes(sizes: Any) -> list[tuple[Any, Axis | None]]:
    """The items of a shape, each with the labels that it stands for, if any."""
    if (axis := as_axis(sizes)) is not None or not isinstance(sizes, list | tuple):
        return [(sizes, axis)]
    return [item for size in sizes for item in sized_axes(size)]


def _with_axis(items: list[Any], original: Any) -> Any:
    copy = type(original)(items)
    if hasattr(original, "axis"):
        copy.axis = original.axis
    return copy


def _by_position(aligner: Aligner, name: str, given: Arguments) -> Axes:
    given.update({key: aligner.stripped(value) for key, value in given.items()})
    return ()


def _entrywise(aligner: Aligner, name: str, given: Arguments) -> Axes:
    keys = [key for key, value in given.items() if key != "args" and not isinstance(value, str | bool | None)]
    lined, axes = aligner.entrywise([*(aligner.array(given[key]) for key in keys), *given.get("args", ())])
    given.update(zip(keys, lined, strict=False))
    if "args" in given:
        given["args"] = tuple(lined[len(keys) :])
    return axes


def _first(aligner: Aligner, given: Arguments) -> Axes:
    """The first argument's labels; any others are given up."""
    key = next(iter(given))
    axes, given[key] = axes_of(given[key]), bare(given[key])
    _by_position(aligner, "", given)
    return axes


def _along(given: Arguments, width: int, default: int | None) -> list[int]:
    axis = given.get("axis", default)
    if axis is None:
        return list(range(width))
    return [whole(item, "An axis") % max(width, 1) for item in leaves(axis)]


def _reduction(aligner: Aligner, name: str, given: Arguments) -> Axes:
    weights = given.get("p") if name == "geo_mean" else None
    if isinstance(weights, Labelled):
        given["p"] = aligner.fitted(weights, axes_of(given["x"]), shape_of(given["x"]))
    axes = _first(aligner, given)
    if weights is not None and not isinstance(weights, Labelled):
        aligner.by_position(*axes)
    gone = _along(given, len(axes), None)
    if given.get("keepdims"):
        return tuple(None if at in gone else axis for at, axis in enumerate(axes))
    return tuple(axis for at, axis in enumerate(axes) if at not in gone)


def _running(aligner: Aligner, name: str, given: Arguments) -> Axes:
    axes = list(_first(aligner, given))
    for at in _along(given, len(axes), 0) if axes else ():
        aligner.by_position(axis := axes[at])
        if name == "diff" and axis is not None:
            axes[at] = axis.cut(slice(whole(given.get("k", 1), "The order of diff"), None))
    return tuple(axes)


def squared(matrix: Any) -> Any:
    """With its columns in the order of its rows, if they have the same labels."""
    if len(axes := axes_of(matrix)) == 2 and axes[0] and axes[1] and axes[0].has_labels_of(axes[1]):
        return Labelled(reordered(matrix.value, 1, axes[1], axes[0]), (axes[0], axes[0]))
    return matrix


def _square(aligner: Aligner, name: str, given: Arguments) -> Axes:
    key = next(iter(given))
    given[key] = squared(given[key])
    axes = _first(aligner, given)
    if name == "inv":
        return axes[::-1]
    if given.get("k") or (len(axes) == 2 and axes[0] is not axes[1]):
        aligner.by_position(*axes)
        return ()
    if name == "diag":
        return axes * 2 if len(axes) == 1 else axes[:1]
    return axes


def _quadratic(aligner: Aligner, name: str, given: Arguments) -> Axes:
    first, second = list(given)[:2]
    x, matrix = given[first], squared(given[second])
    own, sides = axes_of(x), axes_of(matrix)
    if own and own[0] and len(sides) == 2 and (side := sides[0] or sides[1]):
        if sides[1] and sides[1] is not side:
            raise mismatch(side, sides[1])
        x, matrix = bare(x), bare(matrix)
        # A parameter that is reordered is no longer known to be semidefinite.
        if is_data(matrix):
            matrix = reordered(reordered(matrix, 0, side, own[0]), 1, side, own[0])
        else:
            x = reordered(x, 0, own[0], side)
    given[first], given[second] = x, matrix
    return _by_position(aligner, name, given)


def _matmul(aligner: Aligner, name: str, given: Arguments) -> Axes:
    first, second = given
    given[first], given[second], axes = aligner.product(*map(aligner.array, given.values()))
    return axes


def _outer(aligner: Aligner, name: str, given: Arguments) -> Axes:
    axes = [axes_of(aligner.array(value)) for value in given.values()]
    if any(len(own) != 1 for own in axes):
        return _by_position(aligner, name, given)
    given.update({key: bare(value) for key, value in given.items()})
    return axes[0] + axes[1]


def _transpose(aligner: Aligner, name: str, given: Arguments) -> Axes:
    axes, order = _first(aligner, given), given.get("axes")
    return axes[::-1] if order is None else tuple(axes[whole(at, "An axis")] for at in leaves(order))


def _covariance(aligner: Aligner, name: str, given: Arguments) -> Axes:
    return _first(aligner, given)[1:] * 2


def _stack(aligner: Aligner, name: str, given: Arguments) -> Axes:
    key = next(iter(given))
    if not isinstance(given[key], list | tuple):
        return _by_position(aligner, name, given)
    given[key], axes = _joined(aligner, name, given[key], given.get("axis", 0))
    return axes


def _blocks(aligner: Aligner, name: str, given: Arguments) -> Axes:
    rows = given["block_lists"]
    if isinstance(rows, list | tuple) and all(isinstance(row, list | tuple) for row in rows):
        rows = [[aligner.array(block) for block in row] for row in rows]
        # bmat joins each row by hstack, and the rows by vstack.
        lines = [call(aligner, "hstack", [row], {}, lambda value: value) for row in rows]
        lines, axes = _joined(aligner, "vstack", lines, 0)
        given["block_lists"] = [[line] for line in lines]
        return axes
    return _by_position(aligner, name, given)


def _joined(aligner: Aligner, name: str, parts: Any, axis: Any) -> tuple[list[Any], Axes]:
    """The parts lined up along every axis but the one that joins them."""
    width = max(len(shape_of(part)) for part in parts)
    if axis is None or not width:
        scalars = not width and name == "hstack"
        return ([*parts], (getattr(parts, "axis", None),)) if scalars else (aligner.stripped(parts), ())
    if name == "stack" or (name == "vstack" and width == 1):
        lined, across = aligner.entrywise(parts)
        across, at = across or (None,) * width, whole(axis, "An axis") % (width + 1)
        return lined, (*across[:at], getattr(parts, "axis", None), *across[at:])
    joint = {"hstack": min(1, width - 1), "vstack": 0}.get(name, whole(axis, "An axis") % width)
    padded = [(None,) * (width - len(shape_of(part))) + axes_of(part) for part in parts]
    lined, axes = [bare(part) for part in parts], []
    for place, found in enumerate(zip(*padded, strict=True)):
        named = [own for own in found if own is not None]
        names = tuple(label for own in named for label in own)
        if place == joint:
            # Slices that are joined again, as in a rotation, are meant to take new places.
            whole_axes = len(named) == len(found) and all(own.cut_from is None for own in named)
            axes.append(Axis(names) if whole_axes and len(set(names)) == len(names) else None)
            aligner.by_position(*named if axes[-1] is None else ())
            continue
        axes.append(named[0] if named else None)
        aligner.by_position(*named[:1] if len(named) < len(found) else ())
        for at, own in enumerate(found):
            if own is not None:
                lined[at] = reordered(lined[at], place - width + len(shape_of(parts[at])), own, named[0])
    return lined, tuple(axes)


_RULES: dict[str, Rule] = {
    **dict.fromkeys((*ENTRYWISE, *_PAIRED), _entrywise),
    **dict.fromkeys(_ORDER_FREE.split(), _reduction),
    **dict.fromkeys((*_RUNNING, "diff"), _running),
    **dict.fromkeys(_SQUARE.split(), _square),
    **dict.fromkeys(("quad_form", "matrix_frac"), _quadratic),
    **dict.fromkeys(("hstack", "vstack", "stack", "concatenate"), _stack),
    **dict.fromkeys(("transpose", "permute_dims"), _transpose),
    "bmat": _blocks,
    "cov": _covariance,
    "matmul": _matmul,
    "outer": _outer,
}
