"""Agents on the workers of a Dask cluster.

A solve's agents on a worker are held by a Dask actor. So Dask never moves, copies or spills their data, and
frees it when the client goes. The client holds the iterates, so a lost agent is simply built again elsewhere.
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
from weakref import WeakValueDictionary

import cloudpickle
import distributed

from ..errors import ModelError
from ..frontend.leaves import reserve_ids
from .agent import Agent
from .hosts import Hosts, Questions, answer, built

POLL_SECONDS = 0.5  # between looks at which workers are alive, while an answer is awaited
WAIT_SECONDS = 60.0  # to wait for a first worker, for a replacement, or for a paused one
MOST_LOSSES = 3  # of one agent with no answer in between; then the agent itself is the likely cause


class _Home:
    """The agents of one solve on one worker, with their labels, by place."""

    def __init__(self) -> None:
        self.agents: dict[int, tuple[str, Agent]] = {}


# On a worker: the homes there, by solve. The actor's is the only strong reference.
_RESIDENTS: WeakValueDictionary[str, _Home] = WeakValueDictionary()


class _Seat(NamedTuple):
    """One thread of one worker. Its agents answer in turn, within one task."""

    worker: str
    thread: int


class _Failure(NamedTuple):
    message: str
    trace: str


class _Request:
    """Unpickling one makes its call. So a task is `pickle.loads` of plain bytes: the scheduler needs no
    fpmodel, and a worker that lacks it reports so instead of dying.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any):
        self._call = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


def _open_home(solve: str) -> _Home:
    return _RESIDENTS.setdefault(solve, _Home())


