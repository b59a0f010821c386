"""diffrax in double precision, on its fastest settings. It has no Lévy noise with jumps."""

import warnings
from collections.abc import Callable
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix

from bench.rivals.formulae import TOLERANCE
from bench.workloads import KAPPA, RHO, THETA, XI

jax.config.update("jax_enable_x64", True)
# With additive noise, Itô's solution is also Stratonovich's.
warnings.filterwarnings("ignore", "`ImplicitEuler` is not marked as converging to either the It")


class _Noise(diffrax.AbstractTerm):
    """``function(state, dB)``, which spares diffrax a product with a mostly empty matrix."""

    function: Callable
    path: diffrax.UnsafeBrownianPath

    def vf(self, t, y, args):
        return y

    def contr(self, t0, t1, **kwargs):
        return self.path.evaluate(t0, t1, **kwargs)

    def prod(self, vf, control):
        return self.function(vf, control)


def _final_state(solver, drift, noise, work, x0):
    # A differentiable loop would be wasted here, as a Brownian tree would on fixed steps.
    solution = diffrax.diffeqsolve(
        diffrax.MultiTerm(diffrax.ODETerm(lambda t, x, _: drift(x)), noise),
        solver,
        *work.t_span,
        work.dt,
        x0,
        adjoint=diffrax.ForwardMode(),
        max_steps=work.n_steps + 1,
    )
    return jax.tree.map(lambda saved: saved[0], solution.ys)


def _explicit(drift, noise, columns):
    """One system, with an array of paths for each component, is quicker than a map over paths."""

    @partial(jax.jit, static_argnums=0)
    def solve(work, key):
        paths = (work.n_paths,) if work.n_paths > 1 else ()
        x0 = tuple(jnp.full(paths, start) for start in np.ravel(work.x0))
        term = _Noise(noise, diffrax.UnsafeBrownianPath((columns, *paths), key))
        final = _final_state(diffrax.Euler(), lambda x: drift(*x), term, work, x0)
        return jnp.stack(final, axis=-1).reshape(work.n_paths, *np.shape(work.x0))

    return solve


@partial(jax.jit, static_argnums=0)
def _implicit_well(work, key):
    # With additive noise, implicit Euler is the semi-implicit scheme.
    newton = optimistix.Newton(
        rtol=TOLERANCE, atol=TOLERANCE, linear_solver=lineax.Diagonal(well_posed=True)
    )

    def solve(key):
        noise = diffrax.ControlTerm(lambda t, x, _: 1.0, diffrax.UnsafeBrownianPath((), key))
        solver = diffrax.ImplicitEuler(root_finder=newton)
        return _final_state(solver, lambda x: x - x**3, noise, work, work.x0)

    return jax.vmap(solve)(jax.random.split(key, work.n_paths))


def _additive(x, dB):
    return tuple(dB)


def _lorenz(x, y, z):
    return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z


def _heston(price, variance):
    return jnp.zeros_like(price), KAPPA * (THETA - jnp.maximum(variance, 0))


def _heston_noise(x, dB):
    root = jnp.sqrt(jnp.maximum(x[1], 0))
    return root * x[0] * dB[0], XI * root * (RHO * dB[0] + (1 - RHO**2) ** 0.5 * dB[1])


def _morris_lecar(v, w):
    calcium = 0.5 * (1 + jnp.tanh((v + 1.2) / 18))
    potassium = 0.5 * (1 + jnp.tanh((v - 2) / 30))
    return (
        (90 - 4.4 * calcium * (v - 120) - 8 * w * (v + 84) - 2 * (v + 60)) / 20,
        0.04 * jnp.cosh((v - 2) / 60) * (potassium - w),
    )


def _run(solve, work, rng):
    return np.asarray(solve(work, jax.random.key(rng.integers(2**32))))


_SOLVERS = {
    "well": _explicit(lambda x: (x - x**3,), _additive, 1),
    "well-implicit": _implicit_well,
    "lorenz": _explicit(_lorenz, _additive, 3),
    "heston": _explicit(_heston, _heston_noise, 2),
    "morris-lecar": _explicit(_morris_lecar, lambda x, dB: (dB[0], jnp.zeros_like(x[1])), 1),
}
LOOPS = {name: partial(_run, solve) for name, solve in _SOLVERS.items()}
