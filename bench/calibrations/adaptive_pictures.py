"""Draws the two pictures of the adaptive scheme."""

import matplotlib.pyplot as plt

import levysde as ls
from bench import pages
from bench.sections import adaptive
from bench.timing import Settings

if __name__ == "__main__":
    sde = ls.SDE(adaptive.van_der_pol, [0, 1e-4], dim=2)
    figure, ax = plt.subplots(figsize=(7, 2.6), layout="constrained")
    ls.simulate(sde, [2, 0], (0, 5000), 5, seed=1, scheme="adaptive").plot(ax, components=0)
    figure.savefig(pages.ROOT / "docs" / "adaptive.png", dpi=90)

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    axes = dict(zip(adaptive.TRUTHS, axes, strict=True))
    for (problem, method), rows in adaptive.curves(Settings(cpu_time=True)).items():
        print(problem, method, rows.round(4).tolist(), adaptive.cost_at_the_bias(rows))
        cost, bias, error = rows.T
        axes[problem].errorbar(cost, abs(bias), error, marker="o", fillstyle="none", label=method)
    for problem, ax in axes.items():
        ax.axhline(adaptive.BIAS, color="grey", linestyle=":")
        ax.set(
            xscale="log", yscale="log", xlabel="µs a path", ylabel="relative bias", title=problem
        )
        ax.set_ylim(bottom=1e-3)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(pages.ROOT / "docs" / "adaptive_errors.png", dpi=90)
