"""`Solution`: the result of `simulate`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde import _core, plotting
from levysde._checks import choice, counted
from levysde._host.extras import require_extra
from levysde.errors import usual_errstate
from levysde.model.status import PathStatus

if TYPE_CHECKING:
    from collections.abc import Sequence

    import xarray
    from matplotlib.axes import Axes
    from numpy.typing import NDArray

    from levysde._checks import FloatArray

_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_PRINTED_COMPONENTS = 6
_DIMENSIONS = ("path", "time", "component", "step", "brownian", "levy", "event", "firing")


@usual_errstate
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """Simulated paths. Printing one gives the final state, or its quantiles over several paths.

    Attributes
    ----------
    t : ndarray, (n_times,)
    x : ndarray, (n_paths, n_times) or (n_paths, n_times, d)
        NaN from the time at which a path failed. The paths of one time are adjacent in memory.
        With ``save=`` it is None.
    saved : ndarray, (n_paths, n_times, ...), or None
        The values of ``save(t, x)``.
    final : ndarray, (n_paths,) or (n_paths, d)
        The states at ``t_span[1]``, whatever was saved.
    status : ndarray of `PathStatus` codes, (n_paths,)
    failed_at : ndarray, (n_paths,)
        The first grid time that a path did not reach, or NaN.
    dt : float
        The step that was used.
    t_span : (float, float)
    seed : int or SeedSequence
        Repeats the run.
    backend : {"compiled", "vectorized", "pointwise"}
    scheme, law : str
    dB, dL : ndarray or None
        The increments, if they were saved and the equation has that noise.
    tracked : dict of ndarray, each (n_paths, n_times)
        The statistics that `track` named.
    event_counts : ndarray of int, (n_paths, n_events)
        How often each event fired by ``t_span[1]``, or until the path failed.
    events : tuple of (paths, times), or None
        With ``save_events=True``, a pair of arrays for each event with an entry for each firing,
        in the order of the paths and then of time.
    event_units : tuple of ndarray, or None
        The unit of each of those firings, which is 0 for an event that has no units.
    substeps : ndarray of int, (n_paths,), or None
        With the adaptive scheme, how many substeps each path took.

    Examples
    --------
    >>> import levysde as ls
    >>> sol = ls.simulate(ls.SDE(drift=lambda t, x: x - x**3), 10.0, (0, 0.1), 0.1)
    >>> sol.t, sol.x
    (array([0. , 0.1]), array([[10.,  4.]]))
    """

    t: FloatArray
    x: FloatArray
    final: FloatArray
    status: NDArray[np.uint8]
    failed_at: FloatArray
    dt: float
    t_span: tuple[float, float]
    seed: int | np.random.SeedSequence
    backend: str
    scheme: str
    law: str
    dB: FloatArray | None
    dL: FloatArray | None
    tracked: dict[str, FloatArray] = field(default_factory=dict)
    event_counts: NDArray[np.int64] = field(default_factory=lambda: np.empty((0, 0), np.int64))
    events: tuple[tuple[NDArray[np.int64], FloatArray], ...] | None = None
    substeps: NDArray[np.int64] | None = None
    saved: NDArray[Any] | None = None
    event_units: tuple[NDArray[np.int64], ...] | None = None
    _periods: dict[int, float] | None = None

    @property
    def ok(self) -> NDArray[np.bool_]:
        """A mask of the paths that reached the end."""
        return np.asarray(self.status == PathStatus.OK)

    def __repr__(self) -> str:
        lines = [
            f"Solution: {counted(len(self.final), 'path')} saved at {counted(len(self.t), 'time')}"
            f"; dt = {self.dt:g}, {self.scheme}, {self.backend}"
        ]
        for code, count in enumerate(np.bincount(self.status)):
            if code and count:
                lines.append(f"  {count:,} failed: {PathStatus(code).cause}")
        survivors = self.final[self.ok]
        if len(survivors) == 0:
            return "\n".join(lines)
        columns = survivors.reshape(len(survivors), -1).T
        rows = [
            ("x" if self.final.ndim == 1 else f"x[{i}]", column)
            for i, column in enumerate(columns[:_PRINTED_COMPONENTS])
        ]
        for k, counts in enumerate(self.event_counts.T[:_PRINTED_COMPONENTS]):
            rows.append((f"count of event {k}", counts[self.ok]))
        if self.saved is not None and self.saved.ndim == 2 and self.t[-1] == self.t_span[1]:
            rows += [("saved", self.saved[self.ok, -1])]
        if self.substeps is not None:
            rows.append(("substeps", self.substeps[self.ok]))
        for name, values in self.tracked.items():
            time = "" if self.t[-1] == self.t_span[1] else f" at {self.t[-1]:g}"
            rows.append((name + time, values[self.ok, -1]))
        lines += _table(plotting.real_series(rows), self.t_span[1])
        if len(columns) > _PRINTED_COMPONENTS:
            lines.append(f"  and {len(columns) - _PRINTED_COMPONENTS} more components")
        return "\n".join(lines)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        components: int | Sequence[int] | None = None,
        tracked: str | Sequence[str] | None = None,
    ) -> Axes:
        """Draw the median, the 50% and 90% bands and a few paths; for one saved time, a histogram.

        The view is set by quantiles, so one outlier does not flatten it. Saved events are marked
        above the paths, in a row for each of the first paths.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        components : int or sequence of int, optional
            Those of a system to draw; by default the first four.
        tracked : str or sequence of str, optional
            The statistics to draw too. By default the first three, unless `components` is given.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if tracked is None:
            tracked = list(self.tracked)[:3] if components is None else []
        names = [tracked] if isinstance(tracked, str) else tracked
        statistics = {name: self.tracked[choice("tracked", name, self.tracked)] for name in names}
        label, x = ("x", self.x) if self.saved is None else ("saved", self.saved)
        x = x.reshape(*x.shape[:2], -1) if x.ndim > 3 else x
        periods = self._periods if self.saved is None else None
        return plotting.plot_paths(
            self.t, x, ax, components, statistics, self.events or (), periods, label
        )

    def to_xarray(self) -> xarray.Dataset:
        """Return a Dataset on the dimensions path, time and, for a system, component.

        Its attributes are seed, dt, t_span, scheme, law, backend and version, in forms that netCDF
        can store. Saved increments lie on step and on brownian or levy. A tracked statistic has its
        own name, after "tracked_" if that is taken. event_counts lies on path and event, and saved
        events are firing_event, firing_path, firing_time and firing_unit, on firing. With
        ``save=``, saved takes the place of x, on path, time and saved_axis_0 onwards.
        The adaptive scheme adds substeps, on path. Complex variables stay complex, and
        ``to_netcdf`` writes their two parts along a last dimension, complex.
        """
        xr = require_extra("xarray", "xarray")
        variables: dict[str, tuple[object, ...]] = {
            **self._course(),
            "final": (("path", "component")[: self.final.ndim], self.final),
            "ok": ("path", self.ok),
            "status": ("path", self.status.astype(np.int8), _status_attributes()),
            "failed_at": ("path", self.failed_at),
        }
        for name, noise, increments in ("dB", "brownian", self.dB), ("dL", "levy", self.dL):
            if increments is not None:
                variables[name] = ("path", "step", noise)[: increments.ndim], increments
        if self.event_counts.size:
            variables["event_counts"] = ("path", "event"), self.event_counts
        if self.substeps is not None:
            variables["substeps"] = "path", self.substeps
        if self.events:
            paths, times = map(np.concatenate, zip(*self.events, strict=True))
            kinds = np.arange(len(self.events)).repeat([len(each) for each, _ in self.events])
            for name, values in ("event", kinds), ("path", paths), ("time", times):
                variables[f"firing_{name}"] = "firing", values
            if self.event_units:
                variables["firing_unit"] = "firing", np.concatenate(self.event_units)
        for name, values in self.tracked.items():
            while name in variables or name in _DIMENSIONS:
                name = f"tracked_{name}"
            variables[name] = ("path", "time"), values
        attributes = {
            "seed": _storable(self.seed),
            "dt": self.dt,
            "t_span": np.array(self.t_span),
            "scheme": self.scheme,
            "law": self.law,
            "backend": self.backend,
            "version": _core.VERSION,
        }
        coordinates = {"path": np.arange(len(self.final)), "time": self.t}
        if self.final.ndim == 2:
            coordinates["component"] = np.arange(self.final.shape[1])
        if self.event_counts.size:
            coordinates["event"] = np.arange(self.event_counts.shape[1])
        kind = xr.Dataset
        if np.iscomplexobj(self.final):
            from levysde._host.complex_dataset import ComplexDataset

            kind = ComplexDataset
        dataset: xarray.Dataset = kind(variables, coordinates, attributes)
        return dataset

    def _course(self) -> dict[str, tuple[object, ...]]:
        if self.saved is None:
            return {"x": (("path", "time", "component")[: self.x.ndim], self.x)}
        axes = [f"saved_axis_{k}" for k in range(self.saved.ndim - 2)]
        return {"saved": (("path", "time", *axes), self.saved)}


