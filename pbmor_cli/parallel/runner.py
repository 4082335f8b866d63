"""What every runner offers, and the simplest one."""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, TypeVar

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")
# Items handed out for each live task, so that a slow one does not leave the others idle.
LOOK_AHEAD = 3


class Runner(Protocol):
    @property
    def workers(self) -> int:
        """How many tasks can run at once."""

    def map(
        self,
        task: Callable[[Shared, Item], Result],
        shared: Shared,
        items: Iterable[Item],
        *,
        task_bytes: int = 0,
        holds_gil: bool = False,
    ) -> Iterator[Result]:
        """Yield `task(shared, item)` for each item in order, working only a few items ahead.

        `task` is a module-level function. `task_bytes` is the memory that one call needs, and
        `holds_gil` says that it runs mostly Python. The first error cancels the rest.
        """


class SerialRunner:
    """Runs in the calling thread and leaves thread limits alone, so a task can use it."""

    workers = 1

    def map(
        self,
        task: Callable[[Shared, Item], Result],
        shared: Shared,
        items: Iterable[Item],
        *,
        task_bytes: int = 0,
        holds_gil: bool = False,
    ) -> Iterator[Result]:
        return (task(shared, item) for item in items)


SERIAL: Runner = SerialRunner()
