"""A noise coefficient of a large system, and the draws that it multiplies."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.arrays.field import Field
from levysde.arrays.function import ArrayFunction
from levysde.arrays.program import Program, Step, as_function, zeros
from levysde.model import shapes
from levysde.model.operators import Operator
from levysde.tracing.interruptions import pass_on_interruption

if TYPE_CHECKING:
    from levysde.engine.job import Share
    from levysde.engine.large.model import LargeModel

BROWNIAN, LEVY, BRIDGE = range(3)  # the purposes of the core's streams
_PATTERNS = 12
_STRAYS = 0.02  # the share of answers that a weak coupling, such as a mean field, may change


def _signs(dim: int) -> Iterator[FloatArray]:
    rng = np.random.default_rng(1)
    return (2.0 * rng.integers(2, size=dim, dtype=np.int8) - 1 for _ in range(_PATTERNS))


def _product(operator: Any, t: float, vector: Any) -> Any:
    # The public method would ask for a plain array, and this one is what subclasses define.
    return (operator._matvec if isinstance(vector, Field) else operator.matvec)(vector)


class NoiseTerm:
    """`value` is None, a number, a diagonal, a matrix, an `Operator`, or a function of any."""

    def __init__(self, model: LargeModel, name: str, value: Any) -> None:
        self.model, self.name = model, name
        value = None if value is None else model.coefficient(name, value)
        self.value: Any = value
        self.varies, shape = callable(value), getattr(value, "shape", ())
        self.columns = 0 if value is None else shapes.noise_columns(name, shape, model.sde.dim)
        self.is_diagonal = len(shape) < 2
        self.acts = value is not None and not (isinstance(value, float) and value == 0)

    def at(self, t: Any, x: Any) -> Any:
        return self.value(t, self.model.seen(x)) if self.varies else self.value

    def sample_entries(self, columns: list[int]) -> list[tuple[int, int, int]]:
        """Return entries of the first row that stand for the whole, in size."""
        model, (t, x) = self.model, self.model.probes[1]
        if not self.acts:
            return []
        size = abs(self.at(t, x)).max() if self.varies and self.is_diagonal else 1.0
        size = (
            max(np.max(self.value), -np.min(self.value))
            if isinstance(self.value, float | np.ndarray)
            else size
        )
        return [(0, column, model.node(size)) for column in columns]

    def kicks(self, t: float, x: FloatArray, increments: FloatArray) -> Any:
        """Return its product with some increments, outside any program."""
        value = self.at(t, x)
        return (
            value * increments if self.is_diagonal else getattr(value, "matrix", value) @ increments
        )

    def times(self, t: Field, x: Field, increments: Field) -> Any:
        """Return its product with the increments. A constant matrix has been applied to them."""
        if self.is_diagonal:
            return self.at(t, x) * increments
        if not self.varies:
            return increments
        if not self.value.gives_operator:
            return self.at(t, x) @ increments
        out, (time, state) = np.zeros(self.model.dim), (t.values(), self.model.seen(x).values())
        draws = increments.values()
        t.program.add(lambda: np.copyto(out, self.value(time, state) @ draws), [state])
        return Field(t.program, out)

    @functools.cached_property
    def product(self) -> ArrayFunction:
        """That of a LinearOperator, as a function of t and a vector."""
        probes = [(0.0, signs * 0.7) for signs in itertools.islice(_signs(self.columns), 2)]
        return ArrayFunction(self.name, functools.partial(_product, self.value.matrix), probes)

    def deviations(self, t: Any, x: Any) -> Any:
        """Return each component's deviation per root of time, or None if that is out of reach."""
        if self.is_diagonal:
            return self.at(t, x) if self.acts else None
        if not self.varies:
            return self._row_norms
        return None if self.value.gives_operator else np.sqrt(np.sum(self.at(t, x) ** 2, axis=1))

    @functools.cached_property
    def _row_norms(self) -> FloatArray | None:
        if not isinstance(given := self.value, Operator):
            return np.sqrt(np.einsum("ij,ij->i", given, given))  # type: ignore[no-any-return]
        if hasattr(type(given.matrix), "tocsr"):
            return np.sqrt(np.ravel(given.matrix.multiply(given.matrix).sum(axis=1)))
        if self.columns > _core.MAX_DIM:
            return None
        return np.sqrt(sum(given.column(j) ** 2 for j in range(self.columns)))

    def moves_singly(self, function: Any) -> bool:
        """Tell whether each entry of a function of (t, x) feels the noise of one component."""
        t, x = self.model.probes[1]
        if (deviations := self.deviations(t, x)) is None:
            return False
        nudge = 1e-6 * (abs(x) + abs(x).mean()) * (deviations != 0)
        with np.errstate(all="ignore"):
            here = np.array(function(t, x))
            first = abs(function(t, x + nudge) - here)
            count = _PATTERNS if here.size < 64 else 2
            changes = (abs(function(t, x + nudge * signs) - here) for signs in _signs(len(x)))
            return not any(
                (abs(change - first) > 1e-2 * first + 1e-13 * abs(here)).any()
                for change in itertools.islice(changes, count)
            )

    def turns_singly(self, condition: Any) -> bool:
        """Tell the same of a condition, which has no slopes, from states of many sizes.

        If two states swap some of their noisy components, each entry keeps its two answers.
        """
        t, x = self.model.probes[1]
        if (deviations := self.deviations(t, x)) is None:
            return False
        rng, turned, mixed = np.random.default_rng(1), 0, 0
        unit = np.where(deviations != 0, abs(deviations) + abs(x), 0.0)
        times = rng.permutation(np.linspace(*self.model.t_span, _PATTERNS))
        sizes = np.geomspace(0.1, 1e4, _PATTERNS)
        for t, size, signs in zip(times, sizes, _signs(len(x)), strict=True):
            pair = x + size * unit * rng.normal(size=(2, len(x)))
            states = *pair, *np.where(signs > 0, pair, pair[::-1])
            try:
                with np.errstate(all="ignore"):
                    a, b, c, d = (1 * condition(t, self.model.seen(y)) for y in states)
            except Exception as error:  # it need not be defined so far out
                pass_on_interruption(error)
                break
            turned, mixed = turned + np.sum(a != b), mixed + np.sum(a + b != c + d)
        return bool(mixed < _STRAYS * turned)

    def require_own_slopes(self, user: str) -> None:
        """Refuse all but a constant, or a diagonal whose entries read their own components."""
        if not self.varies:
            return
        (t, x), own = self.model.probes[1], self.is_diagonal
        for signs in _signs(len(x)) if own else ():
            changed = self.at(t, np.where(signs > 0, x, 1.001 * x)) != self.at(t, x)
            own = own and not (changed & (signs > 0)).any()
        if not own:
            remedy = "Leave it out, and put any correction in the drift."
            self.model.refuse(f"{user}, unless each noise reads its own component alone,", remedy)

    def half_slope(self, t: Field, x: Field, dt: float) -> Any:
        """Return g g' / 2, by a central difference in each component."""
        g = self.at(t, x)
        nudge = 1e-5 * (abs(x) + abs(g) * math.sqrt(dt)) + 1e-300
        return g * (self.at(t, x + nudge) - self.at(t, x - nudge)) / (4 * nudge)


