"""The scheme's invariant law tends to the equation's stationary law as the step shrinks."""

import matplotlib.pyplot as plt
import numpy as np

import levysde as ls

sde = ls.SDE(lambda t, x: -(x**3), levy=ls.Stable(1))
law = ls.stationary_density(sde)
assert abs(law.pdf(0) - 1 / np.pi) < 1e-6  # the density is 1 / (pi (1 - x^2 + x^4))

figure, ax = plt.subplots(layout="constrained")
edges, distances = np.linspace(-3, 3, 61), {}
for dt in 0.4, 0.1, 0.025:
    times = np.arange(10, 52, 2)  # far enough apart to be nearly independent
    sample = ls.simulate(sde, 0.0, (0, 50), dt, n_paths=5000, save_at=times, seed=1).x.ravel()
    distances[dt] = ls.distances.kolmogorov(sample, law)
    print(f"dt = {dt:5}: Kolmogorov distance {distances[dt]:.4f}")
    heights = np.histogram(sample, edges)[0] / sample.size / np.diff(edges)
    ax.stairs(heights, edges, label=f"scheme, dt = {dt}")

x = np.linspace(-3, 3, 400)
ax.plot(x, law.pdf(x), "k--", label="stationary_density")
ax.set(xlabel="x", ylabel="density")
ax.legend()
figure.savefig("small_steps.png")
