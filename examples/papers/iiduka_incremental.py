"""Tables 1 and 2 of Iiduka, "Proximal Point Algorithms for Nonsmooth Convex Optimization with Fixed Point
Constraints": ten users, each with a weighted ℓ1 cost and three half-spaces, inside the unit ball.

The paper's data are random and not given, so orderings can be compared, and digits cannot.
"""

import argparse

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure

import fpmodel as fp

METHODS = ("halpern-incremental", "km-incremental", "incremental-subgradient", "parallel-subgradient")
POWERS = {"i": (1 / 4, 1 / 2), "ii": (1 / 8, 3 / 4)}  # of γ and of α


def build(rng, size, users, sets_meet):
    """The model, its variable and the users' operators. Where the sets do not meet, all share one."""
    x = cp.Variable(size, name="x")
    operators = []
    for _ in range(users if sets_meet else 1):
        normals = rng.standard_normal((3, size))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        levels = rng.uniform(0, 1, 3) if sets_meet else rng.uniform(-2, -1, 3)
        wishes = [fp.project(c @ x <= d) for c, d in zip(normals, levels, strict=True)]
        operators.append(fp.relax(fp.project(cp.norm(x) <= 1) @ fp.average(wishes), 0.5))
    operators *= 1 if sets_meet else users
    cost = sum(rng.uniform(0, 1, size) @ cp.abs(x - rng.uniform(-3, 3, size)) for _ in range(users))
    return cp.Problem(cp.Minimize(cost), [fp.fixed_point(T, x) for T in operators]), x, operators


def run(model, method, powers, start, anchors, steps):
    """The objective F and the summed fixed-point residuals D, step by step."""
    problem, x, operators = model
    options = {"gamma": (1e-3, powers[0]), "alpha": 0.5, "bound": 1.0, "start": start}
    if method == "halpern-incremental":
        options |= {"alpha": (1e-3, powers[1]), "anchors": anchors}
    curve = []

    def record(progress):
        curve.append((progress.value, sum(np.linalg.norm(x.value - T(x.value)) for T in operators)))

    fp.solve(problem, algorithm=method, max_iter=steps, tol=1e-15, check_every=1, callback=record, **options)
    return np.array(curve).T


def settled(curve, change):
    """The first n at which the curve moves by less than `change`, and its value there."""
    small = np.flatnonzero(np.abs(np.diff(curve)) < change)
    return (str(small[0] + 2), curve[small[0] + 1]) if small.size else (f">{curve.size}", curve[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small model and few steps")
    parser.add_argument("--starts", type=int, default=2, help="the paper averages over 100")
    parser.add_argument("--output", default="iiduka_incremental.png")
    args = parser.parse_args()
    size, users, steps, count = (10, 3, 30, 1) if args.quick else (100, 10, 2000, args.starts)

    rng, figure = np.random.default_rng(0), Figure(figsize=(11, 7), layout="constrained")
    for sets_meet, (left, right) in zip((True, False), figure.subplots(2, 2), strict=True):
        model = build(rng, size, users, sets_meet)
        starts, anchors = rng.uniform(0, 1, (count, size)), rng.uniform(0, 1, (users, size))
        best = fp.solve(model[0])
        residual = sum(constraint.violation() for constraint in model[0].constraints)
        title = "The sets meet" if sets_meet else "The sets do not meet"
        print(f"\n{title}\n{'method':30}{'n':>6}{'F':>11}{'n':>7}{'D':>10}")
        for colour, method in enumerate(METHODS):
            for (label, powers), dashes in zip(POWERS.items(), ("--", "-"), strict=True):
                F, D = np.mean(
                    [run(model, method, powers, start, anchors, steps) for start in starts], axis=0
                )
                name, style = f"{method} ({label})", {"color": f"C{colour}", "linestyle": dashes}
                print("{:30}{:>6}{:11.3f}{:>7}{:10.6f}".format(name, *settled(F, 1e-3), *settled(D, 1e-6)))
                left.plot(np.arange(1, steps + 1), F, label=name, **style)
                right.loglog(np.arange(1, steps + 1), D, **style)
        print(f"{'auto':30}{best.iterations:6}{best.value:11.3f}{'':7}{residual:10.6f}  {best.status}")
        left.axhline(best.value, color="black", linewidth=1, label="auto")
        left.set(title=title, xlabel="round n", ylabel="objective F")
        right.set(title=title, xlabel="round n", ylabel="fixed-point residual D")
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=5, fontsize="small")
    figure.savefig(args.output)


if __name__ == "__main__":
    main()
