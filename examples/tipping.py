"""Tipping from one well of a double well to the other, under small stable noise.

Small Brownian noise needs exponentially long to climb the barrier. Stable noise jumps over it, so
as the noise shrinks the mean time tends to 1 / (the rate of jumps that reach the top): a power law.
"""

import math

import matplotlib.pyplot as plt

import levysde as ls

ALPHA = 1.5
TAIL = math.gamma(ALPHA) * math.sin(math.pi * ALPHA / 2) / math.pi  # the rate of jumps above 1

exits, one_jump = {}, {}
for size in 0.2, 0.1, 0.05:
    sde = ls.models.double_well(levy=ls.Stable(ALPHA), jump=size)
    exits[size] = ls.first_exit(sde, -1.0, (-math.inf, 0), 0.05, t_max=1e5, n_paths=2000, seed=1)
    one_jump[size] = 1 / (TAIL * size**ALPHA)
    print(
        f"noise {size:4}: mean time {exits[size].mean_time:5.1f} +- {exits[size].stderr:4.1f}, "
        f"one-jump estimate {one_jump[size]:5.1f}"
    )

_, ax = plt.subplots()
ax.loglog(list(exits), [found.mean_time for found in exits.values()], "o", label="simulated")
ax.loglog(list(one_jump), list(one_jump.values()), label="one jump")
ax.set(xlabel="size of the noise", ylabel="mean time to tip")
ax.legend()
ax.figure.savefig("tipping.png")
