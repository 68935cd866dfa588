"""A printed plan shows the step that runs, in the user's names."""

import cvxpy as cp
import numpy as np
import pytest

import fpmodel as fp

RANDOM = np.random.default_rng(0)


def lasso(*constraints):
    w, target = cp.Variable(5, name="coef"), cp.Parameter(8, name="target", value=RANDOM.standard_normal(8))
    design = cp.Parameter((8, 5), name="X", value=RANDOM.standard_normal((8, 5)))
    cost = cp.sum_squares(design @ w - target) / 2 + cp.norm1(w)
    return cp.Problem(cp.Minimize(cost), [make(w) for make in constraints])


def test_the_lasso_reads_like_the_textbook():
    text = str(fp.compile(lasso(), algorithm="forward-backward"))
    assert "v = z - step * (X.T @ (X @ z - target))" in text
    assert "coef⁺ = soft_threshold(v, step * weight)" in text
    assert "z⁺ = coef⁺ + momentum * (coef⁺ - coef)" in text
    assert "\nT " not in text


@pytest.mark.parametrize(
    ("algorithm", "line"),
    [
        ("douglas-rachford", "v⁺ = T(2 * z - v) + (v - z)"),
        ("primal-dual", "coef⁺ = soft_threshold("),
        ("fm-hsdm", "M⁻¹ @ w"),
    ],
)
def test_other_splittings_show_where_their_mapping_acts(algorithm, line):
    text = str(fp.compile(lasso(lambda w: cp.diff(w) <= 1), algorithm=algorithm))
    assert line in text and "\nT " in text


def test_newton_methods_name_no_mapping():
    assert "\nT " not in str(fp.compile(lasso(lambda w: cp.diff(w) <= 1), algorithm="interior-point"))


def test_data_is_named_only_where_it_is_the_map_itself():
    random, x = np.random.default_rng(0), cp.Variable(5, name="x")
    features = cp.Parameter((9, 5), name="features", value=random.standard_normal((9, 5)))
    labels = cp.Parameter(9, name="labels", value=np.sign(random.standard_normal(9)))
    fit = str(fp.compile(cp.Problem(cp.Minimize(cp.sum_squares(features @ x - labels) + cp.norm1(x)))))
    loss = cp.sum(cp.logistic(cp.multiply(labels, features @ x)))
    scaled = str(fp.compile(cp.Problem(cp.Minimize(loss + cp.norm1(x))), "forward-backward"))
    assert "features @ z - labels" in fit and "gradient_logistic(A @ z)" in scaled
