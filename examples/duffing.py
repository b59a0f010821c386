"""A Duffing oscillator whose momentum is kicked by tempered stable noise.

In the steady state, damping takes out the energy that the noise puts in:
damping E p^2 = (sigma^2 + the variance of L_1) / 2.
"""

import levysde as ls

DAMPING, SIGMA = 0.5, 0.2
law = ls.TemperedStable(1.3, intensity=0.1)
sde = ls.models.duffing(damping=DAMPING, sigma=SIGMA, levy=law)


def observed(t, x):
    q, p = x
    return q < 0, p**2


# The default scheme would add a damping of its own, of order dt. Splitting adds none.
options = {"n_paths": 20_000, "save_at": range(31), "scheme": "splitting", "seed": 1}
result = ls.expectation(sde, observed, [1, 0], (0, 30), 0.05, **options)
balance = (SIGMA**2 + law.variance()) / (2 * DAMPING)
share, energy = result.value[-1]
print(f"At the end, {share:.1%} of the paths are in the left well.")
print(f"E p^2 is {energy:.4f} +- {result.stderr[-1, 1]:.4f}, and should settle at {balance:.4f}.")
ax = result.plot()
ax.axhline(balance, color="gray", linestyle=":")
ax.figure.savefig("duffing.png")