class Draws:
    """The noise of one step of one path, in arrays that stay in place.

    `now` has dB, dL and uniform, and under diffusion and jump what their terms multiply. `steps`
    has what fills them on an even step and on an odd one, for the path and the pair in `place`.
    """

    def __init__(
        self, model: LargeModel, share: Share, dt: float, key: int, ensemble: int, team: _core.Team
    ) -> None:
        self._given = {"dB": share.dB, "dL": share.dL}
        self._stream, self._team = (key, ensemble), team
        self._pairs: dict[str, list[FloatArray]] = {}
        self.place, self._row = np.zeros(2, np.uint64), 0
        self.held = -1, -1  # the path and the step that follow the last draw
        self._program = program = Program(team)
        g, gaussian = model.g, _core.gaussian_source(math.sqrt(dt))
        # Uniforms come free with dB.
        bridged = model.walls.has("reflect") or model.has_bridges
        uniforms = self._pair("uniform", model.dim) if bridged and g.acts else []
        own = [(None if share.dB is not None else gaussian, g.columns)]
        self._add(own, BROWNIAN, self._pair("dB", g.columns), uniforms * g.is_diagonal)
        if uniforms and not g.is_diagonal:
            self._add([(None, model.dim)], BRIDGE, uniforms, uniforms)
        jumps = self._pair("dL", model.n_levy)
        if share.dL is None:
            laws, same = model.laws, model.sde.levy is next(iter(model.laws), None)
            copies = [(laws[0], len(laws))] if laws and same else [(law, 1) for law in laws]
            self._add([(law._source(dt), count) for law, count in copies], LEVY, jumps, [])
        self.now = {name: pair[0] for name, pair in self._pairs.items()}
        if share.dB is not None or share.dL is not None:
            program.add(self._copy_given, [])
        for term, name in (g, "dB"), (model.c, "dL"):
            if not (term.is_diagonal or term.varies):
                self._pairs[term.name] = [self._apply(term, v) for v in self._pairs[name]]
            self.now[term.name] = self._pairs.get(term.name, self._pairs[name])[0]
        self.steps: list[list[Step]] = [program.cut()]
        for even, odd in self._pairs.values():
            if even.size:
                program.copy(even, odd)
        self.steps.append(program.cut())
        self._even, self._odd = map(as_function, self.steps)

    def _pair(self, name: str, size: int) -> list[FloatArray]:
        return self._pairs.setdefault(name, [zeros(size), zeros(size)])

    def _add(self, sources: Any, purpose: int, values: Any, uniforms: Any) -> None:
        key, ensemble = self._stream
        if values[0].size:
            place, team = self.place, self._team
            draw = _core.noise_pass(sources, key, purpose, ensemble, values, uniforms, place, team)
            self._program.add(draw, [])

    def _apply(self, term: NoiseTerm, vector: FloatArray) -> FloatArray:
        program, matrix = self._program, getattr(term.value, "matrix", term.value)
        if not hasattr(type(matrix), "matvec"):
            return program.multiply(matrix, vector)
        moved = term.product(Field(program, np.zeros(())), Field(program, vector))
        return np.ravel(moved).astype(float).values()  # type: ignore[attr-defined,no-any-return]

    def _copy_given(self) -> None:
        for name, given in self._given.items():
            if given is not None:
                steps = given[self._row, 2 * int(self.place[1]) :]
                for out, values in zip(self._pairs[name], steps, strict=False):
                    out[:] = values

    def seek(self, path: int, row: int, step: int) -> None:
        """Get ready for this step. The generator gives two at a time.

        `row` is the path's among given increments.
        """
        self.place[0], self.place[1], self._row = path, step >> 1, row
        if step & 1 and self.held != (path, step):
            self._even()

    def load(self, path: int, row: int, step: int) -> None:
        self.seek(path, row, step)
        self.held = path, step + 1
        (self._odd if step & 1 else self._even)()

    def sequence(self, number: int, source: _core.Source | None, size: int) -> Any:
        """Return a function of a path and an index, for draws that don't come with each step."""
        (key, ensemble), pair = self._stream, [np.zeros(size), np.zeros(size)]
        key = (key + (number + 1) * 0xD1342543DE82EF95) % 2**64
        uniforms, place = pair * (source is None), np.full(2, 2**63, np.uint64)
        draw = _core.noise_pass(
            [(source, size)], key, BRIDGE, ensemble, pair, uniforms, place, self._team
        )

        def entry(path: int, index: float) -> FloatArray:
            if place.tolist() != (wanted := [path, int(index) >> 1]):
                place[:] = wanted
                draw.run()
            return pair[int(index) & 1]

        return entry
