"""A down-and-out call under Heston's model, with its delta."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import integrate

import levysde as ls

SPOT, STRIKE, BARRIER = 100.0, 100.0, 90.0
V0, KAPPA, THETA, XI = 0.04, 1.5, 0.04, 0.4


def heston(rho):
    def diffusion(t, x):
        return np.sqrt(x[1]) * np.array([[x[0], 0], [XI * rho, XI * np.sqrt(1 - rho**2)]])

    walls = {"domain": ([-np.inf, 0], np.inf), "boundary": "truncate"}
    return ls.SDE(lambda t, x: [0, KAPPA * (THETA - x[1])], diffusion, dim=2, **walls)


def payoff(t, x, low):
    return np.maximum(x[0] - STRIKE, 0) * (low > BARRIER)


options = {"track": {"low": ls.running.minimum(lambda t, x: x[0])}, "scheme": "explicit", "seed": 1}
found = ls.sensitivity(
    heston, payoff, [SPOT, V0], (0, 1), 0.02, at={"rho": 0}, wrt="x0", n_paths=10**5, **options
)
print(found)


@np.vectorize
def price(spot):
    """Without correlation, the barrier's image gives the price from two calls by Lewis' formula."""

    def call(s):
        def term(u):
            d = np.sqrt(KAPPA**2 + XI**2 * (q := u * u + 0.25))
            mix = np.cosh(d / 2) + KAPPA / d * np.sinh(d / 2)
            log = (
                KAPPA * THETA / XI**2 * (KAPPA - 2 * np.log(mix))
                - V0 * q * np.sinh(d / 2) / d / mix
            )
            return np.cos(u * np.log(s / STRIKE)) * np.exp(log) / q

        return s - np.sqrt(s * STRIKE) / np.pi * integrate.quad(term, 0, 200, limit=200)[0]

    return call(spot) - spot / BARRIER * call(BARRIER**2 / spot)


exact, exact_delta = price(SPOT), (price(SPOT + 0.01) - price(SPOT - 0.01)) / 0.02
print(f"The exact price is {exact:.4f}, and the exact delta {exact_delta:.4f}.")

spots, near = np.linspace(BARRIER, 125, 30), np.array([-8, 8])
plt.plot(spots, price(spots), "0.4", label="exact")
plt.plot(SPOT + near, found.value + found.gradient["x0"][0] * near, "C1--", label="simulated delta")
plt.plot(SPOT, found.value, "C1o", label="simulated price")
plt.gca().set(xlabel="spot", ylabel="price")
plt.legend()
plt.savefig("heston_barrier.png")
