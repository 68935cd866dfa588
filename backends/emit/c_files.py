"""Writes a plan as a C99 source file and its header."""

import re
from pathlib import Path
from typing import Any

from fpmodel.compiler.record import Recorded, record_solve
from fpmodel.errors import ModelError
from fpmodel.frontend.naming import short_name
from fpmodel.plans.files import atomic_write
from fpmodel.program.language import Unrecordable
from fpmodel.program.lowering import Lowered, lower

from ..c import comment, program_text
from .names import by_name

# The keywords of C and C++, and macros that standard headers and compilers define.
_TAKEN = set(
    """alignas alignof and and_eq asm assert auto bitand bitor bool break case catch char class compl
    complex concept const const_cast consteval constexpr constinit continue decltype default delete
    do double dynamic_cast else enum errno explicit export extern false float for friend goto i386
    if imaginary inline int linux long math_errhandling mutable namespace new noexcept noreturn not
    not_eq nullptr operator or or_eq private protected public register reinterpret_cast requires
    restrict return short signed sizeof static static_assert static_cast stderr stdin stdout struct
    switch template this thread_local throw true try typedef typeid typename typeof union unix
    unsigned using virtual void volatile wchar_t while xor xor_eq APART BUFSIZ EDOM EOF ERANGE HUGE
    HUGE_VAL I INFINITY M_E M_PI NAN NULL
    """.split()  # noqa: SIM905
)
_STATUSES = {
    "OPTIMAL": "the variables solve the model within tol",
    "UNFINISHED": "max_iter came first, or progress stopped; the variables hold the best point found",
    "INFEASIBLE": "no point meets the constraints",
    "UNBOUNDED": "the objective improves without end",
    "INFEASIBLE_OR_UNBOUNDED": "it does if any point is feasible, which was not found out",
    "INVALID": "a parameter or a setting is NaN, has the wrong sign, or makes the model infinite",
}
MOST_STEPS = 20_000

_HEADER = """{title}
#ifndef {upper}_H
#define {upper}_H

#ifdef __cplusplus
extern "C" {{
#endif

enum {{
{statuses}
}};

/* Matrices are in C order. */
typedef struct {{
{parameters}
}} {prefix}_parameters;

typedef struct {{
{variables}
}} {prefix}_variables;

/* All the memory that a solve uses. Separate workspaces can be used in separate threads. */
typedef struct {{
    double tol;     /* of the relative residuals and gap; 1e-6 at first */
    int max_iter;   /* {most_steps} at first */
    int iterations; /* of the last solve */
    double value;   /* the objective at its variables */
    double primal_residual, dual_residual, gap;
    double work[{size}];
}} {prefix}_workspace;

/* Call it once before solving, and again to forget the last answer. */
void {prefix}_init({prefix}_workspace *workspace);

/* Starts from the last answer, and returns a status. Only the first two statuses write to the variables. */
int {prefix}_solve({prefix}_workspace *workspace, const {prefix}_parameters *parameters,
    {prefix}_variables *variables);

#ifdef __cplusplus
}}
#endif

#endif
"""
_SOURCE = """{title}
#include "{header}"

{program}

void {prefix}_init({prefix}_workspace *workspace)
{{
    workspace->tol = 1e-6;
    workspace->max_iter = {most_steps};
    workspace->iterations = 0;
    workspace->value = workspace->primal_residual = workspace->dual_residual = workspace->gap = NAN;
    reset(workspace->work);
}}

int {prefix}_solve({prefix}_workspace *workspace, const {prefix}_parameters *parameters,
    {prefix}_variables *variables)
{{
    double *w = workspace->work;
    int status;
    (void)parameters;
    (void)variables;
    workspace->iterations = 0;
    workspace->value = workspace->primal_residual = workspace->dual_residual = workspace->gap = NAN;
    if (!(workspace->tol > 0 && workspace->tol < 1) || workspace->max_iter < 0) return {upper}_INVALID;
    w[{inputs[tol].start}] = workspace->tol;
    w[{inputs[max_iter].start}] = workspace->max_iter;
    w[{inputs[warm_start].start}] = 1;
{reads}
    run(w);
    status = (int)w[{outputs[status].start}];
    workspace->iterations = (int)w[{outputs[iterations].start}];
    if (status > {upper}_UNFINISHED) return status;
    workspace->value = w[{outputs[value].start}];
    workspace->primal_residual = w[{outputs[primal].start}];
    workspace->dual_residual = w[{outputs[dual].start}];
    workspace->gap = w[{outputs[gap].start}];
{writes}
    return status;
}}
"""


