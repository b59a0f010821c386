"""Keeps the modules in which a release defined its public names importable."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_NEW_NAMES = {
    "levysde.equation": "levysde.model.equation",
    "levysde.paths": "levysde.model",
    "levysde.paths.event": "levysde.model.event",
    "levysde.paths.per_path": "levysde.model.per_path",
    "levysde.studies.expectations": "levysde.studies.expectation",
    "levysde.studies.fitting": "levysde.inference.fitting",
    "levysde.studies.fitting.result": "levysde.inference.fitting",
    "levysde.studies.fitting.study": "levysde.inference.fitting",
    "levysde.studies.multilevel_result": "levysde.studies.multilevel",
    "levysde.studies.multilevels": "levysde.studies.multilevel",
}


class _Forwarder:
    """A finder and loader of modules that take their names from another."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name not in _NEW_NAMES:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        names = vars(importlib.import_module(_NEW_NAMES[module.__name__])).items()
        vars(module).update((k, v) for k, v in names if k == "__all__" or not k.startswith("_"))


def install() -> None:
    """Put the finder first, so that no folder left by an earlier install is taken for a package."""
    sys.meta_path.insert(0, _Forwarder())
