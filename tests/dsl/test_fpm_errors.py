"""Bad models are refused with a place, a cause and, where there is one, a remedy."""

import time

import numpy as np
import pytest

import fpmodel as fp
from fpmodel.dsl import parser

HEAD = "data A = [[1, 2, 3], [4, 5, 6]]\nparameter weight = 1\nvariable x[3]\n"


def underlined(message):
    """The text above the carets."""
    line, carets = message.split("\n")[-2:]
    return line[carets.index("^") : len(carets)]


def test_the_form_of_a_message(refusal, tmp_path):
    assert refusal(HEAD + "minimize wieght * norm1(x)") == (
        f"{tmp_path / 'model.fpm'}:4:10: Unknown name 'wieght'. Did you mean 'weight'?\n"
        "  4 | minimize wieght * norm1(x)\n"
        "    |          ^^^^^^"
    )


@pytest.mark.parametrize(
    ("text", "place", "words"),
    [
        ("minimze sum(x)", "minimze", "Did you mean 'minimize'?"),
        ("min sum(x)", "min", "Did you mean 'minimize'?"),
        ("minimize sum(x", "(", "never closed"),
        ("minimize sum(x\nsubject to\n x >= 0", "(", "still open on line 5"),
        ("minimize sum(x]", "]", "The open bracket is '('"),
        ("minimize sum(x))", ")", "No bracket is open"),
        ("minimize 2 x[0]", "x", "such as * missing"),
        ("minimize x[0] +\n x[1]", "+", "in brackets"),
        ("minimize x[0]\n + x[1]", "+ x[1]", "continue the line above"),
        ("minimize cp.norm(x)", "(", "as in norm(x)"),
        ("minimize |x|", "|", "abs(x)"),
        ("minimize sum(x²)", "x²", "x^2"),
        ("minimize sum(A^T @ x)", "A^T", "A.T"),
        ('data b = "b.csv', '"', "closing quote"),
        ("variable y(3)", "(", "variable x[n]"),
        ("variable y, z", "z", "one name"),
        ("variable in", "in", "another name"),
        ("variable y integer", "integer", "continuous"),
        ("variable y nonnegative", "nonnegative", "Did you mean 'nonneg'?"),
        ("variable Y[2, 2] psd", "psd", "Did you mean 'PSD'?"),
        ("variable Y[2, 3] symmetric", "symmetric", "square"),
        ("variable y[2.5]", "2.5", "whole number"),
        ("variable y[0]", "0", "at least 1"),
        ("variable y[x[0]]", "x[0]", "depend on the variable x"),
        ("variable x", "x", "already declared on line 3"),
        ("parameter p[2] = [1, 2, 3]", "[2]", "(2,), but the value's is (3,)"),
        ("data b", "b", "--data b=FILE"),
        ('data b = "model.fmp"', '"model.fmp"', "Did you mean 'model.fpm'?"),
        ('data b = "."', '"."', "a folder"),
        ('data b = "b.csv", colum="y"', "colum", "Did you mean 'column'?"),
        ("minimize sum(y)\nvariable y", "y", "before it is declared"),
        ("minimize sum(a @ x)", "a", "Did you mean 'A'?"),
        ("minimize sumsquares(x)", "sumsquares", "Did you mean 'sum_squares'?"),
        ("minimize x(1)", "x", "not a function"),
        ("minimize sum(x, axs=0)", "sum(x, axs=0)", "Did you mean 'axis'?"),
        ("minimize max(x, 0)", "max(x, 0)", "maximum(a, b)"),
        ("minimize quad_form(x, A)", "quad_form(x, A)", "(3,), (2, 3)"),
        ("minimize sum(A.T @ x)", "@", "(3, 2) and (3,)"),
        ("minimize sum(A @ x - [1, 2, 3])", "-", "(2,) and (3,)"),
        ("minimize sum(A * A.T)", "*", "write @"),
        ("minimize x[3]", "x[3]", "Indices start at 0"),
        ('minimize A["age"] @ x', 'A["age"]', 'column="age"'),
        ("minimize x", "x", "shape (3,)"),
        ("minimize x[0] / (weight - 1)", "/", "divides by zero"),
        ("minimize x[0] * sqrt(-1)", "sqrt(-1)", "NaN"),
        ("parameter P = eye(3)\nminimize quad_form(x, P)", "quad_form(x, P)", "Add PSD"),
        ("minimize x[0]^inf", "x[0]^inf", "between 0.001 and 1000"),
        ("minimize sum([1, 2]^x)", "[1, 2]^x", "(2,) and (3,)"),
        ("minimize (-1)^x[0]", "(-1)^x[0]", "must be positive"),
        ("minimize x[0] * mean(A, inf)", "mean(A, inf)", "'axis' of mean must be a whole number"),
        ("minimize x[0]\nmaximize x[1]", "maximize", "one objective"),
        ("minimize norm(x) + 2 * sqrt(abs(x[0]))", "sqrt(abs(x[0]))", "convex"),
        ("let area = x[0] * x[1]\nminimize area + 1", "x[0] * x[1]", "convex"),
        ("maximize norm(x)", "norm(x)", "convex"),
        ("s.t. norm(x) >= 1", "norm(x) >= 1", "convex"),
        ("x >= 0", "x >= 0", "subject to"),
        ("s.t. sum(x) = 1", "=", "Write =="),
        ("s.t. x =< 1", "=", "<= or >="),
        ("s.t. x < 1", "<", "Write <="),
        ("s.t. x != 1", "!=", "not a convex constraint"),
        ("s.t. x <= [1, 2]", "<=", "(3,) and (2,)"),
        ("s.t. sum(x)", "sum(x)", "not a constraint"),
        ("s.t. weight >= 2", "weight >= 2", "no variable"),
        ("s.t. x in [0, 1]", "x in [0, 1]", "a <= x <= b"),
        ("s.t. x in Fix(A)", "Fix(A)", "An operator"),
        ("s.t. 2 * x in argmin(norm(x))", "2 * x in argmin(norm(x))", "a variable of the inner problem"),
        ("operator T = A", "A", "not an operator"),
        ("s.t. a: x >= 0\na: x <= 1", "a", "already on line 4"),
        ("s.t. x[i + 1] >= x[i] for i in range(3)", "x[i + 1]", "Here i = 2"),
        ("s.t. x[i] >= 0 for i in 3", "3", "range(n)"),
        ("s.t. x >= 0 for x in range(2)", "x", "already in use"),
    ],
)
def test_mistakes(refusal, text, place, words):
    message = refusal(HEAD + text)
    assert words in message.rpartition("\n  ")[0].rpartition("\n  ")[0]
    assert underlined(message) == place


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "eval('1')",
        "open('f')",
        "x.__class__",
        "x.value",
        "set_num_threads(1)",
        "Problem(x)",
    ],
)
def test_python_is_out_of_reach(refusal, text):
    message = refusal(f"{HEAD}let y = {text}")
    assert "Unknown function" in message or "Only T, H, shape and size" in message


