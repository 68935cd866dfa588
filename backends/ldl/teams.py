"""Shares a heavy factorisation between two threads."""

import numpy as np

from fpmodel.linear.arrays import Array

SHARED = 2
# Operations from which a second thread repays its start: in all, and for each panel that is looked at.
_LEAST_WORK, _LEAST_EACH = 5e7, 2e4


def teams_of(work: Array, above: Array) -> Array:
    """Team 0 or 1 for each panel of some whole subtrees, and `SHARED` for those above. Or else all are 0."""
    total, alone = float(work.sum()), np.zeros(work.size, dtype=np.int32)
    if total < max(_LEAST_WORK, _LEAST_EACH * work.size):
        return alone
    parents, subtrees = above.tolist(), [*work.tolist(), 0.0]
    for panel, parent in enumerate(parents):
        subtrees[parent] += subtrees[panel]
    shares = (_shared(parents, subtrees, share * total) for share in (0.55, 0.3, 0.1))
    longest, teams = min(shares, key=lambda pair: pair[0])
    return np.array(teams, dtype=np.int32) if longest < 0.85 * total else alone


def _shared(parents: list[int], subtrees: list[float], most: float) -> tuple[float, list[int]]:
    """Subtrees of at most this work go, the largest first, to the team with less. Also gives the time."""
    teams, loads = [SHARED] * (len(parents) + 1), [0.0, 0.0]
    roots = [k for k, parent in enumerate(parents) if subtrees[k] <= most < subtrees[parent]]
    for root in sorted(roots, key=subtrees.__getitem__, reverse=True):
        teams[root] = team = int(loads[1] < loads[0])
        loads[team] += subtrees[root]
    for panel in reversed(range(len(parents))):
        if teams[parents[panel]] != SHARED:
            teams[panel] = teams[parents[panel]]
    return subtrees[-1] - min(loads), teams[:-1]
