"""A phase transition in a crowd of particles, each of which is drawn to the mean of all.

Under dX = (E X - X³) dt + s dB the crowd keeps to one side, until the noise s exceeds 0.956. The
curve solves the condition that the stationary density has the mean that it was made from.
"""

import matplotlib.pyplot as plt
import numpy as np

import levysde as ls


def self_consistent(noise, x=np.linspace(-4, 4, 801)):  # noqa: B008
    mean = 1.0
    for _ in range(300):
        mean = np.average(x, weights=np.exp((2 * mean * x - x**4 / 2) / noise**2))
    return mean


noises, means = np.arange(0.3, 1.35, 0.1), []
for noise in noises:
    sde = ls.SDE(lambda t, x, mean: mean(x) - x**3, noise)
    late = np.arange(30, 61.0)
    sol = ls.simulate(sde, 1, (0, 60), 0.05, n_paths=5000, save_at=late, scheme="splitting", seed=1)
    means.append(abs(sol.x.mean()))
print(f"At s = 0.5 the mean is {means[2]:.3f}, and should be {self_consistent(0.5):.3f}.")

_, ax = plt.subplots()
fine = np.linspace(0.3, 1.3, 101)
ax.plot(noises, means, "o", label="5,000 particles")
ax.plot(fine, [self_consistent(noise) for noise in fine], label="infinitely many")
ax.set(xlabel="noise", ylabel="|mean|")
ax.legend()
ax.figure.savefig("phase_transition.png")
