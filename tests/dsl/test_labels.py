"""Labelled tables join by name, so that the order of their rows and columns never matters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fpmodel as fp
from fpmodel.dsl.align import Aligner
from fpmodel.dsl.labels import axes_of, bare
from fpmodel.dsl.model import read_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

random = np.random.default_rng(0)
PLANTS, TOWNS = ["N", "S", "W"], ["Elm", "Ash", "Oak"]
a, b = (pd.Series(random.uniform(1, 2, 3), PLANTS) for _ in range(2))
v = pd.Series(random.uniform(1, 2, 3), TOWNS)
M, K = (pd.DataFrame(random.uniform(1, 2, (3, 3)), PLANTS, TOWNS) for _ in range(2))
P = M @ M.T
SHUFFLED = {
    "a": a,
    "b": b.iloc[[2, 0, 1]],
    "v": v.iloc[[1, 2, 0]],
    "M": M,
    "K": K.iloc[[1, 0, 2], [2, 1, 0]],
    "P": P.iloc[[2, 1, 0], [1, 2, 0]],
}
DATA = "".join(f"data {name}\n" for name in SHUFFLED)
VARIABLES = DATA.replace("data a\n", "data a0\nvariable a[labels(a0)]\n").replace(
    "data M\n", "data M0\nvariable M[labels(M0), labels(M0, 1)]\n"
)


@pytest.fixture
def evaluate(tmp_path):
    """An expression's value as pandas holds it, with a and M as data, as parameters or as variables."""

    def evaluate(text, kind="data"):
        head = VARIABLES if kind == "variable" else DATA.replace("data", kind)
        given = {
            name + "0" * (kind == "variable" and name in "aM"): value for name, value in SHUFFLED.items()
        }
        (tmp_path / "model.fpm").write_text(f"{head}let y = {text}\nvariable t\nminimize t")
        names = read_model(tmp_path / "model.fpm", given).names
        if kind == "variable":
            names["a"].value.value, names["M"].value.value = a.to_numpy(), M.to_numpy()
        found = Aligner().array(names["y"])
        value = getattr(bare(found), "value", bare(found))
        labels = [None if axis is None else list(axis) for axis in axes_of(found)]
        return {1: pd.Series, 2: pd.DataFrame}[len(labels)](value, *labels) if labels else value

    return evaluate


CASES = {
    "a + b - 1": a + b - 1,
    "-b * a / b^2": -a / b,
    "M * K + v": M * K + v,
    "M - b": M.sub(b, axis=0),
    "b[:, None] * M": M.mul(b, axis=0),
    "M + K.T": M + K,
    "a[:, None] + v": pd.DataFrame(np.add.outer(a.values, v.values), PLANTS, TOWNS),
    "M @ v": M @ v,
    "b @ M": b @ M,
    "K.T @ M": K.T @ M,
    "matmul(a, b) + vdot(M, K)": a @ b + (M * K).sum().sum(),
    "sum(M, axis=0) + v": M.sum() + v,
    "max(K, axis=0) + min(M, axis=1) @ M": K.max() + M.min(axis=1) @ M,
    "norm(M, 2, axis=1) + b": np.sqrt((M**2).sum(axis=1)) + b,
    "M - mean(K, axis=1, keepdims=True)": M.sub(K.mean(axis=1), axis=0),
    "maximum(a, b, 1.5) + kl_div(a, b)": np.maximum(np.maximum(a, b), 1.5) + a * np.log(a / b) - a + b,
    "quad_form(a, K @ K.T)": a @ K @ K.T @ a,
    "diag(P) + a + trace(P)": pd.Series(np.diag(P), PLANTS) + a + np.trace(P),
    "inv(P) @ a": pd.Series(np.linalg.solve(P, a), PLANTS),
    "cov(K) @ M.T": K.cov() @ M.T,
    "outer(b, v) + M": M + np.outer(b, v),
    "vstack([a, b]).T[:, 1] + [a, b][0]": a + b,
    "sum([a, b], axis=0)": a + b,
    "hstack([a, v]) - hstack([v, b])": pd.concat([a - b, 0 * v]),
    'M["S", "Oak"] + K["S"]': M.loc["S", "Oak"] + K.loc["S"],
    'M[["W", "N"], ["Oak", "Elm"]]': M.loc[["W", "N"], ["Oak", "Elm"]],
    'K[labels(a), "Ash"]': K["Ash"],
    "a[b > 1.5]": a[b > 1.5],
    "sum(M[K > 1.5] * K[K > 1.5])": (M * K)[K > 1.5].sum().sum(),
    "[a[p] * b[p] for p in labels(b)] + a": a * b + a,
    '[b[p] for p in labels(a) if p != "S"]': b[["N", "W"]],
    "[row @ v for row in K] + a": K @ v + a,
    "sum(M[p] * b[p] for p in labels(K))": b @ M,
    "[a[p] for p in labels(b)[b > 1.5]]": a[b > 1.5],
    "a[1:] - a[:-1]": a.diff()[1:],
    "diff(a) + cumsum(a)[1:]": (a.diff() + a.cumsum())[1:],
    "a - a[::-1]": a - a.values[::-1],
    "a - hstack([a[1:], a[:1]])": a - np.roll(a, -1),
    "ones(labels(v)) * size(labels(v))": 0 * v + 3,
}


