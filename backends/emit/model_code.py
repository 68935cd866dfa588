"""The generated functions that build the Form and read the variables back."""

from functools import partial
from typing import Any

import numpy as np

from fpmodel.form.form import Form, Term
from fpmodel.frontend.inputs import Input, refusal
from fpmodel.frontend.merge import Merged
from fpmodel.frontend.model import Model
from fpmodel.frontend.naming import short_name
from fpmodel.frontend.publish import current_value
from fpmodel.linear.arrays import Array
from fpmodel.linear.spectrum import matrix_root

from .formulas import Unspellable, formula
from .names import by_name
from .parameter_runtime import parameter_value, vetted_input, with_open_terms
from .runtime import entries_of, semidefinite_part
from .template import Polynomial, Template
from .writer import Writer, call, comment, indented

TRAITS = {
    "nonneg": ["nonnegative"],
    "nonpos": ["nonpositive"],
    "pos": ["positive"],
    "neg": ["negative"],
    "imag": ["imaginary"],
    "integer": ["whole"],
    "boolean": ["0 or 1"],
    "diag": ["diagonal"],
    "symmetric": ["symmetric"],
    "hermitian": ["Hermitian"],
    "PSD": ["symmetric", "positive semidefinite"],
    "NSD": ["symmetric", "negative semidefinite"],
}


def function(signature: str, docstring: str, lines: list[str]) -> str:
    return f"def {signature}:\n" + indented("\n".join([f'"""{docstring}"""', *lines]))


def _named(sources: list[Any], renames: dict[str, str]) -> str:
    unique = list({id(source): source for source in sources}.values())
    names = ", ".join(short_name(source) for source in unique[:2])
    for old in sorted(renames, key=len, reverse=True):
        names = names.replace(old, renames[old]).replace("+ -", "- ")
    return names + (f" and {len(unique) - 2:,} more" if len(unique) > 2 else "")


def _terms(writer: Writer, terms: list[Term], sources: list[list[Any]], path: str, renames: Any) -> str:
    items = [
        comment(f"{_named(own, renames)}: {term.function.name}")
        + "\n"
        + writer.spell(term, f"{path}.{place}")
        for place, (term, own) in enumerate(zip(terms, sources, strict=True))
    ]
    return call("", items, "[]")


def _form(writer: Writer, merged: Merged, costs: Any, path: str, renames: dict[str, str]) -> str:
    """`costs` has the linear and quadratic costs and the constant."""
    form, texts = merged.form, []
    notes = {
        "curvature": merged.diagonal_sources,
        "quadratic": merged.quadratic_sources,
        "lower": merged.bounds.sources,
    }
    for name in ("linear", "curvature", "quadratic", "lower", "upper", "constant"):
        owner, place = (costs, path + name) if name in ("linear", "quadratic", "constant") else (form, name)
        note = comment(_named(notes[name], renames)) + "\n" if notes.get(name) else ""
        texts.append(f"{note}{name}={writer.spell(getattr(owner, name), place)}")
    if costs is form and form.centre is not None:
        texts.append(f"centre={writer.spell(form.centre, 'centre')}")
    return call(
        writer.name(Form), [*texts, "terms=" + _terms(writer, form.terms, merged.sources, "term", renames)]
    )


def fixed_form_code(writer: Writer, model: Model) -> str:
    lines = ["return " + _form(writer, model.merged, model.form, "", {})]
    return function("build_form(data)", "The model, as a minimisation over one flat vector x.", lines)


def open_form_code(writer: Writer, template: Template, parameters: dict[str, Any]) -> str:
    """Reads the dict `parameters` of vetted values."""
    names = {parameter.id: name for name, parameter in parameters.items()}
    locals_ = {item: f"p{place}" for place, item in enumerate(template.inputs, 1)}
    renames = {item.stand_in.name(): short_name(item.source, 30) for item in template.inputs}
    lines = []
    for item, local in locals_.items():
        try:
            value = formula(item.source, writer, lambda p: f"parameters[{names[p.id]!r}]")
        except Unspellable as failure:
            node = failure.args[0]
            raise refusal([node], f"a program cannot compute {short_name(node)}") from None
        if "matrix_root" in item.transform:
            writer.name(matrix_root)
        divided = item.transform.startswith("1 /")
        text = ("1/({})" if divided else "{}").format(short_name(item.source))
        arguments = [item.transform.format(value), str(tuple(map(int, item.source.shape))), repr(text)]
        if item.stand_in.is_nonneg() != item.stand_in.is_nonpos() and item.source.args:
            arguments.append(f"sign={item.sign:.0f}")  # convexity rests on it, but inv_pos(-1) is negative
        arguments += ["infinite=True"] * item.may_be_infinite
        lines.append(f"{local} = {call(writer.name(vetted_input), arguments)}")
    for path, polynomial in template.polynomials.items():
        writer.formulas[path] = partial(_polynomial, writer, polynomial, path, locals_)
    terms = _terms(writer, template.lowered.terms, template.sources, "open.terms", renames)
    lines += [
        "form = " + _form(writer, template.fixed, template.lowered, "open.", renames),
        "open_terms = " + terms,
        f"return {writer.name(with_open_terms)}(form, open_terms)",
    ]
    return function(
        "build_form(data, parameters)", "The model, as a minimisation over one flat vector x.", lines
    )