def doubling(first, step, times):
    return f"let a0 = {first}\n" + "".join(
        f"let a{k + 1} = {step.replace('#', f'a{k}')}\n" for k in range(times)
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        pytest.param("#" * 11 * 2**20, "limit for its kind is 10 MB", id="file"),
        pytest.param("let y = " + "(" * 5000, "nested more than 100", id="brackets"),
        pytest.param("let y = " + "-" * 5000 + "x", "nested more than 100", id="signs"),
        pytest.param("let y = A" + ".T" * 5000, "nested more than 100", id="dots"),
        pytest.param("let y = x" + " * 2" * 5000, "nested more than 100", id="product"),
        pytest.param(doubling("x", "abs(#)", 300), "nested more than 100", id="chain"),
        pytest.param(doubling("x", "abs(#) + abs(#)", 60), "operations", id="doubled expression"),
        pytest.param(doubling("1", "[#, #]", 60), "operations", id="doubled list"),
        ("variable y[100000, 100000]", "limit is 100,000,000"),
        ("let y = eye(1e6)", "limit is 100,000,000"),
        ("let y = ones(1e5)[:, None] * ones(1e5)", "limit is 100,000,000"),
        ("let y = ones(1e5, 1) @ ones(1, 1e5)", "limit is 100,000,000"),
        ("let y = outer(ones(1e5), ones(1e5))", "limit is 100,000,000"),
        ("let y = diag(ones(1e5))", "limit is 100,000,000"),
        ("let y = broadcast_to(x, (1e9, 3))", "limit is 100,000,000"),
        ("let y = sum(range(1e12))", "limit is 100,000,000"),
        ("let y = 9^9^9^9", "too large"),
        ("s.t. x >= i for i in range(1e9)", "limit is 1,000,000"),
        ("s.t. sum(i * x[0] for j in range(1e4)) >= i for i in range(1e4)", "limit is 1,000,000"),
    ],
)
def test_limits_refuse_at_once(refusal, text, words):
    start = time.process_time()
    message = refusal(HEAD + text)
    assert words in message
    assert len(message) < 600
    assert time.process_time() - start < 2


def test_nesting_up_to_the_limit_works(load):
    assert load("variable x\nminimize " + "abs(" * 99 + "x" + ")" * 99).is_dcp()


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"wieght": 2}, "Did you mean 'weight'?"),
        ({"x": 2}, "It has: A, weight"),
        ({"A": [[1, 2], [3]]}, "differ in length"),
        ({"A": np.array([[1, 2], [3, np.nan]])}, "row 2, column 2"),
        ({"A": {"a": 1}}, "numbers only"),
        ({"A": []}, "empty"),
        ({"weight": -1}, "convex"),
    ],
)
def test_bad_keywords(refusal, values, words):
    assert words in refusal(HEAD + "minimize weight * norm(A @ x)", **values)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "nothing to solve"),
        (b"variable x", "nothing to solve"),
        (b"PK\3\4\0\0" + b"\xff" * 99, "not a text file"),
    ],
)
def test_files_that_hold_no_model(refusal, content, words):
    assert words in refusal(content)


def test_a_missing_model(tmp_path):
    with pytest.raises(fp.ModelError, match="There is no file"):
        fp.load(tmp_path / "absent.fpm")


def test_control_codes_never_reach_the_terminal(refusal):
    assert "\x1b" not in refusal("variable x \x1b[2J")
    assert "\x1b" not in refusal('data A = "\x1b[2J.csv"')


def test_the_parser_comes_back_from_its_cache_or_does_without(refusal, tmp_path, monkeypatch):
    monkeypatch.setenv("FPMODEL_CACHE_DIR", str(tmp_path / "cache"))
    messages = set()
    for damage in (False, True, False):
        parser._lark.cache_clear()
        messages.add(refusal(HEAD + "minimize wieght * norm1(x)"))
        (stored,) = (tmp_path / "cache").iterdir()
        stored.write_bytes(stored.read_bytes()[: 99 if damage else None])
    assert len(messages) == 1
