"""Rewrites a Program for a listing: without repeated work, and with its matrices and objects as values."""

from collections.abc import Iterator
from typing import Any

from .holders import Method
from .nodes import Block, Leave, Node, Program, blocks_in
from .recorder import identity_of


def tidy(program: Program) -> None:
    _without_twins(program)
    _with_matrices(program)
    _with_objects(program)
    _sink(program)


def nodes_in(item: Any) -> Iterator[Node]:
    """In the order in which they run."""
    if type(item) is Node:
        yield item
    for inner in item.body if type(item) is Block else ():
        yield from nodes_in(inner)


def _without_twins(program: Program) -> None:
    """Cells that begin alike and move alike are one, and so is what is computed from them."""
    nodes, blocks = list(nodes_in(program.block)), list(blocks_in(program.block))
    moves = {cell: (block, new) for block in blocks for cell, new in block.moves}
    first: dict[Node, Node] = {}
    moved: dict[Node, Any] = {}

    def value(node: Node) -> Any:
        is_even = node.op == "constant" and node.detail is not None
        return (node.shape, node.truth, node.detail) if is_even else first.get(node, node)

    # All cells are taken to move alike until they are seen not to.
    while True:
        seen: dict[Any, Node] = {}
        for node in nodes:
            move = (moves.get(node, [node])[0], moved.get(node)) if node.op == "cell" else None
            key = node.op, identity_of(node.detail), node.block, node.truth, move, *map(value, node.args)
            is_alias = (
                node.op == "reshape" and node.args[0].shape == node.shape and node.args[0].op != "constant"
            )
            first[node] = first.get(node.args[0], node.args[0]) if is_alias else seen.setdefault(key, node)
        kinds: dict[Any, int] = {}
        now = {
            cell: kinds.setdefault((value(cell), value(new)), len(kinds)) for cell, (_, new) in moves.items()
        }
        if now == moved:
            break
        moved = now
    for node in nodes:
        node.args = tuple(first.get(arg, arg) for arg in node.args)
        if (
            node.name
            and first[node].op != "input"
            and (not first[node].name or first[node].name.endswith(node.name))
        ):
            first[node].name = node.name
    for block in blocks:
        block.moves = [
            (cell, first.get(new, new)) for cell, new in block.moves if first.get(cell, cell) is cell
        ]
        for item in block.body:
            if type(item) is Leave:
                item.unless = first.get(item.unless, item.unless)
    program.outputs = {name: first.get(node, node) for name, node in program.outputs.items()}


def _with_objects(program: Program) -> None:
    """Calls of methods become calls on objects, each of which is built once, before it is first needed."""
    objects: dict[int, Node] = {}
    whole, live = program.block, program.live()
    for item in list(whole.body):
        for node in nodes_in(item):
            if node in live and node.op == "call" and type(method := node.detail.function) is Method:
                if id(method.owner) not in objects:
                    made = Node("object", node.args[method.arity :], (), method.owner, whole, False)
                    objects[id(method.owner)], made.name = made, method.label
                node.op, node.detail = "method", method.name
                node.args = (objects[id(method.owner)], *node.args[: method.arity])
    for made in objects.values():
        _place(made, whole)


def _with_matrices(program: Program) -> None:
    """Sparse products become products with matrices, each of which is built once its values are known."""
    matrices: dict[Any, Node] = {}
    live = program.live()
    for node in [node for node in nodes_in(program.block) if node in live]:
        if node.op not in ("product", "adjoint_product"):
            continue
        (values, x), pattern = node.args, node.detail
        key = id(pattern), values.value.tobytes() if values.op == "constant" else values
        if key not in matrices:
            matrix = matrices[key] = Node("matrix", (values,), pattern.shape, pattern, values.block, False)
            is_squared = values.op == "multiply" and values.args[0] is values.args[1]
            matrix.name = (pattern.name or "matrix") + "_squared" * is_squared
        node.op, node.args = "matmul", (matrices[key], x) if node.op == "product" else (x, matrices[key])
    for matrix in matrices.values():
        _place(matrix, matrix.block)


def _place(made: Node, block: Block) -> None:
    """Just before its first use."""
    place = next(k for k, item in enumerate(block.body) if any(made in node.args for node in nodes_in(item)))
    block.body.insert(place, made)


def read_in(item: Any) -> set[Node]:
    read = {arg for node in nodes_in(item) for arg in node.args}
    for block in blocks_in(item) if type(item) is Block else ():
        read |= {new for _, new in block.moves} | {line.unless for line in block.body if type(line) is Leave}
    return read | {item.unless} if type(item) is Leave else read


def _sink(program: Program) -> None:
    """What only later stages need is computed after the first stage, out of the way of whoever reads that.

    The stages stand in one loop, whose few turns are attempts rather than steps.
    """
    whole = program.block
    loops = [item for item in whole.body if type(item) is Block and item.kind == "loop"]
    stages = [
        k for loop in loops[-1:] for k, item in enumerate(loop.body) if type(item) is Block and _steps(item)
    ]
    if len(stages) < 2:
        return
    loop, live, place = loops[-1], program.live(), whole.body.index(loops[-1])
    others = [*loop.body[: stages[0] + 1], *whole.body[place + 1 :]]
    early = {*program.outputs.values(), *(new for block in (whole, loop) for _, new in block.moves)}
    early = early.union(*map(read_in, others))
    sunk = []
    for item in reversed(whole.body[:place]):
        if type(item) is Node and item.op != "cell" and item not in early:
            item.block = loop
            sunk.append(item)
        elif type(item) is not Node or item in live:
            early |= read_in(item)
    whole.body = [item for item in whole.body if type(item) is not Node or item.block is not loop]
    loop.body[stages[0] + 1 : stages[0] + 1] = ["What the later stages need.", *reversed(sunk)]


def _steps(block: Block) -> bool:
    return any(inner.kind == "loop" for inner in blocks_in(block))
