"""Runs tasks on a `concurrent.futures.Executor` or a Dask `Client`, a bounded number at a time."""

import contextlib
import functools
import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, TypeAlias, TypeVar

from levysde import _core
from levysde._checks import show
from levysde._host.cores import usable_cores
from levysde.engine import tasks
from levysde.errors import usual_errstate

T = TypeVar("T")
U = TypeVar("U")
# A task calls this many times a second. It raises once nobody wants the result.
Poll: TypeAlias = Callable[[int], object]

_INLINE_BYTES = 1 << 16  # a larger task is left in one place, from which each worker fetches it


def check_executor(executor: object) -> Any:
    if executor is None:
        return None
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        remedy = (
            "Pass Client(cluster), not the cluster."
            if hasattr(executor, "scheduler_info")
            else "For more cores of this machine, use threads= instead."
        )
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a Dask Client, "
            f"got {show(executor)}. {remedy}"
        )
    if getattr(executor, "asynchronous", False):
        raise TypeError("executor is an asynchronous Dask Client. Pass one that blocks.")
    return executor


def _dask_client(executor: Any) -> Any:
    """Return the Client that the executor is, or whose ``get_executor()`` it is, or None."""
    client = getattr(executor, "_client", executor)
    return client if hasattr(client, "scheduler_info") else None


def count_workers(executor: Any) -> int:
    """Return how many tasks the executor can run at once, as far as it tells."""
    if (client := _dask_client(executor)) is not None:
        return max(int(sum(client.nthreads().values())), 1)
    # The standard pools have no public way to ask.
    return int(getattr(executor, "_max_workers", None) or usable_cores())


def map_in_order(
    executor: Any, task: Callable[[T, Poll], U], items: Iterable[T], poll: Poll = int
) -> Generator[U, None, None]:
    """Yield ``task(item, poll)`` for each item. If the caller stops, so do the tasks in flight.

    Without an executor they run here, and get the caller's `poll`.
    """
    if executor is None:
        yield from (task(item, poll) for item in items)
        return
    in_flight: deque[Any] = deque()
    limit = 0

    def take() -> U:
        try:
            result: U = in_flight[0].result()
        except tasks.TaskError as carrier:
            carrier.reraise()
        in_flight.popleft()
        return result

    with _submitter(executor, task) as submit:
        try:
            for k, item in enumerate(items):
                if k % 16 == 0:  # a cluster may grow while it works
                    limit = 2 * count_workers(executor) + 2
                while len(in_flight) >= limit:
                    yield take()
                in_flight.append(submit(item))
            while in_flight:
                yield take()
        finally:
            for future in in_flight:
                future.cancel()


@contextlib.contextmanager
def _submitter(executor: Any, task: Callable[[T, Poll], U]) -> Iterator[Callable[[T], Any]]:
    """Give a function that submits an item. Futures can't stop a running task, so leaving does."""
    import tempfile
    import uuid
    from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
    from pathlib import Path

    with contextlib.ExitStack() as stack:
        if isinstance(executor, ThreadPoolExecutor):
            running = [True]
            stack.callback(running.clear)
            run = usual_errstate(task)
            yield lambda item: executor.submit(run, item, lambda _: _continue_if(bool(running)))
            return
        packed, name = tasks.pack(task), f"levysde-{uuid.uuid4().hex}"
        payload: bytes | tasks.Deposit = packed
        poll: Poll = int
        options = {}
        if (client := _dask_client(executor)) is not None:
            poll = _poll_dask
            options["pure"] = False  # or it would hash the arguments, to look for an earlier result
            if len(packed) > _INLINE_BYTES:
                # Scattered data would draw every task to one worker, and be lost with it.
                client.publish_dataset(packed, name=name)
                stack.callback(client.unpublish_dataset, name)
                payload = tasks.Deposit(tasks.read_dataset, name)
        elif isinstance(executor, ProcessPoolExecutor):
            # Its workers are on this machine, and a file is something that they all can see.
            # Windows lets nobody open a file that we hold, or remove one that a worker reads.
            folder = tempfile.TemporaryDirectory(prefix=name, ignore_cleanup_errors=True)
            wanted = Path(stack.enter_context(folder), "wanted")
            wanted.touch()
            poll = functools.partial(_poll_file, str(wanted))
            if len(packed) > _INLINE_BYTES:
                (file := wanted.with_name("task")).write_bytes(packed)
                payload = tasks.Deposit(tasks.read_file, str(file))
        yield lambda item: executor.submit(
            tasks.run_packed, _core.VERSION, payload, item, poll, **options
        )


def _continue_if(wanted: bool) -> None:
    if not wanted:
        from concurrent.futures import CancelledError

        raise CancelledError


def _poll_file(path: str, _: int) -> None:
    _continue_if(os.path.exists(path))


def _poll_dask(_: int) -> None:
    from distributed import get_worker

    worker: Any = get_worker()  # type: ignore[no-untyped-call, unused-ignore]
    task = worker.state.tasks.get(worker.get_current_task())
    _continue_if(task is not None and task.state != "cancelled")
