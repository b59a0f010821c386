"""From a listing to a function in memory, through llvmlite."""

import contextlib
import functools
import os
import threading
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm

from levysde import _core
from levysde.engine.machine_code import Listing
from levysde.engine.machine_code.packets import X86
from levysde.engine.machine_code.steps import NAME, write_function

# The same instructions as the core's own build, whatever else this CPU has.
_FEATURES = {"baseline": "", "avx2": "+avx2,+fma", "avx512": "+avx2,+fma,+avx512f,+avx512dq"}

# A child forked in the middle of a compilation would find LLVM's own lock held for ever.
_compiling = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling._at_fork_reinit,  # type: ignore[attr-defined]
    )


class Compiled(NamedTuple):
    """A function, which lasts as long as its engine does."""

    address: int
    engine: Any


def prepare() -> None:
    """Set LLVM up, or raise OSError if this process may not run code that it makes."""
    with contextlib.suppress(RuntimeError, AttributeError):  # llvmlite 0.45 does it by itself
        llvm.initialize()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.check_jit_execution()


@functools.cache
def _context() -> Any:
    """Our own, apart from numba's. Never freed: a collection could free it before its code."""
    if getattr(llvmlite, "opaque_pointers_enabled", True):
        context = llvm.create_context()
    else:  # in llvmlite 0.44 they are off, as its numba needs, but each context can choose
        context = llvm.ContextRef(llvm.ffi.lib.LLVMPY_ContextCreate(True))
    context._owned = True
    return context


def compile_listing(listing: Listing) -> Compiled:
    """Return the listing's machine code."""
    text = write_function(listing)
    with _compiling:
        module = llvm.parse_assembly(text, _context())
        module.triple = llvm.get_process_triple()
        machine = llvm.Target.from_triple(module.triple).create_target_machine(
            cpu="x86-64" if X86 else "",
            features=_FEATURES[_core.INSTRUCTION_SET],
            opt=2,
            jit=True,
        )
        engine = llvm.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        return Compiled(engine.get_function_address(NAME), engine)
