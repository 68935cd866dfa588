"""P⁴A on a norm plus a constant, after Lindstrom, "The projected polar proximal point algorithm converges
globally". The square of this objective's perspective is not strongly convex, as earlier proofs required.
"""

import argparse

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure

import fpmodel as fp

METHODS = {
    "P⁴A": {"algorithm": "polar-proximal"},
    "P⁴A, γ = 0.5": {"algorithm": "polar-proximal", "gamma": 0.5},
    "P⁴A, γ = 0.8": {"algorithm": "polar-proximal", "gamma": 0.8},
    "P⁴A, α = 5": {"algorithm": "polar-proximal", "alpha": 5},
    "auto": {},
}


def main(quick, output):
    size, most = (3, 8) if quick else (20, 3000)
    x, centre = cp.Variable(size), np.random.default_rng(0).normal(size=size)
    figure = Figure(figsize=(13, 4.5), layout="constrained")
    for axes, constant in zip(figure.subplots(1, 3, sharey=True), (0, 1, 10), strict=True):
        problem, title = cp.Problem(cp.Minimize(cp.norm(x - centre) + constant)), f"‖x − c‖ + {constant}"
        for label, options in METHODS.items():
            result = fp.solve(problem, max_iter=most, warm_start=False, **options)
            distance = np.linalg.norm(x.value - centre)
            print(
                f"{title:14}{label:14}{result.status:12}{result.iterations:6,} steps   error {distance:.0e}"
            )
            # The objective's excess is the shadow's distance from the minimiser.
            steps, _, values, *_ = np.array(result.history).T
            axes.loglog(steps, np.maximum(values - constant, 1e-8), ".-", markersize=4, label=label)
        axes.set(title=title, xlabel="steps", ylabel="‖shadow − x*‖")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(METHODS))
    figure.savefig(output)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small size and few steps")
    parser.add_argument("--output", default="lindstrom.png")
    main(**vars(parser.parse_args()))
