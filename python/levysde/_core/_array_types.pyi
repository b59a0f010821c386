from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ._engine_types import Scheme
from ._model_types import Graph
from ._noise_types import Source

_Floats: TypeAlias = NDArray[np.float64]

class Team:
    def __init__(self, size: int, /) -> None: ...
    def release(self) -> None: ...

class Pass:
    def run(self) -> None: ...

def map_pass(
    graph: Graph,
    nodes: Sequence[int],
    arrays: Sequence[NDArray[Any]],
    rolls: Sequence[tuple[int, int]],
    summed: bool,
    team: Team,
    where: NDArray[np.bool_] | None,
    /,
) -> Pass: ...
def dense_pass(
    matrix: _Floats, vectors: Sequence[_Floats], out: Sequence[_Floats], team: Team
) -> Pass: ...
def sparse_pass(
    starts: NDArray[np.int64],
    places: NDArray[np.int32],
    values: _Floats,
    vector: NDArray[Any],
    out: _Floats,
    team: Team,
    /,
) -> Pass: ...
def noise_pass(
    sources: Sequence[tuple[Source | None, int]],
    key: int,
    purpose: int,
    ensemble: int,
    values: Sequence[_Floats],
    uniforms: Sequence[_Floats],
    place: NDArray[np.uint64],
    team: Team,
) -> Pass: ...
def joined_passes(passes: Sequence[Pass], /) -> Pass: ...

class PassLoop:
    def __init__(
        self,
        passes: Sequence[Pass],
        alarms: Sequence[NDArray[np.bool_]],
        place: NDArray[np.uint64],
        times: _Floats,
        start: float,
        dt: float,
        end: float,
        n_steps: int,
        /,
    ) -> None: ...
    def run(self, step: int, last: int, /) -> tuple[int, bool]: ...

class ChainNewton:
    def learn_links(self, drift: Callable[[], object], /) -> None: ...
    def converge(
        self, drift: Callable[[], object], h: float, nudge: float, usual: float, floor: float, /
    ) -> bool: ...
    def factorise(self, drift: Callable[[], object], h: float, nudges: _Floats, /) -> bool: ...
    def solve(self, vector: _Floats, /) -> None: ...

def chain_newton(
    y: _Floats, r: _Floats, f: _Floats, links: Sequence[tuple[int, int]]
) -> ChainNewton | None: ...
def given_scheme(name: str, move: Sequence[int], jump: Sequence[int], /) -> Scheme: ...