def _table(rows: Sequence[tuple[str, NDArray[Any]]], time: float) -> list[str]:
    """Return the lines for each row's quantiles over the paths, or for its one value."""
    if len(rows[0][1]) == 1:
        heading, titles = f"at t = {time:g}", [f"{'value':>13}"]
        cells = [[f"{column[0]:>13.6g}"] for _, column in rows]
    else:
        heading, titles = f"quantiles at t = {time:g}", [f"{level:>11.0%}" for level in _LEVELS]
        cells = [
            [f"{q:>11.4g}" for q in np.quantile(c, _LEVELS, method="nearest")] for _, c in rows
        ]
    names = [heading, *(name for name, _ in rows)]
    width = max(map(len, names))
    return [f"  {n:<{width}}{''.join(row)}" for n, row in zip(names, [titles, *cells], strict=True)]


def _status_attributes() -> dict[str, object]:
    return {
        "flag_values": np.array(list(PathStatus), np.int8),
        "flag_meanings": " ".join(status.name.lower() for status in PathStatus),
    }


def _storable(seed: int | np.random.SeedSequence) -> int | str:
    """The oldest netCDF format, which SciPy writes, has no integers beyond 32 bits."""
    if isinstance(seed, int):
        return seed if seed < 2**31 else str(seed)
    entropy = np.asarray(seed.entropy, dtype=object).tolist()
    return f"SeedSequence({entropy}, spawn_key={seed.spawn_key}, pool_size={seed.pool_size})"