def _serve(solve: str, method: str, questions: Questions) -> bytes:
    """Runs on a worker. An agent that does not live here gives no answer."""
    began = time.perf_counter()
    residents = _RESIDENTS.get(solve, _Home()).agents
    answers: dict[int, Any] = {}
    try:
        for k, arguments in questions.items():
            if solve not in _RESIDENTS:  # the client has given up, or gone
                break
            if method == "build":
                pickled, shared, label, next_id = arguments
                # cvxpy tells variables apart by number, and the function may bring some from the client.
                reserve_ids(next_id)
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
    _RESIDENTS.pop(solve, _Home()).agents.clear()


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
        self._homes: dict[str, Any] = {}  # the actors' futures, by worker
        self._paused_since: dict[str, float] = {}

    def describe(self) -> str:
        workers = len({seat.worker for seat in self._seats.values()})
        return f"on {workers} Dask worker{'s' * (workers != 1)}"

    def hindrance(self) -> str:
        paused = ", ".join(self._paused_since)
        return f", with the worker {paused} paused for lack of memory" if paused else ""

    def close(self) -> None:
        # The cluster may be gone, and an error here would hide the one that ended the solve.
        with contextlib.suppress(Exception):
            for home in self._homes.values():
                home.release()
            # That frees the agents soon. This frees them before the next solve needs the memory.
            if alive := self._homes.keys() & self._client.nthreads().keys():
                self._on_workers(list(alive), _evict, self._solve)

    def _on_workers(self, workers: list[str], function: Callable[..., Any], *arguments: Any) -> Any:
        """Outside their queues of tasks, so that busy and paused ones answer too."""
        with contextlib.suppress(TimeoutError):
            return self._client.run(
                function, *arguments, workers=workers, on_error="ignore", callback_timeout=POLL_SECONDS
            )
        return {}

    def _paused(self, workers: list[str]) -> set[str]:
        statuses = self._on_workers(workers, lambda dask_worker: dask_worker.status.name)
        return {worker for worker, status in statuses.items() if status == "paused"}

    def _submit(self, worker: str, name: str, request: bytes, actor: bool = False) -> Any:
        self._tasks += 1
        key = f"fpmodel_{name}-{self._solve}-{self._tasks}"
        return self._client.submit(pickle.loads, request, key=key, workers=[worker], actor=actor)

    def _build(self) -> None:
        while homeless := [k for k in range(self.count) if k not in self._seats]:
            # After a second loss, one at a time: an agent that kills its worker is then the one named.
            homeless = homeless[:1] if any(self._losses[k] > 1 for k in homeless) else homeless
            seats = self._free_seats()
            load = Counter(self._seats.values())
            for k in homeless:
                self._seats[k] = seat = min(seats, key=load.__getitem__)
                load[seat] += 1
            self._open_homes({self._seats[k].worker for k in homeless} - self._homes.keys())
            next_id = reserve_ids()
            orders = {k: (self._pickled(k), self.shared, self.labels[k], next_id) for k in homeless}
            self._attempt("build", orders)

    def _open_homes(self, workers: set[str]) -> None:
        request = pickle.dumps(_Request(_open_home, self._solve))
        self._homes |= {worker: self._submit(worker, "home", request, actor=True) for worker in workers}
        self._responses({_Seat(worker, 0): self._homes[worker] for worker in workers})

    def _pickled(self, k: int) -> bytes:
        try:
            return cloudpickle.dumps(self.functions[k])
        except Exception as error:
            raise ModelError(
                f"The function of {self.labels[k]} cannot be sent to a worker: {error}. "
                "Open files and connections inside the function."
            ) from error

    def _workers(self) -> dict[str, int]:
        """Their threads, by address, once there is at least one."""
        if workers := self._client.nthreads():
            return workers
        # An adaptive cluster starts a worker only for a task that is waiting.
        demand, deadline = self._client.submit(int, pure=False), time.monotonic() + WAIT_SECONDS
        try:
            while not (workers := self._client.nthreads()):
                self._require_time()
                if time.monotonic() > deadline:
                    raise ModelError(f"The Dask cluster has had no worker for {WAIT_SECONDS:g} seconds.")
                time.sleep(POLL_SECONDS / 5)
        finally:
            demand.release()
        return workers

    def _free_seats(self) -> list[_Seat]:
        workers = self._workers()
        paused = self._paused(list(workers))
        workers = {worker: threads for worker, threads in workers.items() if worker not in paused} or workers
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
                request = pickle.dumps(_Request(_serve, self._solve, method, batch))
                futures[seat], moved = self._submit(seat.worker, method, request), moved + len(request)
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
                    self._require_progress(seat.worker)
                    continue
            except (distributed.KilledWorker, CancelledError):
                pass
            except (ImportError, AttributeError) as error:
                raise ModelError(
                    f"The worker {seat.worker} needs this version of fpmodel: {error}"
                ) from error
            del waiting[seat]
            self._paused_since.pop(seat.worker, None)
        return responses

    def _require_progress(self, worker: str) -> None:
        """A worker that is short of memory starts no task, and its agents' data can keep it so."""
        if not self._paused([worker]):
            self._paused_since.pop(worker, None)
        elif time.monotonic() > self._paused_since.setdefault(worker, time.monotonic()) + WAIT_SECONDS:
            raise ModelError(
                f"The worker {worker} has been paused for lack of memory for {WAIT_SECONDS:g} "
                "seconds. Give the workers more memory, or add workers."
            )
        self._require_time()

    def _unseat(self, lost: list[int]) -> None:
        self._losses.update(lost)
        if suspects := [self.labels[k] for k in lost if self._losses[k] >= MOST_LOSSES]:
            raise ModelError(
                f"{MOST_LOSSES} workers in a row died under {', '.join(suspects)}. "
                "Look in the workers' logs for a crash or a lack of memory."
            )
        workers = {self._seats[k].worker for k in lost}
        for worker in workers & self._homes.keys():
            self._homes.pop(worker).release()
        for k in [k for k, seat in self._seats.items() if seat.worker in workers]:
            del self._seats[k]
            self.traffic.rebuilt += 1
