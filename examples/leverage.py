"""Stochastic volatility with leverage, from prices alone.

The log variance follows dh = -k (h - m) dt + s dB, and the price has correlation rho with B.
A day's change of h gives that day's dB, and so the part of the return that goes with it.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import levysde as ls

k, m, s = 0.03, -9.0, 0.2  # per day


def market(rho):
    def returns(t, h, previous):
        dB, volatility = (h - previous + k * (previous - m)) / s, np.exp(previous / 2)
        return stats.norm(rho * volatility * dB, np.sqrt(1 - rho**2) * volatility)

    return ls.StateSpace(ls.SDE(lambda t, h: -k * (h - m), s), returns, "stationary", t0=0)


days = np.arange(1, 751)
truth = market(-0.7).simulate(days, seed=1)
prices = 100 * np.exp(np.cumsum([0, *truth.observations[0]]))

returns = np.diff(np.log(prices))
options = {"t": days, "n_particles": 5000, "step": 1, "seed": 1}
hidden, plain = market(-0.7).smooth(returns, **options), market(0).filter(returns, **options)
low, high = hidden.quantile([0.025, 0.975]).T
covered = np.mean((low < truth.states[0]) & (truth.states[0] < high))
print(f"Leverage raises the log-likelihood by about {round(hidden.llf - plain.llf, -1):.0f}.")
print(f"The 95% band holds the true log variance on {covered:.0%} of the days.")

figure, (top, ax) = plt.subplots(2, sharex=True, layout="constrained")
top.plot(prices, linewidth=0.8)
top.set(ylabel="price")
ax.plot(days, truth.states[0], "k", linewidth=0.5, label="truth")
hidden.plot(ax).set(xlabel="day", ylabel="log variance")
figure.savefig("leverage.png")
