from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ._engine_types import Run
from ._model_types import Evaluator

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

class ParticleFilter:
    def __init__(
        self,
        runs: tuple[Run, ...],
        legs: NDArray[np.int64],
        starts: _Floats,
        formulae: Evaluator,
        values: _Floats,
        uniforms: _Floats,
        summaries: _Floats,
        threads: int,
    ) -> None: ...
    def advance(self, last: int, report: Callable[[int], object], /) -> int: ...
    def particles(self) -> tuple[_Floats, _Floats, NDArray[np.int64] | None]: ...
    def variance(self) -> float: ...
