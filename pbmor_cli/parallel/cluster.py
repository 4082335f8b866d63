"""Tasks on a Dask distributed cluster."""

import pickle
import pkgutil
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from pbmor_cli.errors import InputError, NumericalError, import_extra
from pbmor_cli.parallel import remote
from pbmor_cli.parallel.runner import LOOK_AHEAD, Item, Result, Shared
from pbmor_cli.version import __version__

CONNECT_SECONDS = 3.0
# How long a cluster may be without workers. A nanny restarts one well within this.
WORKERLESS_SECONDS = 8.0
_POLL_SECONDS = 0.25
# Shared objects that stay on the workers for later maps.
_KEPT = 4


@contextmanager
def open_cluster(address: str, jobs: int | None) -> Iterator["ClusterRunner"]:
    distributed = import_extra("distributed", "dask", "--scheduler")
    try:
        # Checked first: Dask would fill a missing host or port with a default of its own.
        host, port = distributed.comm.get_address_host_port(address)
        if not (host and port):
            raise ValueError(address)
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError):
        raise InputError(
            f"no Dask scheduler answers at '{address}'. Give the address that `dask scheduler` "
            f"prints, which has the form tcp://HOST:PORT."
        ) from None
    runner = ClusterRunner(client, address, jobs)
    try:
        runner.check()
        yield runner
    finally:
        runner.close()


class ClusterRunner:
    def __init__(self, client: Any, address: str, jobs: int | None) -> None:
        self.workers = 1
        self._client, self._address, self._jobs = client, address, jobs
        self._sent: dict[str, object] = {}  # by key, the least recently used first
        self._users: Counter[str] = Counter()

    def check(self) -> None:
        """Refuse a cluster without workers, or with another pbmor than this one."""
        with self._connection():
            if not self._await_workers():
                raise InputError(
                    f"the scheduler at {self._address} has no workers. "
                    f"Start some with: dask worker {self._address}"
                )
            # A function of the standard library runs even where pbmor is missing.
            question = pkgutil.resolve_name, "pbmor_cli.version:__version__"
            answers = self._client.run(*question, on_error="return")
            found = {f"the worker at {worker}": answer for worker, answer in answers.items()}
            try:
                found["the scheduler"] = self._client.run_on_scheduler(*question)
            except ImportError as error:
                found["the scheduler"] = error
        for place, answer in found.items():
            # An OSError is a worker that has just left.
            if answer != __version__ and not isinstance(answer, OSError):
                raise remote.version_mismatch(place, answer, __version__)

    def map(
        self,
        task: Callable[[Shared, Item], Result],
        shared: Shared,
        items: Iterable[Item],
        *,
        task_bytes: int = 0,
        holds_gil: bool = False,
    ) -> Iterator[Result]:
        key = self._send(shared)
        self._users[key] += 1
        pending: deque[Any] = deque()
        try:
            for item in items:
                # Pickled, or Dask would search the item for tasks and keys.
                call = remote.run, __version__, key, task, pickle.dumps(item), task_bytes
                with self._connection():
                    pending.append(self._client.submit(*call, pure=False))
                while len(pending) >= (self._jobs or LOOK_AHEAD * self.workers):
                    yield self._result(pending.popleft())
            while pending:
                yield self._result(pending.popleft())
        finally:
            self._users[key] -= 1
            for future in pending:
                future.release()

    def close(self) -> None:
        with suppress(Exception):  # the cluster may be gone, and that error is the one to report
            for key in self._sent if self._client.status == "running" else ():
                self._client.unregister_worker_plugin(key)
        with suppress(Exception):
            self._client.close(timeout=CONNECT_SECONDS)

    def _send(self, shared: object) -> str:
        """The key under which the workers hold `shared`."""
        from pbmor_cli.parallel.plugin import Delivery

        for key, sent in self._sent.items():
            if sent is shared:
                self._sent[key] = self._sent.pop(key)
                return key
        key = f"pbmor-{uuid.uuid4().hex}"
        delivery = Delivery(key, pickle.dumps(shared, pickle.HIGHEST_PROTOCOL))
        with self._connection():
            for old in [old for old in list(self._sent)[: 1 - _KEPT] if not self._users[old]]:
                del self._sent[old]
                self._client.unregister_worker_plugin(old)
            self._sent[key] = shared
            self._client.register_plugin(delivery)
        return key

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker

        with self._connection():
            # Each pass ends in a result or shows that there is still a worker to compute it.
            while True:
                try:
                    outcome = future.result(timeout=_POLL_SECONDS)
                    break
                except TimeoutError:
                    if not self._await_workers():
                        raise NumericalError(
                            f"every worker of the scheduler at {self._address} is gone. "
                            f"Their logs say why."
                        ) from None
                except KilledWorker:
                    raise NumericalError(
                        "one task killed several workers in turn, perhaps for lack of memory. "
                        "Raise --memory-limit of `dask worker`."
                    ) from None
        return outcome.replay()

    def _await_workers(self) -> bool:
        deadline = time.monotonic() + WORKERLESS_SECONDS
        while not (threads := sum(self._client.nthreads().values())):
            if time.monotonic() > deadline:
                return False
            time.sleep(_POLL_SECONDS)
        self.workers = min(threads, self._jobs or threads)
        return True

    @contextmanager
    def _connection(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError | CancelledError) or self._client.status != "running":
                raise NumericalError(f"lost the scheduler at {self._address}.") from None
            raise
