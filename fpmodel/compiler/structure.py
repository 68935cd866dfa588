"""Cheap questions about a Form's structure, which the cost model asks."""

import numpy as np

from ..form.form import Form
from ..functions.sets import Ball2, Box, Zero
from ..linear.composite import blocks_of, is_dense
from ..linear.implicit import Stencil
from ..linear.maps import Gather

MOST_SPARSE_ENTRIES = 30_000_000


def stored_entries(form: Form) -> float:
    maps = [term.map for term in form.terms] + ([form.quadratic] if form.quadratic else [])
    return form.size + sum(linear_map.entries for linear_map in maps)


def sizing_seconds(form: Form) -> float:
    """What it costs to write the maps out and estimate their factorisation. Dense data is used as it is."""
    return 2e-7 * _sparse_entries(form)


def can_be_written_out(form: Form) -> bool:
    return _sparse_entries(form) <= MOST_SPARSE_ENTRIES


def _sparse_entries(form: Form) -> float:
    blocks = (block for term in form.terms for block in blocks_of(term.map))
    return sum(
        block.map.entries for block in blocks if not is_dense(block.map) or block.map.entries == np.inf
    )


def has_large_products(form: Form) -> bool:
    """Whether products, factorisations or eigenvalue problems are large enough to share among threads."""
    dense = stored_entries(form) - _sparse_entries(form) - form.size
    wide = any(term.function.cost > max(0.01, 1e-7 * term.function.size) for term in form.terms)
    return wide or dense >= 2e7


def is_linear_program(form: Form) -> bool:
    """First-order methods crawl along the edges of a polyhedron that has no curvature to guide them."""
    flat = form.quadratic is None and not form.curvature.any()
    return flat and all(isinstance(term.function, Box | Zero) for term in form.terms)


def is_two_proxes(form: Form) -> bool:
    """At most two functions, each of the variables themselves."""
    plain = all(
        isinstance(term.map, Gather) and not isinstance(term.function, Box | Zero) for term in form.terms
    )
    return plain and len(form.terms) <= 2 and form.quadratic is None


def is_graph_denoising(form: Form) -> bool:
    """A fit in every variable, and penalties that link each to more neighbours than a chain has."""
    penalties = all(term.function.finite for term in form.terms)
    return penalties and form.offset.size > 1.5 * form.size and bool(form.curvature.all())


def has_stencil(form: Form) -> bool:
    return any(isinstance(term.map, Stencil) for term in form.terms)


def is_image_model(form: Form) -> bool:
    """First differences across an image mix quickly; long chains and higher differences do not."""
    stencils = [term.map for term in form.terms if isinstance(term.map, Stencil)]
    first_order = all(np.count_nonzero(stencil.taps, axis=1).max() <= 2 for stencil in stencils)
    return first_order and any(stencil.shifts[-1] > 8 for stencil in stencils)


def has_kinks_behind_maps(form: Form) -> bool:
    for term in form.terms:
        easy = term.function.differentiable or isinstance(term.function, Zero | Ball2)
        if not easy and not isinstance(term.map, Gather):
            return True
    return False
