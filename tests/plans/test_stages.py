"""A result says which algorithms ran, and for how long."""

import cvxpy as cp
import numpy as np

import fpmodel as fp


def nearly_singular_fit():
    """A gradient method is tried first, and crawls."""
    random = np.random.default_rng(0)
    kernel = np.exp(-(np.subtract.outer(np.arange(150), np.arange(150)) ** 2) / 30)
    x = cp.Variable(150, nonneg=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(kernel @ x - random.uniform(1, 9, 150))))


def test_a_handover_shows_in_the_result_and_its_plot():
    result = fp.solve(nearly_singular_fit())
    (first, steps), *_, (last, _) = result.stages
    assert (first, last) == ("forward-backward", result.algorithm)
    assert sum(count for _, count in result.stages) == result.iterations
    assert f"{steps:,} of forward-backward, then" in str(result)
    figure = result.plot()
    assert figure.get_suptitle().startswith(f"forward-backward ({steps:,}), then")
    assert [steps, steps] in [list(line.get_xdata()) for line in figure.axes[0].lines]


def test_one_stage_needs_no_line_of_its_own():
    result = fp.solve(nearly_singular_fit(), algorithm="interior-point")
    assert result.stages == [("interior-point", result.iterations)]
    assert "stages" not in str(result)
