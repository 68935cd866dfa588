"""What the language means, against NumPy and cvxpy."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import fpmodel as fp

rng = np.random.default_rng(0)
VALUES = {"M": rng.uniform(1, 2, (3, 4)), "v": rng.uniform(1, 2, 4), "C": rng.uniform(1, 2, (2, 3, 4))}
AS_DATA = "data M\ndata v\ndata C\n"
AS_VARIABLES = "variable M[3, 4]\nvariable v[4]\nvariable C[2, 3, 4]\n"


def value_of(load, text, declarations, **given):
    """An expression's value, with variables set to VALUES."""
    problem = load(f"{declarations}variable z\nsubject to\n  0 * z + ({text}) <= inf", **given)
    for variable in problem.variables():
        variable.value = VALUES.get(variable.name(), 0.0)
    return problem.constraints[0].args[0].value


def solved(problem):
    problem.solve(solver="CLARABEL")
    return {variable.name(): variable.value for variable in problem.variables()}


AFFINE = """
    M[1]; M[-1, 2]; M[:, 1:3]; M[::2, ::-1]; M.T; M.T[1:, 0]; v[[0, 2]]; M[[0, 2], [1, 3]]; M[[2, 0]]
    v[:, None]; v[None, 1:]; C[..., 0]; C[1, :, None, 2]; C.T; M[[0, 1], None]
    M + v; v - M; 2 * M - 1; -v + +v / 4
    M * [1, 2, 3, 4]; M * [[1], [2], [3]]; M / [1, 2, 4, 8]; M @ [1, 2, 3, 4]; [[1, 2, 3], [4, 5, 6]] @ M
    [1, 2, 3] @ M @ [1, 0, 0, 1]; v[:3, None] + v; C + M; C @ [1, 2, 3, 4]; 1 - 2 - v; 8 / 4 / 2 * v
    -2**2 * v
    2**-1 * v; 2**3**2 * v; 7 // 2 * v + 7 % 4; v[[True, False, True, False]]; M.shape[1] * v; v * M.size
"""


@pytest.mark.parametrize(
    "text", [text.strip() for line in AFFINE.split("\n") for text in line.split(";") if text]
)
def test_operators_and_indexing_follow_numpy(load, text):
    expected = eval(text.replace("[1, 2, 3] @", "np.array([1, 2, 3]) @"), {"np": np}, VALUES)
    for actual in (value_of(load, text, AS_DATA, **VALUES), value_of(load, text, AS_VARIABLES)):
        assert np.shape(actual) == np.shape(expected)
        assert_allclose(actual, expected)


@pytest.mark.parametrize(
    "text",
    [
        *(
            "norm(v)",
            "norm(v, 1)",
            "norm(M, 'fro')",
            "norm(M, 'nuc')",
            "norm(v, inf)",
            "norm(M, p=2, axis=0)",
        ),
        *("sum(M, axis=1)", "max(M, axis=0)", "mean(M)", "std(v)", "huber(v, M=1.5)", "sum_largest(v, 2)"),
        *("maximum(v, 1.5, 1.2)", "hstack([v, M[0]])", "vstack([v, M])", "bmat([[M, M], [M, M]])", "diag(v)"),
        *(
            "reshape(M, (2, 6), order='C')",
            "diff(M, axis=1)",
            "cumsum(v)",
            "log_sum_exp(v)",
            "tv(M)",
            "power(v, 3)",
        ),
        *("kl_div(v, 2)", "einsum('ij->j', M)", "quad_over_lin(v, 2)", "multiply(2, v)", "sum([v[0], v[1]])"),
    ],
)
def test_functions_are_cvxpys(load, text):
    constants = {name: cp.Constant(value) for name, value in VALUES.items()}
    expected = eval(text, {**vars(cp), "inf": np.inf}, constants).value
    assert_allclose(value_of(load, text, AS_DATA, **VALUES), expected)
    assert_allclose(value_of(load, text, AS_VARIABLES), expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sum(v[i] * i for i in range(4))", VALUES["v"] @ np.arange(4)),
        (
            "sum(M[i, j] for i in range(3) for j in range(4) if i < j and not j == 3)",
            np.triu(VALUES["M"], 1)[:, :3].sum(),
        ),
        ("sum(row for row in M)", VALUES["M"].sum(axis=0)),
        ("sum(M[i, j] for i, j in [[0, 1], [2, 3]])", VALUES["M"][0, 1] + VALUES["M"][2, 3]),
        ("sum(v[i] for i in range(4) if i in [0, 3] or i == 1)", VALUES["v"][[0, 1, 3]].sum()),
        ("sum(v[i] for i in range(0)) + sum(v[4:])", 0),
        ("max(v[i] for i in range(1, 4, 2))", VALUES["v"][1::2].max()),
        ("[[v[0], 1], [2, v[1]]]", [[VALUES["v"][0], 1], [2, VALUES["v"][1]]]),
        ("v^2 + 2^v", VALUES["v"] ** 2 + 2 ** VALUES["v"]),
        ("vec(M)", VALUES["M"].ravel(order="F")),
        ("rows(M) * 100 + columns(M) * 10 + size(v) + len(v)", 348),
        ("v[4 / 2] − 2 × v[0]", VALUES["v"][2] - 2 * VALUES["v"][0]),
        ("(eye(2) + ones(2, 2) + zeros((2, 2))) @ linspace(0, 1, 2) + arange(2)", [1, 3]),
        ("(arange(3) > 0) + (arange(3) > 1)", [0, 1, 2]),
    ],
)
def test_loops_lists_and_helpers(load, text, expected):
    assert_allclose(value_of(load, text, AS_DATA, **VALUES), expected)
    assert_allclose(value_of(load, text, AS_VARIABLES), expected)


