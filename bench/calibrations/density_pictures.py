"""Draws docs/densities.png."""

import matplotlib.pyplot as plt
import numpy as np

import levysde as ls
from bench.pages import ROOT

if __name__ == "__main__":
    sde = ls.SDE(lambda t, x: x - x**3, levy=ls.Stable(1.5), jump=0.5)
    figure, axes = plt.subplots(1, 3, figsize=(14, 3.8), layout="constrained")
    ls.stationary_density(sde).plot(axes[0])
    ls.transient_density(sde, 0.3, (0, 4), save_at=np.arange(1, 41) / 10, tol=1e-4).plot(axes[1])
    ls.exit_problem(sde, (-2, 0)).plot(axes[2])
    figure.savefig(ROOT / "docs/densities.png", dpi=80)
