"""A European call under the CGMY model, against Fang and Oosterlee's (2008) price of 19.8129.

The put is simulated, since its payoff is bounded, and parity gives the call.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import levysde as ls

SPOT, STRIKE, RATE, MATURITY = 100.0, 100.0, 0.1, 1.0
law = ls.CGMY(C=1, G=5, M=5, Y=0.5)

# Marcus' reading of dS = growth S dt + S dL is S = SPOT exp(growth t + L).
growth = RATE - law.exponent(-1j).real
sde = ls.SDE(drift=lambda t, s: growth * s, levy=law, jump=lambda t, s: s, marcus=True)


def discounted_put(t, s):
    return np.exp(-RATE * t) * np.maximum(STRIKE - s, 0)


put = ls.multilevel(sde, discounted_put, SPOT, (0, MATURITY), MATURITY, rmse=0.02, seed=1)
call = put.value + SPOT - STRIKE * np.exp(-RATE * MATURITY)
print(put)
print(f"The call is worth {call:.3f}, with an error of about {put.rmse:.3f}.")

returns = np.linspace(-2, 2, 401)
_, ax = plt.subplots()
ax.semilogy(returns, law.pdf(returns), label="CGMY")
ax.semilogy(returns, stats.norm.pdf(returns, scale=law.variance() ** 0.5), label="normal")
ax.set(xlabel="log return over a year", ylabel="density")
ax.legend()
ax.figure.savefig("cgmy_option.png")