@pytest.mark.parametrize(
    "text", ["M @ v", "(2 * M).T[1:] @ v[:3]", "M[1] * v", "M[0, 1] + v", "sum(M, axis=0)", "M - v"]
)
def test_sparse_data_acts_as_dense_data_does(load, text):
    declarations = "data M\nvariable v[4]\n"
    expected = value_of(load, text, declarations, M=VALUES["M"])
    assert_allclose(value_of(load, text, declarations, M=sp.csc_matrix(VALUES["M"])), expected)


def test_sparse_data_stays_sparse(load):
    problem = load("data A\nvariable x[rows(A)]\nminimize norm((2 * A - A.T) @ x)", A=sp.eye_array(50_000))
    assert [sp.issparse(constant.value) for constant in problem.constants()] == [True]


@pytest.mark.parametrize(
    "text",
    [
        "variable x[2]\nminimize -sum(x)\nsubject to\n  x <= [1, 2]\n",
        "variable x[2]\r\nminimise −sum(x)\r\ns.t. x ≤ [1, 2]",
        "variable x[2]\rmaximize sum(x) subject to [1, 2] ≥ x",
        "\n# note\nvariable\u00a0x[2]\nMaximise:\n\tsum(\n x  # all of it\n\n)\n"
        "Subject to:\n  -9 <= x <= [1,\n 2,]",
        "variable x[2] nonneg, bounds=[None, [1, 2]]\nmaximize sum(x)",
        "data data = [1, 2]\nvariable x[2]\nmaximize sum(x)\nsubject to\n  x[i] <= data[i] for i in range(2)",
    ],
)
def test_spellings_of_one_model(load, text):
    assert_allclose(solved(load(text))["x"], [1, 2], atol=1e-6)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings_of_a_model(load, encoding):
    text = "variable größe\r\nminimize größe\r\nsubject to\r\n  größe ≥ 3\r\n"
    assert solved(load(text.encode(encoding))) == {"größe": pytest.approx(3)}


@pytest.mark.parametrize(
    ("encoding", "name", "relation"),
    [("cp1252", "größe", ">="), ("cp932", "x", "≧"), ("mac_roman", "x", "≥")],
)
def test_a_legacy_code_page_is_read_with_a_warning(load, encoding, name, relation):
    text = f"variable {name}\nminimize {name}\nsubject to {name} {relation} 3"
    with pytest.warns(UserWarning, match=encoding):
        assert solved(load(text.encode(encoding))) == {name: pytest.approx(3)}


@pytest.mark.filterwarnings("error")
def test_code_pages_that_need_no_warning(load):
    assert list(solved(load("# Größe\nvariable x\nminimize x^2".encode("cp1252")))) == ["x"]
    assert list(solved(load("# encoding: cp1251\nvariable вес\nminimize вес^2".encode("cp1251")))) == ["вес"]


