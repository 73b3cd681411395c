"""Work that is split by partition, and may run anywhere and more than once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

R = TypeVar("R")


@dataclass(frozen=True)
class Task(Generic[R]):
    run: Callable[[], R]
    """A `functools.partial` of a module's function. It must be idempotent, and its result small."""
    seconds: float
    """A rough guess at its CPU time, which weighs progress and decides whether processes would pay."""


class Runner(Protocol):
    def run(self, what: str, tasks: Sequence[Task[R]]) -> Iterator[R]:
        """Each task's result, in the order of `tasks`. An exception in a task is raised in its turn."""
