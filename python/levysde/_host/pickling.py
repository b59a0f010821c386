"""Lets any pickler carry the user's functions, even those that refer back to their holder."""

import gc
import io
import pickle
from types import FunctionType, MethodType, ModuleType
from typing import Any


class HoldsFunctions:
    """Its attributes go through cloudpickle, as the standard pickle refuses lambdas and closures.

    The objects that own it are left to the caller's pickler. That ends the cycle in
    ``self.sde = SDE(self.drift)``, and binds the copy's drift to the copy of ``self``.
    """

    def __getstate__(self) -> tuple[bytes, list[object]]:
        import cloudpickle

        shared: list[object] = []
        unrelated: dict[int, object] = {}

        def number(value: object) -> int | None:
            if not isinstance(value, HoldsFunctions) and not _owns(value, self, unrelated):
                return None
            shared.append(value)
            return len(shared) - 1

        file = io.BytesIO()
        pickler = type("Pickler", (cloudpickle.Pickler,), {"persistent_id": staticmethod(number)})
        pickler(file).dump(vars(self))
        return file.getvalue(), shared

    def __setstate__(self, state: Any) -> None:
        packed, shared = (state, []) if isinstance(state, bytes) else state  # as 0.1.0 wrote it
        methods = {"persistent_load": staticmethod(shared.__getitem__)}
        vars(self).update(type("Loader", (pickle.Unpickler,), methods)(io.BytesIO(packed)).load())


def _owns(owner: object, held: object, unrelated: dict[int, object]) -> bool:
    """Whether an instance's attributes lead to `held`. What does not is added to `unrelated`."""
    code = type, ModuleType, FunctionType, MethodType
    if isinstance(owner, code) or not (type(owner).__dictoffset__ or hasattr(owner, "__slots__")):
        return False
    seen: dict[int, object] = {}
    pending = [owner]
    while pending:
        if (value := pending.pop()) is held:
            return True
        if not (id(value) in seen or id(value) in unrelated or isinstance(value, code)):
            seen[id(value)] = value
            pending += gc.get_referents(value)
    unrelated.update(seen)
    return False
