"""A long loop is read all at once, and must mean what it means pass by pass."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from fpmodel.dsl import batch
from fpmodel.dsl.model import read_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

random = np.random.default_rng(0)
PLANTS, TOWNS = ["N", "S", "W"], ["Elm", "Ash", "Oak", "Fir"]
GIVEN = {
    "d": random.uniform(1, 2, 6),
    "p": random.uniform(1, 2, 6),
    "A": random.normal(size=(6, 6)),
    "S": sp.csr_array(np.triu(random.normal(size=(6, 6)))),
    "B": random.normal(size=(3, 3)),
    "edges": [[0, 1], [4, 2], [5, 0]],
    "stock": pd.Series([3.0, 4, 5], PLANTS),
    "need": pd.Series([1.0, 2, 3, 4], TOWNS),
    "cost": pd.DataFrame(random.uniform(1, 2, (3, 4)), PLANTS[::-1], sorted(TOWNS)),
}
HEAD = "".join(f"{'parameter' if name == 'p' else 'data'} {name}\n" for name in GIVEN)
HEAD += (
    "variable x[6]\nvariable X[6, 3]\nvariable t\nvariable ship[labels(stock), labels(need)]\nsubject to\n"
)
TOGETHER = """
x[i + 1] - x[i] <= 0.5 for i in range(5)
-1 <= x[i] - x[i - 1] <= d[i] * p[i] for i in range(6)
x[i] == 2 * x[5 - i] / d[i] + i^2 for i in range(5, 0, -2)
t >= abs(x[i] - d[i]) + square(x[i // 2]) for i in range(6)
maximum(x[i], 0, t) + huber(x[i], M=2) <= sqrt(x[i % 3] + 9) for i in range(6)
A[i] @ x <= d[i] for i in range(6)
S[i, :] @ x <= S[i, i] for i in range(6)
row @ x >= 0 for row in A
X[k + 1] == B @ X[k] + x[k] + [1, 2, 3] for k in range(5)
X[k] @ B <= A[k, :3] @ X[k] for k in range(6)
sum(X[:, j]) <= j for j in range(3)
X[i, [2, 0]] <= sum(X[d > 1.5, i]) for i in range(3)
sum(ship[f, ["Oak", "Elm"]]) <= 1 for f in labels(stock)
norm(X[i] - X[i + 1]) + norm(X[i], 1) + sum_squares(X[i, 1:]) + max(X[i]) <= mean(X[i]) for i in range(5)
norm([x[i], t, 1]) <= norm(hstack([d[i], 2]), inf) for i in range(6)
X[i, j] <= d[i] * j for i in range(6) for j in range(3) if i != j and not i + j in [3, 4]
x[i] >= x[j] for i in range(6) for j in range(i + 1, 6) if j == 5 or d[j + 1] > 1.5
x[i] - x[j] <= A[i, j] for i, j in edges
x[e[0]] <= x[e[1]] for e in edges
sum(X[i, j] * B[j, 0] for j in range(3)) <= d[i] for i in range(6)
sum(square(x[j]) for j in range(6) if j <= i) <= 9 for i in range(6)
sum(x[i : i + 3]) <= 2 for i in range(6)
max(x[i : i + 2]) <= sum(x[: i + 1]) for i in range(5)
0 <= d[i] <= x[i] for i in range(6)
ship[f, c] <= cost[f, c] for f in labels(stock) for c in labels(cost, 1) if c != "Ash"
sum(ship[f, :] * cost[f]) <= stock[f] for f in labels(cost)
ship[f] <= need + cost[f, "Elm"] for f in labels(stock) if not f in ["S"]
sum(ship[f, c] for f in labels(stock)) >= need[c] for c in labels(need)[1:]
t >= sum(square(x[i] - d[i]) for i in range(6)) + sum(1 for i in range(4))
t >= max(abs(x[i] - d[i]) for i in range(6)) + sum_squares(X[i] - i for i in range(6))
X[0] >= sum(d[i] * X[i] for i in range(6))
ship["N"] >= sum(cost[f] + t for f in labels(stock))
"""
APART = """
quad_form(X[i], eye(3)) <= 1 for i in range(6)
x[: i + 1] <= i for i in range(6)
(i - 2) * abs(x[i] * (i > 1) + 0 * t) <= 1 for i in range(2, 6) for name in [[[1]]]
"""


def read(tmp_path, monkeypatch, line, least):
    """Each row's name and its left side less its right, at one point; and the number of constraints."""
    monkeypatch.setattr(batch, "LEAST_CONSTRAINTS", least)
    monkeypatch.setattr(batch, "LEAST_TERMS", least)
    (tmp_path / "model.fpm").write_text(f"{HEAD}rule: {line}")
    model = read_model(tmp_path / "model.fpm", GIVEN)
    for variable in model.variables:
        variable.value = np.random.default_rng(1).normal(size=variable.shape)
    rows = []
    for statement in model.statements:
        values = statement.constraint.expr.value * (-1 if statement.is_turned else 1)
        rows += zip(statement.titles(), values if statement.is_batch else [values], strict=True)
    return sorted(rows, key=lambda row: row[0]), model.problem


@pytest.mark.parametrize("line", TOGETHER.strip().splitlines() + APART.strip().splitlines())
def test_both_readings_agree(tmp_path, monkeypatch, line):
    together, whole = read(tmp_path, monkeypatch, line, 2)
    apart, pieces = read(tmp_path, monkeypatch, line, 10**6)
    assert [name for name, _ in together] == [name for name, _ in apart]
    for (_, actual), (_, expected) in zip(together, apart, strict=True):
        assert np.shape(actual) == np.shape(expected)
        assert_allclose(actual, expected, atol=1e-12)
    lengths = [len("".join(map(str, problem.constraints))) for problem in (whole, pieces)]
    assert (len(whole.constraints) < len(pieces.constraints) or lengths[0] != lengths[1]) == (
        line in TOGETHER
    )


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("x[i + 1] >= x[i] for i in range(200)", "Here i = 199"),
        ("x[i] / (i - 150) <= 1 for i in range(200)", "Here i = 150"),
        ("(100 - i) * abs(x[i]) <= 1 for i in range(200)", "Here i = 101"),
        ("i <= 198 <= x[i] for i in range(200)", "Here i = 199"),
        ("sum(x[i / 2] for i in range(200)) <= 1", "Here i = 1"),
    ],
)
def test_a_mistake_is_shown_with_its_pass(refusal, line, words):
    assert words in refusal(f"variable x[200]\nsubject to {line}")


def test_a_long_loop_is_one_constraint(load):
    problem = load("variable x[20001]\nsubject to step: x[i + 1] - x[i] <= 1 for i in range(20000)")
    assert [(c.label, c.shape) for c in problem.constraints] == [("step", (20000,))]
