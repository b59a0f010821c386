"""numba loops for models with a threshold or a barrier."""

import math

import numpy as np

from bench.rivals.numba_parts import kernel


def _neuron(bridged: bool):
    @kernel
    def spikes(rng, n_paths, n_steps, dt, level, sigma):
        """Count each path's spikes, with the same implicit step as levysde's."""
        counts = np.zeros(n_paths)
        decay, kick, sharpness = 1 / (1 + dt), sigma * math.sqrt(dt), 2 / (sigma * sigma * dt)
        for path in range(n_paths):
            x, count = 0.0, 0
            for _ in range(n_steps):
                y = x * decay + (level * dt + kick * rng.standard_normal()) * decay
                fires = y > 1
                if bridged and not fires:
                    # Far from the threshold the chance is below 1e-8, and nothing is drawn.
                    exponent = sharpness * (1 - x) * (1 - y)
                    fires = exponent < 18 and exponent < rng.standard_exponential()
                x = y
                if fires:
                    x, count = 0.0, count + 1
            counts[path] = count
        return counts

    return spikes


neuron, neuron_without_bridge = _neuron(True), _neuron(False)


@kernel
def barrier_put(rng, n_paths, n_dates, drift, alpha, beta, delta, barrier):
    """Return the mean payoff of a put struck at 1, and its standard error.

    The inverse Gaussian clock is drawn as by Michael, Schucany and Haas, and a path stops once it
    is knocked out.
    """
    mean, shape = delta / n_dates / math.sqrt(alpha**2 - beta**2), (delta / n_dates) ** 2
    total = squares = 0.0
    for _ in range(n_paths):
        x = 0.0
        for _ in range(n_dates):
            w = mean * rng.standard_normal() ** 2
            clock = mean + mean / (2 * shape) * (w - math.sqrt(w * (4 * shape + w)))
            if rng.random() * (mean + clock) > mean:
                clock = mean * mean / clock
            x += drift / n_dates + beta * clock + math.sqrt(clock) * rng.standard_normal()
            if x <= barrier:
                break
        if barrier < x < 0:
            payoff = 1 - math.exp(x)
            total, squares = total + payoff, squares + payoff * payoff
    value = total / n_paths
    return value, math.sqrt((squares / n_paths - value * value) / n_paths)
