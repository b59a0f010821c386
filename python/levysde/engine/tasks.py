"""Takes a task to the workers of an executor, once, and brings its exception back."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

from levysde import _core
from levysde.errors import usual_errstate


def pack(task: object) -> bytes:
    import cloudpickle  # a process pool's own pickler can't send lambdas

    try:
        return bytes(cloudpickle.dumps(task))
    except Exception as error:
        raise TypeError(
            f"The model can't be sent to the executor's workers: {error}. Keep locks, open files "
            "and clients out of what its functions refer to, or use threads= instead."
        ) from error


class Deposit(NamedTuple):
    """Stands for a packed task that is too large to send with each item. Its name is unique."""

    fetch: Callable[[str], bytes]
    name: str


def read_file(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read()


def read_dataset(name: str) -> bytes:
    from distributed import get_client

    client: Any = get_client()
    return bytes(client.get_dataset(name))


@functools.lru_cache(2)  # the tasks of one call share a model and the tables of its laws
def _unpack(payload: bytes | Deposit) -> Any:
    import cloudpickle

    return cloudpickle.loads(payload if isinstance(payload, bytes) else payload.fetch(payload.name))


@usual_errstate  # a forked worker inherits its parent's
def run_packed(version: str, payload: bytes | Deposit, item: object, poll: object) -> object:
    if version != _core.VERSION:
        raise RuntimeError(
            f"A worker has levysde {_core.VERSION}, but the caller has {version}. "
            "Install one version on both."
        )
    try:
        return _unpack(payload)(item, poll)
    except Exception as error:
        carrier = TaskError.pack(error)
    raise carrier  # out here it has no __context__, which tblib would have the pool pickle


class TaskError(Exception):
    """Carries a task's exception. One that a process pool can't unpickle would break the pool."""

    @classmethod
    def pack(cls, error: Exception) -> "TaskError":
        import traceback

        import cloudpickle

        packed = b""
        with contextlib.suppress(Exception):
            packed = cloudpickle.dumps(error)
        return cls(packed, "".join(traceback.format_exception(error)))

    def __str__(self) -> str:
        return str(self.args[1])  # for the worker's log

    def reraise(self) -> NoReturn:
        import cloudpickle

        packed, text = self.args
        remote = RuntimeError(f"On a worker:\n{text}")
        try:
            error: Exception = cloudpickle.loads(packed)
        except Exception:
            raise remote from None
        raise error from remote
