"""Putting questions to agents. Here they live in this process; `cluster` puts them on Dask's workers."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import ModelError
from ..plans.deadline import OutOfTime
from ..plans.threads import one_blas_pool
from .agent import Agent

Questions = Mapping[int, tuple[Any, ...]]  # each agent's arguments, by its place in the list

# How long past the time limit an answer is awaited. Agents stop at the limit, and need a moment to reply.
GRACE_SECONDS = 1.0


@dataclass
class Traffic:
    """What passed between the client and the agents after they were built."""

    exchanges: int = 0  # a round is one; checks and the ring's hops are others
    bytes: int = 0  # of the pickled questions and answers; none in one process
    seconds: float = 0.0  # that the client waited
    work_seconds: float = 0.0  # of those, what the busiest worker spent computing
    build_seconds: float = 0.0  # to load and compile, counted apart
    rebuilt: int = 0  # agents lost with a worker


@contextmanager
def blaming(label: str, doing: str) -> Iterator[None]:
    """Whatever goes wrong in an agent becomes an error that names it."""
    try:
        with one_blas_pool():
            yield
    except (Exception, SystemExit) as error:
        cause = str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
        raise ModelError(f"{label[0].upper()}{label[1:]} failed {doing}. {cause}") from error


def built(function: Callable[[], Any], shared: str, label: str) -> Agent:
    with blaming(label, "while building its problem"):
        return Agent(function, shared)


def answer(agent: Agent, label: str, method: str, arguments: tuple[Any, ...]) -> Any:
    with blaming(label, "during the solve"), np.errstate(all="ignore"):
        return getattr(agent, method)(*arguments)


class Hosts:
    def __init__(self, functions: Sequence[Callable[[], Any]], labels: Sequence[str], shared: str):
        self.functions, self.labels, self.shared = functions, labels, shared
        self.count, self.traffic = len(functions), Traffic()
        self._agents: list[Agent] = []
        self._deadline, self._asked = math.inf, 0.0

    def describe(self) -> str:
        return "in this process"

    def hindrance(self) -> str:
        """A clause on what kept the last answer from coming, if that is known."""
        return ""

    def open(self, deadline: float = math.inf) -> None:
        """Build the agents. The deadline, a reading of `time.perf_counter`, holds for all questions too."""
        self._deadline, self._asked = deadline, (began := time.perf_counter())
        self._build()
        self.traffic.build_seconds = time.perf_counter() - began

    def close(self) -> None:
        self._agents = []

    def ask(self, method: str, questions: Questions) -> list[Any]:
        """The answers to a method of `Agent`, in the order of the questions."""
        self._asked = began = time.perf_counter()
        answers, work = self._exchange(method, questions)
        self.traffic.exchanges += 1
        self.traffic.seconds += time.perf_counter() - began
        self.traffic.work_seconds += work
        return answers

    def ask_all(self, method: str, *arguments: Any) -> list[Any]:
        return self.ask(method, dict.fromkeys(range(self.count), arguments))

    def _require_time(self) -> None:
        if time.perf_counter() > max(self._deadline, self._asked) + GRACE_SECONDS:
            raise OutOfTime

    def _build(self) -> None:
        for function, label in zip(self.functions, self.labels, strict=True):
            self._require_time()
            self._agents.append(built(function, self.shared, label))

    def _exchange(self, method: str, questions: Questions) -> tuple[list[Any], float]:
        began, answers = time.perf_counter(), []
        for k, given in questions.items():
            self._require_time()
            answers.append(answer(self._agents[k], self.labels[k], method, given))
        return answers, time.perf_counter() - began
