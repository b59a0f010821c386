"""`Ensemble`: paths that wait between advances, and can be changed or copied there."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from levysde import _checks
from levysde._checks import FloatArray, counted, show
from levysde._host.memory import require_memory
from levysde.engine import failures
from levysde.engine.grid import make_grid
from levysde.engine.job import Job, LiveRun, Share
from levysde.engine.runner import OnFailure, Runner
from levysde.engine.start import in_real_form, initial_states
from levysde.errors import RULED_OUT, MismatchError, redone, usual_errstate, warn
from levysde.model import audit
from levysde.model.packing import split

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, NDArray

    from levysde.laws.seeds import SeedLike
    from levysde.model.equation import SDE
    from levysde.schemes import Scheme

_ON_THE_GRID = 1e-9  # of a step: a time that is this near needs no closer look
_COPIES_HELD = 4  # of each row: the paths, what they fall back on, and room to rearrange them
_STARTS_AUDITED = 16
_CHANGES_KEPT, _COST_OF_A_CHANGE = 1 << 22, 32  # in values
_BUSY = "The ensemble is in use by another call. Use it from one thread at a time."


@usual_errstate
class Ensemble:
    """Live paths of an equation, to advance, look at, change and advance again.

    Left alone, they have the bits of one `simulate`. An error, or Ctrl-C, leaves them all at one
    grid point, from which they can go on.

    Parameters
    ----------
    sde, x0, t_span, dt, n_paths, seed, scheme, threads
        As for `simulate`.
    on_failure : {"warn", "raise", "ignore"}
        Applies at the end of an `advance`. A warning is repeated when the failures have doubled.

    Attributes
    ----------
    dt, t_span, seed
        As on a `Solution`.

    Examples
    --------
    >>> import numpy as np
    >>> import levysde as ls
    >>> sde = ls.SDE(drift=lambda t, x: x - x**3, diffusion=0.5)
    >>> paths = ls.Ensemble(sde, 0.0, (0, 2), 0.01, n_paths=1000, seed=1)
    >>> paths.advance(1.0)
    >>> paths.select(np.flatnonzero(paths.x > 0))  # only those on the right go on
    >>> paths.x += 0.1
    >>> paths.advance(2.0)
    >>> paths.t, bool(paths.x.mean() > 0.5)
    (2.0, True)
    """

    def __init__(
        self,
        sde: SDE,
        x0: ArrayLike | Callable[[Any], Any],
        t_span: ArrayLike,
        dt: float,
        *,
        n_paths: int | None = None,
        seed: SeedLike = None,
        scheme: str | Scheme = "semi-implicit",
        threads: int | None = None,
        on_failure: OnFailure = "warn",
    ) -> None:
        self._grid = grid = make_grid(t_span, dt)
        sde, x0 = in_real_form(sde, x0, grid.start, n_paths)
        states, count = initial_states(sde, x0, n_paths)
        runner = Runner(seed, scheme, threads, None, False, on_failure)
        self._sde, self._x0, self._runner, self._ruled_out = (
            sde,
            states.copy(),
            runner,
            RULED_OUT.get(),
        )
        self._model = model = runner.compile(sde, grid, states, crowds=True, arrays=True)
        if n_paths is None and len(states) == 1:
            count = model.n_paths or 1
        model.count_paths(count)
        # Its paths are seen before most audits, so the first is made now, and looks far.
        some = states[:: 1 + len(states) // _STARTS_AUDITED]
        audit.compare(model, np.column_stack([np.full(len(some), grid.start), some]), far=True)
        self._job = job = Job(model, grid)
        self._require_room(count)
        self._live = runner.start(job, Share(range(count), states))
        # What was done to the paths, and at which steps, in case they must be run again.
        self._count, self._changes, self._room = count, list[tuple[int, Any]](), _CHANGES_KEPT
        self._on_failure, self._lock = runner.on_failure, threading.Lock()
        self.dt, self.t_span, self.seed = grid.dt, grid.span, runner.seed.value
        # The array that `x` has handed out, and its bytes then: it may be changed in place.
        self._lent: tuple[FloatArray, bytes] | None = None
        self._origins = None if model.n_paths is None else np.arange(count)
        self._incidents = self._warned_of = 0
        self._roots_told = False
        self._report(self._live.advance(0), 0)

    @property
    def t(self) -> float:
        """The time reached."""
        return float(self._grid.times(self._live.core.step()))

    @property
    def n_paths(self) -> int:
        """The number of paths, with those that have failed."""
        return self._live.core.n_paths()

    @property
    def ok(self) -> NDArray[np.bool_]:
        """True for each path that has not failed."""
        with self._alone():
            alive: NDArray[np.bool_] = self._live.core.status() == 0
        return alive

    @property
    def x(self) -> FloatArray:
        """The states, shaped like ``sol.final``, and NaN for a path that has failed.

        Assign to it, or change it in place before the next `advance` or `select`. A failed path
        that gets a state lives again. No event fires and no time passes.
        """
        with self._alone(take_back=False):
            if self._lent is None:
                states = self._shown(self._live.rows())
                states = self._model.shown(states)
                self._lent = states, states.tobytes()
            return self._lent[0]

    @x.setter
    def x(self, value: ArrayLike) -> None:
        with self._alone(take_back=False):
            self._lent = None
            self._assign(value)

    def advance(self, t: float) -> None:
        """Run on to the grid point at `t`. A time between two gives the earlier one."""
        position = (t - self.t_span[0]) / self.dt if isinstance(t, float) else -1.0
        if not (0 <= position <= self._grid.n_steps and (position + _ON_THE_GRID) % 1 < 0.5):
            position = self._grid.locate("t", _checks.finite("t", t))[1].item()
        target = int(position + _ON_THE_GRID)
        # As `_alone`, which would cost as much as a few steps.
        if self._lock.locked():
            raise RuntimeError(_BUSY)
        with self._lock:
            if self._lent is not None:
                self._take_back()
                self._lent = None
            if target < (step := self._live.core.step()):
                raise ValueError(
                    f"t must not be before the time reached, {self.t:.10g}, got {t}. "
                    "Paths only go forward: make a new Ensemble to start again."
                )
            try:
                incidents = self._live.advance(target)
            except MismatchError as mismatch:
                incidents = self._mend(mismatch, target)
            if incidents != self._incidents:
                self._report(incidents, step + 1)

    def select(self, indices: ArrayLike) -> None:
        """Keep these paths, given as indices, with repeats allowed, or as a mask.

        From then on each has its own noise and its own clocks for events with a rate.
        """
        with self._alone():
            chosen = _as_indices(indices, self.n_paths)
            self._require_room(len(chosen))
            self._live.select(chosen)
            self._note(chosen)
            self._lent, self._warned_of = None, 0
            self._origins = None if self._origins is None else self._origins[chosen]

    def __len__(self) -> int:
        return self.n_paths

    def __repr__(self) -> str:
        paths = counted(self.n_paths, "path")
        return f"<Ensemble of {paths} at t = {self.t:.10g} in {self.t_span}, dt = {self.dt:g}>"

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "An Ensemble can't be pickled or copied. Keep its x and t, and start another from them "
            "with a new seed."
        )

    @contextlib.contextmanager
    def _alone(self, take_back: bool = True) -> Iterator[None]:
        if self._lock.locked():
            raise RuntimeError(_BUSY)
        with self._lock:
            if take_back and self._lent is not None:
                self._take_back()
            yield

    def _require_room(self, n_paths: int) -> None:
        n_rows = self._job.n_rows + 2
        task = f"An ensemble of {counted(n_paths, 'path')}"
        require_memory(_COPIES_HELD * n_paths * n_rows, task, "Use fewer paths at a time.")

    def _shown(self, rows: FloatArray) -> FloatArray:
        walls, states = self._model.walls, rows[:, : self._model.dim]
        return walls.reveal(states.copy()) if walls.act else states

    def _take_back(self) -> None:
        assert self._lent is not None
        states, as_lent = self._lent
        if (now := states.tobytes()) != as_lent:
            self._lent = None
            self._assign(states)
            self._lent = states, now

    @usual_errstate
    def _assign(self, value: Any) -> None:
        model, rows = self._model, self._live.rows()
        parts = split(value) if model.is_complex else [value]
        given, *imag = (_checks.real_array("x", part) for part in parts)
        old = self._shown(rows)
        shape = (len(old),) if model.given.dim is None else (len(old), model.given.dim)
        if given.shape not in (shape, shape[1:]):
            raise ValueError(
                f"x must have shape {shape}, or {shape[1:]} for one state, got shape {given.shape}."
                " Use select to change the number of paths."
            )
        new = model.walls.wrap(np.column_stack([np.broadcast_to(a, shape) for a in (given, *imag)]))
        failed = np.isnan(old[:, 0])
        stays_failed = failed & np.isnan(new).any(axis=1)
        allowed = np.isfinite(new) & (new >= model.low) & (new <= model.high)
        if (bad := ~(allowed.all(axis=1) | stays_failed)).any():
            domain = "" if model.sde.domain is None else f" and in the domain {model.sde.domain}"
            raise ValueError(
                f"x must be finite{domain}, got {show(model.shown(new[bad][0]))} for path "
                f"{bad.argmax()}. Use select to drop paths."
            )
        if (model.sde.events or model.has_delays) and (revived := failed & ~stays_failed).any():
            raise ValueError(
                f"x has a state for path {revived.argmax()}, which failed and has lost track of "
                "its events or its past. Leave it NaN, or use select to put a copy in its place."
            )
        changed = np.where(new != old, new, np.nan)  # a hidden state stays if it can
        _set_states(self._live, rows, changed)
        self._note(changed)

    def _note(self, change: Any) -> None:
        self._room -= change.size + _COST_OF_A_CHANGE
        self._changes.append((self._live.core.step(), change))
        if self._room < 0:
            self._changes.clear()

    def _mend(self, mismatch: MismatchError, target: int) -> int:
        """Run the paths again, with all that was done to them, on a backend that is right."""
        if mismatch.changed:
            kept = [each for each in self._model.translations if each.user.name != mismatch.name]
            self._model.translations = kept
            message = "has changed since the ensemble was made, which goes on with it as it was"
            warn(f"{mismatch.name} {message}. Make a new Ensemble from x and t.", UserWarning)
            return self._live.advance(target)
        if self._room < 0:
            raise ValueError(
                f"{mismatch} The paths have been changed too often to be run again. Write that "
                "part of the function in another way, and start a new Ensemble."
            ) from None

        def again() -> int:
            RULED_OUT.set(ruled_out := RULED_OUT.get() | self._ruled_out)
            model = self._runner.compile(self._sde, self._grid, self._x0, crowds=True, arrays=True)
            job = Job(model, self._grid)
            live = self._runner.start(job, Share(range(self._count), self._x0))
            for step, change in self._changes:
                live.advance(step)
                live.select(change) if change.ndim == 1 else _set_states(live, live.rows(), change)
            incidents = live.advance(target)
            self._model, self._job, self._live, self._ruled_out = model, job, live, ruled_out
            return incidents

        return int(redone(again, mismatch))

    def _report(self, incidents: int, since: int) -> None:
        self._incidents = incidents
        found = failures.tally(self._live.core, 0, self._grid, (1,), since)
        if self._roots_told:
            found = found._replace(several_roots=None)
        self._roots_told |= found.several_roots is not None
        is_new = found.first is not None and found.first.time > self._grid.times(since - 1)
        if not is_new or (self._on_failure == "warn" and found.n_failed < 2 * self._warned_of):
            found = found._replace(first=None)
        else:
            self._warned_of = found.n_failed
        failures.report(found, self._model, self._on_failure, self._origins)


def _set_states(live: LiveRun, rows: FloatArray, changed: FloatArray) -> None:
    np.copyto(rows[:, : changed.shape[1]], changed, where=changed == changed)
    live.core.set_states(rows[:, None])


def _as_indices(indices: Any, n_paths: int) -> NDArray[np.int64]:
    try:
        given = np.asarray(indices)
    except ValueError:
        given = np.asarray(None)
    if given.size and given.dtype.kind not in "biu":
        raise TypeError(f"indices must be integers or a mask, got {show(indices)}.")
    if given.ndim != 1 or (given.dtype == bool and len(given) != n_paths):
        raise ValueError(
            f"indices must be a list of paths, or a mask of length {n_paths}, got shape "
            f"{given.shape}."
        )
    given = np.flatnonzero(given) if given.dtype == bool else given
    if given.size == 0:
        raise ValueError(f"indices must keep at least one path, got {show(indices)}.")
    for index in int(given.min()), int(given.max()):
        if not -n_paths <= index < n_paths:
            raise ValueError(
                f"indices must be below the number of paths, {n_paths}, and not below "
                f"{-n_paths}, got {index}."
            )
    chosen = given.astype(np.int64)
    chosen[chosen < 0] += n_paths
    return chosen
