"""Agents on the workers of a Dask cluster.

An agent is kept in its worker's memory rather than as a task's result, so Dask never moves, copies or spills
its data. The client holds the iterates, so a lost agent is simply built again on another worker.
"""

import contextlib
import pickle
import time
import traceback
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import cloudpickle
import distributed
from cvxpy.lin_ops import lin_utils

from ..errors import ModelError
from .agent import Agent
from .hosts import Hosts, Questions, answer, built

POLL_SECONDS = 0.5  # between looks at which workers are alive, while an answer is awaited
EMPTY_CLUSTER_SECONDS = 60.0  # to wait for a first worker, or for a replacement
MOST_LOSSES = 3  # of one agent with no answer in between; then the agent itself is the likely cause

# On a worker: the agents that live there, by solve and place.
_RESIDENTS: dict[str, dict[int, tuple[str, Agent]]] = {}


class _Seat(NamedTuple):
    """One thread of one worker. Its agents answer in turn, within one task."""

    worker: str
    thread: int


class _Failure(NamedTuple):
    message: str
    trace: str


class _Request:
    """Unpickling one serves it. So a task is `pickle.loads` of plain bytes: the scheduler needs no fpmodel,
    and a worker that lacks it reports so instead of dying.
    """

    def __init__(self, solve: str, method: str, questions: Questions):
        self._arguments = solve, method, questions

    def __reduce__(self) -> tuple[Any, ...]:
        return _serve, self._arguments


def _serve(solve: str, method: str, questions: Questions) -> bytes:
    """Runs on a worker. An agent that does not live here gives no answer."""
    began = time.perf_counter()
    residents = _RESIDENTS.setdefault(solve, {}) if method == "build" else _RESIDENTS.get(solve, {})
    answers: dict[int, Any] = {}
    try:
        for k, arguments in questions.items():
            if method == "build":
                pickled, shared, label, next_id = arguments
                # cvxpy tells variables apart by number, and the function may bring some from the client.
                lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, next_id)
                residents[k], answers[k] = (label, built(_loader(pickled), shared, label)), None
            elif k in residents:
                label, agent = residents[k]
                answers[k] = answer(agent, label, method, arguments)
    except ModelError as error:
        return pickle.dumps(_Failure(str(error), "".join(traceback.format_exception(error.__cause__))))
    return pickle.dumps((answers, time.perf_counter() - began))


def _loader(pickled: bytes) -> Callable[[], Any]:
    """Unpickling counts as building, so that a module which the worker lacks is blamed on the agent."""
    return lambda: pickle.loads(pickled)()


def _evict(solve: str) -> None:
    _RESIDENTS.pop(solve, None)


