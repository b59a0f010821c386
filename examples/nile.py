"""The Nile's flow fell in 1899. A Cauchy walk finds the break, where a Brownian one smears it."""

import matplotlib.pyplot as plt
from scipy import stats
from statsmodels.datasets import nile

import levysde as ls

year, flow = nile.load_pandas().data.to_numpy().T


def seen(sde, error):
    return ls.StateSpace(sde, lambda t, x: stats.norm(x, error), x0=stats.norm(1100, 300))


models = {
    "Brownian": lambda level, error: seen(ls.SDE(diffusion=level), error),
    "Cauchy": lambda level, error: seen(ls.SDE(levy=ls.Stable(1), jump=level), error),
}
figure, axes = plt.subplots(2, sharex=True, sharey=True, layout="constrained")
falls = {}
for ax, (name, model) in zip(axes, models.items(), strict=True):
    found = ls.fit(model, flow, t=year, start={"level": 10, "error": 100})
    level = found.smooth()
    falls[name] = (level.mean[year == 1898] - level.mean[year == 1899]).item()
    print(f"{name}, by {found.method}: AIC {found.aic:.1f}, a fall of {falls[name]:.0f} in 1899")
    level.plot(ax).set(title=f"{name} walk", xlabel="", ylabel="flow")
figure.savefig("nile.png")
