"""Sections 4.1 and 4.2 of Iiduka, "Acceleration Method for Convex Optimization over the Fixed Point Set of a
Nonexpansive Mapping": a quadratic over two balls, and over a compromise between half-spaces inside a box.
"""

import argparse
import warnings

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure

import fpmodel as fp

SLOW = (1, 0.01)  # δ = 1/(n + 1)^0.01
METHODS = {
    "hsdm": {"algorithm": "hsdm"},
    "hcgm": {"algorithm": "hcgm", "delta": SLOW},
    "htcgm": {"algorithm": "htcgm", "delta1": SLOW, "delta2": SLOW},
    "accelerated-hsdm": {
        "algorithm": "accelerated-hsdm",
        **{"delta1": SLOW, "delta2": SLOW, "beta1": (1, 1), "beta2": (1, 1)},
    },
    **{f"hcgm, {name}": {"algorithm": "hcgm", "formula": name} for name in ("FR", "PRP", "HS", "DY")},
}


def two_balls(x):
    centre = 2 * np.eye(1, x.size)[0]
    N = fp.project(cp.norm(x) <= 2) @ fp.project(cp.norm(x - centre) <= 1)
    return cp.Problem(cp.Minimize(0.5 * np.arange(1, x.size + 1) @ cp.square(x)), [fp.fixed_point(N, x)])


def compromise(x, rng):
    """The paper gives neither its box nor its half-spaces. These half-spaces exclude each other."""
    basis = np.linalg.qr(rng.standard_normal((x.size, x.size)))[0]
    Q = basis * np.r_[1, rng.uniform(1, x.size, x.size - 2), x.size] @ basis.T
    a = basis @ np.ones(x.size) / np.sqrt(x.size)
    N = fp.project(cp.abs(x) <= 1) @ fp.average([fp.project(a @ x <= -1), fp.project(a @ x >= 1)])
    cost = 0.5 * cp.quad_form(x, cp.psd_wrap((Q + Q.T) / 2)) + rng.uniform(0, 1, x.size) @ x
    return cp.Problem(cp.Minimize(cost), [fp.fixed_point(N, x)])


def run(problem, options, start, steps, measure):
    """n, and measure(progress), at every tenth step."""
    curve = []
    options = {"mu": 1e-4, "alpha": (1, 0.5), "start": start, "check_every": 10, **options}
    fp.solve(
        problem,
        max_iter=steps,
        tol=1e-15,
        callback=lambda p: curve.append([p.iteration, *measure(p)]),
        **options,
    )
    return np.array(curve).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small model and few steps")
    parser.add_argument("--size", type=int, default=1000, help="the paper has 1000 and 5000")
    parser.add_argument("--output", default="iiduka_accelerated.png")
    args = parser.parse_args()
    size, steps, marked = (20, 100, 20) if args.quick else (args.size, 20_000, 2000)
    warnings.filterwarnings("ignore", message=".*may not converge")  # the formulas are here to show that

    rng, x = np.random.default_rng(0), cp.Variable(size, name="x")
    start, figure = rng.uniform(0, 1, size), Figure(figsize=(13, 4.5), layout="constrained")
    distances, residuals, values = figure.subplots(1, 3)

    problem, solution = two_balls(x), np.eye(1, size)[0]
    print(f"Two balls, D = ‖x − x*‖²\n{'method':20}{f'D at {marked}':>12}{'n to 1e-6':>12}")
    for name, options in METHODS.items():
        n, D = run(problem, options, start, steps, lambda _: [np.sum((x.value - solution) ** 2)])
        reached = f"{n[D < 1e-6][0]:.0f}" if D.min() < 1e-6 else f">{steps}"
        print(f"{name:20}{D[n <= marked][-1]:12.2g}{reached:>12}")
        distances.semilogy(n, np.maximum(D, 1e-12), label=name)
    best = fp.solve(problem, warm_start=False)
    error = np.sum((x.value - solution) ** 2)
    print(f"{'auto':20}{error:12.2g}{best.iterations:12}  {best.status}")
    distances.plot(best.iterations, max(error, 1e-12), "k*", label="auto")
    distances.set(title="Two balls", xlabel="step n", ylabel="‖x − x*‖², down to 1e-12")

    problem, steps = compromise(x, rng), steps // 4
    best, fixed = fp.solve(problem, warm_start=False), problem.constraints[0]
    last = f"{'auto':20}{best.value:12.4f}{best.value:12.4f}{fixed.violation():12.1e}  {best.status}"
    print(f"\nCompromise\n{'method':20}{f'f at {marked}':>12}{f'f at {steps}':>12}{'‖x − Nx‖':>12}")
    for name, options in METHODS.items():
        n, f, moves = run(problem, options, start, steps, lambda p: [p.value, fixed.violation()])
        print(f"{name:20}{f[n <= marked][-1]:12.4f}{f[-1]:12.4f}{moves[-1]:12.1e}")
        residuals.semilogy(n, np.maximum(moves, 1e-16))
        values.semilogy(n, np.abs(f - best.value))
    print(f"{last} after {best.iterations} steps")
    residuals.set(title="Compromise", xlabel="step n", ylabel="‖x − N(x)‖")
    values.set(title="Compromise", xlabel="step n", ylabel="|f(x) − auto's value|")
    figure.legend(loc="outside lower center", ncols=9, fontsize="small")
    figure.savefig(args.output)


if __name__ == "__main__":
    main()
