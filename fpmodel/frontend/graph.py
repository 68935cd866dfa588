"""A convex problem rewritten so that its set of solutions can be read from one primal-dual solution.

Strictly convex atoms of the objective stay as they are, since their arguments have one value over all
solutions. Every other atom becomes cone constraints, by cvxpy's graph forms.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import PSD, SOC, Equality, Inequality, NonNeg, NonPos, Zero
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone

from ..linear.arrays import Array
from .trees import declared, dense, flat, stand_in, substitute, variables_of

_STRICT_ENTRYWISE = (cp.exp, cp.logistic, cp.log, cp.entr, cp.xexp)


class Pinned(NamedTuple):
    """An affine expression that is the same at every solution.

    Some atoms level off without a minimum: beyond `tail`, their slope is lost in rounding.
    """

    expression: cp.Expression
    tail: float = np.inf


@dataclass
class Graph:
    """All in private variables; `copies` gives the one for each of the original's, by id."""

    cost: cp.Expression
    cones: list[cp.Constraint]
    constants: list[Pinned]
    copies: dict[int, cp.Variable]
    linear: cp.Expression  # the cost without its strictly convex atoms


def graph_form(cost: cp.Expression, constraints: list[cp.Constraint]) -> Graph:
    originals = variables_of([cost, *constraints])
    constraints = list(constraints)
    constants: list[Pinned] = []
    atoms = _outer_atoms(cost)
    rewritten = {}
    for atom, counted in zip(atoms, _counted_entries(cost, atoms), strict=True):
        rewritten[id(atom)] = _rewrite(atom, counted, constraints, constants)
    straight = {key: new if new.is_affine() else _straight(new) for key, new in rewritten.items()}
    cost, linear = _replace(cost, rewritten), _replace(cost, straight)
    cones = []
    for constraint in constraints:
        main, auxiliary = Dcp2Cone().canonicalize_tree(_unsquared(constraint), False)
        cones += [*auxiliary, main]
    # Attributes become constraints too, so that they get multipliers.
    variables = variables_of([cost, *cones, *originals])
    copies = {variable.id: stand_in(variable) for variable in variables}
    cones = [substitute(cone, copies) for cone in cones]
    cones += [demand for variable in variables for demand in declared(variable, copies[variable.id])]
    return Graph(
        substitute(cost, copies),
        standard_cones(cones),
        [Pinned(substitute(expression, copies), tail) for expression, tail in constants],
        {variable.id: copies[variable.id] for variable in originals},
        substitute(linear, copies),
    )


def _straight(expression: cp.Expression) -> cp.Expression:
    """What is left of the expression where the arguments of its atoms are pinned, but for a constant."""
    rests = {id(atom): cp.Constant(np.zeros(atom.shape)) for atom in _outer_atoms(expression)}
    for atom in _outer_atoms(expression):
        if isinstance(atom, cp.log_sum_exp):
            total = cp.sum(atom.args[0], axis=atom.axis, keepdims=atom.keepdims)
            rests[id(atom)] = total * (atom.size / atom.args[0].size)
    return _replace(expression, rests)


def _unsquared(constraint: cp.Constraint) -> cp.Constraint:
    """A ball by its norm. The graph form of its square holds a 1, which suits only some units."""
    if type(constraint) is Inequality and type(atom := constraint.args[0]) is cp.quad_over_lin:
        (argument, divisor), bound = atom.args, constraint.args[1]
        if divisor.is_constant() and bound.is_constant() and constraint.size == 1 and argument.is_affine():
            square = dense(divisor.value).item() * dense(bound.value).item()
            return cp.norm(flat(argument)) <= np.sqrt(square) if 0 <= square < np.inf else constraint
    return constraint


def _is_affine_atom(node: Any) -> bool:
    return node.is_atom_convex() and node.is_atom_concave()


def _outer_atoms(cost: cp.Expression) -> list[Any]:
    """The nonlinear atoms that the cost is an affine function of."""
    atoms, pending = {}, [cost]
    while pending:
        node = pending.pop()
        if node.is_affine():
            continue
        if hasattr(node, "is_atom_convex") and _is_affine_atom(node):
            pending += node.args
        else:
            atoms[id(node)] = node
    return list(atoms.values())


def _replace(node: Any, replacements: dict[int, cp.Expression]) -> cp.Expression:
    if id(node) in replacements or node.is_affine():
        return replacements.get(id(node), node)
    return node.copy([_replace(argument, replacements) for argument in node.args])


def _counted_entries(cost: cp.Expression, atoms: list[Any]) -> list[Array]:
    """For each atom, which of its entries have a weight in the cost."""
    if not atoms:
        return []
    slots = [cp.Variable(atom.size, value=np.zeros(atom.size)) for atom in atoms]
    shaped = {id(a): cp.reshape(slot, a.shape, order="C") for a, slot in zip(atoms, slots, strict=True)}
    zeros = {variable.id: cp.Constant(np.zeros(variable.shape)) for variable in cost.variables()}
    slopes = substitute(_replace(cost, shaped), zeros).grad
    return [dense(slopes.get(slot, np.zeros(slot.size))).ravel() != 0 for slot in slots]


