"""A noise coefficient that is given by its products, and is not written out."""

from typing import Any

import numpy as np

from levysde._checks import FloatArray, finite_array


class Operator:
    """A SciPy LinearOperator, which would pass for a function, or a large sparse matrix."""

    def __init__(self, name: str, matrix: Any) -> None:
        self.shape: tuple[int, int] = matrix.shape
        if hasattr(type(matrix), "tocsr"):
            matrix = matrix.tocsr(copy=True)
            matrix.data = finite_array(name, matrix.data)
        elif np.iscomplexobj(matrix @ np.zeros(self.shape[1])):
            raise TypeError(
                f"{name} must give real numbers, but {matrix!r} gives complex ones. Take the real "
                "part in its matvec, or use np.fft.rfft and irfft."
            )
        self.matrix = matrix

    def __repr__(self) -> str:
        return f"<operator of shape {self.shape}>"

    def column(self, j: int) -> FloatArray:
        return np.asarray(self.matrix @ np.eye(1, self.shape[1], j)[0], np.float64)

    def dense(self, name: str) -> FloatArray:
        return finite_array(name, np.column_stack(list(map(self.column, range(self.shape[1])))))
