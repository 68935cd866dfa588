"""Decides convexity, and explains its absence."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.reductions.solvers.solving_chain import DPP_ERROR_MSG

from .curvature import Known, is_plainly_convex
from .naming import short_name
from .refusals import NotContinuous, NotConvex
from .semidefinite import settle_quadratics


def require_convex(problem: Any) -> None:
    known: Known = {}
    items = [item for item in (problem.objective, *problem.constraints) if not is_plainly_convex(item, known)]
    settle_quadratics(items)
    for item in items:
        if not _is_dcp(item):
            raise NotConvex(_explanation(item))


def require_dpp(problem: Any, gp: bool) -> None:
    """Raise what cvxpy does for `enforce_dpp=True`, though fpmodel has no need of those rules."""
    settle_quadratics([problem.objective, *problem.constraints])
    convex = problem.is_dgp() if gp else problem.is_dcp()
    if convex and not problem.is_dpp("dgp" if gp else "dcp", quad_form_dpp="qp"):
        raise cp.DPPError(DPP_ERROR_MSG)


def require_continuous(problem: Any) -> None:
    for variable in problem.variables():
        require_continuous_variable(variable)
    for constraint in problem.constraints:
        if isinstance(constraint, cp.FiniteSet):
            raise NotContinuous(f"{short_name(constraint)} is not a continuous constraint.")


def require_continuous_variable(variable: Any) -> None:
    if variable.attributes["boolean"] or variable.attributes["integer"]:
        raise NotContinuous(
            f"The variable {variable.name()} is integer or boolean, and fpmodel solves continuous "
            "models only. Relax it to an interval, or use a mixed-integer solver."
        )


def _is_dcp(item: Any) -> bool:
    """cvxpy recurses, but remembers its answers, so a deep expression is asked about from the leaves up."""
    try:
        return item.is_dcp()
    except RecursionError:
        pass
    stack, seen = [(arg, False) for arg in item.args], set()
    while stack:
        node, ready = stack.pop()
        if ready and isinstance(node, cp.Expression):
            for question in ("is_nonneg", "is_nonpos", "is_convex", "is_concave", "is_affine", "is_dcp"):
                getattr(node, question)()
        elif id(node) not in seen:
            seen.add(id(node))
            stack += [(node, True), *((arg, False) for arg in node.args)]
    return item.is_dcp()


def explain_nonconvexity(item: Any) -> str | None:
    """Why an expression, constraint or objective breaks the DCP rules; None if it does not."""
    if is_plainly_convex(item, {}):
        return None
    settle_quadratics([item])
    return None if item.is_dcp() else _explanation(item)


def _explanation(item: Any) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        node = item
        while broken := next((arg for arg in node.args if not arg.is_dcp()), None):
            node = broken
        for data in node.constants():
            value = data.value.tocoo().data if sp.issparse(data.value) else data.value
            if np.isnan(value).any():  # which has no sign
                return f"The data {short_name(data)} holds NaN, in {short_name(node)}."
        if isinstance(node, cp.Expression):
            whole = item.expr if isinstance(item, cp.Minimize | cp.Maximize) else item
            place = "" if node is whole else f", in {short_name(whole)}"
            return f"Not convex by the DCP rules: {short_name(node)}{place}. {_rewriting(node)}"
        return f"Not convex by the DCP rules: {_misplaced(node)}"


def _curvature(expression: Any) -> str:
    return "affine" if expression.is_affine() else "convex" if expression.is_convex() else "concave"


def _misplaced(item: Any) -> str:
    if isinstance(item, cp.Minimize):
        return f"{short_name(item.expr)} is concave, so it can be maximised but not minimised."
    if isinstance(item, cp.Maximize):
        return f"{short_name(item.expr)} is convex, so it can be minimised but not maximised."
    sides = " and ".join(
        f"{short_name(arg, 40)} is {_curvature(arg)}" for arg in item.args if not arg.is_affine()
    )
    if isinstance(item, cp.constraints.Inequality):
        return f"in {short_name(item)}, {sides}. An inequality must read convex <= concave."
    relax = (
        " An inequality may do, if it is tight at the optimum."
        if isinstance(item, cp.constraints.Equality)
        else ""
    )
    return f"in {short_name(item)}, {sides}, but must be affine.{relax}"


def _holds(expression: Any, kind: Any) -> bool:
    return any(issubclass(atom, kind) for atom in expression.atoms())


def _rewriting(node: Any) -> str:
    args = node.args
    if isinstance(node, QuadForm):
        return "Its matrix is not semidefinite; if that is rounding, symmetrise it and use psd_wrap."
    if isinstance(node, DivExpression) and not args[1].is_constant():
        return "Write 1/x as inv_pos(x), and x**2/y as quad_over_lin(x, y)."
    if isinstance(node, MulExpression) and not any(arg.is_constant() for arg in args):
        if _holds(node, cp.log):
            return "Write x*log(x) as -entr(x), and x*log(x/y) as rel_entr(x, y)."
        if _holds(node, cp.exp):
            return "Write x*exp(x) as xexp(x)."
        return (
            "Variables cannot be multiplied. "
            "Write x*x as square(x), x@x as sum_squares(x), x@P@x as quad_form(x, P)."
        )
    if isinstance(node, MulExpression):
        return "The constant factor must have one known sign; declare a parameter with nonneg=True."
    if (
        isinstance(node, Power)
        and node.p_used == 0.5
        and _holds(args[0], (Power, cp.quad_over_lin, QuadForm))
    ):
        return "Write the root of a sum of squares as norm(x, 2), stacking the terms with hstack."
    if isinstance(node, cp.log) and _holds(args[0], cp.exp):
        return "Write log(sum(exp(x))) as log_sum_exp(x), and log(1 + exp(x)) as logistic(x)."
    if type(node).__name__ == "AddExpression":
        return "It adds a convex term to a concave one."
    if isinstance(node, cp.xexp):
        return (
            "xexp needs an argument that is known to be nonnegative; declare its variable with nonneg=True."
        )
    if not (node.is_atom_convex() or node.is_atom_concave()):
        return "That function is neither convex nor concave."
    inner = ", ".join(_curvature(arg) for arg in args if not arg.is_affine())
    outer = "convex" if node.is_atom_convex() else "concave"
    return f"A {outer} function of a {inner} argument must be monotone in the matching direction."
