"""Why a path fails, and what to try."""

import enum

MOST_FIRINGS = 100_000  # of the events with a rate, in one step of one path


class PathStatus(enum.IntEnum):
    """The codes in `Solution.status`. Each has a `cause` and an `advice`.

    Examples
    --------
    >>> import levysde as ls
    >>> sde = ls.SDE(drift=lambda t, x: x**3)
    >>> sol = ls.simulate(sde, 5.0, (0, 1), 0.01, on_failure="ignore")
    >>> ls.PathStatus(sol.status[0]).name
    'NO_ROOT'
    """

    OK = 0
    OVERFLOW = 1
    UNDEFINED = 2
    LEFT_DOMAIN = 3
    NO_ROOT = 4
    NO_FLOW = 5
    BAD_RATE = 6
    RUNAWAY = 7
    BAD_LAG = 8
    COLLAPSED = 9

    @property
    def cause(self) -> str:
        """What happened to a path with this status."""
        return _TEXTS[self][0]

    @property
    def advice(self) -> str:
        """What to try."""
        return _TEXTS[self][1]


_TEXTS = {
    PathStatus.OK: ("it reached the end", "Nothing is needed."),
    PathStatus.OVERFLOW: (
        "it overflowed",
        "Try scheme='semi-implicit' if the scheme is explicit, a smaller dt, or lighter tails.",
    ),
    PathStatus.UNDEFINED: (
        "a coefficient was NaN",
        "If the path should not get there, as below 0 under a square root, give the equation a "
        "domain and boundary='truncate', 'reflect' or 'absorb'; or try a smaller dt.",
    ),
    PathStatus.LEFT_DOMAIN: (
        "it left the domain",
        "Say what it should do there with boundary='truncate', 'reflect' or 'absorb', or try a "
        "smaller dt. The semi-implicit scheme stays inside only if the drift repels it.",
    ),
    PathStatus.NO_ROOT: (
        "the implicit step had no root, so the path blew up or met a singularity of the drift",
        "Try a smaller dt or scheme='adaptive', and check the sign of the drift. Near a pole, give "
        "a domain; with a domain, check that the drift points into it.",
    ),
    PathStatus.NO_FLOW: (
        "the Marcus flow of one jump blew up or could not be resolved",
        "Try a jump coefficient that grows more slowly, or a law with lighter tails.",
    ),
    PathStatus.BAD_RATE: (
        "the rate of an event was negative, infinite or NaN",
        "If the rate is meant to stop at 0, write it with np.maximum(..., 0).",
    ),
    PathStatus.RUNAWAY: (
        f"its events ran away, towards more than {MOST_FIRINGS:,} firings in one step",
        "If the process does not explode, use a smaller dt, or a diffusion for large counts.",
    ),
    PathStatus.BAD_LAG: (
        "past was asked for the future, or for a time further back than max_delay",
        "Raise max_delay, or keep the lag between 0 and max_delay with np.clip.",
    ),
    PathStatus.COLLAPSED: (
        "its substeps collapsed, so it blew up, met a singularity, or needs millions in one step",
        "Check the sign of the drift. If the path sticks at 0, as under dry friction, or has faint "
        "noise that doesn't matter, pass schemes.Adaptive(atol=...). If it is merely fast, use a "
        "smaller dt or a larger rtol.",
    ),
}