def test_matrix_attributes_and_inequalities(load):
    problem = load(
        "variable X[2, 2] symmetric\nminimize trace(X)\nsubject to\n  X ⪰ [[2, 1], [1, 2]]\n  X << 9 * eye(2)"
    )
    assert_allclose(solved(problem)["X"], [[2, 1], [1, 2]], atol=1e-6)


def test_names_reach_cvxpy(load):
    problem = load(
        "data A = [[1, 2], [3, 4]]\nparameter w = 2\n"
        "variable x[2]\nminimize w * norm1(A.T @ x)\nsubject to\n"
        "  budget: sum(x) == 1\n  box: 0 <= x <= 1\n  row: A[i] @ x >= 0 for i in range(2)\n  x >= -1"
    )
    assert str(problem.objective) == "minimize w * norm1(A.T @ x)"
    assert [c.label for c in problem.constraints] == [
        "budget",
        "box, part 1",
        "box, part 2",
        "row[0]",
        "row[1]",
        "x >= -1 (line 9)",
    ]
    assert "A[1] @ x" in str(problem.constraints[4])


def test_keywords_bind_and_override(load, tmp_path):
    (tmp_path / "t.csv").write_text("p,q\n1,2\n3,4\n")
    text = 'data b = "absent.csv", column="p"\nparameter path = 0\n'
    text += "variable x[2]\nminimize sum_squares(x - b - path)"
    assert_allclose(solved(load(text, b=[5, 6], path=-1))["x"], [4, 5], atol=1e-6)
    assert_allclose(solved(load(text, b=tmp_path / "t.csv"))["x"], [1, 3], atol=1e-6)
    assert_allclose(solved(load(text, b=f"{tmp_path}/t.csv:q"))["x"], [2, 4], atol=1e-6)
    (tmp_path / "u.csv").write_text("other\n7\n8\n")
    with pytest.raises(fp.ModelError, match=r"u\.csv:' for all"):
        load(text, b=tmp_path / "u.csv")
    assert_allclose(solved(load(text, b=f"{tmp_path}/u.csv:"))["x"], [7, 8], atol=1e-6)


def test_parameters_stay_parameters(load):
    problem = load(
        "parameter n = 2\nparameter c[n] = 1 signed\nvariable x[n]\nminimize sum_squares(x - c)", n=3
    )
    problem.param_dict["c"].value = np.array([-1.0, 0, 1])
    assert_allclose(solved(problem)["x"], [-1, 0, 1], atol=1e-6)


def test_a_long_sum_is_one_flat_expression(load):
    problem = load("variable x[3000]\nminimize " + " + ".join(f"x[{i}]" for i in range(3000)))
    assert len(problem.objective.expr.args) == 3000


@pytest.mark.parametrize(
    "definition",
    [
        "project(norm(x) <= 9) @ average(project(x[0] <= 1), project(x[0] >= 3))",
        "average([project(x[0] <= 0), project(x[0] >= 8)], [0.75, 0.25])",
        "average(project(x[0] == c) for c in [1, 2, 3])",
        "relax(project(2 <= x[0] <= 5, x[1] <= 1), 0.5)",
        "prox(weight * abs(x[0]), 0.5) @ gradient_step(0.5 * square(x[0] - 3), step=0.5)",
    ],
)
def test_fixed_points(load, definition):
    problem = load(
        f"parameter weight = 1\nvariable x[2]\noperator T = {definition}\n"
        "minimize sum_squares(x)\nsubject to x in Fix(T)"
    )
    assert_allclose(fp.solve(problem).variables["x"], [2, 0], atol=1e-3)


def test_argmin(load):
    problem = load(
        "variable x[2]\nminimize sum_squares(x)\nsubject to x in argmin(square(sum(x) - 4), 0 <= x[0] <= 1)"
    )
    assert_allclose(fp.solve(problem).variables["x"], [1, 3], atol=1e-3)


def test_importing_fpmodel_loads_no_parser_reader_or_plotter():
    code = "import sys, fpmodel; print({'lark', 'openpyxl', 'PIL', 'matplotlib'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
