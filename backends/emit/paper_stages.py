"""The set-up of the algorithms and mappings that take their papers' options."""

import inspect
import textwrap
from typing import Any

import numpy as np
import scipy.sparse as sp

from fpmodel.algorithms.papers.polar_proximal import PolarProximal, polar_algorithm
from fpmodel.algorithms.papers.restated import OnRestatedForm
from fpmodel.compiler.option import Option
from fpmodel.compiler.paper_recipes import PaperRecipe
from fpmodel.errors import ModelError
from fpmodel.mappings.base import Mapping

from .bundle import own_class
from .writer import Writer, call, indented

# Where a mapping keeps an argument under another name.
_ATTRIBUTES = {"rho": "given_rho", "weights": "shares"}


def _literal(writer: Writer, value: Any) -> str:
    """The stages are set up without the data file, so their arrays are written out."""
    if isinstance(value, Mapping):
        return mapping_code(writer, value)
    if isinstance(value, list | tuple):
        return call("", [_literal(writer, item) for item in value], "[]")
    if callable(value) or sp.issparse(value):
        raise ModelError(
            "Cannot emit an option that is a function, or a sparse or matrix-free Λ. Give arrays."
        )
    if not isinstance(value, np.ndarray):
        return repr(value)
    if value.dtype.kind == "i" and (np.diff(value) == 1).all():
        return f"np.arange({value[0]}, {value[-1] + 1})"
    return f"np.array([\n{indented(textwrap.fill(repr(value.tolist())[1:-1], 80))}\n])"


def mapping_code(writer: Writer, mapping: Any) -> str:
    """The call that makes this mapping of `affine_set`."""
    kind = own_class(mapping)
    names = list(inspect.signature(kind).parameters)[1:]
    arguments = [
        f"{name}={_literal(writer, getattr(mapping, _ATTRIBUTES.get(name, name)))}" for name in names
    ]
    return call(writer.name(kind), ["affine_set", *arguments])


def paper_setup(
    writer: Writer, local: str, option: Option, set_maker: Any, guarded: bool
) -> list[str] | None:
    """The lines that put the algorithm in `local`; None for an option that needs nothing special."""
    recipe, method = option.recipe, option.algorithm
    if not isinstance(recipe, PaperRecipe):
        return None
    arguments = [f"{name}={_literal(writer, value)}" for name, value in recipe.arguments.items()]
    if isinstance(method, PolarProximal):
        return [f"{local} = {call(writer.name(polar_algorithm), ['form', 'scaling', *arguments])}"]
    if recipe.restating is None:
        return None
    kind = own_class(method.inner if isinstance(method, OnRestatedForm) else method)
    memory = ["memory={}"] * ("memory" in inspect.signature(kind).parameters)
    making = call(writer.name(kind), ["split", "mapping", *memory, *arguments])
    making = call(writer.name(OnRestatedForm), [making, "form"])
    return [
        f"restating = {writer.spell(recipe.restating, 'restating')}",
        "split = restating.split(form)",
        f"affine_set = {writer.name(set_maker)}(split, restating.scaling(split, scaling))",
        f"mapping = {mapping_code(writer, option.mapping)}",
        f"{local} = {'None if mapping.objection(affine_set) else ' * guarded}{making}",
    ]
