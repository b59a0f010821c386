"""The constants in the paper's assumptions on the drift and the diffusion."""

import math

import numpy as np

from levysde._checks import FloatArray
from levysde.model.coefficients import evaluate, nodes_of
from levysde.model.compiled import Model
from levysde.studies.assumptions.roughness import find_breaks
from levysde.studies.assumptions.search import FARTHEST, Maximiser, Peak, SearchSpace
from levysde.studies.assumptions.slopes import of_jacobian, rate, stretch


class Constants:
    """Each is the supremum of a derivative, or inf where a difference quotient is unbounded."""

    def __init__(self, model: Model, space: SearchSpace) -> None:
        self._model, self._space = model, space
        self._diffusion = nodes_of(model.diffusion)
        # A callback's derivative is a difference, with half the digits.
        self._noise, self._digits = (1e-13, 10) if model.backend == "compiled" else (1e-8, 6)
        self._breaks = find_breaks(model, model.drift, space, is_drift=True)
        objective = of_jacobian(model, model.drift, space, rate)
        self.slopes = Maximiser(objective, space, self._breaks.spots)

    def one_sided_lipschitz(self) -> Peak:
        """K3 = sup (x - y).(f(x) - f(y)) / |x - y|^2."""
        return self._breaks.rising or self._rounded(self.slopes.supremum())

    def diffusion_lipschitz(self) -> Peak:
        """K4 = sup |g(x) - g(y)|^2 / |x - y|^2, in the Frobenius norm."""
        if not any(map(self._model.graph.depends_on_input, self._diffusion)):
            return Peak(0.0, self._space.times[0], self._space.middle)
        breaks = find_breaks(self._model, self._diffusion, self._space, is_drift=False)
        if breaks.steep:
            return breaks.steep
        objective = of_jacobian(self._model, self._diffusion, self._space, stretch)
        peak = Maximiser(objective, self._space, breaks.spots).supremum()
        slope = max(peak.value, 0)
        return self._rounded(peak._replace(value=slope * slope))

    def growth(self) -> Peak:
        """The least sigma with |Df|^2 <= H (1 + |x|^sigma), read at the edge of the space."""
        if self._breaks.steep:
            return self._breaks.steep
        objective = of_jacobian(self._model, self._model.drift, self._space)
        maximiser = Maximiser(objective, self._space)
        ratio, radius = (10, FARTHEST) if self._space.is_open else (2, self._space.radius)
        peaks = [maximiser.peak(radius / ratio**power) for power in (2, 1, 0)]
        sizes = [max(peak.value, 1e-300) for peak in peaks]
        if sizes[-1] > 1e250:  # it overflows further out
            return peaks[-1]._replace(value=math.inf)
        inner, outer = 2 * np.diff(np.log(sizes)) / math.log(ratio)
        # The power of an exponential rises tenfold with each decade.
        faster = self._space.is_open and outer > 3 * inner + 10
        return peaks[-1]._replace(value=math.inf if faster else max(0.0, round(float(outer), 2)))

    def khasminskii(self, q: float) -> Peak:
        """M = sup (x.f + (q - 1) / 2 |g|^2) / (1 + |x|^2)."""

        def objective(t: FloatArray, x: FloatArray) -> FloatArray:
            values = evaluate(self._model, [*self._model.drift, *self._diffusion], t, x)
            pushes, g = x * values[:, : x.shape[1]], values[:, x.shape[1] :]
            push = pushes.sum(axis=1) - 1e-14 * np.abs(pushes).sum(axis=1)
            return np.asarray((push + (q - 1) / 2 * np.sum(g**2, axis=1)) / (1 + np.sum(x**2, 1)))

        return self._rounded(Maximiser(objective, self._space).supremum())

    def _rounded(self, peak: Peak) -> Peak:
        """Drop the digits that the search can't know, so that -5 reads as -5 and 0 as 0."""
        usual = np.quantile(np.abs(self.slopes.profile), 0.75, method="lower")
        negligible = abs(peak.value) <= 10 * self._noise * min(usual, 1)
        return peak._replace(value=0.0 if negligible else float(f"{peak.value:.{self._digits}g}"))