@pytest.mark.parametrize("kind", ["data", "parameter", "variable"])
@pytest.mark.parametrize("text", CASES)
def test_expressions_agree_with_pandas(evaluate, text, kind):
    if kind == "parameter" and text.startswith("quad_form"):
        text = "quad_form(a, psd_wrap(K @ K.T))"
    actual, expected = evaluate(text, kind), CASES[text.replace("psd_wrap(K @ K.T)", "K @ K.T")]
    assert np.shape(actual) == np.shape(expected)
    assert_allclose(actual.reindex_like(expected) if np.ndim(expected) else actual, expected)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a + v", "only a has 'N', 'S', 'W'; only v has 'Ash', 'Oak', 'Elm'"),
        ('a[["N", "S"]] <= b', r"only b has 'W'\. To use only some"),
        ("M @ a", "Is a transpose"),
        ('a[1:] + b[["W", "N"]]', "only a has 'S'; only the list has 'N'"),
        ('a["n"]', "Did you mean 'N'"),
        ('M["Elm"]', r'Index it as \[:, "Elm"\]'),
        ('[1 for p in labels(v) if p != "Oka"]', "Did you mean 'Oak'"),
        ("labels(a, 1)", "no axis 1"),
        ("labels([1, 2])", "has no labels"),
        ("labels(a) + 1", "not a list of labels"),
    ],
)
def test_mistakes(evaluate, text, words):
    with pytest.raises(fp.ModelError, match=words):
        evaluate(text)


@pytest.mark.parametrize(
    "text",
    [
        "[a[i] * b[i] for i in range(3)]",
        "(a + [1, 2, 3]) @ vec(b)",
        "vec(M) @ vec(K)",
        "cumsum(a) - cumsum(b)",
    ],
)
def test_two_orders_that_are_both_used_by_position_get_a_warning(evaluate, text):
    with pytest.warns(UserWarning, match="line 7: . and . have the same labels in different orders"):
        evaluate(text)


def test_an_unlabelled_variable_between_two_orders_gets_a_warning(load):
    with pytest.warns(UserWarning, match="Size variables and loops with labels"):
        load("data a\ndata b\nvariable x[3]\nmaximize a @ x\nsubject to x <= b", a=a, b=SHUFFLED["b"])


def test_a_number_that_is_also_a_label(load):
    model, months = "data d\nvariable x[labels(d)]\nminimize x[{}]", pd.Series([5, 6, 7], [1, 2, 3])
    with pytest.warns(UserWarning, match='For the label 1, write "1"'):
        load(model.format(1), d=months)
    with pytest.raises(fp.ModelError, match='For the label 3, write "3"'):
        load(model.format(3), d=months)


def test_bounds_shapes_and_semidefinite_parameters_line_up(load):
    problem = load(
        'data b\ndata a[["W", "S", "N"]]\nparameter P PSD\nvariable x[labels(a)] bounds=[b, None]\n'
        "minimize quad_form(x, P) + a @ x",
        **{name: SHUFFLED[name] for name in "abP"},
    )
    result = fp.solve(problem)
    assert_allclose(result.variables["x"], b[::-1])
    assert_allclose(result.value, b @ P @ b + a @ b)


LONG = "from,to,cost,time\nN,Ash,4,1\nS,Elm,3,2\nN,Elm,1,3\n"


@pytest.fixture
def table(tmp_path):
    """The labels and values that a `data` line gives for a file's text, or for a value from Python."""

    def table(content, options, shape="", **given):
        (tmp_path / "t.csv").write_text(content, encoding="utf-8")
        (tmp_path / "model.fpm").write_text(f'data d{shape} = "t.csv" {options}\nvariable t\nminimize t')
        found = read_model(tmp_path / "model.fpm", given).names["d"]
        return [axis and list(axis) for axis in axes_of(found)], bare(found).tolist()

    return table


