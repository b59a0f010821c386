"""Aït-Sahalia's interest rate model with jumps, which the implicit step keeps positive.

The drift holds a_minus1 / x, so the step has a positive root however far down the noise goes.
"""

import levysde as ls

law = ls.TemperedStable(1.2, intensity=0.5, tempering=2)
sde = ls.models.ait_sahalia(
    a_minus1=1.5, a0=2, a1=1, a2=3, sigma=1, levy=law, jump=lambda t, x: 0.3 * x
)

options = {"n_paths": 5000, "seed": 1}
implicit = ls.simulate(sde, 1.0, (0, 5), 0.05, **options)
explicit = ls.simulate(sde, 1.0, (0, 5), 0.05, scheme="explicit", on_failure="ignore", **options)

print(implicit)
print(f"The lowest rate on any path is {implicit.x.min():.3f}.")
print(f"On the same noise, explicit Euler loses {(~explicit.ok).sum():,} paths.")
implicit.plot().figure.savefig("ait_sahalia.png")
