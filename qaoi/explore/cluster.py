"""Workers on an existing Dask cluster."""

import importlib.metadata
import itertools
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

from qaoi.explore.tasks import CRASHED, Task, TaskResult, attempt, release
from qaoi_offline.base.errors import CheckFailed, InputError, log

CONNECT_TIMEOUT_S = 10
_TASKS_PER_THREAD = 3


@dataclass(frozen=True)
class ClusterWorkers:
    address: str

    def run(
        self, tasks: Iterable[tuple[int, Task]]
    ) -> Generator[tuple[int, TaskResult], None, None]:
        try:
            from distributed import Client
            from distributed.client import ClosedClientError
        except ImportError:
            raise InputError(
                '--scheduler needs Dask; install qaoi with its extra, as in pip install ".[dask]"'
            ) from None
        self._check_scheduler()
        try:
            with Client(self.address, timeout=CONNECT_TIMEOUT_S, set_as_default=False) as client:
                self._check_workers(client)
                yield from _outcomes(client, iter(tasks))
        except (CancelledError, ClosedClientError, OSError):
            raise CheckFailed(
                f"--scheduler {self.address}: the cluster stopped answering; "
                "what was finished is kept, so run the command again once it is back"
            ) from None

    def _check_scheduler(self) -> None:
        """Dask's own time-out leaves out the greeting, so it can wait on a wrong port for ever."""
        import asyncio

        from distributed import Security, rpc

        async def kind_of_server() -> str:
            security = Security().get_connection_args("client")
            async with rpc(self.address, connection_args=security) as server:
                return str((await server.identity())["type"])

        try:
            kind = asyncio.run(asyncio.wait_for(kind_of_server(), CONNECT_TIMEOUT_S))
        except (ValueError, RuntimeError) as error:
            raise InputError(
                f"--scheduler {self.address}: {error}; write tcp://HOST:PORT"
            ) from None
        except (OSError, MemoryError):  # Another protocol's reply reads as a huge length.
            kind = ""
        if not kind.endswith("Scheduler"):
            raise CheckFailed(
                f"--scheduler {self.address}: no Dask scheduler answered; check that it runs, "
                "and that this is its own port rather than its dashboard's"
            )

    def _check_workers(self, client: Any) -> None:
        versions = client.run(importlib.metadata.version, "qaoi", on_error="return")
        if not versions:
            log.warning(f"the cluster at {self.address} has no workers yet; waiting for one")
        for worker, version in versions.items():
            if version != release():
                has = f"qaoi {version}" if isinstance(version, str) else "no qaoi"
                raise CheckFailed(
                    f"the worker {worker} has {has}; install qaoi {release()} on the whole cluster"
                )


def _outcomes(client: Any, waiting: Iterator[tuple[int, Task]]) -> Iterator[tuple[int, TaskResult]]:
    from distributed import wait

    running: dict[Any, tuple[int, Task]] = {}
    suspects = []
    while True:
        room = _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1) - len(running)
        for number, task in itertools.islice(waiting, max(room, 0)):
            running[client.submit(attempt, task, pure=False)] = number, task
        if not running:
            break
        with client.as_current():
            done = wait(list(running), return_when="FIRST_COMPLETED").done
        for future in done:
            number, task = running.pop(future)
            if (outcome := _outcome(future)) is CRASHED:
                suspects.append((number, task))
            else:
                yield number, outcome
    # Dask blames every task that shared a worker with a crash, so each gets a try alone.
    for number, task in suspects:
        yield number, _outcome(client.submit(attempt, task, pure=False))


def _outcome(future: Any) -> TaskResult:
    from distributed import KilledWorker

    try:
        outcome: TaskResult = future.result()
    except KilledWorker:
        return CRASHED
    return outcome