def _rewrite(
    atom: Any, counted: Array, constraints: list[cp.Constraint], constants: list[Pinned]
) -> cp.Expression:
    """What stands for the atom in the cost. Adds to `constraints` and `constants`."""
    if not counted.any():
        return cp.Constant(np.zeros(atom.shape))
    if isinstance(atom, cp.huber):
        inner = cp.Variable(atom.shape)
        outer = _rewrite(cp.abs(_affine(atom.args[0], constraints) - inner), counted, constraints, constants)
        return _rewrite(cp.square(inner), counted, constraints, constants) + 2 * atom.M * outer
    argument: Any = atom.args[0] if atom.args else None
    if isinstance(atom, Power) and float(atom.p.value) > 1 and counted.all():
        is_norm = isinstance(argument, Pnorm) and argument.p > 1
        if (is_norm or isinstance(argument, cp.abs)) and argument.args[0].is_affine():
            constants.append(Pinned(argument.args[0]))
            return atom
    varying = [k for k, part in enumerate(atom.args) if not part.is_constant()]
    entrywise = isinstance(atom, (*_STRICT_ENTRYWISE, Power, cp.kl_div, cp.rel_entr))
    whole = isinstance(atom, cp.quad_over_lin | QuadForm | cp.log_det | cp.log_sum_exp)
    if len(varying) == 1 and (
        (entrywise and atom.args[varying[0]].shape == atom.shape and not _is_affine_atom(atom))
        or (whole and varying == [0] and counted.all())
    ):
        arguments = list(atom.args)
        argument = arguments[varying[0]] = _affine(arguments[varying[0]], constraints)
        pinned = flat(argument)[np.flatnonzero(counted)] if entrywise else _constant(atom, argument)
        constants.append(_with_tail(atom, pinned))
        return atom.copy(arguments)
    expression, cones = Dcp2Cone().canonicalize_tree(atom, False)
    constraints += cones
    return expression


def _with_tail(atom: Any, argument: cp.Expression) -> Pinned:
    """The tail starts where the slope has fallen to about 1e-6."""
    if isinstance(atom, cp.exp | cp.logistic):
        return Pinned(-argument, 14.0)
    power = 0.0 if isinstance(atom, cp.log) else float(atom.p.value) if isinstance(atom, Power) else 1.0
    return Pinned(argument, 1e6 ** (1 / (1 - power))) if power <= 0 else Pinned(argument)


def _constant(atom: Any, argument: cp.Expression) -> cp.Expression:
    """The part of the argument in which the atom is strictly convex or concave."""
    if isinstance(atom, QuadForm):
        return atom.args[1] @ argument
    if isinstance(atom, cp.log_det):
        return argument + argument.T
    if isinstance(atom, cp.log_sum_exp):
        return argument - cp.sum(argument, axis=atom.axis, keepdims=True) * (atom.size / argument.size)
    return argument


def _affine(argument: cp.Expression, constraints: list[cp.Constraint]) -> cp.Expression:
    """The argument, or a variable that bounds it; cvxpy's rules make the atom monotone in it."""
    if argument.is_affine():
        return argument
    bound = cp.Variable(argument.shape)
    constraints.append(bound >= argument if argument.is_convex() else bound <= argument)
    return bound


def standard_cones(constraints: list[cp.Constraint]) -> list[cp.Constraint]:
    return [standard for constraint in constraints for standard in _standard(constraint)]


def _standard(cone: cp.Constraint) -> list[cp.Constraint]:
    """Linear constraints as flat Zero and NonNeg, second-order cones by columns, and PSD by matrices."""
    if isinstance(cone, Equality | Zero):
        return [Zero(flat(cone.expr))]
    if isinstance(cone, Inequality | NonPos | NonNeg):
        slack = flat(cone.expr if isinstance(cone, NonNeg) else -cone.expr)
        zeros = {variable.id: cp.Constant(np.zeros(variable.shape)) for variable in slack.variables()}
        finite = np.flatnonzero(dense(substitute(slack, zeros).value) != np.inf)
        return [NonNeg(slack if finite.size == slack.size else slack[finite])] if finite.size else []
    if isinstance(cone, SOC):
        height, body = flat(cone.args[0]), cone.args[1]
        body = body.T if body.ndim == 2 and cone.axis == 1 else body
        return [SOC(height, cp.reshape(body, (body.size // height.size, height.size), order="F"), axis=0)]
    if isinstance(cone, PSD) and cone.expr.ndim > 2:
        return [PSD(cone.expr[index]) for index in np.ndindex(cone.expr.shape[:-2])]
    return [cone]
