"""The firing rate of an integrate-and-fire neuron, under Gaussian and under Lévy noise."""

import matplotlib.pyplot as plt
import numpy as np

import levysde as ls

REST, END, REPEATS = 0.2, 60, 100
currents = np.linspace(0.5, 1.5, 6)
current = ls.per_path(np.repeat(currents, REPEATS))
spike = ls.Event(when=lambda t, v: v >= 1, then=0.0, refractory=REST)


def exact_rate(noise, currents):
    """If all jumps go down, the mean interval is one integral. For alpha = 2 it is Siegert's."""
    u, du = np.linspace(1e-9, 80, 4000, retstep=True)
    damping = np.outer(currents, u) + noise.exponent(-1j).real * u**noise.alpha / noise.alpha
    terms = np.expm1(u) / u * np.exp(-damping)
    return 1 / (REST + du * (terms.sum(axis=1) - terms[:, 0] / 2))


# Small jumps have no bridge, so for alpha = 1.5 this step makes the rate about 0.005 too low.
rates, errors, exact = {}, {}, {}
for k, alpha in enumerate([2, 1.5]):
    noise = ls.Stable(alpha, beta=-1, scale=0.25)
    neuron = ls.SDE(lambda t, v: current - v, levy=noise, events=[spike])
    sol = ls.simulate(neuron, 0.0, (-20, END), 0.002, save_at=END, save_events=True, seed=1)
    paths, times = sol.events[0]
    each = np.bincount(paths[times > 0], minlength=len(sol.x)).reshape(-1, REPEATS) / END
    rates[alpha], errors[alpha] = each.mean(axis=1), each.std(axis=1) / REPEATS**0.5
    exact[alpha] = exact_rate(noise, currents)
    print(f"alpha = {alpha}: rates {rates[alpha].round(3)}, exactly {exact[alpha].round(3)}")

    fine = np.linspace(0.4, 1.6)
    plt.plot(fine, exact_rate(noise, fine), f"C{k}", label=f"alpha = {alpha}")
    plt.errorbar(currents, rates[alpha], 2 * errors[alpha], fmt=f"C{k}o", markersize=4)
plt.gca().set(xlabel="input current", ylabel="firing rate")
plt.legend(title="exact (lines) and simulated")
plt.savefig("neuron.png")
