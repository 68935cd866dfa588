import cvxpy as cp
import numpy as np
import pytest

import fpmodel as fp
from fpmodel.algorithms.splitting.parts import Smooth
from fpmodel.form.split import split_form
from fpmodel.linear import one_pass


@pytest.mark.parametrize("order", ["C", "F"])
def test_strips_give_the_gradient_and_curvature_of_whole_products(order, monkeypatch):
    random, x = np.random.default_rng(0), cp.Variable(130)
    A, labels = np.asarray(random.normal(size=(301, 120)), order=order), random.choice([-1.0, 1.0], 301)
    cost = random.random(301) @ cp.logistic(cp.multiply(labels, A @ x[5:125]) + 1) + cp.log_sum_exp(x[:9])
    smooth = Smooth(split_form(fp.compile(cp.Problem(cp.Minimize(cost))).form, "any"))
    point, lipschitz = random.normal(size=130), smooth.lipschitz(1.0)
    monkeypatch.setattr(one_pass, "FEWEST_ENTRIES", 0)
    monkeypatch.setattr(one_pass, "STRIP_ENTRIES", 5000)
    images, gradient = smooth.images_and_gradient(point)
    np.testing.assert_allclose(gradient, smooth.gradient(point), atol=1e-11)
    np.testing.assert_allclose(np.concatenate(images), np.concatenate(smooth.images(point)), atol=1e-11)
    assert smooth.lipschitz(1.0) == pytest.approx(lipschitz)
