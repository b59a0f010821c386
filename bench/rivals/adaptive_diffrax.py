"""diffrax's adaptive solvers, on a Brownian tree, with the controller that its manual advises."""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)
# It has no stiff solver for SDEs. With additive or weak noise those for ODEs serve.
warnings.filterwarnings("ignore", "`Kvaerno3` is not marked as converging")


def solver(method, drift, diffusion, x0, times, shortest):
    """Return ``solve(n_paths, rtol, atol)``, which gives the states at `times` and the steps.

    The noise is one Brownian motion in Stratonovich's sense, resolved down to `shortest`.
    """
    order = 3 if method == "Kvaerno3" else None
    method, end = getattr(diffrax, method)(), float(times[-1])
    area = getattr(method, "minimal_levy_area", None) is diffrax.AbstractSpaceTimeLevyArea
    levy_area = diffrax.SpaceTimeLevyArea if area else diffrax.BrownianIncrement

    def path(key, rtol, atol):
        tree = diffrax.VirtualBrownianTree(0.0, end, shortest, (), key, levy_area)
        solution = diffrax.diffeqsolve(
            diffrax.MultiTerm(
                diffrax.ODETerm(lambda t, x, _: jnp.array(drift(t, x))),
                diffrax.ControlTerm(lambda t, x, _: jnp.array(diffusion(t, x)), tree),
            ),
            method,
            0.0,
            end,
            10 * shortest,
            jnp.array(x0, float),
            saveat=diffrax.SaveAt(ts=jnp.array(times, float)),
            stepsize_controller=diffrax.PIDController(
                rtol, atol, pcoeff=0.1, icoeff=0.3, error_order=order
            ),
            adjoint=diffrax.ForwardMode(),
            max_steps=10**6,
        )
        return solution.ys, solution.stats["num_accepted_steps"]

    paths = jax.jit(jax.vmap(path, (0, None, None)))

    def solve(n_paths, rtol, atol):
        keys = jax.random.split(jax.random.key(1), n_paths)
        return tuple(map(np.asarray, paths(keys, rtol, atol)))

    return solve