class ClusterHosts(Hosts):
    def __init__(
        self, functions: Sequence[Callable[[], Any]], labels: Sequence[str], shared: str, client: Any
    ):
        super().__init__(functions, labels, shared)
        if not isinstance(client, distributed.Client):
            raise ModelError(f"client must be a dask.distributed Client, not {type(client).__name__}.")
        if client.asynchronous or client.status != "running":
            state = "asynchronous" if client.asynchronous else client.status
            raise ModelError(f"client must be a running, blocking Client, and this one is {state}.")
        self._client, self._solve, self._tasks = client, uuid.uuid4().hex, 0
        self._seats: dict[int, _Seat] = {}
        self._losses: Counter[int] = Counter()
        self._used: set[str] = set()

    def describe(self) -> str:
        workers = len({seat.worker for seat in self._seats.values()})
        return f"on {workers} Dask worker{'s' * (workers != 1)}"

    def close(self) -> None:
        # The cluster may be gone, and an error here would hide the one that ended the solve.
        with contextlib.suppress(Exception):
            if alive := self._used & self._client.nthreads().keys():
                self._client.run(
                    _evict, self._solve, workers=list(alive), on_error="ignore", callback_timeout=10
                )

    def _build(self) -> None:
        while homeless := [k for k in range(self.count) if k not in self._seats]:
            # After a second loss, one at a time: an agent that kills its worker is then the one named.
            homeless = homeless[:1] if any(self._losses[k] > 1 for k in homeless) else homeless
            seats = self._free_seats()
            load = Counter(self._seats.values())
            for k in homeless:
                self._seats[k] = seat = min(seats, key=load.__getitem__)
                load[seat] += 1
                self._used.add(seat.worker)
            next_id = lin_utils.ID_COUNTER.count
            orders = {k: (self._pickled(k), self.shared, self.labels[k], next_id) for k in homeless}
            self._attempt("build", orders)

    def _pickled(self, k: int) -> bytes:
        try:
            return cloudpickle.dumps(self.functions[k])
        except Exception as error:
            raise ModelError(
                f"The function of {self.labels[k]} cannot be sent to a worker: {error}. "
                "Open files and connections inside the function."
            ) from error

    def _free_seats(self) -> list[_Seat]:
        deadline = time.monotonic() + EMPTY_CLUSTER_SECONDS
        while not (workers := self._client.nthreads()):
            if time.monotonic() > deadline:
                raise ModelError(f"The Dask cluster has had no worker for {EMPTY_CLUSTER_SECONDS:g} seconds.")
            time.sleep(POLL_SECONDS / 5)
        seats = [_Seat(worker, thread) for worker, threads in workers.items() for thread in range(threads)]
        return sorted(seats, key=lambda seat: (seat.thread, seat.worker))

    def _exchange(self, method: str, questions: Questions) -> tuple[list[Any], float]:
        answers: dict[int, Any] = {}
        work = 0.0
        while unanswered := {k: given for k, given in questions.items() if k not in answers}:
            self._build()
            found, seconds = self._attempt(method, unanswered)
            answers, work = answers | found, work + seconds
        for k in answers:
            self._losses.pop(k, None)
        return [answers[k] for k in questions], work

    def _attempt(self, method: str, questions: Questions) -> tuple[dict[int, Any], float]:
        """The answers that come, and the longest time that a seat took. Silent agents lose their seats."""
        batches: dict[_Seat, dict[int, Any]] = defaultdict(dict)
        for k, given in questions.items():
            batches[self._seats[k]][k] = given
        answers: dict[int, Any] = {}
        futures, longest, moved = {}, 0.0, 0
        try:
            for seat, batch in batches.items():
                request = pickle.dumps(_Request(self._solve, method, batch))
                moved, self._tasks = moved + len(request), self._tasks + 1
                key = f"fpmodel_{method}-{self._solve}-{self._tasks}"
                futures[seat] = self._client.submit(pickle.loads, request, key=key, workers=[seat.worker])
            for response in self._responses(futures):
                content = pickle.loads(response)
                if isinstance(content, _Failure):
                    error = ModelError(content.message)
                    error.add_note(f"On the worker:\n{content.trace}")
                    raise error
                answers, longest, moved = (
                    answers | content[0],
                    max(longest, content[1]),
                    moved + len(response),
                )
        finally:
            for future in futures.values():
                future.release()
        self.traffic.bytes += 0 if method == "build" else moved
        self._unseat([k for k in questions if k not in answers])
        return answers, longest

    def _responses(self, futures: dict[_Seat, Any]) -> list[bytes]:
        """From every worker that lives to give one."""
        responses, waiting, patience = [], dict(futures), POLL_SECONDS
        while waiting:
            seat, future = next(iter(waiting.items()))
            try:
                responses.append(future.result(timeout=patience))
            except TimeoutError:
                patience *= 2 if future.done() else 1  # a long answer takes a while to fetch
                # A task that is tied to a dead worker waits for ever.
                if seat.worker in self._client.nthreads():
                    continue
            except (distributed.KilledWorker, CancelledError):
                pass
            except (ImportError, AttributeError) as error:
                raise ModelError(
                    f"The worker {seat.worker} needs this version of fpmodel: {error}"
                ) from error
            del waiting[seat]
        return responses

    def _unseat(self, lost: list[int]) -> None:
        self._losses.update(lost)
        if suspects := [self.labels[k] for k in lost if self._losses[k] >= MOST_LOSSES]:
            raise ModelError(
                f"{MOST_LOSSES} workers in a row died under {', '.join(suspects)}. "
                "Look in the workers' logs for a crash or a lack of memory."
            )
        workers = {self._seats[k].worker for k in lost}
        for k in [k for k, seat in self._seats.items() if seat.worker in workers]:
            del self._seats[k]
            self.traffic.rebuilt += 1
