"""The entry point. The rest loads on first use, to keep `import fpmodel` quick."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from ..driver.candidate import Progress
from ..plans.base import Settings, vetted

if TYPE_CHECKING:
    from .report import NetworkResult


def solve_network(
    agents: Iterable[Callable[[], Any]] | Mapping[Any, Callable[[], Any]],
    shared: str = "x",
    graph: Any = None,
    client: Any = None,
    *,
    algorithm: str | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
    callback: Callable[[Progress], object] | None = None,
    **options: Any,
) -> "NetworkResult":
    """Minimise the sum of the agents' objectives under all their constraints, without pooling their data.

    Each agent is a function that loads its data and returns a cvxpy Problem with a variable named `shared`.
    Its other variables stay private. `graph`, an edge list or an adjacency matrix, says whose values an
    agent's update may use; with none, all are averaged. With a dask.distributed `client` the agents live on
    its workers, and otherwise in this process. Other keywords are the algorithm's own parameters.

    The shared value is `result.variables[shared]`, and `print(result.plan)` explains how it was found.
    """
    from .solve import solve_agents

    settings = vetted(Settings(tol, max_iter, time_limit, False, verbose, callback))
    return solve_agents(agents, shared, graph, client, algorithm, settings, options)
