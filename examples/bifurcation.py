"""A bifurcation diagram of dx = (a x - x³) dt + noise, with a value of a for each path."""

import matplotlib.pyplot as plt
import numpy as np

import levysde as ls

SIGMA = 0.15
values = np.linspace(-1, 1.5, 5000)
a = ls.per_path(values)

figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
noises = {"Gaussian": {"diffusion": SIGMA}, "stable": {"levy": ls.Stable(1.2), "jump": SIGMA / 3}}
finals = {}
for ax, (name, noise) in zip(axes, noises.items(), strict=True):
    sde = ls.SDE(lambda t, x: a * x - x**3, **noise)
    finals[name] = ls.simulate(
        sde, 0.0, (0, 40), 0.05, save_at=40, scheme="splitting", seed=1
    ).final
    ax.plot(values, finals[name], ".", markersize=2)
    ax.plot(values, np.sqrt(np.maximum(values, 0))[:, None] * [1, -1], "k", linewidth=0.8)
    ax.set(title=f"{name} noise", xlabel="a", ylabel="x", ylim=(-2, 2))
figure.savefig("bifurcation.png")

# Under Gaussian noise the stationary density is exp((a x² - x⁴ / 2) / SIGMA²), up to a factor.
x = np.linspace(0, 2, 200)
density = np.exp((values[:, None] * x**2 - x**4 / 2) / SIGMA**2) * np.where(x == 0, 0.5, 1)
gaps = (finals["Gaussian"] ** 2 - density @ x**2 / density.sum(axis=1)).reshape(10, -1)
worst = np.max(abs(gaps.mean(axis=1)) / gaps.std(axis=1) * np.sqrt(gaps.shape[1]))
print(f"In ten bands of a, E x² is within {worst:.1f} standard errors of the exact value.")
