"""Tasks on this machine: in threads, and in child processes too if they hold the GIL."""

import contextvars
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from queue import SimpleQueue
from typing import Any
from weakref import WeakSet

from pbmor_cli.errors import OutOfMemoryError
from pbmor_cli.parallel.child import Child
from pbmor_cli.parallel.cores import limited_threads
from pbmor_cli.parallel.machine import available_memory, tasks_that_fit
from pbmor_cli.parallel.runner import LOOK_AHEAD, Item, Result, Shared

# Tasks that take less than this in all need no look at the free memory.
_SMALL_BYTES = 50_000_000
# What a child needs before it does anything.
_INTERPRETER_BYTES = 100_000_000


class LocalRunner:
    def __init__(self, workers: int) -> None:
        self.workers = workers
        self._idle_children: list[Child] = []
        self._maps: WeakSet[Generator[Any, None, None]] = WeakSet()

    def map(
        self,
        task: Callable[[Shared, Item], Result],
        shared: Shared,
        items: Iterable[Item],
        *,
        task_bytes: int = 0,
        holds_gil: bool = False,
    ) -> Iterator[Result]:
        results = self._map(task, shared, iter(items), task_bytes, holds_gil)
        self._maps.add(results)
        return results

    def close(self) -> None:
        for results in list(self._maps):
            results.close()
        while self._idle_children:
            self._idle_children.pop().kill()

    def _map(
        self,
        task: Callable[[Shared, Item], Result],
        shared: Shared,
        items: Iterator[Item],
        task_bytes: int,
        holds_gil: bool,
    ) -> Generator[Result, None, None]:
        first = list(islice(items, self.workers))
        live, items = len(first), chain(first, items)
        task_bytes += _INTERPRETER_BYTES if holds_gil else 0
        if live > 1 and live * task_bytes > _SMALL_BYTES:
            live = tasks_that_fit(task_bytes, available_memory(), live)
        # Children have one BLAS thread, and a result must not depend on where it was computed.
        with limited_threads(1 if holds_gil and live > 1 else self.workers // max(live, 1)):
            # A long call into a library would keep Ctrl-C from the calling thread.
            if live <= 1 and (holds_gil or task_bytes <= _SMALL_BYTES):
                yield from (task(shared, item) for item in items)
                return
            crew = _Crew(task, shared)
            try:
                for number in range(live):
                    crew.hire(self._child() if holds_gil and number else None)
                yield from crew.results(items, LOOK_AHEAD * live)
            except (KeyboardInterrupt, SystemExit):
                crew.interrupted = True
                raise
            except (MemoryError, OutOfMemoryError) as error:
                if live == 1:
                    raise
                cause = "out of memory." if isinstance(error, MemoryError) else error
                raise OutOfMemoryError(f"{cause} Lower --jobs: {live} tasks ran at once.") from None
            finally:
                self._idle_children += crew.dismiss()

    def _child(self) -> Child | None:
        while self._idle_children:
            if (child := self._idle_children.pop()).alive:
                return child
            child.kill()
        with suppress(OSError):  # where no process can start, a thread takes its place
            return Child()
        return None


class _Crew:
    """Threads that take items from one queue, and run them or pass them to a child.

    A child takes none until it has started, so a short job never waits for one.
    """

    def __init__(self, task: Callable[[Any, Any], Any], shared: object) -> None:
        self.interrupted = False
        self._task, self._shared = task, shared
        self._queue: SimpleQueue[tuple[Future[Any], object] | None] = SimpleQueue()
        self._pending: deque[Future[Any]] = deque()
        self._threads: dict[threading.Thread, Child | None] = {}
        self._ready: set[Child] = set()
        self._failed = self._finished = False

    def hire(self, child: Child | None) -> None:
        work = contextvars.copy_context().run  # carries np.errstate
        thread = threading.Thread(target=work, args=(self._work, child), daemon=True)
        self._threads[thread] = child
        thread.start()

    def results(self, items: Iterator[object], window: int) -> Iterator[Any]:
        for item in items:
            self._pending.append(Future())
            self._queue.put((self._pending[-1], item))
            if len(self._pending) >= window:
                yield self._pending.popleft().result()
            if self._failed:
                break
        while self._pending:
            yield self._pending.popleft().result()
        self._finished = True

    def dismiss(self) -> list[Child]:
        """End the threads, and return the children that can serve again."""
        for future in self._pending:
            future.cancel()
        kept = []
        for child in self._threads.values():
            self._queue.put(None)
            if child in self._ready and self._finished:
                kept.append(child)
            elif child is not None:
                child.kill()
        if not self.interrupted:
            for thread in self._threads:
                if thread is not threading.current_thread():  # the collector may run anywhere
                    thread.join()
        return kept

    def _work(self, child: Child | None) -> None:
        run: Callable[[object], Any] = partial(self._task, self._shared)
        if child is not None and child.load(self._task, self._shared):
            self._ready.add(child)
            run = child.run
        while self._run_next(run):
            pass

    def _run_next(self, run: Callable[[object], Any]) -> bool:
        # Looked at first: an item taken before a failure may be earlier than the one that failed.
        if self._failed or (job := self._queue.get()) is None:
            return False
        future, item = job
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(run(item))
            except BaseException as error:
                self._failed = True
                future.set_exception(error)
        return True
