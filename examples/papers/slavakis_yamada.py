"""Problems (65) and (66) of Slavakis and Yamada, "Fejér-monotone hybrid steepest descent method"."""

import argparse

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure

import fpmodel as fp

PLAIN = {"algorithm": "fm-hsdm", "accelerate": False, "alpha": 0.5}
METHODS = {
    "FM-HSDM": {**PLAIN, "smooth": "all", "step_size": 0.099},
    "FM-HSDM II": {**PLAIN, "smooth": "none", "step_size": 100},
    "FM-HSDM III": {"algorithm": "fm-hsdm-iii", "step_size": 0.0495},
    "fm-hsdm, defaults": {"algorithm": "fm-hsdm"},
    "auto": {},
}


def distances(problem, start, solution, options, most):
    """‖x − x*‖ after ever more steps from the same start, until it is below 1e-6."""
    x, steps, found = problem.variables()[0], 1, {0: 1.0}
    while min(found.values()) >= 1e-6 and steps <= most:
        x.value = start
        fp.compile(problem, **options).solve(tol=1e-14, max_iter=steps)
        found[steps] = max(np.linalg.norm(x.value - solution), 2e-12)
        steps = max(steps + 1, int(1.4 * steps))
    return np.array(list(found)), np.array(list(found.values()))


def steps_to_six_digits(steps, errors):
    """Read between the last two runs, where convergence is linear."""
    if errors[-1] >= 1e-6:
        return f"over {steps[-1]:,}"
    return f"{np.ceil(np.interp(6, -np.log10(errors[-2:]), steps[-2:])):,.0f}"


def main(quick, output):
    size, most = (50, 5) if quick else (10_000, 45_000)
    random, figure = np.random.default_rng(0), Figure(figsize=(11, 8), layout="constrained")
    x, unit, direction = cp.Variable(size), np.eye(1, size)[0], random.normal(size=size)
    start = unit + direction / np.linalg.norm(direction)
    sets = {"(65)": [cp.norm(x - 2 * unit) <= 1, cp.norm(x) <= 2], "(66)": [x[0] == 1]}
    for column, least in zip(figure.subplots(2, 2).T, (1, 0.01), strict=True):
        diagonal = np.concatenate([[least], random.uniform(least, 10, size - 2), [10]])
        for axes, (name, constraints) in zip(column, sets.items(), strict=True):
            problem = cp.Problem(cp.Minimize(diagonal @ cp.square(x) / 2), constraints)
            title = f"{name}, condition number {10 / least:g}"
            for number, (label, options) in enumerate(METHODS.items()):
                if name == "(65)" and label == "FM-HSDM III":
                    continue  # it needs g = 0
                if name == "(66)" and label.startswith("FM"):
                    options = {**options, "mapping": "hyperplane"}
                steps, errors = distances(problem, start, unit, options, most)
                print(f"{title:30}{label:20}{steps_to_six_digits(steps, errors):>12} steps")
                axes.loglog(steps[1:], errors[1:], f"C{number}.-", label=label)
            axes.set(title=title, xlabel="steps", ylabel="‖x − x*‖", ylim=(1e-12, 3))
            axes.legend(loc="lower center")
    figure.savefig(output)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small size and few steps")
    parser.add_argument("--output", default="slavakis_yamada.png")
    main(**vars(parser.parse_args()))
