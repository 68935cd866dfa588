"""A predictive controller for a crane: from cvxpy, through a closed-loop simulation, to C.

    python examples/controller/controller.py FOLDER
    cc -O2 -I FOLDER examples/controller/main.c FOLDER/crane.c -lm -o crane && ./crane

The trolley must carry a hanging load to position 0 and leave it still, with a limited push and speed.
"""

import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import expm

import fpmodel as fp

PERIOD, HORIZON, STEPS = 0.2, 20, 60
START = np.array([-3.0, 0.0, 0.0, 0.0])
NAMES = ["position (m)", "speed (m/s)", "swing (rad)", "swing's rate (rad/s)"]

# The state's rates, for a rope of 2 m. The last column is the push, as an acceleration.
RATES = np.array([[0, 1, 0, 0, 0], [0, 0, 0, 0, 1], [0, 0, 0, 1, 0], [0, 0, -4.9, 0, -0.5], [0, 0, 0, 0, 0]])
A, B = np.split(expm(PERIOD * RATES)[:4], [4], axis=1)

now = cp.Parameter(4, name="now", value=START)
state, push = cp.Variable((4, HORIZON + 1), name="state"), cp.Variable((1, HORIZON), name="push")
problem = cp.Problem(
    cp.Minimize(cp.sum_squares(np.diag([1, 0.3, 6, 1]) @ state) + 0.1 * cp.sum_squares(push)),
    [
        state[:, 0] == now,
        state[:, 1:] == A @ state[:, :-1] + B @ push,
        cp.abs(push) <= 0.8,
        cp.abs(state[1, 1:]) <= 0.9,
    ],
)


def simulate() -> tuple[np.ndarray, np.ndarray]:
    """The states and the pushes. After the first few, each solve is one call into machine code."""
    states, pushes = [START], []
    for _ in range(STEPS):
        now.value = states[-1]
        problem.solve(method="fpmodel")
        pushes.append(push.value[0, 0])
        states.append(A @ states[-1] + B[:, 0] * pushes[-1])
    return np.array(states), np.array(pushes)


def plot(states: np.ndarray, pushes: np.ndarray) -> Figure:
    figure = Figure(figsize=(7, 6), layout="constrained")
    axes = figure.subplots(4, sharex=True)
    for axis, series, name in zip(axes, [*states.T[:3], pushes], [*NAMES[:3], "push (m/s²)"], strict=True):
        axis.plot(PERIOD * np.arange(series.size), series)
        axis.set_ylabel(name)
    axes[-1].set_xlabel("time (s)")
    return figure


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
    folder.mkdir(parents=True, exist_ok=True)
    # A program's scales come from the parameters' values at this moment, so they should be typical.
    fp.compile(problem).emit(folder / "crane.c")
    states, pushes = simulate()
    plot(states, pushes).savefig(folder / "crane.png")
    print(f"position {states[-1, 0]:.4f} after {STEPS} steps, fastest {np.abs(states[:, 1]).max():.4f}")
    print(f"Wrote crane.png, crane.c and crane.h in {folder}")
