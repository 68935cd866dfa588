"""Fixed-point constraints beside what one would write by hand for the same job.

python benchmarks/fixed_points.py [names]
"""

import sys
import time
import warnings

import cvxpy as cp
import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg
from skimage import data, transform
from skimage.restoration import denoise_tv_chambolle

import fpmodel as fp

CLOSELY = {"solver": "CLARABEL", "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def damaged(side):
    """A photograph with noise, of which 60% is seen."""
    random = np.random.default_rng(0)
    image = transform.resize(data.camera() / 255, (side, side), anti_aliasing=True)
    return image + 0.05 * random.standard_normal(image.shape), 1.0 * (random.random(image.shape) < 0.6)


def inpainting(image, seen, operator, **options):
    X = cp.Variable(image.shape)
    cost = cp.sum_squares(cp.multiply(seen, X - image)) / 2
    return fp.solve(cp.Problem(cp.Minimize(cost), [fp.fixed_point(operator, X)]), **options), X.value


def linear_filter(side=512, hidden=False):
    """Random signs hide the filter's transform from the compiler, though not from the hand-written method."""
    (image, seen), order = damaged(side), np.add.outer(np.arange(side), np.arange(side))
    signs = np.random.default_rng(1).choice([-1.0, 1.0], image.shape) if hidden else 1.0
    band, image = order < side // 3, signs * image
    gain = np.where(band, 1, np.exp((side // 3 - 1 - order) / 40))

    def there(v):
        return fft.dctn(signs * v, norm="ortho")

    def back(c):
        return signs * fft.idctn(c, norm="ortho")

    def spread(coefficients):
        whole = np.zeros(image.shape)
        whole[band] = coefficients
        return back(whole)

    def by_hand():
        normal = LinearOperator((band.sum(),) * 2, lambda c: there(seen * spread(c))[band], dtype=float)
        return spread(cg(normal, there(seen * image)[band], rtol=1e-8)[0])

    return by_hand, lambda: inpainting(image, seen, fp.Operator(lambda v: back(gain * there(v))))


def denoiser(side=256, steps=100):
    image, seen = damaged(side)

    def denoise(v):
        return denoise_tv_chambolle(v, weight=0.05)

    def by_hand():
        x = np.zeros(image.shape)
        for n in range(steps):
            x = denoise(x - seen * (x - image) / (1 + n / 50) ** 0.75)
        return x

    return by_hand, lambda: inpainting(
        image, seen, fp.Operator(denoise, quasi=True), mu=1, algorithm="hsdm", max_iter=steps
    )


def compromise(x, sets, distances, limits):
    """The least x among the best compromises. Stating the sets in cvxpy is not timed."""

    def by_hand():
        slack = cp.Variable(distances.size)
        cp.Problem(cp.Minimize(cp.sum_squares(slack)), [distances <= slack, *limits]).solve(**CLOSELY)
        kept = distances <= np.maximum(slack.value, 0) + 1e-8
        cp.Problem(cp.Minimize(cp.sum_squares(x)), [kept, *limits]).solve(**CLOSELY)
        return x.value

    def ours():
        T = fp.project(limits) @ fp.average([fp.project(one) for one in sets])
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [fp.fixed_point(T, x)])
        return fp.solve(problem, warm_start=False), x.value

    return by_hand, ours


def half_spaces(count=1000, size=200):
    """Points along a line each want at least, or at most, some dose from overlapping beams."""
    random, x = np.random.default_rng(0), cp.Variable(size)
    places = random.random(count)
    doses = np.maximum(1 - np.abs(places[:, None] - np.linspace(0, 1, size)) / 0.1, 0)
    doses *= random.uniform(0.1, 0.2, doses.shape)
    signs = np.where(np.abs(places - 0.5) < 0.15, -1, 1)
    rows, levels = signs[:, None] * doses, np.where(signs < 0, -60.0, 20.0)
    sets = [row @ x <= level for row, level in zip(rows, levels, strict=True)]
    return compromise(x, sets, (rows @ x - levels) / np.linalg.norm(rows, axis=1), [x >= 0, x <= 40])


def balls(count=1000, size=20):
    x, centres = cp.Variable(size), np.random.default_rng(0).standard_normal((count, size))
    rays = np.ones((count, 1)) @ cp.reshape(x, (1, size), order="C") - centres
    return compromise(x, [cp.norm(x - c) <= 4.5 for c in centres], cp.norm(rays, axis=1) - 4.5, [x >= 0])


JOBS = {
    "filter": linear_filter,
    "hidden-filter": lambda: linear_filter(hidden=True),
    "denoiser": denoiser,
    "half-spaces": half_spaces,
    "balls": balls,
}


def timed(function):
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def main():
    warnings.simplefilter("ignore")
    for function in (
        *half_spaces(50, 10),
        *linear_filter(),
    ):  # so that no job pays for imports or fresh memory
        function()
    print(f"{'job':14} {'by hand':>8} {'fpmodel':>8} {'ratio':>6} {'apart':>8}  status")
    for name in sys.argv[1:] or JOBS:
        by_hand, ours = JOBS[name]()
        (expected, theirs), ((result, found), own) = timed(by_hand), timed(ours)
        apart = np.linalg.norm(found - expected) / np.linalg.norm(expected)
        print(
            f"{name:14} {theirs:7.2f}s {own:7.2f}s {own / theirs:6.2f} {apart:8.0e}  {result.status}",
            flush=True,
        )


if __name__ == "__main__":
    main()