def write_c(plan: Any, path: Path) -> None:
    """Write `path`, and its header beside it."""
    header = path.with_suffix(".h")
    if not re.fullmatch(r"[^\"'\\?\x00-\x1f]+", header.name):
        raise ModelError(f"Cannot write {path}: C cannot include a file of that name.")
    recorded, lowered = _recorded(plan)
    prefix = _identifier(path.stem, "solver")
    problem, upper = plan.problem, prefix.upper()
    parameters = _members(by_name(plan.model.parameters), "parameter", upper)
    variables = _members(by_name(problem.variables()), "variable", upper)
    objective = f"{type(problem.objective).__name__} {short_name(problem.objective.expr)}"
    fields = {
        "title": comment(f"{objective}.")
        + "\n"
        + comment(f"Written by fpmodel, with {' and '.join(recorded.stages)}."),
        "statuses": "\n".join(
            f"    {upper}_{name} = {k}{',' * (k < len(_STATUSES) - 1)} {comment(text)}"
            for k, (name, text) in enumerate(_STATUSES.items())
        ),
        "parameters": _declarations(parameters),
        "variables": _declarations(variables),
        "reads": _copies(parameters, lowered, "parameter"),
        "writes": _copies(variables, lowered, "variable"),
        "program": program_text(lowered),
        **{"prefix": prefix, "upper": upper, "header": header.name, "most_steps": MOST_STEPS},
        **{"size": lowered.work_size, "inputs": lowered.inputs, "outputs": lowered.outputs},
    }
    with atomic_write(path) as source:
        source.write(_SOURCE.format(**fields))
        source.flush()
        with atomic_write(header) as file:
            file.write(_HEADER.format(**fields))


def _recorded(plan: Any) -> tuple[Recorded, Lowered]:
    try:
        if plan.keeps_units:
            raise Unrecordable("a mapping or an algorithm's option was given")
        for variable in plan.problem.variables():
            if variable.attributes["PSD"] or variable.attributes["NSD"]:
                raise Unrecordable(f"the variable {variable.name()} is semidefinite")
        recorded = record_solve(plan.problem, plan.model.parameters, plan.chooser.forced_algorithm)
        outputs = recorded.program.outputs
        recorded.program.outputs = {
            name: node for name, node in outputs.items() if not name.startswith("dual ")
        }
        return recorded, lower(recorded.program)
    except Unrecordable as reason:
        raise ModelError(f"Cannot emit C: {reason}. A Python program may still be possible.") from None


def _identifier(name: str, filler: str) -> str:
    text = re.sub(r"[^A-Za-z0-9]+", "_", name) if not re.fullmatch(r"[A-Za-z0-9_]+", name) else name
    return text if text[:1].isalpha() else filler + "_" * (not text.startswith("_")) + text


def _members(leaves: dict[str, Any], filler: str, upper: str) -> dict[str, tuple[str, Any]]:
    """By member, the name and the leaf. Names that are fit to be members come first in choosing."""
    taken = _TAKEN | {f"{upper}_H"}
    members = {name: name for name in leaves if name == _identifier(name, filler) and name not in taken}
    for name in [name for name in leaves if name not in members]:
        member = _identifier(name, filler)
        while member in taken or member in members.values():
            member += "_"
        members[name] = member
    return {members[name]: (name, leaf) for name, leaf in leaves.items()}


def _declarations(members: dict[str, tuple[str, Any]]) -> str:
    lines = []
    for member, (name, leaf) in members.items():
        notes = [f"named {name!r} in the model"] * (name != member)
        notes += [" x ".join(map(str, leaf.shape))] * (leaf.ndim > 1)
        notes += [trait for trait, value in leaf.attributes.items() if value is True]
        length = f"[{max(leaf.size, 1)}]" if leaf.shape else ""
        lines.append(f"    double {member}{length};" + (f" {comment('; '.join(notes))}" if notes else ""))
    return "\n".join(lines) or "    char none; /* C has no empty structures */"


def _copies(members: dict[str, tuple[str, Any]], lowered: Lowered, kind: str) -> str:
    lines = []
    for k, (member, (_, leaf)) in enumerate(members.items()):
        start = (lowered.inputs if kind == "parameter" else lowered.outputs)[f"{kind} {k}"].start
        sides = (
            [f"w[{start} + i]", f"{kind}s->{member}[i]"]
            if leaf.shape
            else [f"w[{start}]", f"{kind}s->{member}"]
        )
        loop = f"for (int i = 0; i < {leaf.size}; i++) " * bool(leaf.shape)
        lines.append(f"    {loop}{' = '.join(sides if kind == 'parameter' else sides[::-1])};")
    return "\n".join(lines)
