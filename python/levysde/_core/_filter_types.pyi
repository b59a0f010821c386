from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ._engine_types import JumpTail, Run, Scheme
from ._model_types import Evaluator
from ._noise_types import Source

_Floats: TypeAlias = NDArray[np.float64]

def kalman_filter(
    kinds: NDArray[np.intp],
    F: _Floats,
    c: _Floats,
    Q: _Floats,
    H: _Floats,
    r: _Floats,
    y: _Floats,
    means: _Floats,
    covariances: _Floats,
    /,
) -> tuple[_Floats, _Floats]: ...
def tail_quantiles(source: Source, chances: _Floats, /) -> _Floats | None: ...
def quick_normal_source(standard_deviation: float, /) -> Source: ...
def guarded_heun_scheme() -> Scheme: ...

class AimedJumps(Source):
    def __init__(
        self, sources: Sequence[Source], tails: Sequence[JumpTail], n_particles: int, /
    ) -> None: ...

class ParticleFilter:
    def __init__(
        self,
        runs: tuple[Run, ...],
        jumps: tuple[AimedJumps, ...],
        legs: _Floats,
        formulae: Evaluator,
        values: _Floats,
        summaries: _Floats,
        seed: int | None,
        threads: int,
    ) -> None: ...
    def advance(self, last: int, report: Callable[[int], object], /) -> int: ...
    def particles(self) -> tuple[_Floats, _Floats, _Floats, NDArray[np.int64] | None]: ...
    def variance(self) -> float: ...
