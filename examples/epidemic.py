"""An epidemic from case counts: the contact rate is hidden, and falls from day 30 to day 40."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import levysde as ls

PEOPLE, RECOVERY, REPORTED, DISPERSION = 1e6, 0.2, 0.5, 50


def outbreak(wander, restriction=0.0):
    def drift(t, x):
        susceptible, ill, log_rate = x
        new = np.exp(log_rate) * susceptible * ill / PEOPLE
        return -new, new - RECOVERY * ill, -restriction * (30 < t < 40) / 10

    def cases(t, x, previous):
        mean = REPORTED * (previous[0] - x[0])
        return stats.nbinom(DISPERSION, DISPERSION / (DISPERSION + mean))

    sde = ls.SDE(drift, diffusion=[0, 0, wander], dim=3)
    start = [PEOPLE, stats.lognorm(0.3, scale=20), stats.norm(np.log(0.4), 0.1)]
    return ls.StateSpace(sde, cases, start, t0=0)


days = np.arange(1, 71)
truth = outbreak(0.0, restriction=0.9).simulate(days, seed=1)
counts = truth.observations[0]
hidden = outbreak(0.06).smooth(counts, t=days, step=0.5, seed=1)  # it knows of no restriction
low, median, high = np.exp(hidden.quantile([0.025, 0.5, 0.975])[..., 2].T) / RECOVERY
true_r = np.exp(truth.states[0, :, 2]) / RECOVERY
for day in 25, 50:
    print(f"R on day {day}: {median[day - 1]:.1f}, where the truth is {true_r[day - 1]:.1f}")

figure, (top, ax) = plt.subplots(2, sharex=True, layout="constrained")
top.bar(days, counts)
top.set(ylabel="reported cases")
ax.fill_between(days, low, high, alpha=0.3, label="95%")
ax.plot(days, median, label="smoothed median")
ax.plot(days, true_r, "k--", label="truth")
ax.set(xlabel="day", ylabel="reproduction number")
ax.legend()
figure.savefig("epidemic.png")