def _polynomial(writer: Writer, polynomial: Polynomial, path: str, names: dict[Input, str]) -> str:
    size, texts = int(np.prod(polynomial.shape)), []
    for factors, rows, coefficients in polynomial.parts:
        in_order = np.array_equal(rows, np.arange(size))
        if not factors:
            whole = np.bincount(rows, coefficients, size)
            texts.append(writer.spell(whole if polynomial.shape else whole[0], path + ".base"))
            continue
        pieces = [_entries(writer, names[item], item, places, path) for item, places in factors]
        spread = any(item.stand_in.size > 1 for item, _ in factors)
        even = (coefficients == coefficients[0]).all() and (spread or in_order)
        factor = writer.spell(coefficients[0] if even else coefficients, path + ".factors")
        text = {"1.0": "", "-1.0": "-"}.get(factor, factor + " * ") + " * ".join(pieces)
        if even and not spread and polynomial.shape:
            text = f"np.full({size}, {text})"
        elif not in_order:
            text = f"np.bincount({writer.array(rows, path + '.rows')}, {text}, {size})"
        texts.append(text)
    texts = texts or [f"np.zeros({size})"]
    total = " + ".join(texts) if len(texts) < 4 else "sum(" + call("", texts, "[]") + ")"
    if not polynomial.shape:
        return f"float(np.sum({total}))"
    return total if len(polynomial.shape) == 1 else f"np.reshape({total}, {polynomial.shape})"


def _entries(writer: Writer, name: str, item: Input, places: Array, path: str) -> str:
    if item.stand_in.size == 1:
        return name + ".item()" * bool(item.stand_in.shape)
    if np.array_equal(places, np.arange(item.stand_in.size)):
        return name + ".ravel()" * (item.stand_in.ndim > 1)
    return f"{name}.take({writer.array(places, path + '.places')})"


def parameters_code(writer: Writer, parameters: dict[str, Any]) -> str:
    items = []
    for place, (name, parameter) in enumerate(parameters.items()):
        value = np.array(current_value(parameter), dtype=complex if parameter.is_complex() else float)
        traits = [t for key, own in TRAITS.items() if parameter.attributes[key] is True for t in own]
        arguments = ["given", repr(name), writer.stored(value, f"parameter.{place}"), *map(repr, traits)]
        bounds = parameter.bounds and [getattr(bound, "value", bound) for bound in parameter.bounds]
        if parameter.sparse_idx is not None and not parameter.is_complex():
            reach = np.zeros(parameter.shape)
            reach[tuple(parameter.sparse_idx)] = np.inf
            bounds = [-reach, reach]
        if bounds:
            arguments.append("bounds=" + writer.spell([np.array(b, dtype=float) for b in bounds], "bounds"))
        items.append(f"{name!r}: {call(writer.name(parameter_value), arguments)}")
    docstring = "Every parameter's value by name: the one given, or else the one that it had when emitted."
    return function("read_parameters(data, given)", docstring, ["return " + call("", items, "{}")])


def variables_code(writer: Writer, model: Model, variables: list[Any], stand_ins: dict[int, Any]) -> str:
    # Reading a vector of positions shows where every entry, real or imaginary, is kept.
    values, items = model.unpack(np.arange(1.0, model.form.size + 1)), []
    for number, (name, variable) in enumerate(by_name(variables).items()):
        key = stand_ins.get(variable.id, variable).id
        places = np.reshape(values[key], variable.shape) if key in values else np.zeros(variable.shape)
        text = _reading(writer, places.real, f"variable.{number}")
        if variable.is_complex():
            text += " + 1j * " + _reading(writer, places.imag, f"variable.{number}.imag")
        if variable.attributes["PSD"]:
            text = f"{writer.name(semidefinite_part)}({text})"
        elif variable.attributes["NSD"]:
            text = f"-{writer.name(semidefinite_part)}(-({text}))"
        items.append(f"{name!r}: {text}")
    return function(
        "read_variables(data, x)", "The model's variables by name.", ["return " + call("", items, "{}")]
    )


def _reading(writer: Writer, places: Array, path: str) -> str:
    flat = places.ravel().astype(np.int64)
    if flat.size and flat[0] > 0 and (np.diff(flat) == 1).all():
        return f"x[{flat[0] - 1}:{flat[-1]}]" + f".reshape({places.shape})" * (places.ndim != 1)
    return f"{writer.name(entries_of)}(x, {writer.stored(flat.reshape(places.shape), path)})"