@pytest.mark.parametrize(
    ("content", "options", "labels", "values"),
    [
        ("zip,n\n007,1\n NA ,2\n1e3,3", 'labels="zip"', [["007", "NA", "1e3"]], [1, 2, 3]),
        ("Item,1,2\nA\u00a0 b,5,6", 'labels="item"', [["A b"], ["1", "2"]], [[5, 6]]),
        (",10115,20095\nA,5,6\nB,7,8", "labels=1", [["A", "B"], ["10115", "20095"]], [[5, 6], [7, 8]]),
        ("A,5,9\nB,7,8", "labels=1, column=3", [["A", "B"]], [9, 8]),
        ("p,q\n1,2\n3,4", "labels=[]", [None, ["p", "q"]], [[1, 2], [3, 4]]),
        ("p,q\n1,2", "labels=[]", [["p", "q"]], [1, 2]),
        ("k,n\nA,1", 'labels="k", matrix=True', [["A"], ["n"]], [[1]]),
        ("year,n\n2023,1\n2024,2", 'labels="year", column="year"', [["2023", "2024"]], [2023, 2024]),
        ("k,n\nA,1\nB,2\nAll,3", 'labels="k", without_rows="all"', [["A", "B"]], [1, 2]),
        (
            LONG,
            'labels=["from", "to"], column="cost", missing=9',
            [["N", "S"], ["Ash", "Elm"]],
            [[4, 1], [9, 3]],
        ),
    ],
)
def test_tables(table, content, options, labels, values):
    assert table(content, options) == (labels, values)


def test_a_long_table_fills_a_declared_shape(table):
    shape = '[["S", "W", "N"], ["Elm", "Ash"]]'
    assert table(LONG, 'labels=[1, 2], column="time", missing=0', shape)[1] == [[2, 0], [0, 0], [3, 1]]


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (LONG, 'labels=["from", "to"], column="cost"', "no row for 'S', 'Ash'.*missing=0"),
        (
            LONG + "S,Elm,1,1",
            "labels=[1, 2], column=3, missing=0",
            "row 5.*'S', 'Elm' is repeated from row 3",
        ),
        (LONG, 'labels="from", column="cost"', "row 4.*'N' is repeated from row 2.*both columns"),
        ("k,n\nA,1\n,5", 'labels="k"', r"row 3, column 1 \(k\): the row has no label"),
        ("k,n,n\nA,1,2", 'labels="k"', "two columns called 'n'"),
        ("Make,1,2,3\nA,5,9,6\nB,7,8,1", "labels=1", "may be a header"),
    ],
)
def test_table_refusals(table, content, options, words):
    with pytest.raises(fp.ModelError, match=words):
        table(content, options)


def test_values_from_python_keep_or_take_labels(table):
    options, frame = (
        'labels=["from", "to"], column="cost", missing=0',
        pd.DataFrame({"to": ["x", "y"], "from": ["B", "A"], "cost": [1, None], "note": ["", "new"]}),
    )
    expected = [["B", "A"], ["x", "y"]], [[1, 0], [0, 0]]
    assert table(LONG, options, d=frame) == expected
    assert table(LONG, options, d=frame.set_index(["to", "from"])["cost"]) == expected
    assert table(LONG, options, d=frame.pivot(index="from", columns="to", values="cost")[::-1]) == expected
    assert table(LONG, options, d=[[1, 2], [3, 4]]) == ([["N", "S"], ["Ash", "Elm"]], [[1, 2], [3, 4]])
    days = pd.Series(pd.to_datetime(["2024-01-02"]), pd.to_datetime(["2024-01-01"]))
    assert table("", "", d=days) == ([["2024-01-01"]], [45293])
    assert table("", "", d=pd.DataFrame([[1], [2]])) == ([None, None], [[1], [2]])
    with pytest.raises(fp.ModelError, match="row 'B': the value is missing"):
        table("", "", d=pd.Series({"A": 1, "B": None}))


@pytest.mark.parametrize("second", ["town,n\nElm,1\nASH,2", "Elm,Ash\n1,2"])
def test_files_without_labels_whose_names_differ_in_order(load, tmp_path, second):
    (tmp_path / "a.csv").write_text("town,n\nAsh,1\nElm,2")
    (tmp_path / "b.csv").write_text(second)
    model = 'data a = "a.csv", column="n"\ndata b = "b.csv" {}\nvariable t\nminimize (t - a @ b)^2'
    with pytest.warns(UserWarning, match=r"a\.csv and .*b\.csv hold the same names in different orders"):
        problem = load(model.format("without=1" if "town" in second else ""))
    assert fp.solve(problem).variables["t"] == pytest.approx(5)
    load(model.format('column="n"').replace("b.csv", "a.csv"))
